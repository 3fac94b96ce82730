"""The three jobs of a way to spend noises: measuring, statistics and planning.

`fitted` is the paper's way, and `levels` the fast one. None of the three holds anything that
changes during a run: each is given the `Data` so far, and returns what follows from them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._backends.protocol import Precision
from ..jackknife import Estimate, standard_error

FIRST_ROUND = 32
"""The noises of a first round. They give a variance to a quarter, which is enough to plan by. Twice
as many cost short runs 17% more hops. Half as many save 8%, but leave their errors less certain."""


class Accuracy(NamedTuple):
    """How finely a sample is computed."""

    precision: Precision = Precision.DOUBLE
    tolerance: float = np.inf
    """The absolute error that the solver may leave in one sample."""


class Request(NamedTuple):
    """A request for some noises, each to be measured in the same way."""

    noises: float
    depth: int
    """The moments 0 to `depth` are measured."""
    solved: bool
    """Whether the logarithm itself is measured too, by a full solve."""


class Measurements(NamedTuple):
    """The numbers that were measured on some noises."""

    moments: np.ndarray
    """The inner products that are subtracted or make up levels, as [noise, family, moment]."""
    values: np.ndarray
    """The results of full solves, as [noise, (sample, error of the approximation, error of the
    solver), determinant]. Noises that were not solved have no determinants here."""

    @classmethod
    def of_family(cls, moments: np.ndarray, values: np.ndarray | None = None) -> "Measurements":
        """One family's measurements, from moments [moment, noise] and a `Logarithm.sample`."""
        values = np.zeros((3, 0, moments.shape[1]), complex) if values is None else values
        return cls(moments.T[:, None], values.transpose(2, 0, 1))

    @classmethod
    def joined(cls, families: Sequence["Measurements"]) -> "Measurements":
        """The measurements of all families on the same noises."""
        moments, values = zip(*families, strict=True)
        return cls(np.concatenate(moments, axis=1), np.concatenate(values, axis=2))


class Group(NamedTuple):
    """The `Measurements` of all noises of one request, with that request's depth and `solved`."""

    moments: np.ndarray
    values: np.ndarray
    depth: int
    solved: bool

    @property
    def noises(self) -> int:
        return len(self.moments)


class Data(NamedTuple):
    """All that an estimate is made from."""

    groups: Sequence[Group]
    powers: Sequence[int]
    """The powers of A that count as exact."""
    traces: Sequence[dict[int, complex]]
    """Tr Aⁿ by n, for each family. Planning may look ahead to powers that are not yet here."""
    precision: Precision
    """The precision in which the groups were measured."""

    @property
    def noises(self) -> int:
        return sum(group.noises for group in self.groups)


class Stage(NamedTuple):
    """The estimate with the subtraction carried only as far as `order`."""

    order: int | str
    estimate: Estimate
    coefficients: list[dict]
    """The fitted λ of each output, by order."""


Spread = Callable[[Sequence[Group], Sequence[Request]], np.ndarray]
"""A function that gives the variances of one round of a weight, as [part, output].

It takes the groups that give the round's centre, and the round's mean counts. The parts are the
real and the imaginary one.
"""


class Sampler(ABC):
    """The part of a scheme that measures noises, and so the only one that touches the lattice."""

    trace_factor = 1
    """How many times as long its exact traces take as those of plain powers of A."""

    @abstractmethod
    def batch(self, request: Request) -> int:
        """How many noises of this kind to measure between two chances to stop."""

    @abstractmethod
    def measure(
        self, family: int, request: Request, indices: range, accuracy: Accuracy
    ) -> Measurements:
        """Measure the noises with these numbers on one family, as the request says."""

    def traces(
        self, family: int, powers: Sequence[int], precision: Precision
    ) -> dict[int, complex]:
        """The exact traces of the hopping term of the family with this index, by power, if it has
        any."""
        return {}


