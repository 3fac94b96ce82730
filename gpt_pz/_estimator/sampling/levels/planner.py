"""How many noises go to each depth, and how many levels are worth making exact."""

from collections.abc import Callable, Sequence

import numpy as np

from ...jackknife import standard_error
from ...options import Goal
from ..scheme import Data, Plan, Planner, Request
from . import allocation
from .expansion import Expansion
from .statistics import PRIOR_NOISES, LevelStatistics, Tally

_CHEAP_TRACE = 1500
"""The first round counts on exact traces that take up to this many hops for each family."""
_SMALLEST_MEAN = 0.25
"""The least mean count of a group that is drawn, over the smallest group that is not."""
_FIRST_ROUND = 32
_FEWEST_WITH_FORECAST = 2
"""Full solves in the first round, if the forecast is good and later rounds can add to them."""
_FEWEST_FOR_ANY_MATRIX = 20
"""Full solves in the first round, since Z2 noise often misses a mode on a few elements."""
_SURPRISE = 3
"""A variance this many times a sharp forecast shows that the pilot has missed a mode."""
_TRACE_PER_NOISE = 50
"""With a number of noises as the goal, exact traces may take this many hops for each."""


class LevelPlanner(Planner):
    def __init__(self, expansion: Expansion, outputs: np.ndarray, goal: Goal, batch: int) -> None:
        """`batch` is how many vectors one field holds."""
        self._expansion, self._outputs, self._goal = expansion, outputs, goal
        self._smallest_group = min(8, batch)  # narrow batches are slow, so they are filled up

    def _requests(self, counts: np.ndarray, smallest: float | None = None) -> list[Request]:
        """Groups, deepest first, that give at least `counts` noises to the last levels."""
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
        hopping = expansion.problem.families[0].hopping
        usual = _FIRST_ROUND // (2 if hopping.solves else 1)
        total = min(usual, self._goal.noises or usual)
        forecast = expansion.forecast(np.eye(self._outputs.shape[1]))
        if expansion.orthonormal:
            # The sequence is long, so the noises thin out with depth as the forecast says.
            few = expansion.forecast_is_absolute and self._goal.error
            fewest = _FEWEST_WITH_FORECAST if few else allocation.FEWEST
            if not expansion.length:  # every noise is a full solve
                needed = forecast[-1] / self._goal.variance / 2 if few else total
                return self._requests(
                    np.clip([round(min(needed, total))], 2 * allocation.FEWEST, None)
                )
            exact = min(exact, 1, expansion.length - 1)
            total //= 2 if few else 1
            shape = allocation.proportions(forecast[exact + 1 : -1], expansion.costs(exact)[:-1])
            counts = np.maximum(np.round(total * np.r_[np.ones(exact), shape, 0]), fewest)
            return self._requests(counts, max(1, self._smallest_group // 2))
        # Go deep enough that the few solved noises leave little of the variance to be judged by.
        tails = np.cumsum(forecast[:exact:-1])[::-1]
        depth = exact + np.count_nonzero(tails > 0.02 * tails[0])
        levels = np.arange(1, expansion.length + 2)
        fewest = allocation.FEWEST if hopping.dims or hopping.solves else _FEWEST_FOR_ANY_MATRIX
        return self._requests(np.where(levels <= depth, total, min(fewest, total)))

    def second_look(self, data: Data) -> list[Request]:
        expansion = self._expansion
        if not (expansion.forecast_is_sharp and self._goal.error) or data.noises >= _FIRST_ROUND:
            return []
        # The pilot sees only one of two modes that are nearly degenerate.
        seen, foreseen = self._variances(data)[1][-1], expansion.forecast(self._outputs)[-1]
        missing = (_FIRST_ROUND - data.noises) * (seen > _SURPRISE * foreseen)
        return self._requests(np.array([missing]))

    def _variances(self, data: Data) -> tuple[np.ndarray, np.ndarray]:
        """Each level's count, and its variance in the worst output, drawn towards the forecast."""
        tally = Tally(self._expansion, data.groups, self._outputs)
        squares = tally.squares().max(axis=0) + PRIOR_NOISES * tally.forecast(self._outputs)
        return tally.counts, squares / (tally.counts - 1 + PRIOR_NOISES)

    def _counts(
        self, variances: np.ndarray, least: np.ndarray, exact: int, fraction: float
    ) -> np.ndarray:
        """The counts on the levels beyond `exact` that do this fraction of the goal's work."""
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
            """Until the goal, with so many exact levels."""
            counts = self._counts(variances, have, exact, 1.0)
            return expansion.costs(exact) @ counts + expansion.trace_costs[exact]

        allowed = np.flatnonzero(expansion.trace_costs < np.inf)[known:]
        return range(1, min(allowed, key=time) + 1)

    def _matched_variances(self, data: Data) -> tuple[np.ndarray, np.ndarray]:
        """`_variances`, scaled to the error that is seen, since levels are slightly correlated."""
        (have, variances), levels = self._variances(data), slice(len(data.powers) + 1, None)
        statistics = LevelStatistics(self._expansion)
        if (error := standard_error(statistics.worst_deviations(data, self._outputs))) > 0:
            variances *= error**2 / np.sum(variances[levels] / have[levels])
        return have, variances

    def _plan(self, variances: np.ndarray, counts: np.ndarray, have: np.ndarray | float) -> Plan:
        """What raises the last levels from `have` to `counts`."""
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
