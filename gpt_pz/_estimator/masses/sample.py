"""The samples of a group of nearby masses: the moments of the levels, and the full solves."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import cast

import numpy as np

from ..._backends.protocol import BlockHopping, Field, Precision
from ..._errors import ConvergenceError
from ..family import Family
from ..logarithm.sample import Accuracy
from ..noise import Noise
from ..options import Options
from ..solvers import linear
from ..solvers.fallback import DEFAULT_MAXITER
from .pilot import Curvature, MassPilot
from .ratios import MassRatio
from .schur import Schur

_RESIDUAL, _LONGEST_RESIDUAL = 3e-4, 0.1
"""Noise has a part of order 1 along each eigenvector, so a residual this short hides none."""
_INVERTER_CALLS = 3
"""The user's solver is applied to its own true residual, up to this many times in all."""
_NEGLIGIBLE = 3
"""The curvature is left to the pilot's noise if its spread is below this many tolerances."""
LARGEST_RADIUS = 0.5
"""Of δ G. Beyond it the series is slow, and at 1 an eigenvalue can cross zero."""
_MOST_ORDERS = 40


class NotNearby(ConvergenceError):
    """Masses that are too far apart for the series in their difference."""


def relative_residual(size: int) -> float:
    """That of a full solve, in a space of this dimension."""
    return min(_RESIDUAL, _LONGEST_RESIDUAL / np.sqrt(size))


class Inverse:
    """S⁻¹ on whole vectors, by the user's solver or else by the polynomial and BiCGStab."""

    def __init__(self, family: Family, options: Options) -> None:
        self._hopping, self._options = cast(BlockHopping, family.hopping), options

    @cached_property
    def _users(self) -> Callable[[Field], Field]:
        return self._hopping.solver(self._options.inverter)

    def __call__(
        self, schur: Schur, source: Field, tighter: float = 1.0, guess: Field = None
    ) -> linear.Solution:
        """The residual is `tighter` times the usual one, unless the user has set it."""
        options, fields = self._options, schur.fields
        residual = options.tolerance or tighter * relative_residual(fields.size)
        goals = residual * np.sqrt(fields.squares(source))
        if options.inverter is not None:
            attempts: list[linear.Attempt] = [lambda b, _: self._users(b)] * _INVERTER_CALLS
            advice = "The inverter failed; raise its maxiter or lower its eps"
            return linear.solve(schur.shifted, source, goals, attempts, guess, advice)
        attempts = linear.own_attempts(schur.shifted, options.maxiter or DEFAULT_MAXITER)
        if schur.splitting:
            attempts = [schur.splitting.around(attempt) for attempt in attempts]
        return linear.solve(schur.shifted, source, goals, attempts, guess)