class Statistics(ABC):
    """The part of a scheme that turns measurements into estimates.

    In its methods, `outputs[o, d]` is the factor on log det d in output o.
    """

    real: bool
    """Whether the traces are known to be real, so that only real parts are kept."""

    @abstractmethod
    def deviations(self, data: Data, outputs: np.ndarray) -> np.ndarray:
        """The jackknife deviations of the best estimate, as [noise, output]."""

    def worst_deviations(self, data: Data, outputs: np.ndarray) -> np.ndarray:
        """The real deviations of the output that has the largest error."""
        return max(self.deviations(data, outputs).real.T, key=standard_error)

    def cautious_error(self, data: Data, outputs: np.ndarray, worst: np.ndarray) -> float:
        """The largest error of the outputs, as a run takes it in deciding whether to go on.

        It may exceed that of `worst`, which are the `worst_deviations`, lest the run stop just when
        the jackknife's error is too small by chance.
        """
        return standard_error(worst)

    @abstractmethod
    def stages(self, data: Data, outputs: np.ndarray) -> list[Stage]:
        """The estimates of Tr log(1 - x A) at each order of subtraction. The last is the best."""

    @abstractmethod
    def corrections(
        self, first: Data, later: Sequence[Group], means: Sequence[Request], outputs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A centre for each output from `first` alone, and terms [noise, output] from `later`.

        If `later` has the counts of `means` on average, the centre plus the sum of the terms has
        the exact value as its mean, whatever `first` holds.
        """

    @abstractmethod
    def spread(self, data: Data, outputs: np.ndarray) -> Spread:
        """The `Spread` of the sum of the terms of `corrections`, as far as these data can tell."""


class Plan(NamedTuple):
    """What to measure next, and the error that it should lead to."""

    requests: list[Request]
    error: float
    """The largest error that is expected once they are measured."""


class Caution(NamedTuple):
    """How far rounds with fixed counts may trust the pilot's forecast of the variance."""

    first_noises: int = 1
    """The fewest noises of the first round that are solved to the end."""
    first_risk: float = 1.0
    """The factor on the usual risk of the first round."""
    doubtful: bool = False
    """Whether the forecast is too low to rest an error on."""


class Planner(ABC):
    """The part of a scheme that decides what to measure next, to reach the goal in the least
    time."""

    fixed_counts: Caution | None = None
    """If it is given, the rounds of a weight have exactly the counts that the planner gives. There
    is then no first round, and the `proportions` are whole numbers."""

    @abstractmethod
    def first_round(self) -> list[Request]:
        """Which noises to measure first, and how deeply: enough to show the variances.

        If the user fixed the number of noises, there are no more than that.
        """

    def second_look(self, data: Data) -> list[Request]:
        """The noises that a weight must add to its first round, if the variances are still
        unclear."""
        return []

    @abstractmethod
    def least_powers(self, traces: Sequence[dict[int, complex]]) -> Sequence[int]:
        """The powers of A that count as exact in any case, given the traces that are known."""

    def best_powers(self, data: Data) -> Sequence[int]:
        """The powers of A whose exact traces pay for the goal."""
        return data.powers

    @abstractmethod
    def continuation(self, data: Data, fraction: float) -> Plan:
        """The plan that brings `data` up to this fraction of all the work that the goal needs."""

    def outlook(self, data: Data) -> list[Request]:
        """The requests that the goal is likely to need beyond `data`, while those are few."""
        return self.continuation(data, 1.0).requests

    @abstractmethod
    def fresh_start(self, data: Data) -> Plan:
        """The plan that reaches the goal by itself, with `data` telling only how large the
        variances are."""

    @abstractmethod
    def proportions(self, data: Data) -> Callable[[float], list[Request]]:
        """A function that shares any mean number of new noises out best, in requests of fractional
        size."""

    @abstractmethod
    def hops(self, request: Request) -> float:
        """About how many hops a request takes."""

    def time(self, request: Request) -> float:
        """About how long a request takes with all its work, in units of a hop."""
        return self.hops(request)


class Scheme(NamedTuple):
    """A way to spend noises, as its three parts."""

    sampler: Sampler
    statistics: Statistics
    planner: Planner
