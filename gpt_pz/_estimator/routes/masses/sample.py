"""The samples of a group of nearby masses: the moments of the levels, and the full solves."""

from collections.abc import Sequence
from functools import cache
from typing import cast

import numpy as np

from ...._backends.protocol import Field, Precision
from ...family import Family
from ...krylov.sketch import Sketch
from ...noise import Noise
from ...options import Options
from ...sampling.bias import Samples
from ...sampling.scheme import Accuracy
from ...solvers.inverse import ByMultigrid, Inverse
from .curvature import NEGLIGIBLE, Curvature, curvature
from .pilot import MassPilot
from .ratios import ratios_of
from .schur import Schur

_LENGTHENED = 1 / 3
"""S⁻¹ lengthens a residual by about this fraction of the square root of |G² η|. On 16⁴ the errors
that follow are within a factor of two of the true ones, for BiCGStab and the multigrid alike."""
_FIRST_BY_MULTIGRID = 0.2
"""The multigrid first aims at this fraction of the usual residual, since it leaves more of its
residual in the low modes. Otherwise most of its solves would have to be taken up again."""


def polynomial_guess(
    schur: Schur,
    sketch: Sketch,
    series: np.ndarray,
    source: Field,
    left: Field = None,
    summed: bool = True,
) -> tuple[Field, list]:
    """The guess Σ series[n] Ψ_n(A) source at S⁻¹ source, or None unless `summed`, and the moments.

    Those are this process's sums left† Φ_n(A) source, if there is a `left`.
    """
    fields = schur.fields
    solution, moments = fields.combination((0, source)) if summed else None, []
    if len(series) and (summed or left is not None):
        vectors = sketch.polynomials.vectors(schur.matrix, source, len(series) - 1)
        for factor, vector in zip(sketch.in_recurrence(series), vectors, strict=True):
            if left is not None:
                moments.append(fields.dots([(left, vector)])[0])
            if summed:
                fields.add(solution, factor, vector)
    return solution, moments


class MassSample(Samples):
    """The samples of each ratio of a family: c_1 η† Y (1 - A)⁻¹ η, and the higher terms."""

    pilot: MassPilot

    def __init__(
        self, family: Family, options: Options, pilot: MassPilot, schur: Schur, inverse: Inverse
    ) -> None:
        """`schur` is the operator with the pilot's low modes, in any precision."""
        self.family, self.pilot, self.inverse = family, pilot, inverse
        self.noise = options.sample_noise()
        self._ratios = ratios_of(family)
        self.slopes = np.array([ratio.slope for ratio in self._ratios])
        """The coefficient c_1 of each ratio."""
        self.schur = cache(schur.in_precision)
        """The operator with the pilot's modes, by precision."""

    def local_moments(self, schur: Schur, noise: Field, count: int) -> np.ndarray:
        """The moments of the first `count` levels, on this process's sites only.

        They are η† Y Φ_n(A) η, and then η† Y times what each step of the multigrid improves.
        """
        left, source = schur.derivative_adjoint(noise), schur.deflated(noise)
        if (stages := count - len(self.pilot.series)) > 0:
            return np.array(self._through_levels(schur, source, left, stages)[1])
        return self.pilot.sketch.polynomials.local_moments(schur.matrix, source, count - 1, left)

    def _replay(self, schur: Schur, source: Field, left: Field = None) -> tuple[Field, list]:
        pilot = self.pilot
        return polynomial_guess(schur, pilot.sketch, pilot.series, source, left, pilot.is_solution)

    def _through_levels(
        self, schur: Schur, source: Field, left: Field, stages: int
    ) -> tuple[Field, list, Field]:
        """The guess and the moments of `polynomial_guess`, carried on by so many `stages`.

        Last comes the `left` for any better guess. It is blind to the separate modes, in which the
        multigrid and the user's solver err without bound as one of them nears zero.
        """
        fields, (guess, moments), plain = schur.fields, self._replay(schur, source, left), left
        if schur.splitting and schur.separate:
            left = schur.splitting.cleared_adjoint(left)
        if stages:
            assert self.pilot.factors is not None
            change = 0  # of the polynomial's part, which goes to the first stage
            if left is not plain:
                change = np.subtract(*fields.dots([(left, guess), (plain, guess)]))
            residual, sums = fields.combination((1, source), (-1, schur.shifted.image(guess))), []
            steps = cast(ByMultigrid, self.inverse).multigrid.steps(residual)
            factors = self.pilot.factors[:stages, :stages]
            for factor, step in zip(factors[-1], map(fields.converted, steps), strict=False):
                sums.append(fields.dots([(left, step)])[0])
                fields.add(guess, factor, step)
            moments += list(np.diff(factors @ sums + change, axis=0, prepend=0))
        return guess, moments, left

    @property
    def separated(self) -> np.ndarray:
        """The part of each ratio's logarithm that its low modes have without noise."""
        return 0 * self.slopes if self.pilot.separated is None else self.pilot.separated[0]

    @property
    def pilot_curvature(self) -> Curvature:
        assert self.pilot.curvature
        return self.pilot.curvature

    def curvature(self, noise: Noise, indices: Sequence[int], accuracy: Accuracy) -> Curvature:
        """The terms of the series beyond the first, for the noises with these numbers."""
        schur = self.schur(accuracy.precision)
        halves = [noise.draw(fields, indices) for fields in (schur.fields, schur.odd_fields)]
        return curvature(
            self._ratios,
            schur,
            self.inverse,
            halves,
            accuracy.tolerance,
            lambda source: self._replay(schur, source)[0],
        )

    def curvature_solves(self, tolerance: float) -> int:
        """How many full solves a noise spends on its curvature: none if the pilot's will do."""
        known = self.pilot_curvature
        return known.solves * bool(known.sizes.max() > NEGLIGIBLE * tolerance)

    def solved(self, indices: Sequence[int], accuracy: Accuracy) -> tuple[np.ndarray, np.ndarray]:
        """Solve these noises to the end, for this process's moments of all levels and the samples.

        The samples are [3, ratio, noise], as those of `Logarithm.sample` are.
        """
        schur = self.schur(accuracy.precision)
        fields, noise = schur.fields, self.noise.draw(schur.fields, indices)
        left, source = schur.derivative_adjoint(noise), schur.deflated(noise)
        solution, moments, left = self._through_levels(schur, source, left, len(self.pilot.stages))
        slope, before = abs(self.slopes).max(), np.inf
        for tighter in (_FIRST_BY_MULTIGRID if self.pilot.layout else 1) * 10.0 ** -np.arange(9):
            solution, residual = self.inverse(schur, source, tighter, solution)
            norms = [(v, v) for v in (left, solution, residual)]
            value, seen, *squares = fields.summed_dots([(left, solution), (left, residual), *norms])
            # The residual lies in the low modes, and overlaps as a random vector would.
            y, x, r = np.sqrt(np.real(squares) / fields.size)
            x = np.maximum(x, _LENGTHENED * self.pilot_curvature.second**0.5)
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
        bias = abs(self.slopes) * 8 * matrix.rounding * self.pilot_curvature.square
        return bias if self.pilot.separated is None else bias + self.pilot.separated[1].real
