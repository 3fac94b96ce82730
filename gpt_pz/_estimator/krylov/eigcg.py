"""The lowest Ritz vectors of M† M from the gradients of one run of CG, at no further hops.

This is eigCG (Stathopoulos and Orginos, arXiv:0707.0131). The gradients are Lanczos vectors, and
only a window of them is held. A full window shrinks to the lowest Ritz vectors of its last two
steps, which goes on to converge nearly as the whole sequence would.
"""

import numpy as np

from ..._backends.protocol import Field, Fields

_WINDOW = 4
"""The window has this many vectors for each mode. It shrinks to half of that, so with fewer it
would be rotated at nearly every step."""


class RitzWindow:
    """A `watch` for `normal_cg` that collects so many modes."""

    def __init__(self, fields: Fields, count: int) -> None:
        self._fields, self._count, self._vectors = fields, count, list[Field]()
        self._matrix = np.zeros((0, 0))
        """M† M on the vectors."""
        self._coupling, self._length = np.zeros(0), 0.0
        """The next row of that matrix over the norm of the next gradient, and the last |M p|²."""

    def _lowest(self, size: int) -> np.ndarray:
        """The lowest eigenvectors of the matrix on the first so many vectors, as columns."""
        columns = np.linalg.eigh(self._matrix[:size, :size])[1][:, : self._count]
        return np.pad(columns, [(0, len(self._vectors) - size), (0, 0)])

    def _shrink(self, *sizes: int) -> None:
        columns = self._fields.ranks.on_root(  # eigenvectors need not come out alike on all ranks
            lambda: np.linalg.qr(np.hstack(list(map(self._lowest, sizes))))[0]
        )
        self._vectors = self._fields.rotated(self._vectors, columns)
        self._matrix, self._coupling = columns.T @ self._matrix @ columns, self._coupling @ columns

    def __call__(self, gradient: Field, square: float, length: float) -> None:
        if (size := len(self._vectors)) == _WINDOW * self._count:
            self._shrink(size, size - 1)
        row, diagonal = square**0.5 * self._coupling, square * (length + self._length)
        self._matrix = np.block([[self._matrix, row[:, None]], [row, diagonal]])
        self._coupling, self._length = np.append(0 * row, -(square**0.5) * length), length
        self._vectors.append(self._fields.combination((square**-0.5, gradient)))

    def modes(self) -> list[Field]:
        """The modes, the lowest first."""
        if self._vectors:
            self._shrink(len(self._vectors))
        return self._vectors
