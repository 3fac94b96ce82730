"""The samples of twisted-mass weights. There are no levels: every noise is solved to the end."""

from collections.abc import Sequence
from functools import cache
from typing import Any, cast

import numpy as np

from ...._backends.protocol import Field, Precision
from ...family import Family
from ...krylov.quadrature import quadrature
from ...modes.projection import orthonormal
from ...noise import Noise
from ...options import Options
from ...problem import Problem
from ...sampling.levels.expansion import Expansion
from ...sampling.logarithm import Accuracy
from ...sampling.scheme import Data, Measurements, Request, Sampler
from ..twisted import Factor
from .survey import TwistedPilot

_OF_SPREAD = 1 / 60
"""A sample is this accurate beside the spread of the samples, however loose the goal is."""


class TwistedExpansion(Expansion):
    """Level 0 is empty, and the rest is the whole sample."""

    orthonormal = forecast_is_absolute = forecast_is_sharp = True

    def __init__(self, problem: Problem, pilot: TwistedPilot) -> None:
        super().__init__(problem, np.zeros((len(problem.determinants), 1)), real=True)
        self._pilot, self.trace_costs = pilot, np.zeros(1)

    def _exact_moments(self, data: Data, exact: int) -> list[np.ndarray]:
        return [np.zeros(1)]

    def forecast(self, outputs: np.ndarray) -> np.ndarray:
        return np.array([1e-200, np.max(outputs**2 @ self._pilot.variances)])

    def costs(self, exact: int) -> np.ndarray:
        return np.array([self._pilot.hops])

    def hops(self, request: Request) -> float:
        return request.noises * self._pilot.hops


class TwistedSampler(Sampler):
    """Each sample includes the part of the modes, so it has no bias whichever modes it had."""

    def __init__(
        self, family: Family, options: Options, pilot: TwistedPilot, modes: Sequence[Field]
    ) -> None:
        self._family, self._options, self._pilot = family, options, pilot
        self._noise = Noise(options.seed, kind=options.sample_noise)
        self._basis = cache(lambda p: orthonormal(family.matrix(p).fields, [], modes))
        self._known: dict[tuple, np.ndarray | float] = {}

    def batch(self, request: Request) -> int:
        return self._family.matrix(self._pilot.precision).fields.batch

    def traces(
        self, family: int, powers: Sequence[int], precision: Precision
    ) -> dict[int, complex]:
        return {}

    def _quadrature(self, source: Field, precision: Precision, tolerances: Any) -> np.ndarray:
        matrix, factors = self._family.matrix(precision), self._family.determinants
        return quadrature(
            matrix,
            source,
            cast(list[Factor], factors),
            self._pilot.lowest,
            tolerances,
            self._options,
        )

    def _of_modes(self, precision: Precision, tolerances: tuple[float, ...]) -> np.ndarray | float:
        basis = self._basis(precision)
        each = np.divide(tolerances, len(basis) or 1)
        return sum((self._quadrature(mode, precision, each) for mode in basis), 0.0)

    def measure(
        self, family: int, request: Request, indices: range, accuracy: Accuracy
    ) -> Measurements:
        precision, spreads = accuracy.precision, np.sqrt(self._pilot.variances)
        fields = self._family.matrix(precision).fields
        tolerances = np.minimum(accuracy.tolerance, _OF_SPREAD * spreads) / 2  # for either part
        source = self._noise.draw(fields, indices)
        if basis := self._basis(precision):
            fields.add_span(source, basis, -fields.overlaps(basis, source))
        if (key := (precision, tuple(tolerances))) not in self._known:
            self._known[key] = self._of_modes(*key)
        values, errors = self._known[key] + self._quadrature(source, precision, tolerances)
        solves = np.array([-values, 0 * values, errors], complex)
        return Measurements.of_family(np.zeros((1, len(indices)), complex), solves)

    def rounding_bias(self, precision: Precision) -> np.ndarray:
        """How far this precision may move each logarithm."""
        return self._family.matrix(precision).rounding * self._pilot.sensitivities
