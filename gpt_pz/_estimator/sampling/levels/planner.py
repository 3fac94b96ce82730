"""How many noises go to each depth, and how many levels are worth making exact."""

from collections.abc import Callable, Sequence

import numpy as np

from ...._backends.protocol import Fields
from ...options import Goal
from ..scheme import Data, Plan, Planner, Request, Sampler, Scheme
from . import allocation
from .expansion import Expansion
from .statistics import PRIOR_NOISES, LevelStatistics, Tally

_CHEAP_TRACE = 1500
"""The first round counts on exact traces that take up to this many hops for each family, since
nearly every goal repays those. Half or twice as many leave the mean cost as it is."""
_SMALLEST_MEAN = 0.25
"""A group whose count is drawn has at least this fraction of the narrowest batch as its mean.
Without that, rare deep noises get large factors, and weights take 3% more hops."""
_TRACE_PER_NOISE = 50
"""If the goal is a number of noises, exact traces may take this many hops for each. Without any,
such a run has 2.6 times the error² times hops."""


class LevelPlanner(Planner):
    """The planner that gives each level its noises, and chooses how many levels are made exact."""

    def __init__(self, expansion: Expansion, goal: Goal, batch: int) -> None:
        """`batch` is how many vectors one field holds."""
        self._expansion, self._outputs, self._goal = expansion, expansion.problem.outputs, goal
        self._smallest_group = min(allocation.NARROWEST, batch)

    def _requests(self, counts: np.ndarray, smallest: float | None = None) -> list[Request]:
        """Requests, deepest first, that give counts[i] noises to the i-th of the last levels.

        A group has at least `smallest` noises, as long as the first level's count allows that.
        """
        requests, placed, length = [], 0.0, self._expansion.length
        first = length + 2 - len(counts)
        for level in range(length + 1, first - 1, -1):
            if (missing := counts[level - first] - placed) > 0:
                noises = min(max(missing, smallest or self._smallest_group), counts.max() - placed)
                solved = level > length
                requests.append(Request(noises, level - solved, solved))
                placed += noises
        return requests

    def first_round(self) -> list[Request]:
        expansion, families = self._expansion, len(self._expansion.problem.families)
        exact = np.flatnonzero(expansion.trace_costs <= _CHEAP_TRACE * families)[-1]
        counts, narrowest = expansion.first_round(self._goal, int(exact))
        return self._requests(counts, min(narrowest, self._smallest_group))

    def _variances(self, data: Data) -> tuple[np.ndarray, np.ndarray]:
        """Each level's count, and its variance in the worst output, drawn towards the forecast."""
        tally = Tally(self._expansion, data.groups, self._outputs)
        squares, forecast = tally.squares().max(axis=0), self._expansion.forecast(self._outputs)
        squares = squares + PRIOR_NOISES * tally.scaled(forecast, squares)
        return tally.counts, squares / (tally.counts - 1 + PRIOR_NOISES)

    def _counts(
        self, variances: np.ndarray, least: np.ndarray, exact: int, fraction: float
    ) -> np.ndarray:
        """The counts on the levels beyond `exact` that do this fraction of the goal's work.

        No level gets fewer than `least`.
        """
        left = max(0, (self._goal.noises or 0) - least[1])
        variances, least = variances[exact + 1 :], least[exact + 1 :]
        shape = allocation.proportions(variances, self._expansion.costs(exact))
        if self._goal.error:
            return allocation.for_variance(variances, shape, least, self._goal.variance / fraction)
        return np.clip((least[0] + left) * shape, least, least + left)

    def least_powers(self, traces: Sequence[dict[int, complex]]) -> Sequence[int]:
        return range(1, len(traces[0]) + 1)

    def best_powers(self, data: Data) -> Sequence[int]:
        expansion, known = self._expansion, len(data.traces[0])
        if self._goal.noises:  # whatever the samples are, so that fewer noises never cost more
            budget = max(_CHEAP_TRACE, _TRACE_PER_NOISE * self._goal.noises)
            affordable = np.flatnonzero(expansion.trace_costs <= budget * len(data.traces))
            return range(1, max(known, affordable[-1]) + 1)
        have, variances = self._variances(data)

        def time(exact: int) -> float:
            """The time until the goal in hops, with so many exact levels."""
            counts = self._counts(variances, have, exact, 1.0)
            return expansion.costs(exact) @ counts + expansion.trace_costs[exact]

        allowed = np.flatnonzero(expansion.trace_costs < np.inf)[known:]
        return range(1, min(allowed, key=time) + 1)

    def _matched_variances(self, data: Data) -> tuple[np.ndarray, np.ndarray]:
        """Each level's count and variance, scaled to the error that is seen, since levels are
        correlated."""
        (have, variances), levels = self._variances(data), slice(len(data.powers) + 1, None)
        statistics = LevelStatistics(self._expansion)
        worst = statistics.worst_deviations(data, self._outputs)
        if (error := statistics.cautious_error(data, self._outputs, worst)) > 0:
            variances *= error**2 / np.sum(variances[levels] / have[levels])
        return have, variances

    def _plan(self, variances: np.ndarray, counts: np.ndarray, have: np.ndarray | float) -> Plan:
        """The plan that raises the counts of the last levels from `have` to `counts`."""
        error = np.sqrt(np.sum(variances[-len(counts) :] / counts))
        return Plan(self._requests(np.ceil(counts - have - 1e-6)), error)

    def _onwards(
        self, have: np.ndarray, variances: np.ndarray, exact: int, fraction: float
    ) -> Plan:
        counts = self._counts(variances, have, exact, fraction)
        return self._plan(variances, counts, have[-len(counts) :])

    def continuation(self, data: Data, fraction: float) -> Plan:
        return self._onwards(*self._matched_variances(data), len(data.powers), fraction)

    def outlook(self, data: Data) -> list[Request]:
        # The error that is seen rests on the few deepest noises, and is more often low than high.
        return self._onwards(*self._variances(data), len(data.powers), 1.0).requests

    def fresh_start(self, data: Data) -> Plan:
        have, variances = self._matched_variances(data)
        least = np.full(len(have), allocation.FEWEST)
        return self._plan(variances, self._counts(variances, least, len(data.powers), 1.0), 0)

    def proportions(self, data: Data) -> Callable[[float], list[Request]]:
        exact, smallest = len(data.powers), self._smallest_group * _SMALLEST_MEAN
        variances = self._variances(data)[1][exact + 1 :]
        shape = allocation.proportions(variances, self._expansion.costs(exact))
        return lambda noises: self._requests(noises * shape, smallest)

    def hops(self, request: Request) -> float:
        return self._expansion.hops(request)

    def time(self, request: Request) -> float:
        levels = request.depth + request.solved
        return request.noises * self._expansion.costs(0)[:levels].sum()


def level_scheme(expansion: Expansion, sampler: Sampler, goal: Goal, fields: Fields) -> Scheme:
    """The scheme that estimates an expansion level by level, from this sampler's noises."""
    return Scheme(sampler, LevelStatistics(expansion), LevelPlanner(expansion, goal, fields.batch))
