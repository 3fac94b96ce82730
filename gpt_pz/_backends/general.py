"""A matrix of no known structure as M / scale = 1 - A, on either backend."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import InputError, SpectrumError
from .protocol import SLOTS, Costs, Field, Fields, Hopping, Matrix, Precision


def irregular(fields: Fields, rate: float) -> Field:
    """A fixed vector of phases exp(i rate n²), where n counts the components on any ranks alike."""

    def chirp(array: np.ndarray) -> None:
        index = fields.sites[:, None] * SLOTS + np.arange(SLOTS)[:, None]
        array[..., 0] = np.exp(1j * rate * np.square(index % 10007))

    fields.write(vector := fields.new(1), chirp)
    return vector


def identity_of(matrix: Matrix) -> list[complex]:
    """Two numbers that tell a matrix M from others: u† M v / |M v| and log |M v|, for fixed u, v.

    They have three digits less than the matrix, and at most ten, so that the rounding errors of
    another layout of the ranks nearly never change them.
    """
    fields, digits = matrix.fields, int(-np.log10(matrix.rounding)) - 3
    with np.errstate(all="ignore"):
        image = matrix.image(irregular(fields, np.sqrt(2)))
        pairs = [(irregular(fields, np.sqrt(3)), image), (image, image)]
        overlap, square = fields.summed_dots(pairs)[:, 0]
        return np.round([overlap / square**0.5, np.log(square) / 2], min(digits, 10)).tolist()


def typical_size(matrix: Matrix) -> float:
    """The scale of M: |M v| / |v| for a fixed irregular v, rounded to a power of two.

    The image is rescaled where |M v|² would overflow or underflow.
    """
    fields = matrix.fields
    image, scaled = matrix.image(irregular(fields, np.sqrt(2))), fields.new(1)
    for exponent in (0, -600, 600):
        with np.errstate(all="ignore"):
            fields.combine(scaled, np.array([[2.0**exponent]]), [image])
            square = fields.summed_dots([(scaled, scaled)])[0, 0].real / fields.size
        if 1e-290 < square < 1e290:
            return 2.0 ** int(np.clip(round(np.log2(square) / 2) - exponent, -1020, 1020))
    if square == 0:
        raise SpectrumError("the matrix is singular: it sends a vector to zero")
    raise InputError("the operator returns values that are not finite")


class Shifted(Matrix):
    """1 - x A, for any matrix A."""

    def __init__(self, matrix: Matrix, x: float) -> None:
        self.fields, self.rounding = matrix.fields, matrix.rounding
        self._matrix, self._factors = matrix, np.array([[1], [-x]])

    def _subtract(self, product: Callable, out: Field, field: Field) -> None:
        width = self.fields.width(field)
        image = self.fields.new(width)
        product(image, field)
        self.fields.combine(out, self._factors.repeat(width, axis=1), [field, image])

    def apply(self, out: Field, field: Field) -> None:
        self._subtract(self._matrix.apply, out, field)

    def apply_adjoint(self, out: Field, field: Field) -> None:
        self._subtract(self._matrix.apply_adjoint, out, field)


class GeneralHopping(Hopping):
    costs = Costs(noise=0.5, step=0.5, dot=0.2, product=0.0, program=0.0)

    def __init__(
        self,
        matrix: Matrix,
        scale: float,
        real: bool,
        adopt: Callable[[Any, Fields], Matrix],
    ) -> None:
        self.real = real
        self._matrix, self._adopt = Shifted(matrix, 1 / scale), adopt

    def matrix(self, precision: Precision = Precision.DOUBLE) -> Matrix:
        return self._matrix

    def adopt(self, matrix: Any) -> Matrix:
        return self._adopt(matrix, self._matrix.fields)
