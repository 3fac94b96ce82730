"""The samples of a group of nearby masses: the moments of the levels, and the full solves."""

from collections.abc import Sequence
from functools import cache, partial
from typing import cast

import numpy as np

from ...._backends.protocol import Field, Precision
from ...family import Family
from ...noise import Noise
from ...options import Options
from ...sampling.bias import Samples
from ...sampling.scheme import Accuracy
from .curvature import Curvature, curvature
from .inverse import Inverse
from .pilot import MassPilot
from .ratios import MassRatio
from .schur import Schur

_NEGLIGIBLE = 3
"""The curvature is left to the pilot's noise if its spread is below this many tolerances, which is
6% of the error. More would show in `bias`, and a third of it costs up to 10% more hops."""


class MassSample(Samples):
    """The samples of each ratio of a family: c_1 η† Y (1 - A)⁻¹ η, and the higher terms."""

    pilot: MassPilot

    def __init__(
        self, family: Family, options: Options, pilot: MassPilot, schur: Schur, inverse: Inverse
    ) -> None:
        """`schur` is the operator with the pilot's low modes, in any precision."""
        self.family, self.pilot, self._inverse = family, pilot, inverse
        self.noise = options.sample_noise()
        self._ratios = cast(Sequence[MassRatio], family.determinants)
        self.slopes = np.array([ratio.slope for ratio in self._ratios])
        """The coefficient c_1 of each ratio."""
        self.schur = cache(schur.in_precision)
        """The operator with the pilot's modes, by precision."""

    def local_moments(self, schur: Schur, noise: Field, count: int) -> np.ndarray:
        """η† Y Φ_n(A) η for n = 0 to count - 1, on this process's sites only."""
        left, source = schur.derivative_adjoint(noise), schur.deflated(noise)
        return self.pilot.sketch.polynomials.local_moments(schur.matrix, source, count - 1, left)

    def _replay(self, schur: Schur, source: Field, left: Field = None) -> tuple[Field, list]:
        """Run the pilot's recurrence on `source`, for a guess at S⁻¹ source and for moments.

        The guess is Σ b_n Ψ_n(A) source, or None if the pilot did not converge. The moments are
        this process's sums left† Φ_n(A) source, if there is a `left`.
        """
        fields, pilot = schur.fields, self.pilot
        solution, moments = fields.combination((0, source)) if pilot.is_solution else None, []
        if len(pilot.series) and (pilot.is_solution or left is not None):
            vectors = pilot.sketch.polynomials.vectors(schur.matrix, source, len(pilot.series) - 1)
            for factor, vector in zip(
                pilot.sketch.in_recurrence(pilot.series), vectors, strict=True
            ):
                if left is not None:
                    moments.append(fields.dots([(left, vector)])[0])
                if pilot.is_solution:
                    fields.add(solution, factor, vector)
        return solution, moments

    def _solve(self, schur: Schur, source: Field) -> Field:
        """S⁻¹ times a field, starting from what the modes and the polynomial give."""
        low, rest = schur.splitting.split(source) if schur.splitting else (None, source)
        guess = self._replay(schur, rest)[0]
        if guess is not None and low is not None:
            schur.fields.add(guess, 1, low)
        return self._inverse(schur, source, guess=guess).vectors

    @property
    def pilot_curvature(self) -> Curvature:
        assert self.pilot.curvature
        return self.pilot.curvature

    def curvature(self, noise: Noise, indices: Sequence[int], accuracy: Accuracy) -> Curvature:
        """The terms of the series beyond the first, for the noises with these numbers."""
        schur = self.schur(accuracy.precision)
        halves = [noise.draw(fields, indices) for fields in (schur.fields, schur.odd_fields)]
        solve = partial(self._solve, schur)
        return curvature(self._ratios, schur, solve, halves, accuracy.tolerance)

    def curvature_solves(self, tolerance: float) -> int:
        """How many full solves a noise spends on its curvature: none if the pilot's will do."""
        known = self.pilot_curvature
        return known.solves * bool(known.sizes.max() > _NEGLIGIBLE * tolerance)

    def solved(self, indices: Sequence[int], accuracy: Accuracy) -> tuple[np.ndarray, np.ndarray]:
        """Solve these noises to the end, for this process's moments of all levels and the samples.

        The samples are [3, ratio, noise], as those of `Logarithm.sample` are.
        """
        schur = self.schur(accuracy.precision)
        fields, noise = schur.fields, self.noise.draw(schur.fields, indices)
        left, source = schur.derivative_adjoint(noise), schur.deflated(noise)
        solution, moments = self._replay(schur, source, left)
        slope, before = abs(self.slopes).max(), np.inf
        for tighter in 10.0 ** -np.arange(9):
            solution, residual = self._inverse(schur, source, tighter, solution)
            norms = [(v, v) for v in (left, solution, residual)]
            value, seen, *squares = fields.summed_dots([(left, solution), (left, residual), *norms])
            # The residual is lengthened as the source was, and overlaps as a random vector would.
            y, x, r = np.sqrt(np.real(squares) / fields.size)
            error = x * (abs(seen) + 3 * y * r * np.sqrt(fields.size))
            if slope * error.max() <= accuracy.tolerance or error.max() >= before:
                break
            before = error.max()
        if self.curvature_solves(accuracy.tolerance):
            higher = self.curvature(self.noise, indices, accuracy)
            errors = higher.errors
        else:
            higher, errors = self.pilot_curvature, self.pilot_curvature.sizes
        values = np.outer(self.slopes, schur.known_trace + value) + higher.values
        errors = np.outer(abs(self.slopes), error) + errors
        return np.reshape(moments, (-1, len(indices))), np.array([values, 0 * values, errors])

    def rounding_bias(self, precision: Precision) -> np.ndarray:
        """How far this precision may move each ratio.

        A change ε of the diagonal, which is about 4, changes Tr G by at most ε |G η|².
        """
        matrix = self.family.matrix(precision)
        return abs(self.slopes) * 8 * matrix.rounding * self.pilot_curvature.square
