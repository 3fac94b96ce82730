"""The Lanczos iteration, for a Hermitian matrix H and for X = D† D."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ..._backends.protocol import Field, Matrix
from ..._errors import ConvergenceError, SpectrumError
from .sequence import divide, require_finite

SINGULAR = 1e-14
"""An eigenvalue of X below this fraction of the largest is lost in the rounding of the nodes."""


class Lanczos(ABC):
    """The sequences of a batch of vectors, as their tridiagonal Lanczos matrices."""

    norm: np.ndarray
    """The length of each vector that a sequence began with."""

    def __init__(self, maxiter: int) -> None:
        self.length, self._maxiter = 0, maxiter

    @abstractmethod
    def _advance(self) -> None: ...

    def step(self) -> None:
        """Add one row to each Lanczos matrix."""
        if self.length >= self._maxiter:
            raise ConvergenceError(
                f"the Lanczos iteration did not converge in {self._maxiter} steps; raise maxiter"
            )
        self._advance()
        self.length += 1

    @abstractmethod
    def row(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal entry of row n of each Lanczos matrix, and its coupling to the next row."""

    def rows(self) -> np.ndarray:
        """The diagonal and the couplings of the first vector's Lanczos matrix."""
        return np.array([self.row(n) for n in range(self.length)])[..., 0].T

    def nodes(self, count: int | None = None, **options: Any) -> Any:
        """The lowest `count` eigenvalues of that matrix, or all of them, and the eigenvectors."""
        diagonal, couplings = self.rows()
        if count:
            options |= {"select": "i", "select_range": (0, min(count, self.length) - 1)}
        return eigh_tridiagonal(diagonal, couplings[:-1], **options)


class Tridiagonal(Lanczos):
    """The sequences of a Hermitian matrix, by H v_n = β_{n-1} v_{n-1} + α_n v_n + β_n v_{n+1}."""

    def __init__(self, matrix: Matrix, source: Field, maxiter: int) -> None:
        super().__init__(maxiter)
        self._matrix, self._rows = matrix, list[tuple[np.ndarray, np.ndarray]]()
        self.norm = np.sqrt(matrix.fields.squares(source))
        self._vectors = [matrix.fields.combination((f, source)) for f in (0, 1 / self.norm)]

    def _advance(self) -> None:
        fields, (before, vector) = self._matrix.fields, self._vectors
        image = self._matrix.image(vector)
        if self._rows:
            fields.add(image, -self._rows[-1][1], before)
        alpha = require_finite(fields.summed_dots([(vector, image)]))[0].real
        fields.add(image, -alpha, vector)
        beta = np.sqrt(fields.squares(image))
        self._vectors = [vector, fields.combination((divide(1.0, beta, 0.0), image))]
        self._rows.append((alpha, beta))

    def row(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        return self._rows[n]


class Bidiagonal(Lanczos):
    """The sequences of X = D† D, by Golub and Kahan's bidiagonalisation of D. A step is two hops.

    Its rounding errors are relative to D and not to X, so single precision resolves small singular
    values. With D v_n = α_n u_n + β_{n-1} u_{n-1} and D† u_n = α_n v_n + β_n v_{n+1}, the Lanczos
    matrix has α_n² + β_{n-1}² on its diagonal and α_n β_n beside it.
    """

    def __init__(self, matrix: Matrix, source: Field, maxiter: int) -> None:
        super().__init__(maxiter)
        self._matrix, self._fields = matrix, matrix.fields
        self._norms = [np.sqrt(require_finite(self._fields.squares(source)))]
        """|η|, α_0, β_0, α_1, β_1, and so on."""
        self.norm, self._halves = self._norms[0], self._half_steps(matrix, source, self._norms)
        next(self._halves)

    @staticmethod
    def _half_steps(matrix: Matrix, source: Field, norms: list[np.ndarray]) -> Iterator[Field]:
        """v_0, u_0, v_1, u_1 and so on, each times its norm, which must be in `norms` by then."""
        fields, taken = matrix.fields, 0
        vector, other = (fields.combination((factor, source)) for factor in (1, 0))
        image, spare = (fields.new(fields.width(source)) for _ in range(2))
        del source
        while True:
            yield vector
            (matrix.apply_adjoint if taken % 2 else matrix.apply)(image, vector)
            last, before = norms[taken], norms[max(taken - 1, 0)]
            factors = np.array([divide(1.0, last, 0.0), -divide(last, before, 0.0)])
            fields.combine(spare, factors, [image, other])
            vector, other, spare, taken = spare, vector, other, taken + 1

    def _advance(self) -> None:
        for _ in range(2):
            self._norms.append(np.sqrt(require_finite(self._fields.squares(next(self._halves)))))

    def row(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        before, alpha, beta = self._norms[2 * n : 2 * n + 3]
        return alpha**2 + (before**2 if n else 0), alpha * beta

    def extend(self, length: float) -> None:
        """Carry the sequence on to at least this length, whatever its limit is."""
        while self.length < length:
            self._advance()
            self.length += 1

    @property
    def scales(self) -> np.ndarray:
        """The length of each vector that `replay` gives, as [n, vector of the batch]."""
        return np.array(self._norms[: 2 * self.length : 2])

    def replay(self, source: Field) -> Iterator[Field]:
        """Each v_n so far times its `scales`, made again from the source without a global sum."""
        return islice(
            self._half_steps(self._matrix, source, self._norms), 0, 2 * self.length - 1, 2
        )

    def solve(self, residual: float) -> None:
        """Step until X ξ = η has a residual of this norm, for one vector η. Refuse a singular X.

        The lowest node is then the lowest eigenvalue, unless η overlaps its mode by less than that.
        """
        least, left = max(SINGULAR, (100 * self._matrix.rounding) ** 2), self.norm[0]
        while not left <= residual:
            self.step()
            left *= divide(self._norms[-1], self._norms[-2], np.inf)[0]
            if left <= residual or self.length.bit_count() == 1:  # at each power of two
                lowest = self.nodes(1, eigvals_only=True)[0]
                if lowest <= least * self.rows()[0].max():
                    raise SpectrumError("the matrix is singular to the precision of M† M")
