"""The inverse B of the Hermitian operator Q = γ5 D, and its Lanczos iteration of one solve a step.

The large eigenvalues of B are the low modes, so a few steps find them whatever the mass. The solves
may be loose. If Q x_j = v_j - r_j, the matrix v_i† x_j + x_i† r_j differs from v_i† B v_j only by
r_i† B r_j, which is of second order in the residuals.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._backends.protocol import Field, Fields
from ..krylov.linear import Solution, relative_residual
from ..krylov.sequence import project, require_finite
from ..noise import Noise
from .even_odd import EvenOdd
from .inverse import Inverse

_LOOSER, _LOOSEST = 100, 1.5e-2
"""Each solve may leave this many times the relative residual of the one before, until it reaches
the second number. The error has the product of two residuals, and the first is the smallest."""


class _BothParities(Fields):
    """Vectors on the whole lattice, each as a pair of its even and its odd half."""

    def __init__(self, even: Fields, odd: Fields) -> None:
        self._halves, self.size = (even, odd), even.size + odd.size
        self.precision, self.ranks = even.precision, even.ranks

    def new(self, width: int) -> Field:
        return tuple(half.new(width) for half in self._halves)

    def write(self, field: Field, source: Callable[[np.ndarray], None]) -> None:
        raise NotImplementedError("each half is written by itself")

    def converted(self, field: Field) -> Field:
        return tuple(half.converted(own) for half, own in zip(self._halves, field, strict=True))

    def combine(self, out: Field, coefficients: np.ndarray, fields: Sequence[Field]) -> None:
        for parity, half in enumerate(self._halves):
            half.combine(out[parity], coefficients, [field[parity] for field in fields])

    def add(self, out: Field, factor: complex | np.ndarray, field: Field) -> None:
        for parity, half in enumerate(self._halves):
            half.add(out[parity], factor, field[parity])

    def dots(self, pairs: Sequence[tuple[Field, Field]]) -> np.ndarray:
        even, odd = (
            half.dots([(left[parity], right[parity]) for left, right in pairs])
            for parity, half in enumerate(self._halves)
        )
        return even + odd

    def total(self, local: np.ndarray) -> np.ndarray:
        return self._halves[0].total(local)


class Hermitian:
    """Q⁻¹ for Q = γ5 d S on the even sites, whose square is the X of the even-odd weights."""

    def __init__(self, even_odd: EvenOdd, inverse: Inverse) -> None:
        self.even_odd, self.inverse, self._gamma5 = even_odd, inverse, even_odd.blocks.gamma5
        self.fields: Fields = even_odd.fields

    def draw(self, noise: Noise, number: int) -> Field:
        """The noise with this number, as a vector that Q acts on."""
        return noise.draw(self.fields, [number])

    def source(self, field: Field) -> Field:
        """The source for S whose solution is the even part of Q⁻¹ times a field."""
        return self.even_odd.divided(self._gamma5(field))

    def completed(self, even: Field, field: Field) -> Field:
        """Q⁻¹ times a field, from its even part in either precision."""
        return self.even_odd.fields.converted(even)

    def even_part(self, field: Field) -> Field:
        return field

    def _on_even_sites(self, even: Field) -> Field:
        return even

    def solve(self, field: Field, factor: float, guess: Field = None) -> Solution:
        """Q⁻¹ times a field to `factor` times the usual residual, and the residual for Q."""
        guess = guess if guess is None else self.even_part(guess)
        even, residual = self.inverse(self.even_odd, self.source(field), factor, guess)
        residual = self._gamma5(self.even_odd.multiplied(residual))
        return Solution(self.completed(even, field), self._on_even_sites(residual))


class WholeHermitian(Hermitian):
    """Q⁻¹ for Q = γ5 D on the whole lattice, whose square is D† D."""

    def __init__(self, even_odd: EvenOdd, inverse: Inverse) -> None:
        super().__init__(even_odd, inverse)
        self.fields = _BothParities(*even_odd.blocks.fields)

    def draw(self, noise: Noise, number: int) -> Field:
        return tuple(noise.draw(half, [number]) for half in self.even_odd.blocks.fields)

    def source(self, field: Any) -> Field:
        return self.even_odd.reduced(*map(self._gamma5, field))

    def completed(self, even: Field, field: Field) -> Field:
        return self.even_odd.extended(super().completed(even, field), self._gamma5(field[1]))

    def even_part(self, field: Field) -> Field:
        return field[0]

    def _on_even_sites(self, even: Field) -> Field:
        odd = self.even_odd.odd_fields
        odd.write(zero := odd.new(1), lambda array: array.fill(0))
        return even, zero


class RitzPairs(NamedTuple):
    """Approximate eigenpairs of B, the largest in modulus first."""

    values: np.ndarray
    vectors: np.ndarray
    """The eigenvectors as columns, in terms of the sequence's vectors."""
    residuals: np.ndarray


