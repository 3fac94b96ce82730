"""The polynomials Φ_n of a frozen recurrence: their traces, moments and series for log."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_banded, solve_triangular

from ...._backends.protocol import Field, Matrix
from ...logarithm.pade import PadeLog
from ...noise import Noise
from ...powers import local_moments
from ...solvers.krylov import WINDOW, Krylov, require_finite

_GROWTH = 1e3
"""How much longer than the pilot's a vector of another noise may be, in the square."""
_CANCELLATION = 3e4
"""How much may cancel when Φ_n is put together from powers. Single precision has room for it."""
_MOST_POWERS = 24


class Polynomials:
    def __init__(self, rows: np.ndarray) -> None:
        """`rows` is a pilot's recurrence."""
        # Single precision holds these numbers exactly, so both precisions see the same polynomials.
        rows = rows.astype(np.complex64).astype(complex)
        self._rows = rows if rows.imag.any() else rows.real
        self.recurrence = [row[max(0, WINDOW - 1 - n) :] for n, row in enumerate(self._rows)]
        """Φ_{n+1} = recurrence[n] · (..., Φ_{n-1}, Φ_n, A Φ_n)."""

        table = [np.eye(_MOST_POWERS + 1)[0]]
        for row in self.recurrence[:_MOST_POWERS]:
            table.append(row @ [*table[1 - len(row) :], np.roll(table[-1], 1)])
        self._table = np.array(table)[:, : len(table)]
        """Φ_n = sum_m table[n, m] A^m."""
        self._sizes = np.linalg.norm(
            solve_triangular(self._table, np.eye(len(table)), lower=True), axis=1
        )
        """About |A^m η| / |η|."""
        self.by_powers = (
            np.argmin(np.append(abs(self._table) @ self._sizes < _CANCELLATION, False)) - 1
        )
        """Up to this n, the moments of Φ_n are put together from those of bare powers."""

    def traces(self, of_powers: Sequence[complex]) -> np.ndarray:
        """Tr Φ_n(A) from Tr Aⁿ, for n = 0, 1, ..."""
        return self._table[: len(of_powers), : len(of_powers)] @ of_powers

    def logarithm(self, pade: PadeLog, xs: np.ndarray) -> np.ndarray:
        """The coefficients a[x, n] of the approximant of log(1 - x A), as a sum of the Φ_n.

        The sum meets the approximant at the roots of the last Φ.
        """
        length, gains = len(self._rows), self._rows[:, -1]
        # z - H in banded form, where A (Φ_0, Φ_1, ...) = (Φ_0, Φ_1, ...) H.
        bands = np.vstack([(self._rows[:, :-1] / gains[:, None]).T, -1 / gains]).astype(complex)
        diagonal, unit = bands[-2].copy(), np.eye(length, 1, dtype=complex)[:, 0]
        series = np.zeros((len(xs), length + 1), complex)
        series[:, 0] = pade.b0
        for row, x in zip(series, xs, strict=True):
            for b, c in zip(pade.b, pade.c, strict=True):
                bands[-2] = diagonal + (1 + c) / x
                row[:-1] += b / x * solve_banded((1, WINDOW - 1), bands, unit, check_finite=False)
        return series

    def local_moments(self, matrix: Matrix, noise: Noise, indices: range, depth: int) -> np.ndarray:
        """η† Φ_n(A) η for n = 0 to depth as [n, noise], on this process's sites only."""
        fields = matrix.fields
        width = min(fields.batch, len(indices))
        source, local = fields.new(width), []
        measure = self._from_powers if depth <= self.by_powers else self._from_recurrence
        for start in range(0, len(indices), width):
            noise.fill(fields, source, indices[start : start + width])
            local.append(measure(matrix, source, depth))
        return np.concatenate(local, axis=1)

    def _from_powers(self, matrix: Matrix, source: Field, depth: int) -> np.ndarray:
        """Bare powers need nothing between the hops but one inner product."""
        powers = local_moments(matrix, source, range(depth + 1), self._sizes)
        return self._table[: depth + 1, : depth + 1] @ powers

    def _from_recurrence(self, matrix: Matrix, source: Field, depth: int) -> np.ndarray:
        krylov, local = Krylov(matrix, source), [matrix.fields.dots([(source, source)])[0]]
        for row in self.recurrence[:depth]:
            krylov.multiply()
            krylov.push(np.repeat(row[:, None], krylov.width, axis=1))
            local.append(matrix.fields.dots([(source, krylov.vectors[-1])])[0])
        return np.array(local)

    def is_stable(self, matrix: Matrix, noise: Noise) -> bool:
        """Whether the recurrence also holds another noise in check. Far outliers can prevent it."""
        krylov = Krylov(matrix, noise.draw(matrix.fields, [1]))
        with np.errstate(all="ignore"):
            squares = krylov.replay(self.recurrence)[:, 0]
        grown = np.flatnonzero(~(squares < _GROWTH * squares[0]))
        require_finite(squares[grown[:1]])  # growth shows long before it overflows
        return not len(grown)
