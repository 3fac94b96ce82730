"""The samples of functions of X = D† D, and those that come from a Lanczos sequence of X itself."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cache
from typing import cast

import numpy as np

from ...._backends.protocol import Field, Precision
from ...family import Family
from ...krylov.fractions import Fractions
from ...krylov.lanczos import Bidiagonal
from ...krylov.quadrature import between_bounds, squares_of
from ...krylov.sequence import project
from ...modes.replay import orthonormal
from ...options import Options
from ...sampling.bias import Samples
from ...sampling.scheme import Accuracy, Measurements, Request, Sampler
from .function import LANCZOS_MAXITER, Function
from .pilot import SpectralPilot, tolerances


class SpectralSampler(Sampler, Samples):
    """The sampler of Σ v† h(X) v + η† P h(X) P η, for modes v and the projector P off them."""

    pilot: SpectralPilot
    _options: Options

    @abstractmethod
    def _rounding(self, precision: Precision) -> float:
        """The unit roundoff of the operator in this precision."""

    def rounding_bias(self, precision: Precision) -> np.ndarray:
        return self._rounding(precision) * self.pilot.sensitivities

    def _samples(
        self,
        of_modes: np.ndarray,
        values: np.ndarray,
        errors: np.ndarray,
        squares: np.ndarray,
        size: int,
    ) -> np.ndarray:
        """The values of `Measurements`, from the two parts, their errors and |P h(X) P η|².

        Each is [function, noise]. Z2 noise has no variance from the diagonal of h, so the mean of
        that over the `size` rows is taken out of the squares.
        """
        squares = np.maximum(squares - (self._options.noise == "z2") * values**2 / size, 0)
        return np.array([1j * squares - of_modes - values, 0 * values, errors], complex)


class QuadratureSampler(SpectralSampler):
    """Each sample includes the part of the modes, so it has no bias whichever modes it had."""

    def __init__(
        self, family: Family, options: Options, pilot: SpectralPilot, modes: Sequence[Field]
    ) -> None:
        self._family, self._options, self.pilot = family, options, pilot
        self._noise = options.sample_noise()
        self._basis = cache(lambda p: orthonormal(family.matrix(p).fields, [], modes))
        self._of_modes: dict[tuple, np.ndarray] = {}

    def batch(self, request: Request) -> int:
        return self._family.matrix(self.pilot.precision).fields.batch

    def _rounding(self, precision: Precision) -> float:
        return self._family.matrix(precision).rounding

    def _fractions(self, floor: float) -> Fractions:
        functions = cast(Sequence[Function], self._family.determinants)
        return Fractions.stacked(function.fractions(floor) for function in functions)

    def _quadrature(self, source: Field, precision: Precision, allowed: np.ndarray) -> np.ndarray:
        """v† h(X) v, its error and |h(X) v|², as [3, function, vector], for the vectors v."""
        maxiter, residual = self._options.maxiter or LANCZOS_MAXITER, self._options.tolerance
        sequence = Bidiagonal(self._family.matrix(precision), source, maxiter)
        found = between_bounds(sequence, self._fractions, self.pilot.lowest, allowed, residual)
        return np.array([*found, squares_of(sequence, self._fractions(self.pilot.lowest))])

    def measure(
        self, family: int, request: Request, indices: range, accuracy: Accuracy
    ) -> Measurements:
        precision, allowed = (
            accuracy.precision,
            tolerances(self.pilot.variances, accuracy.tolerance),
        )
        fields = self._family.matrix(precision).fields
        source = self._noise.draw(fields, indices)
        project(fields, basis := self._basis(precision), source)
        if (key := (precision, *allowed)) not in self._of_modes:
            each = (self._quadrature(mode, precision, allowed / len(basis)) for mode in basis)
            self._of_modes[key] = sum(each, np.zeros((3, len(allowed), 1)))
        of_modes, (values, errors, squares) = (
            self._of_modes[key],
            self._quadrature(source, precision, allowed),
        )
        samples = self._samples(of_modes[0], values, of_modes[1] + errors, squares, fields.size)
        return Measurements.of_family(np.zeros((1, len(indices)), complex), samples)
