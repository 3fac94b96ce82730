"""The Lanczos iteration for B = Q⁻¹, in which each step is one solve.

The large eigenvalues of B are the low modes, so a few steps find them whatever the mass. The solves
may be loose. If Q x_j = v_j - r_j, the matrix v_i† x_j + x_i† r_j differs from v_i† B v_j only by
r_i† B r_j, which is of second order in the residuals.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._backends.protocol import Field
from ..krylov.linear import relative_residual
from ..krylov.sequence import project, require_finite
from .hermitian import Hermitian

LOOSER, LOOSEST = 6, 1.5e-2
"""Each solve may leave this many times the relative residual of the one before, since the low modes
gain at least as much on the rest, until it reaches the second number."""


class Ritz(NamedTuple):
    """Approximate eigenpairs of B, the largest in modulus first."""

    values: np.ndarray
    vectors: np.ndarray
    """The eigenvectors as columns, in terms of the sequence's vectors."""
    residuals: np.ndarray


class InverseLanczos:
    """The sequence of one vector. It keeps all its vectors, and keeps them orthogonal."""

    def __init__(
        self,
        hermitian: Hermitian,
        source: Field,
        factor: float = 1.0,
        against: Sequence[Field] = (),
        loosest: float = LOOSEST,
    ) -> None:
        """`factor` scales the residuals. The orthonormal vectors `against` are kept out of B."""
        self.hermitian, self._factor, self._against = hermitian, factor, list(against)
        self.loosest = loosest
        """The largest relative residual of a solve, before the `factor`."""
        fields = hermitian.fields
        source = fields.combination((1, source))
        project(fields, self._against, source, 2)
        self.norm = float(np.sqrt(require_finite(fields.squares(source))[0]))
        self.vectors = [fields.combination((1 / self.norm, source))]
        """The v_j, of which the last has not been solved for."""
        self._images = np.zeros((1, 0), complex)
        """The x_j as columns, in terms of the vectors."""
        self.matrix = np.zeros((1, 1), complex)
        """v_i† B v_j, with 0 for the last diagonal entry, which is not known yet."""
        self.residuals: list[float] = []
        """The norm of each r_j."""

    @property
    def length(self) -> int:
        return len(self.residuals)

    def step(self, guess: Field = None) -> None:
        """Solve for the last vector, starting from a `guess` if there is one."""
        fields, size = self.hermitian.fields, len(self.vectors)
        loosest = self.loosest / relative_residual(self.hermitian.even_odd.fields.size)
        factor = min(self._factor, 1) * min(
            max(self._factor, 1) * float(LOOSER) ** min(self.length, 20), loosest
        )
        image, residual = self.hermitian.solve(self.vectors[-1], factor, guess)
        parts = project(fields, self._against + self.vectors, image, 2)[len(self._against) :, 0]
        coupling = np.sqrt(fields.squares(image)[0])
        self.vectors.append(fields.combination((1 / (coupling or 1), image)))
        self._images = np.pad(self._images, (0, 1))
        self._images[:, -1] = *parts, coupling
        *overlaps, square = fields.overlaps([*self.vectors, residual], residual)[:, 0]
        column = parts + self._images.conj().T @ overlaps
        self.matrix = np.pad(self.matrix, (0, 1))
        self.matrix[:size, size - 1], self.matrix[size - 1, :size] = column, column.conj()
        self.matrix[size - 1, size - 1] = column[-1].real
        self.matrix[size, size - 1] = self.matrix[size - 1, size] = coupling
        self.residuals.append(float(np.sqrt(square.real)))

    def reach(self, length: int) -> None:
        """Take as many more steps as it takes to have at least this length."""
        while self.length < length:
            self.step()

    def ritz(self, length: int) -> Ritz:
        """The Ritz pairs of the first `length` vectors. They come out alike on all ranks."""
        small = self.matrix[:length, :length]
        values, vectors = self.hermitian.fields.ranks.on_root(lambda: np.linalg.eigh(small))
        order = np.argsort(-abs(values), kind="stable")
        residuals = abs(self.matrix[length, length - 1] * vectors[-1])
        return Ritz(values[order], vectors[:, order], residuals[order])

    def spanned(self, coefficients: np.ndarray) -> Field:
        """The sum of the first vectors with these coefficients."""
        return self.hermitian.fields.combination(*zip(coefficients, self.vectors, strict=False))

    def image(self, coefficients: np.ndarray) -> Field:
        """B times that sum, as the solves have given it."""
        return self.spanned(self._images[:, : len(coefficients)] @ coefficients)

    def powered(self, power: int) -> Field:
        """Bᵖ times the source, after as many more steps as that takes."""
        self.reach(power)
        square = self._images[:power, :power]
        return self.image(self.norm * np.linalg.matrix_power(square, power - 1)[:, 0])
