"""Making the vectors of low modes, by a second pass over the sequence that found them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._backends.protocol import Field, Fields, Matrix, Precision
from ..krylov.polynomials import Polynomials
from ..krylov.sequence import project
from ..krylov.sketch import Sketch


def gather(fields: Fields, vectors: Iterable[Field], coefficients: np.ndarray) -> list[Field]:
    """The sums Σ_n coefficients[n, mode] vectors[n], for which no earlier vector is kept."""
    modes: list[Field] = []
    for vector, row in zip(vectors, coefficients, strict=True):
        modes = modes or [fields.combination((0, vector)) for _ in row]
        for mode, factor in zip(modes, row, strict=True):
            fields.add(mode, factor, vector)
    return modes


@dataclass(frozen=True, eq=False)
class Recipe:
    """Modes as polynomials of A on the pilot's noise. A checkpoint holds this, and no vector."""

    recurrence: np.ndarray
    coefficients: np.ndarray
    """Each mode is Σ_n coefficients[n, mode] Φ_n(A) η."""
    precision: Precision

    @classmethod
    def of(cls, sketch: Sketch, chosen: np.ndarray, precision: Precision) -> "Recipe":
        """The recipe for the Ritz pairs of a sketch that have these indices."""
        coefficients = sketch.in_recurrence(sketch.ritz.vectors[:, chosen]).astype(complex)
        return cls(sketch.recurrence[:-1], coefficients, precision)

    @property
    def count(self) -> int:
        return self.coefficients.shape[1]

    def vectors(self, matrix: Matrix, source: Field) -> list[Field]:
        """The modes, from the matrix and the source of the pilot. Each is about as long as that."""
        sequence = Polynomials(self.recurrence).vectors(matrix, source, len(self.recurrence))
        return gather(matrix.fields, sequence, self.coefficients)


def orthonormal(
    fields: Fields, known: Sequence[Field], modes: Sequence[Field], least: float = 0.3
) -> list[Field]:
    """The orthonormal basis `known`, extended by modes of either precision, which it overwrites.

    A mode is dropped if less than the fraction `least` of its length lies outside those before it.
    By default that drops the modes that nearby masses have found twice.
    """
    basis = list(known)
    for mode in modes:
        vector = fields.converted(mode)
        before = fields.squares(vector)[0]
        project(fields, basis, vector, 2)
        if (left := fields.squares(vector)[0]) > least**2 * before:
            basis.append(fields.combination((left**-0.5, vector)))
    return basis
