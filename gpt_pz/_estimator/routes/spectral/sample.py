"""The samples of functions of D† D, and their planning. Every noise is solved to the end."""

from collections.abc import Sequence
from functools import cache
from typing import cast

import numpy as np

from ...._backends.protocol import Field, Precision
from ...family import Family
from ...krylov.fractions import Fractions
from ...krylov.lanczos import Bidiagonal
from ...krylov.quadrature import between_bounds
from ...modes.replay import orthonormal
from ...options import Goal, Options
from ...problem import Problem
from ...sampling.bias import Samples
from ...sampling.levels import first_round
from ...sampling.levels.expansion import Expansion, Prior
from ...sampling.levels.planner import LevelPlanner
from ...sampling.scheme import FIRST_ROUND, Accuracy, Data, Measurements, Request, Sampler
from .function import LANCZOS_MAXITER, Function
from .survey import SpectralPilot

_OF_SPREAD = 1 / 60
"""A sample is computed to this fraction of the samples' spread, however loose the goal is, so that
the bias stays well below the error of a short run. Half of it costs 2% more hops."""
_SURPRISE = 3
"""A first round with this many times the forecast variance is filled up, since the pilot has then
seen only one of two nearly degenerate modes. Twelve samples rarely show so much by chance."""


class SpectralExpansion(Expansion):
    """The shortest sum of levels: no polynomial is subtracted, so the rest is the whole sample."""

    prior = Prior(least=1.0, samples=16)
    """The pilot has seen the low spectrum whole. A few samples of one mode mostly show too little
    of its variance, and with a weaker prior the calibration's pulls were up to 1.19 wide."""

    def __init__(self, problem: Problem, pilot: SpectralPilot) -> None:
        super().__init__(problem, np.zeros((len(problem.determinants), 1)), real=True)
        self._pilot = pilot

    def _exact_moments(self, data: Data, exact: int) -> list[np.ndarray]:
        return [np.zeros(1)]

    def first_round(self, goal: Goal, exact: int) -> first_round.Counts:
        return first_round.full_solves(self, goal)

    def forecast(self, outputs: np.ndarray) -> np.ndarray:
        return np.array([1e-200, np.max(outputs**2 @ self._pilot.variances)])

    def costs(self, exact: int) -> np.ndarray:
        return np.array([self._pilot.hops])

    def hops(self, request: Request) -> float:
        return request.noises * self._pilot.hops


class SpectralPlanner(LevelPlanner):
    def second_look(self, data: Data) -> list[Request]:
        if not self._goal.error or data.noises >= FIRST_ROUND:
            return []
        seen, foreseen = self._variances(data)[1][-1], self._expansion.forecast(self._outputs)[-1]
        return self._requests(
            np.array([(FIRST_ROUND - data.noises) * (seen > _SURPRISE * foreseen)])
        )


class SpectralSampler(Sampler, Samples):
    """Each sample includes the part of the modes, so it has no bias whichever modes it had."""

    def __init__(
        self, family: Family, options: Options, pilot: SpectralPilot, modes: Sequence[Field]
    ) -> None:
        self._family, self._options, self.pilot = family, options, pilot
        self.fields = family.matrix(pilot.precision).fields
        self._noise = options.sample_noise()
        self._basis = cache(lambda p: orthonormal(family.matrix(p).fields, [], modes))
        self._of_modes: dict[tuple, np.ndarray | float] = {}

    def batch(self, request: Request) -> int:
        return self.fields.batch

    def _fractions(self, floor: float) -> Fractions:
        functions = cast(Sequence[Function], self._family.determinants)
        return Fractions.stacked(function.fractions(floor) for function in functions)

    def _quadrature(
        self, source: Field, precision: Precision, tolerances: np.ndarray
    ) -> np.ndarray:
        """v† h(X) v and its error, as [2, function, vector], for each vector v of a field."""
        maxiter, residual = self._options.maxiter or LANCZOS_MAXITER, self._options.tolerance
        sequence = Bidiagonal(self._family.matrix(precision), source, maxiter)
        return between_bounds(sequence, self._fractions, self.pilot.lowest, tolerances, residual)

    def measure(
        self, family: int, request: Request, indices: range, accuracy: Accuracy
    ) -> Measurements:
        precision, spreads = accuracy.precision, np.sqrt(self.pilot.variances)
        fields = self._family.matrix(precision).fields
        tolerances = np.minimum(accuracy.tolerance, _OF_SPREAD * spreads) / 2  # for either part
        source = self._noise.draw(fields, indices)
        if basis := self._basis(precision):
            fields.add_span(source, basis, -fields.overlaps(basis, source))
        if (key := (precision, *tolerances)) not in self._of_modes:
            each = (self._quadrature(mode, precision, tolerances / len(basis)) for mode in basis)
            self._of_modes[key] = sum(each, 0.0)
        values, errors = self._of_modes[key] + self._quadrature(source, precision, tolerances)
        samples = np.array([-values, 0 * values, errors], complex)
        return Measurements.of_family(np.zeros((1, len(indices)), complex), samples)

    def rounding_bias(self, precision: Precision) -> np.ndarray:
        return self._family.matrix(precision).rounding * self.pilot.sensitivities
