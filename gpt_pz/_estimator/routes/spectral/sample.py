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
from ...krylov.quadrature import between_bounds, images_of
from ...krylov.sequence import project
from ...modes.replay import orthonormal
from ...options import Options
from ...sampling.bias import Samples
from ...sampling.scheme import Accuracy, Measurements, Request, Sampler
from .function import LANCZOS_MAXITER, Function
from .pilot import SpectralPilot, tolerances

_CANCELLATION = 2e-13
"""The fractions of a function that ripples are of order 20, and cancel. Rounding leaves this error
for each row, or less."""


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
        diagonal: np.ndarray | float,
    ) -> np.ndarray:
        """The values of `Measurements`, from the two parts, their errors and |P h(X) P η|².

        Each is [function, noise]. Z2 noise has no variance from the diagonal of h, so `diagonal`,
        which is the square of its mean times the number of rows, is taken out of the squares.
        """
        squares = np.maximum(squares - (self._options.noise == "z2") * diagonal, 0)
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

    def _sequence(self, source: Field, precision: Precision) -> Bidiagonal:
        maxiter = self._options.maxiter or LANCZOS_MAXITER
        return Bidiagonal(self._family.matrix(precision), source, maxiter)

    def _quadrature(self, sequence: Bidiagonal, allowed: np.ndarray) -> np.ndarray:
        """v† h(X) v and its error, as [2, function, vector], for the vectors v of a sequence."""
        ripples, residual = bool(self.pilot.fits), self._options.tolerance
        floor = ripples * _CANCELLATION * sequence.norm**2
        allowed = np.maximum(allowed, floor.max())
        values, errors = between_bounds(
            sequence, self._fractions, self.pilot.lowest, allowed, residual, ripples
        )
        return np.array([values, errors + floor])

    def _modes_part(self, precision: Precision, allowed: np.ndarray) -> np.ndarray:
        """The sum of the `_quadrature` over the modes."""
        if (key := (precision, *allowed)) not in self._of_modes:
            basis = self._basis(precision)
            each = (
                self._quadrature(self._sequence(v, precision), allowed / len(basis)) for v in basis
            )
            self._of_modes[key] = sum(each, np.zeros((2, len(allowed), 1)))
        return self._of_modes[key]

    def _whole(self, sequence: Bidiagonal, accuracy: Accuracy, size: int) -> np.ndarray:
        """The samples of a sequence's noises, which have `size` rows."""
        pilot, allowed = self.pilot, tolerances(self.pilot.totals, accuracy.tolerance)
        of_modes = self._modes_part(accuracy.precision, allowed)
        values, errors = self._quadrature(sequence, allowed)
        images = images_of(sequence, self._fractions(pilot.lowest))
        if pilot.fits:
            images -= pilot.fits.images(sequence, len(pilot.fits.steps))[-1]
        squares, diagonal = np.sum(images**2, axis=1), (images[:, 0] * sequence.norm) ** 2 / size
        return self._samples(of_modes[0], values, of_modes[1] + errors, squares, diagonal)

    def measure(
        self, family: int, request: Request, indices: range, accuracy: Accuracy
    ) -> Measurements:
        fields = self._family.matrix(accuracy.precision).fields
        project(
            fields, self._basis(accuracy.precision), source := self._noise.draw(fields, indices)
        )
        sequence = self._sequence(source, accuracy.precision)
        moments = np.zeros((request.depth + 1, len(indices)), complex)
        if fits := self.pilot.fits:
            sequence.extend(fits.steps[request.depth - 1])
            estimates = fits.images(sequence, request.depth)[:, 0] * sequence.norm
            moments[1:] = np.diff(estimates, axis=0, prepend=0)
        whole = self._whole(sequence, accuracy, fields.size) if request.solved else None
        return Measurements.of_family(moments, whole)
