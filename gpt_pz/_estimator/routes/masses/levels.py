"""Levels for Tr G = known part + Σ b_n Tr Y Ψ_n(A) + rest: their expansion and their sampler.

Moment 0 is the known part, and moment n + 1 is η† Y Ψ_n(A) η. With a multigrid, its
first steps follow as more levels. The rest includes the curvature.
A group of heavy masses has fewer terms than one of light masses, and its later moments are 0.
"""

from collections.abc import Sequence

import numpy as np

from ...._backends.protocol import Fields, Precision
from ...krylov.sequence import require_finite
from ...options import Goal
from ...problem import Problem
from ...sampling.levels import first_round
from ...sampling.levels.allocation import FEWEST
from ...sampling.levels.expansion import Expansion, Prior
from ...sampling.levels.sampler import LevelSampler
from ...sampling.levels.statistics import PRIOR_NOISES
from ...sampling.scheme import FIRST_ROUND, Accuracy, Data, Measurements, Request
from .sample import MassSample

_TRACE_FACTOR = 2
"""Probing with Y† on each vector takes about this many times as long as for a power of A."""
_START = 2.0
"""A noise pays this many hops for Y† η: one and a half, and four divisions by the diagonal."""


def _padded(array: np.ndarray, length: int) -> np.ndarray:
    return np.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1))


