"""The Lanczos iteration for D† D, as Golub and Kahan's bidiagonalisation of D.

Its rounding errors are relative to D and not to D† D, so single precision resolves small singular
values. With D v_n = α_n u_n + β_{n-1} u_{n-1} and D† u_n = α_n v_n + β_n v_{n+1}, the Lanczos
matrix has α_n² + β_{n-1}² on its diagonal and α_n β_n beside it.
"""

import numpy as np

from ..._backends.protocol import Field, Matrix
from .sequence import divide, require_finite


class Bidiagonal:
    """The sequence of a batch of vectors. Only the last v and the last u are kept."""

    def __init__(self, matrix: Matrix, source: Field, frozen: "Bidiagonal | None" = None) -> None:
        """With `frozen`, it repeats that earlier sequence of the same source without any norm."""
        self._matrix, self._fields, self._frozen = matrix, matrix.fields, frozen
        self.norms: list[np.ndarray] = []
        """|η|, α_0, β_0, α_1, β_1, ..."""
        self.vector = self._fields.combination((1, source))
        """The last v, times the last norm."""
        self._other = self._fields.combination((0, source))
        self._image, self._spare = (self._fields.new(self._fields.width(source)) for _ in range(2))
        self._measure()

    @property
    def length(self) -> int:
        return len(self.norms) // 2

    def _measure(self) -> None:
        if self._frozen:
            self.norms.append(self._frozen.norms[len(self.norms)])
        else:
            self.norms.append(np.sqrt(require_finite(self._fields.squares(self.vector))))

    def step(self) -> None:
        """Two hops, which add one row to the Lanczos matrix."""
        for apply in (self._matrix.apply, self._matrix.apply_adjoint):
            apply(self._image, self.vector)
            last, before = self.norms[-1], self.norms[-2:][0]
            factors = np.array([divide(1.0, last, 0.0), -divide(last, before, 0.0)])
            self._fields.combine(self._spare, factors, [self._image, self._other])
            self.vector, self._other, self._spare = self._spare, self.vector, self._other
            self._measure()

    def row(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal entry of row n of the Lanczos matrix, and its coupling to the next row."""
        before, alpha, beta = self.norms[2 * n : 2 * n + 3]
        return alpha**2 + (before**2 if n else 0), alpha * beta
