"""A way to spend noises: `subtraction` is the paper's, and `levels` the fast one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors.jackknife import Estimate, standard_error
from ..logarithm.sample import Accuracy, Logarithm
from ..options import Options
from ..run.state import Group, State
from ..traces import routes as traces


class Request(NamedTuple):
    """So many noises, measured as a `Group` says."""

    noises: float
    depth: int
    solved: bool


class Stage(NamedTuple):
    """The estimate with the subtraction carried only this far."""

    order: int | str
    estimate: Estimate
    coefficients: list[dict]


class Design(ABC):
    """`outputs[o, d]` says how much of determinant d is in output o."""

    powers: Sequence[int]
    """The powers of A whose exact traces it uses."""

    def __init__(self, logarithms: Sequence[Logarithm], options: Options, state: State) -> None:
        self.logarithms, self.options, self.state = logarithms, options, state
        self.systems = [logarithm.system for logarithm in logarithms]
        self.real = all(logarithm.real for logarithm in logarithms)
        self.owners = np.repeat(range(len(self.systems)), [len(s.xs) for s in self.systems])
        self.fields = self.systems[0].matrix(state.single).fields

    def trace_cost(self, power: int) -> float:
        return sum(traces.cost(system.hopping, power) for system in self.systems)

    def learn(self) -> None:
        """See that the exact traces of `powers` are in the state."""
        for system, known in zip(self.systems, self.state.traces, strict=True):
            missing = [power for power in self.powers if power not in known]
            known |= traces.exact(system, missing, self.state.single)

    def per_system(self, outputs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """From values[determinant, n] to [output, system, n]."""
        members = self.owners == np.arange(len(self.systems))[:, None]
        return np.einsum("od,sd,dn->osn", outputs, members, values)

    @abstractmethod
    def first_round(self, limit: int | None) -> list[Request]:
        """Enough noises to plan the rest by, and at most `limit`."""

    @abstractmethod
    def prepare(self, groups: Sequence[Group], outputs: np.ndarray) -> None:
        """Settle which exact traces pay for the goal."""

    @abstractmethod
    def deviations(self, groups: Sequence[Group], outputs: np.ndarray) -> np.ndarray:
        """Those of the estimate as it stands. See `Estimate`."""

    def worst(self, groups: Sequence[Group], outputs: np.ndarray) -> np.ndarray:
        """The real deviations of the output with the largest error."""
        return max(self.deviations(groups, outputs).real.T, key=standard_error)

    @abstractmethod
    def next_round(
        self, groups: Sequence[Group], outputs: np.ndarray, share: float, afresh: bool = False
    ) -> tuple[list[Request], float]:
        """What `share` of the goal needs beyond `groups`, or without them, and its error."""

    @abstractmethod
    def hops(self, request: Request) -> float:
        """About how many hops it takes."""

    @abstractmethod
    def batch(self, group: Group) -> int:
        """How many noises to measure at once."""

    @abstractmethod
    def measure(
        self, group: Group, indices: range, accuracy: Accuracy
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The group's `moments` and `solves` for these noises."""

    @abstractmethod
    def stages(self, groups: Sequence[Group], outputs: np.ndarray) -> list[Stage]: ...

    @abstractmethod
    def corrections(
        self,
        first: Sequence[Group],
        later: Sequence[Group],
        means: Sequence[Request],
        outputs: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """A centre from `first` alone, and a term for each later noise.

        If `later` has the counts of `means` on average, the centre plus the sum of the terms has
        the exact value as its mean, whatever `first` holds.
        """
