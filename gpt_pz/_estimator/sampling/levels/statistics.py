"""The estimate as a sum over levels, each the mean over the noises that reach it."""

from collections.abc import Sequence

import numpy as np

from ...jackknife import Estimate, part_variances
from ..scheme import Data, Group, Request, Spread, Stage, Statistics
from .expansion import HIGHEST_TRACE, Expansion

PRIOR_NOISES = 4
"""In planning, the pilot's forecast of a level's variance counts as this many samples, which
steadies the deep levels that have no more. Half or twice as many leave the mean cost as it is."""


class Tally:
    """The samples of each level, with their count and their mean."""

    def __init__(self, expansion: Expansion, groups: Sequence[Group], outputs: np.ndarray) -> None:
        self._expansion = expansion
        self._samples = [expansion.samples(group, outputs) for group in groups]
        self.counts = np.zeros(expansion.length + 2)
        self._sums = np.zeros((len(outputs), len(self.counts)), self._samples[0].dtype)
        for samples in self._samples:
            self.counts[: samples.shape[2]] += len(samples)
            self._sums[:, : samples.shape[2]] += samples.sum(axis=0)

    @property
    def means(self) -> np.ndarray:
        """The mean of each level, as [output, level]."""
        return self._sums / self.counts

    def squares(self) -> np.ndarray:
        """The sum of (sample - mean)² of the real parts, as [output, level]."""
        means, squares = self.means, np.zeros(self._sums.shape)
        for samples in self._samples:
            reach = samples.shape[2]
            squares[:, :reach] += np.sum((samples - means[:, :reach]).real ** 2, axis=0)
        return squares

    def scaled(self, forecast: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """A forecast of each level's variance, scaled to the `squares` of the first levels."""
        first = np.flatnonzero(self.counts > 1)[1 : HIGHEST_TRACE + 4]
        typical = np.median(squares[first] / (self.counts[first] - 1) / forecast[first])
        return forecast * max(typical, self._expansion.prior.least)

    def weighted_sums(self, centres: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The sum of weight · (sample - centre) over the levels that a noise reaches, as [noise,
        output]."""
        return np.concatenate(
            [
                (samples - centres[:, : samples.shape[2]]) @ weights[: samples.shape[2]]
                for samples in self._samples
            ]
        )

    def beyond(self, exact: int) -> Estimate:
        """The estimate of the sum of all levels beyond the first `exact`."""
        counts, means = self.counts, self.means
        weights = (np.arange(len(counts)) > exact) * (1 / np.sqrt(counts * (counts - 1)))
        return Estimate(means[:, exact + 1 :].sum(axis=1), self.weighted_sums(means, weights))


class LevelStatistics(Statistics):
    """The estimate as the sum of the exact levels and the means of the others."""

    def __init__(self, expansion: Expansion) -> None:
        self._expansion, self.real = expansion, expansion.real

    def deviations(self, data: Data, outputs: np.ndarray) -> np.ndarray:
        return Tally(self._expansion, data.groups, outputs).beyond(len(data.powers)).deviations

    def cautious_error(self, data: Data, outputs: np.ndarray, worst: np.ndarray) -> float:
        seen = super().cautious_error(data, outputs, worst)
        if not self._expansion.is_orthonormal:
            return seen
        # The jackknife also has the products of the levels, which a few deep noises make uncertain.
        tally = Tally(self._expansion, data.groups, outputs)
        variances = tally.squares() / (tally.counts * (tally.counts - 1))
        return max(seen, float(np.sqrt(variances[:, len(data.powers) + 1 :].sum(axis=1).max())))

    def stages(self, data: Data, outputs: np.ndarray) -> list[Stage]:
        expansion, tally = self._expansion, Tally(self._expansion, data.groups, outputs)
        stages = []
        for exact in range(len(data.powers) + 1):
            values, deviations = tally.beyond(exact)
            values = expansion.exact_part(data, exact, outputs) + values
            estimate = Estimate(values, deviations)
            stages.append(Stage(expansion.order(exact), estimate, [{}] * len(outputs)))
        return stages

    def _counts(self, requests: Sequence[Request] | Sequence[Group]) -> np.ndarray:
        """The number of noises that some requests or groups give to each level."""
        counts = np.zeros(self._expansion.length + 2)
        for request in requests:
            counts[: request.depth + request.solved + 1] += request.noises
        return counts

    def spread(self, data: Data, outputs: np.ndarray) -> Spread:
        expansion, tally = self._expansion, Tally(self._expansion, data.groups, outputs)
        centres, noisy = tally.means, np.arange(expansion.length + 2) > len(data.powers)
        prior, forecasts = expansion.prior.samples, np.zeros(centres.shape)
        if prior:
            each = map(expansion.forecast, outputs[:, None])
            forecasts = np.array(list(map(tally.scaled, each, tally.squares())))

        def variances(first: Sequence[Group], means: Sequence[Request]) -> np.ndarray:
            # The error of the centre adds to that of each sample.
            weights = noisy * (1 + 1 / self._counts(first)) / self._counts(means)
            weights /= tally.counts - 1 + prior
            deviations = tally.weighted_sums(centres, np.sqrt(weights))
            return part_variances(deviations, prior * forecasts @ weights, self.real)

        return variances

    def corrections(
        self, first: Data, later: Sequence[Group], means: Sequence[Request], outputs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        expansion, exact = self._expansion, len(first.powers)
        centres = Tally(expansion, first.groups, outputs).means
        weights = np.zeros(expansion.length + 2)
        weights[exact + 1 :] = 1 / self._counts(means)[exact + 1 :]
        centre = expansion.exact_part(first, exact, outputs)
        centre = centre + centres[:, exact + 1 :].sum(axis=1)
        return centre, Tally(expansion, later, outputs).weighted_sums(centres, weights)