def _grown(matrix: np.ndarray) -> np.ndarray:
    """A matrix with one more row and column of zeros. `np.pad` takes as long as a small solve."""
    larger = np.zeros(np.add(matrix.shape, 1), complex)
    larger[:-1, :-1] = matrix
    return larger


class InverseLanczos:
    """The sequence of one vector. It keeps all its vectors, and keeps them orthogonal."""

    def __init__(
        self,
        hermitian: Hermitian,
        source: Field,
        factor: float = 1.0,
        against: Sequence[Field] = (),
        loosest: float = _LOOSEST,
    ) -> None:
        """`factor` scales the residuals. With orthonormal vectors `against`, the sequence is that
        of P B P, where P projects those out."""
        self.hermitian, self._factor, self._against = hermitian, factor, list(against)
        self.loosest = loosest
        """The largest relative residual of a solve, before the `factor`."""
        fields = hermitian.fields
        source = fields.combination((1, source))
        project(fields, self._against, source, 2)
        self.norm = float(np.sqrt(require_finite(fields.squares(source))[0]))
        self.vectors = [fields.combination((1 / self.norm, source))]
        """The v_j, of which the last has not been solved for."""
        self._images = np.zeros((len(against) + 1, 0), complex)
        """The x_j as columns, in terms of `against` and then of the vectors."""
        self.matrix = np.zeros((1, 1), complex)
        """v_i† B v_j, with 0 for the last diagonal entry, which is not known yet."""
        self.residuals: list[float] = []
        """The norm of each r_j."""
        self.errors: list[float] = []
        """The norm of that part of each error B r_j which lies along v_0 to v_j."""

    @property
    def length(self) -> int:
        return len(self.residuals)

    def step(self, guess: Field = None, enough: float = 0.0) -> None:
        """Solve for the last vector, starting from a `guess` if there is one.

        The solve may leave a relative residual of `enough`, if that is more than it would.
        """
        fields, size = self.hermitian.fields, len(self.vectors)
        usual = relative_residual(self.hermitian.even_odd.fields.size)
        rising = max(self._factor, 1) * usual * float(_LOOSER) ** min(self.length, 20)
        factor = min(self._factor, 1) * max(min(rising, self.loosest), enough) / usual
        image, residual = self.hermitian.solve(self.vectors[-1], factor, guess)
        parts = project(fields, self._against + self.vectors, image, 2)[:, 0]
        coupling = np.sqrt(fields.squares(image)[0])
        self.vectors.append(fields.combination((1 / (coupling or 1), image)))
        self._images = _grown(self._images)
        self._images[:, -1] = *parts, coupling
        basis = [*self._against, *self.vectors, residual]
        *overlaps, square = fields.overlaps(basis, residual)[:, 0]
        column = parts[-size:] + (error := self._images.conj().T @ overlaps)
        self.matrix = _grown(self.matrix)
        self.matrix[:size, size - 1], self.matrix[size - 1, :size] = column, column.conj()
        self.matrix[size - 1, size - 1] = column[-1].real
        self.matrix[size, size - 1] = self.matrix[size - 1, size] = coupling
        self.residuals.append(float(np.sqrt(square.real)))
        self.errors.append(float(np.linalg.norm(error)))

    def reach(self, length: int) -> None:
        """Take as many more steps as it takes to have at least this length."""
        while self.length < length:
            self.step()

    def ritz(self) -> RitzPairs:
        """The Ritz pairs of the vectors that are solved for. They come out alike on all ranks."""
        small = self.matrix[:-1, :-1]
        values, vectors = self.hermitian.fields.ranks.on_root(lambda: np.linalg.eigh(small))
        order = np.argsort(-abs(values), kind="stable")
        residuals = abs(self.matrix[-1, -2] * vectors[-1])
        return RitzPairs(values[order], vectors[:, order], residuals[order])

    def spanned(self, coefficients: np.ndarray) -> Field:
        """The sum of the first vectors with these coefficients."""
        return self.hermitian.fields.combination(*zip(coefficients, self.vectors, strict=False))

    def image(self, coefficients: np.ndarray) -> Field:
        """B itself times that sum, as the solves have given it."""
        terms = zip(
            self._images[:, : len(coefficients)] @ coefficients,
            self._against + self.vectors,
            strict=True,
        )
        return self.hermitian.fields.combination(*terms)

    def powered(self, power: int) -> Field:
        """(P B P)ᵖ times the source, after as many more steps as that takes."""
        self.reach(power)
        square = _grown(self._images)[len(self._against) :][: power + 1, : power + 1]
        return self.spanned(self.norm * np.linalg.matrix_power(square, power)[:, 0])
