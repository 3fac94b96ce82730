"""Full Arnoldi at the price of a short window, by working on a few hundred sites.

Near the critical mass, vectors that are orthogonal only to their last four neighbours make a poor
basis. But the inner products of all Krylov vectors can be estimated from their entries on a small
random set of sites. That gives polynomials Ψ_n that are orthonormal over the whole sequence, the
best polynomial for a function at each degree, and the eigenvalues at the edge of the spectrum.
No vector is kept. A poor estimate costs time but no accuracy, since the levels are unbiased for
any polynomials and every solve is checked on the whole lattice.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, eig, lstsq, solve_triangular

from ..._backends.protocol import SLOTS, Field, Matrix
from ..noise import scattered
from ..pade import PadeLog
from .polynomials import Polynomials, logarithm_series
from .sequence import WINDOW, Krylov, require_finite

LONGEST = 1000
"""A sketch has at most this many steps, since its dense algebra takes the cube of that number."""
_FEWEST_SITES, _MOST_SITES, _SPARSEST = 512, 4096, 1 / 128
"""A sketch reads the third of these as its fraction of the sites, but no fewer than the first and
no more than the second. Each site gives 24 numbers, so 512 of them give an inner product to 1%.
More gain nothing on 8³x12, and the limit bounds the memory of a long sequence."""
_ROUNDING = 1e-6
"""Each vector is taken to have an independent error of this relative size, which is about that of
single precision after many steps. It keeps the Gram matrix positive."""
_STALLED = 0.7
"""A residual has stalled if the last eighth of the steps left this fraction of it."""
_SOUND = 0.1
"""A Ψ_n is lost to rounding once that makes up this fraction of it. The fraction grows tenfold in
thirty steps, so the value matters little."""


class Ritz(NamedTuple):
    """Approximate eigenpairs of A."""

    values: np.ndarray
    vectors: np.ndarray
    """The eigenvectors as columns of unit length, in terms of the Ψ_n(A) η."""
    residuals: np.ndarray
    parts: np.ndarray
    """How much of each vector there is in η."""


@dataclass(frozen=True, eq=False)
class Sketch:
    """A small model of A on the Krylov space of one vector η."""

    recurrence: np.ndarray
    """The rows that define the Φ_n. See `Polynomials`."""
    triangle: np.ndarray
    """The matrix R in Φ_m = sum_n Ψ_n R[n, m], where each Ψ_n(A) η is as long as η."""

    @property
    def length(self) -> int:
        return len(self.recurrence)

    def shortened(self, length: int) -> "Sketch":
        return Sketch(self.recurrence[:length], self.triangle[: length + 1, : length + 1].copy())

    @cached_property
    def sound(self) -> "Sketch":
        """The longest start of this sketch in which rounding is still a small part of each Ψ_n.

        The Φ_n grow ever less independent. Beyond this length, the Ritz pairs only get worse.
        """
        growth = np.linalg.norm(solve_triangular(self.triangle, np.eye(self.length + 1)), axis=0)
        lost = np.flatnonzero(growth * _ROUNDING > _SOUND)
        return self.shortened(max(lost[0] - 1, 2)) if len(lost) else self

    @cached_property
    def polynomials(self) -> Polynomials:
        return Polynomials(self.recurrence, self.triangle)

    @cached_property
    def hessenberg(self) -> np.ndarray:
        """The matrix T in A (Ψ_0, Ψ_1, ...) = (Ψ_0, Ψ_1, ...) T. It has one more row than
        columns."""
        banded = np.zeros((self.length + 1, self.length), self.recurrence.dtype)
        for n, (*back, gain) in enumerate(self.polynomials.recurrence):
            banded[n + 1 - len(back) : n + 2, n] = np.append(np.negative(back), 1) / gain
        return solve_triangular(self.triangle[:-1, :-1], (self.triangle @ banded).T, trans="T").T

    def shifted(self, x: float) -> np.ndarray:
        """The `hessenberg` matrix of 1 - x A."""
        return np.eye(self.length + 1, self.length) - x * self.hessenberg

    def residuals(self, x: float) -> np.ndarray:
        """The least relative residual of (1 - x A) ξ = η after 0, 1, ... steps."""
        shifted = self.shifted(x)
        with np.errstate(all="ignore"):
            # The values Ψ_n(1 / x) span the left null space.
            values = solve_triangular(shifted[1:], -shifted[0], trans="T")
            return np.nan_to_num(1 / np.sqrt(np.cumsum(abs(np.append(1, values)) ** 2)))

    def resolvent(self, x: float) -> np.ndarray:
        """The coefficients of the Ψ_n in (1 - x A)⁻¹, for the least residual."""
        return lstsq(self.shifted(x), np.eye(self.length + 1)[0], lapack_driver="gelsy")[0]

    def logarithm(self, pade: PadeLog, xs: np.ndarray) -> np.ndarray:
        """The coefficients a[x, n] of the Ψ_n in the approximant of log(1 - x A)."""
        length = self.length
        rows, columns = np.triu_indices(length, -1)
        bands = np.zeros((length + 1, length), complex)
        bands[length - 1 + rows - columns, columns] = -self.hessenberg[rows, columns]
        return logarithm_series(bands, pade, xs)

    def in_recurrence(self, coefficients: np.ndarray) -> np.ndarray:
        """Coefficients [n, ...] of the Ψ_n, turned into those of the Φ_n for the same
        polynomial."""
        size = len(coefficients)
        return solve_triangular(self.triangle[:size, :size], coefficients)

    @cached_property
    def ritz(self) -> Ritz:
        values, vectors = eig(self.hessenberg[:-1])
        parts = lstsq(vectors, np.eye(self.length)[0], lapack_driver="gelsy")[0]
        return Ritz(values, vectors, abs(self.hessenberg[-1, -1] * vectors[-1]), parts)


class Sketcher:
    """A Krylov sequence of one vector, from which a `Sketch` can be taken at any time."""

    def __init__(self, matrix: Matrix, source: Field, real: bool) -> None:
        """`real` says that the spectrum is symmetric about the real axis, so the polynomials are
        real."""
        self._krylov, self._fields, self._real = Krylov(matrix, source), matrix.fields, real
        sites = self._fields.size / SLOTS
        fraction = np.clip(_SPARSEST * sites, _FEWEST_SITES, _MOST_SITES) / sites
        self._outer, self._lane = np.nonzero(scattered(self._fields.sites, fraction))
        first = self._entries(source)
        self._vectors = np.empty((LONGEST + 1, len(first)), first.dtype)
        self._vectors[0] = first
        self._gram = np.zeros((0, 0), first.dtype)
        self._rows: list[np.ndarray] = []
        self._square = float(self._products(first[None], first[None])[0, 0].real)

    def _entries(self, field: Field) -> np.ndarray:
        entries = self._fields.read(field)[self._outer, :, self._lane, 0].astype(complex).ravel()
        return entries.view(float) if self._real else entries

    def _products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return require_finite(self._fields.total((left if self._real else left.conj()) @ right.T))

    def _step(self) -> None:
        taken = len(self._rows)
        self._vectors[taken + 1] = self._entries(self._krylov.multiply())
        window = self._vectors[max(0, taken + 1 - WINDOW) : taken + 2]
        gram = self._products(window, window)
        ridge = _ROUNDING**2 * self._square * np.eye(len(gram) - 1)
        parts = np.linalg.solve(gram[:-1, :-1] + ridge, gram[:-1, -1])
        rest = (gram[-1, -1] - gram[-1, :-1] @ parts).real
        gain = np.sqrt(self._square / (max(rest, _ROUNDING * gram[-1, -1].real) or self._square))
        # Single precision holds these numbers exactly, so both precisions replay the same steps.
        row = (gain * np.append(-parts, 1)).astype(np.complex64).astype(complex)
        self._krylov.push(row[:, None])
        self._vectors[taken + 1] = self._entries(self._krylov.vectors[-1])
        self._rows.append(np.pad(row.real if self._real else row, (WINDOW + 1 - len(row), 0)))

    def sketch(self, length: int) -> Sketch:
        """The sketch of the sequence, carried on to this length if it is shorter, but not past
        `LONGEST`."""
        while len(self._rows) < min(length, LONGEST):
            self._step()
        known, size = len(self._gram), len(self._rows) + 1
        # Cholesky reads only the upper triangle.
        self._gram = np.pad(self._gram, (0, size - known))
        if size > known:
            self._gram[:, known:] = self._products(self._vectors[:size], self._vectors[known:size])
        triangle = cholesky(self._gram / self._square + _ROUNDING**2 * np.eye(size))
        return Sketch(np.array(self._rows), triangle / triangle[0, 0].real)

    def converged(
        self, xs: np.ndarray, residual: float, limit: int, patient: bool = True
    ) -> tuple[Sketch, bool]:
        """The shortest sketch that solves (1 - x A) ξ = η for all x, and whether one did.

        It gives up after `limit` steps, or when rounding leaves no more to gain. Unless it is
        `patient`, that is as soon as the residual stalls in a sketch that is no longer `sound`.
        """
        length, limit = 0, min(limit, LONGEST)
        while True:
            length = min(limit, length + max(8, length // 8))
            sketch = self.sketch(length)
            worst = np.max([sketch.residuals(x) for x in xs], axis=0)
            if worst[-1] <= residual:
                return sketch.shortened(max(2, int(np.argmax(worst <= residual)))), True
            exhausted = sketch.triangle.diagonal().real.min() < 3 * _ROUNDING
            stalled = not patient and worst[-1] > _STALLED * worst[-1 - sketch.length // 8]
            if length == limit or exhausted or (stalled and sketch.sound is not sketch):
                return sketch, False

    def expansion(self, field: Field) -> tuple[np.ndarray, float]:
        """The coefficients of a field in the Ψ_n(A) η so far, and the square of the field's norm.

        Both are in units of η.
        """
        sketch, entries = self.sketch(0), self._entries(field)[None]
        products = self._products(np.vstack([self._vectors[: sketch.length + 1], entries]), entries)
        products = products[:, 0] / self._square
        return solve_triangular(sketch.triangle, products[:-1], trans="C"), float(products[-1].real)
