"""The samples of functions of D† D as levels, and their planning and statistics.

A sample that is computed to the end also gives |h(X) η|², in the place of its imaginary part. The
mean of that is the samples' variance, which two noises thus show as well as tens would by scatter.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ...jackknife import part_variances
from ...options import Goal
from ...problem import Problem
from ...sampling.levels import allocation, first_round
from ...sampling.levels.expansion import Expansion, Prior
from ...sampling.levels.planner import LevelPlanner
from ...sampling.levels.statistics import LevelStatistics, Tally
from ...sampling.scheme import FIRST_ROUND, Caution, Data, Group, Request, Sampler, Scheme, Spread
from .pilot import FEWEST_NOISES, SpectralPilot

_SURPRISE = 3
"""Samples with this many times the forecast variance show that the pilot has seen only one of two
nearly degenerate modes. They rarely show so much by chance."""
_PILOT_NOISES = 12
"""A pilot on X has resolved the low modes, and counts as this many noises in the variance unless
they are a surprise. With three, low samples had too small errors, and the mean pull was 0.25. A
pilot on Q⁻¹ is too short for that, and counts as one noise at most."""
_AFTER_MODES_OF_X = Caution(first_noises=8, first_risk=1 / 50)
"""A sequence of X can hide the partner of a mode that it deflates, and the variance is then up to a
hundred times the forecast. So the first round is larger and risks less. With two noises, one run in
17 missed its goal on a field that has such a pair."""
_MODES = 3
"""The variance is taken to come from no more modes than these, for how well a few noises show it.
With more modes the error is then up to 6% too large, and with one mode 10% too small."""
_PER_SQUARE = 8
"""One |h(X) η|² shows the variance of a single mode as well as the scatter of this many samples.
It does not show how levels share that variance, so it counts so much only in a run without any."""
_REFUTED = 8
"""A level's scatter takes the place of its forecast as far as it exceeds this many times that,
which chance rarely does. A low mode that the pilot has missed can give a level far more variance
than the whole sample has, since h stays below its leading power. No |h(X) η|² shows that."""
_IN_A_PAIR = 1 / 3
"""In a round of two noises by solves, the whole one counts this much beside the other. Its
|h(X) η|² gives the error, and is small when its sample is. With equal weights the shortest run has
an error that is 11% smaller, but pulls with a mean of 0.15 to 0.25. A smaller weight lowers that
mean a little further, but at half this one the error is another 10% larger."""


def _squares(data: Data) -> list[np.ndarray]:
    """|h(X) η|² of each function, for each noise that was computed to the end."""
    return [row for group in data.groups if group.solved for row in group.values[:, 0].imag]


class SpectralExpansion(Expansion):
    """The levels of each function: its `Stages` or `Fits` if it has any, and the rest."""

    prior = Prior(least=1.0, samples=16)
    """The pilot has seen the low spectrum whole. A few samples of one mode mostly show too little
    of its variance, and with a weaker prior the calibration's pulls were up to 1.19 wide."""

    def __init__(self, problem: Problem, pilot: SpectralPilot) -> None:
        self._pilot, means = pilot, np.ones(len(pilot.variances))
        self._shares, self._costs, self._known = means[:, None], np.array([pilot.hops]), np.zeros(1)
        """A level has its share of the variance that the samples show, plus its known one."""
        if stages := pilot.stages:
            means, self._shares, self._costs = stages.means, stages.shares, stages.costs
        elif fits := pilot.fits:
            self._costs = np.diff([0, *2 * fits.steps, max(pilot.hops, 4 * fits.steps[-1])])
            self._shares, self._known = (
                np.eye(len(self._costs))[-1:],
                np.append(fits.variances[:-1], 0),
            )
        super().__init__(problem, np.outer(-means, np.arange(len(self._costs)) > 0), real=True)

    def _exact_moments(self, data: Data, exact: int) -> list[np.ndarray]:
        return [np.zeros(1)]

    def first_round(self, goal: Goal, exact: int) -> first_round.Counts:
        counts = first_round.full_solves(self, goal)
        if not self.length:
            return counts
        total = np.sum(self.forecast(self.problem.outputs)) / goal.variance / 2
        return first_round.Counts(
            np.r_[
                [np.clip(round(total), counts.levels[0], FIRST_ROUND)] * self.length, counts.levels
            ]
        )

    def _by_level(self, outputs: np.ndarray, variances: np.ndarray) -> np.ndarray:
        levels = outputs**2 @ (variances[:, None] * self._shares + self._known)
        return np.maximum(np.pad(levels, [(0, 0), (1, 0)]), 1e-200)

    def forecast(self, outputs: np.ndarray) -> np.ndarray:
        return self._by_level(outputs, self._pilot.variances).max(axis=0)

    def variances(self, data: Data, outputs: np.ndarray) -> np.ndarray:
        """The variances [output, level] from the pilot and from each sample's |h(X) η|².

        They are widened as for Student's t, since they rest on few noises.
        """
        pilot, squares = self._pilot, _squares(data)
        foreseen, total, count = pilot.variances, np.sum(squares, axis=0), len(squares)
        weight, modes = self._trust(total <= _SURPRISE * count * foreseen, count)
        variances = (weight * foreseen + total) / (weight + count - 1 / modes)
        # One noise may only raise a forecast that is likely to be too low.
        least = foreseen if pilot.is_depleted and count == 1 else pilot.least
        return self._by_level(outputs, variances.clip(0 if least is None else least))

    def _trust(self, confirmed: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """How many noises the pilot counts as beside `count` samples, and how many modes have the
        variance, for functions whose forecast the samples have `confirmed` or not."""
        on_x, deflated = self._pilot.stages is None, self._pilot.count > 0
        trusted = confirmed & on_x
        # What a pilot with modes has missed is a hidden partner, of which it knows nothing.
        blind = ~trusted & (deflated and count > 0)
        weight = np.select([trusted, blind], [_PILOT_NOISES, 0], 1)
        return weight, np.where(blind & (on_x and count > 1), 1, _MODES)

    def credit(self, data: Data) -> float:
        """How many samples the `variances` count as, beside the scatter of the samples."""
        return self.prior.samples + (0 if self.length else _PER_SQUARE * len(_squares(data)))

    def weights(self, requests: Sequence[Request]) -> np.ndarray:
        """The weight of one noise in each level's mean over a round, as [request, level]."""
        noises, depths, solved = np.array(requests, float).T
        pair = self._pilot.stages is not None and noises.sum() == 2
        reached = np.arange(self.length + 2) <= (depths + solved)[:, None]
        weights = reached * np.where(pair * solved, _IN_A_PAIR, 1)[:, None]
        return weights / (noises @ weights)

    def costs(self, exact: int) -> np.ndarray:
        return self._costs

    def hops(self, request: Request) -> float:
        return request.noises * self._costs[: request.depth + request.solved].sum()


class _DrawnPlanner(LevelPlanner):
    def second_look(self, data: Data) -> list[Request]:
        if not self._goal.error or data.noises >= FIRST_ROUND:
            return []
        seen, foreseen = self._variances(data)[1][-1], self._expansion.forecast(self._outputs)[-1]
        return self._requests(
            np.array([(FIRST_ROUND - data.noises) * (seen > _SURPRISE * foreseen)])
        )


class _FixedStatistics(LevelStatistics):
    """The statistics of rounds with fixed counts. They need no centre, and so no first round."""

    _expansion: SpectralExpansion

    def _forecasts(self, data: Data, outputs: np.ndarray) -> tuple[np.ndarray, Tally | None]:
        """The expansion's variances, raised where the samples refute them, and those samples."""
        forecasts = self._expansion.variances(data, outputs)
        if not data.groups:
            return forecasts, None
        tally = Tally(self._expansion, data.groups, outputs)
        scatter = tally.squares() / np.maximum(tally.counts - 1, 1)
        return np.maximum(forecasts, scatter - _REFUTED * forecasts), tally

    def variances(self, data: Data, outputs: np.ndarray) -> np.ndarray:
        """The variances [output, level], with the scatter of the samples counted in."""
        (forecasts, tally), prior = self._forecasts(data, outputs), self._expansion.credit(data)
        if not tally:
            return forecasts
        return (prior * forecasts + tally.squares()) / (tally.counts - 1 + prior)

    def spread(self, data: Data, outputs: np.ndarray) -> Spread:
        (forecasts, tally), prior = self._forecasts(data, outputs), self._expansion.credit(data)

        def variances(first: Sequence[Group], means: Sequence[Request]) -> np.ndarray:
            weights = [mean.noises for mean in means] @ self._expansion.weights(means) ** 2
            weights[0] = 0
            if not tally:
                return np.array([forecasts @ weights, np.zeros(len(outputs))])
            weights /= tally.counts - 1 + prior
            deviations = tally.weighted_sums(tally.means, np.sqrt(weights))
            return part_variances(deviations, prior * forecasts @ weights, real=True)

        return variances

    def corrections(
        self, first: Data, later: Sequence[Group], means: Sequence[Request], outputs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        sums = (self._expansion.samples(group, outputs).sum(axis=0) for group in later)
        pairs = zip(sums, self._expansion.weights(means), strict=True)
        parts = [own @ weights[: own.shape[1]] for own, weights in pairs]
        return np.sum(parts, axis=0), np.zeros((0, len(outputs)))


class _FixedPlanner(LevelPlanner):
    _expansion: SpectralExpansion
    fixed_counts: Caution

    def __init__(
        self, expansion: SpectralExpansion, goal: Goal, batch: int, pilot: SpectralPilot
    ) -> None:
        super().__init__(expansion, goal, batch)
        self.fixed_counts = Caution(doubtful=pilot.is_depleted)
        if pilot.count and not pilot.stages:
            self.fixed_counts = _AFTER_MODES_OF_X

    def first_round(self) -> list[Request]:
        return []

    def best_powers(self, data: Data) -> Sequence[int]:
        return ()

    def _matched_variances(self, data: Data) -> tuple[np.ndarray, np.ndarray]:
        variances = _FixedStatistics(self._expansion).variances(data, self._outputs).max(axis=0)
        return np.zeros(len(variances)), variances

    def proportions(self, data: Data) -> Callable[[float], list[Request]]:
        variances = self._matched_variances(data)[1][1:]
        shape = allocation.proportions(variances, self._expansion.costs(0))

        def requests(noises: float) -> list[Request]:
            counts = np.maximum(
                np.round(noises * shape), 1 if data.groups else self.fixed_counts.first_noises
            )
            least = FEWEST_NOISES // 2 if data.noises < FEWEST_NOISES else 1
            counts[0] = max(counts[0], np.ceil(noises), least)
            return self._requests(counts, smallest=1)

        return requests


def scheme(
    problem: Problem, pilot: SpectralPilot, sampler: Sampler, goal: Goal, batch: int
) -> Scheme:
    """The scheme for a pilot's samples, of which one field holds `batch`."""
    expansion = SpectralExpansion(problem, pilot)
    if pilot.fixed:
        planner = _FixedPlanner(expansion, goal, batch, pilot)
        return Scheme(sampler, _FixedStatistics(expansion), planner)
    return Scheme(sampler, LevelStatistics(expansion), _DrawnPlanner(expansion, goal, batch))
