"""The outputs of a problem as sums over levels, with what each level is worth and costs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._backends.protocol import Hopping
from ...options import Goal
from ...problem import Problem
from ...traces import exact_traces
from ..scheme import Data, Group, Request
from .first_round import Counts

HIGHEST_TRACE = 5
"""No level beyond this one is made exact. On the even sites that is Tr D¹⁰, and longer loops take
more time than any goal repays."""


class Prior(NamedTuple):
    """How far a pilot's forecast of the variances is trusted beside the samples."""

    least: float
    """The forecast is scaled to what the first levels show, but by no less than this factor."""
    samples: int
    """In the error of a weight, it counts as this many samples."""


class Expansion(ABC):
    """The outputs as sums of levels. Level n is series[n] times moment n, for n = 0 to `length`.

    Level `length + 1` is the rest, which takes a full solve. Level 0 is exact. Level n reaches as
    far on the lattice as Aⁿ, so the first levels can be made exact too.
    """

    prior = Prior(least=0.0, samples=0)
    """By default a forecast gives only the shape of the variances, and not their size."""
    is_orthonormal = False
    """Whether the levels are so little correlated that their variances add up."""
    trace_costs = np.zeros(1)
    """The time that it takes to make the levels up to each one exact, in hops."""

    def __init__(self, problem: Problem, series: np.ndarray, real: bool) -> None:
        """`series` is [determinant, n], and `real` says whether the traces are known to be real."""
        self.problem, self.series, self.real = problem, series, real
        self.length = series.shape[1] - 1

    def _trace_costs(self, hoppings: Sequence[Hopping], highest: int) -> np.ndarray:
        """The `trace_costs` for the plain powers of these matrices, up to this level."""
        powers = range(1, min(HIGHEST_TRACE, highest) + 1)
        return np.cumsum([0.0, *(sum(exact_traces.cost(h, n) for h in hoppings) for n in powers)])

    @abstractmethod
    def first_round(self, goal: Goal, exact: int) -> Counts:
        """The noises of the first round, if about `exact` levels are going to be exact."""

    def order(self, level: int) -> int:
        """The highest power of D in a level."""
        return level * self.problem.families[0].hopping.form.steps

    def samples(self, group: Group, outputs: np.ndarray) -> np.ndarray:
        """A group's samples of the levels that it reaches, as [noise, output, level]."""
        each = self.series[:, : group.depth + 1] * group.moments[:, self.problem.owners]
        terms = np.moveaxis(np.tensordot(outputs, each, (1, 1)), 0, 1)
        if group.solved:
            rest = group.values[:, 0] @ outputs.T - terms.sum(axis=2)
            terms = np.concatenate([terms, rest[..., None]], axis=2)
        return terms.real if self.real else terms

    def exact_part(self, data: Data, exact: int, outputs: np.ndarray) -> np.ndarray:
        """The sum of the levels 0 to `exact` for each output."""
        moments = np.array(self._exact_moments(data, exact))[self.problem.owners]
        part = outputs @ np.sum(self.series[:, : exact + 1] * moments, axis=1)
        return part.real if self.real else part

    @abstractmethod
    def _exact_moments(self, data: Data, exact: int) -> Sequence[np.ndarray]:
        """For each family, the means of the moments 0 to `exact`, from its exact traces."""

    @abstractmethod
    def forecast(self, outputs: np.ndarray) -> np.ndarray:
        """The variance of each level in the worst output, up to a factor, as the pilot sees it."""

    @abstractmethod
    def costs(self, exact: int) -> np.ndarray:
        """The hops that a noise pays for each level beyond `exact`, after those before it."""

    @abstractmethod
    def hops(self, request: Request) -> float:
        """About how many hops a request takes."""
