"""Deflation for an inverse: the modes are taken out of the source, once for each noise.

For S = 1 - A and any matrices V, W and C,

    S⁻¹ = V C W† + S⁻¹ (1 - S V C W†).

If V and W hold right and left eigenvectors and C = (W† S V)⁻¹, the last bracket removes the modes
from a source, and the Krylov sequence that follows never sees them.
"""

from collections.abc import Sequence

import numpy as np

from ..._backends.protocol import Field, Matrix
from ..krylov.linear import Solver


class Splitting:
    """The split of a source into the part that low modes solve for, and the rest."""

    def __init__(self, shifted: Matrix, right: Sequence[Field], left: Sequence[Field]) -> None:
        """`shifted` is S. `right` and `left` are V and W, in the precision of S."""
        self.shifted, self._fields = shifted, shifted.fields
        self.right, self.left = right, left
        self.small = np.linalg.pinv(self._fields.table(left, map(shifted.image, right)), rcond=1e-6)
        """The matrix C."""

    @property
    def values(self) -> np.ndarray:
        """The Ritz values of S on the modes, which solve W† S V y = λ W† V y."""
        return 1 / np.linalg.eigvals(self.small @ self._fields.table(self.left, self.right))

    def coefficients(self, source: Field) -> np.ndarray:
        """C W† b for a source b, as [mode, vector]."""
        return self.small @ self._fields.overlaps(self.left, source)

    def split(self, source: Field) -> tuple[Field, Field]:
        """The part V C W† b of the solution for a source b, and the source that is left."""
        low = self._fields.combination((0, source))
        self._fields.add_span(low, self.right, self.coefficients(source))
        return low, self._fields.combination((1, source), (-1, self.shifted.image(low)))

    def cleared(self, solution: Field) -> Field:
        """(1 - V C W† S) times an estimate of the solution for a source that `split` has left.

        That leaves the exact solution as it is. An estimate can hold very much of a mode near
        zero, since its residual hardly shows that.
        """
        cleared = self._fields.combination((1, solution))
        self._fields.add_span(cleared, self.right, -self.coefficients(self.shifted.image(solution)))
        return cleared

    def cleared_adjoint(self, left: Field) -> Field:
        """The vector whose overlap with any estimate is that of `left` with the `cleared` one."""
        fields = self._fields
        span, image = (fields.combination((0, left)) for _ in range(2))
        fields.add_span(span, self.left, self.small.conj().T @ fields.overlaps(self.right, left))
        self.shifted.apply_adjoint(image, span)
        return fields.combination((1, left), (-1, image))

    def trace(self, lefts: Sequence[Field], rights: Sequence[Field]) -> complex:
        """Tr B F V C W† for any matrices B and F, from the columns of B† W and of F V."""
        return complex(np.trace(self.small @ self._fields.table(lefts, rights)))

    def around(self, attempt: Solver) -> Solver:
        """A solver that leaves to the given one only what the modes do not solve for."""

        def deflated(source: Field, goals: np.ndarray) -> Field:
            low, rest = self.split(source)
            self._fields.add(low, 1, attempt(rest, goals))
            return low

        return deflated
