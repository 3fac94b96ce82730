"""The inverse of the Hermitian operator Q = γ5 D, or of γ5 times D's Schur complement."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._backends.protocol import Field, Fields
from ..krylov.linear import Solution
from ..noise import Noise
from .even_odd import EvenOdd
from .inverse import Inverse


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