class MassSample:
    """For each ratio of a family, c_1 η† Y (1 - A)⁻¹ η and the higher terms."""

    def __init__(
        self, family: Family, options: Options, pilot: MassPilot, schur: Schur, inverse: Inverse
    ) -> None:
        """`schur` has the pilot's low modes, in any precision."""
        self.family, self.pilot, self._inverse = family, pilot, inverse
        self.noise = Noise(options.seed, kind=options.noise)
        self._ratios = cast(Sequence[MassRatio], family.determinants)
        self._coefficients = np.array(
            [r.coefficients(np.arange(1, _MOST_ORDERS + 1)) for r in self._ratios]
        )
        self.slopes = self._coefficients[:, 0]
        """c_1 of each ratio."""
        modes = (schur.splitting.right, schur.splitting.left) if schur.splitting else ()
        self.schur = cache(
            lambda precision: (
                schur
                if family.offered(precision) is schur.fields.precision
                else Schur(family, precision, *modes)
            )
        )

    def local_moments(self, schur: Schur, noise: Field, count: int) -> np.ndarray:
        """η† Y Φ_n(A) η for n = 0 to count - 1, on this process's sites only."""
        left, source = schur.derivative_adjoint(noise), schur.deflated(noise)
        return self.pilot.sketch.polynomials.local_moments(schur.matrix, source, count - 1, left)

    def _replay(self, schur: Schur, source: Field, left: Field = None) -> tuple[Field, list]:
        """The polynomial's solution if it is one, and the local moments with `left` on the way."""
        fields, pilot = schur.fields, self.pilot
        solution, moments = fields.combination((0, source)) if pilot.solves else None, []
        if len(pilot.series) and (pilot.solves or left is not None):
            vectors = pilot.sketch.polynomials.vectors(schur.matrix, source, len(pilot.series) - 1)
            for factor, vector in zip(
                pilot.sketch.in_recurrence(pilot.series), vectors, strict=True
            ):
                if left is not None:
                    moments.append(fields.dots([(left, vector)])[0])
                if pilot.solves:
                    fields.add(solution, factor, vector)
        return solution, moments

    def _solve(self, schur: Schur, source: Field) -> Field:
        low, rest = schur.splitting.split(source) if schur.splitting else (None, source)
        guess = self._replay(schur, rest)[0]
        if guess is not None and low is not None:
            schur.fields.add(guess, 1, low)
        return self._inverse(schur, source, guess=guess).vectors

    def curvature(
        self, noise: Noise, indices: Sequence[int], accuracy: Accuracy
    ) -> tuple[Curvature, np.ndarray]:
        """Apply G again and again, until the rest of the series is within the tolerance.

        Also gives |G η|².
        """
        schur = self.schur(accuracy.precision)
        halves = schur.fields, schur.odd_fields
        vector = source = [noise.draw(fields, indices) for fields in halves]
        reach = max(abs(ratio.shifts).max() for ratio in self._ratios)
        orders = np.arange(1, _MOST_ORDERS + 1)
        scaled = self._coefficients / reach**orders  # of the powers of reach · G
        moments, norms = [], [np.sqrt(2 * schur.fields.size)]
        for order in orders:
            solved = schur.inverse(vector[0], vector[1], lambda b: self._solve(schur, b))
            vector = [f.combination((reach, v)) for f, v in zip(halves, solved, strict=True)]
            pairs = zip(halves, vector, source, strict=True)
            moment, square = np.sum(
                [f.summed_dots([(v, eta), (v, v)]) for f, v, eta in pairs], axis=0
            )
            moments.append(moment.conj())
            norms.append(np.sqrt(square.real))
            if order == 1:
                continue
            # No eigenvalue is much above the k-th root of |Gᵏ η|, and the bulk grows more slowly.
            growth, radius = norms[-1] / norms[-2], norms[-1] ** (1 / order)
            if growth.max() > 1.5 * LARGEST_RADIUS:
                break
            later, powers = abs(scaled[:, order:]), orders[: _MOST_ORDERS - order, None]
            errors = later @ (
                norms[-1] * np.maximum(radius, growth) ** powers + abs(moment) * growth**powers
            )
            if errors.max() <= min(accuracy.tolerance, 1e-3):
                kept = scaled[:, 1:order]
                sizes = abs(kept) @ norms[2:] + errors
                return Curvature(kept @ moments[1:], sizes, errors, int(order)), (
                    norms[1] / reach
                ) ** 2
        raise NotNearby(
            "a low mode makes the series in the difference of the masses diverge. Another seed "
            "will find it in the pilot, and take each determinant by itself"
        )

    def curvature_solves(self, tolerance: float) -> int:
        """How many full solves a noise spends on its curvature: none if the pilot's will do."""
        curvature = self.pilot.curvature
        assert curvature
        return curvature.solves * bool(curvature.sizes.max() > _NEGLIGIBLE * tolerance)

    def solved(self, indices: Sequence[int], accuracy: Accuracy) -> tuple[np.ndarray, np.ndarray]:
        """The local moments of all levels, and samples as those of `Logarithm.sample`."""
        schur = self.schur(accuracy.precision)
        fields, noise = schur.fields, self.noise.draw(schur.fields, indices)
        left, source = schur.derivative_adjoint(noise), schur.deflated(noise)
        solution, moments = self._replay(schur, source, left)
        slope, before = abs(self.slopes).max(), np.inf
        for tighter in 10.0 ** -np.arange(9):
            solution, residual = self._inverse(schur, source, tighter, solution)
            pairs = [
                (left, solution),
                (left, residual),
                *((v, v) for v in (left, solution, residual)),
            ]
            value, seen, *squares = fields.summed_dots(pairs)
            # The residual is lengthened as the source was, and overlaps as a random vector would.
            y, x, r = np.sqrt(np.real(squares) / fields.size)
            error = x * (abs(seen) + 3 * y * r * np.sqrt(fields.size))
            if slope * error.max() <= accuracy.tolerance or error.max() >= before:
                break
            before = error.max()
        curvature = self.pilot.curvature
        assert curvature
        if self.curvature_solves(accuracy.tolerance):
            curvature = self.curvature(self.noise, indices, accuracy)[0]
            errors = curvature.errors
        else:
            errors = curvature.sizes
        values = np.outer(self.slopes, schur.known_trace + value) + curvature.values
        errors = np.outer(abs(self.slopes), error) + errors
        return np.reshape(moments, (-1, len(indices))), np.array([values, 0 * values, errors])

    def rounding_bias(self, precision: Precision) -> np.ndarray:
        """How far this precision may move each ratio.

        A change ε of the diagonal, which is about 4, changes Tr G by at most ε |G η|².
        """
        matrix = self.family.matrix(precision)
        return abs(self.slopes) * 8 * matrix.rounding * self.pilot.inverse