class MassExpansion(Expansion):
    """The levels of each ratio c_1 Tr G. The rest also holds the curvature."""

    prior = Prior(least=0.5, samples=PRIOR_NOISES)
    """The forecast is from norms, and the real part has at least half of their variance."""

    def __init__(
        self, problem: Problem, samples: Sequence[MassSample], tolerance: float, is_weight: bool
    ) -> None:
        """`tolerance` is the solver's error that the samples are likely to be given."""
        self._pilots = [sample.pilot for sample in samples]
        foreseen = all(pilot.is_solution for pilot in self._pilots)
        foreseen &= not any(sample.curvature_solves(tolerance) for sample in samples)
        self._first_solves = 1 if is_weight and foreseen else FEWEST // 2
        """A weight's first round gives only centres and variances. One solve will do for those, if
        the pilot's own solve has shown the variance of all that the solve adds."""
        self._curvatures = np.concatenate([s.pilot_curvature.sizes[:, 0] for s in samples])
        self._solve_hops = sum(
            s.pilot.hops
            + s.curvature_solves(tolerance)
            * (s.pilot.hops + s.pilot.is_solution * len(s.pilot.series) + s.pilot.stages.sum())
            for s in samples
        )
        """What the full solves of a noise take beyond its levels."""
        self._depths = np.array([len(pilot.series) for pilot in self._pilots])
        length = max(pilot.depth for pilot in self._pilots)
        each = (np.r_[0, 0 * pilot.series.real, pilot.stages] for pilot in self._pilots)
        self._stage_hops = np.sum([_padded(hops, length + 2) for hops in each], axis=0)
        """What the multigrid takes on each level."""
        factors = [np.r_[1, pilot.series, np.ones(len(pilot.stages))] for pilot in self._pilots]
        series = [
            np.outer(sample.slopes, _padded(own, length + 1))
            for sample, own in zip(samples, factors, strict=True)
        ]
        hoppings = [family.hopping for family in problem.families]
        super().__init__(problem, np.concatenate(series), all(h.real for h in hoppings))
        self.trace_costs = _TRACE_FACTOR * self._trace_costs(hoppings, self._depths.min())

    def _exact_moments(self, data: Data, exact: int) -> list[np.ndarray]:
        known = data.groups[0].moments[0, :, 0]
        return [
            np.append(
                first,
                pilot.sketch.polynomials.traces([found[n + 1] for n in range(exact)])
                if exact
                else [],
            )
            for first, pilot, found in zip(known, self._pilots, data.traces, strict=True)
        ]

    def first_round(self, goal: Goal, exact: int) -> first_round.Counts:
        if not self.length:
            return first_round.full_solves(self, goal)
        if goal.noises:
            return first_round.thinning(self, exact, goal.at_most(FIRST_ROUND), FEWEST)
        # Half the usual round will do, since the forecast is good and later rounds can add to it.
        return first_round.thinning(self, exact, FIRST_ROUND // 2, self._first_solves)

    def forecast(self, outputs: np.ndarray) -> np.ndarray:
        levels = [
            np.concatenate([[0], _padded(pilot.forecast[:-1], self.length), pilot.forecast[-1:]])
            for pilot in self._pilots
        ]
        members = self.problem.owners[:, None] == np.arange(len(levels))
        slopes = outputs @ (self.series[:, :1] * members)
        variances = abs(slopes) ** 2 @ levels
        variances[:, -1] += (abs(outputs) @ self._curvatures) ** 2
        return np.maximum(variances.max(axis=0), 1e-200)

    def costs(self, exact: int) -> np.ndarray:
        model, levels = self.problem.families[0].hopping.costs, np.arange(self.length + 2)
        cheap = min(pilot.sketch.polynomials.by_powers for pilot in self._pilots)
        costs = (levels[:, None] <= self._depths).sum(axis=1) * (
            1 + model.dot + model.step * (levels > cheap)
        )
        costs += self._stage_hops
        costs[0] = len(self._pilots) * (model.noise + _START - 1)
        costs[-1] = self._solve_hops + model.step * self._depths.sum() + 5
        return np.append(costs[: exact + 2].sum(), costs[exact + 2 :])

    def hops(self, request: Request) -> float:
        levels = np.minimum(request.depth, self._depths).sum() + len(self._depths) / 2
        levels += self._stage_hops[: request.depth + 1].sum()
        return request.noises * (levels + self._solve_hops * request.solved)


class MassSampler(LevelSampler):
    """The sampler of the known part of Tr G, and of the moments η† Y Ψ_n(A) η."""

    trace_factor = _TRACE_FACTOR

    def __init__(self, samples: Sequence[MassSample], fields: Fields) -> None:
        super().__init__(fields)
        self._samples = samples

    def traces(
        self, family: int, powers: Sequence[int], precision: Precision
    ) -> dict[int, complex]:
        """The exact trace of Y Aⁿ⁻¹ for each of these powers n, by n."""
        if not powers:
            return {}
        found = self._samples[family].schur(precision).exact_traces(max(powers))
        return {power: complex(found[power - 1]) for power in powers}

    def _finished(
        self, sample: MassSample, local: np.ndarray, depth: int, precision: Precision
    ) -> np.ndarray:
        """The moments [n, noise] of the levels, from this process's sums η† Y Φ_n(A) η."""
        moments = np.zeros((depth + 1, local.shape[1]), complex)
        moments[0] = sample.schur(precision).known_trace
        if len(local):
            sums = require_finite(self._fields.total(local.astype(complex)))
            terms = len(sample.pilot.series)
            sums[:terms] = sample.pilot.sketch.polynomials.orthonormal(sums[:terms])
            moments[1 : len(sums) + 1] = sums
        return moments

    def _moments(self, family: int, indices: range, depth: int, precision: Precision) -> np.ndarray:
        sample, local = self._samples[family], np.zeros((0, len(indices)))
        if count := min(depth, sample.pilot.depth):
            schur = sample.schur(precision)
            noises = sample.noise.batches(schur.fields, indices)
            local = np.hstack([sample.local_moments(schur, eta, count) for eta in noises])
        return self._finished(sample, local, depth, precision)

    def _solved(self, family: int, indices: range, depth: int, accuracy: Accuracy) -> Measurements:
        sample = self._samples[family]
        local, solves = sample.solved(indices, accuracy)
        return Measurements.of_family(
            self._finished(sample, local, depth, accuracy.precision), solves
        )
