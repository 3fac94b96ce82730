"""The whole Dirac operator d - D / 2 on NumPy arrays, and its Schur complement."""

from functools import cache

import numpy as np

from ..protocol import SLOTS, Form, Matrix, Precision
from .fields import ArrayFields
from .hopping import Kernels, WilsonHopping


class _Dirac(Matrix):
    def __init__(
        self, kernels: Kernels, diagonal: np.ndarray, part: int, precision: Precision
    ) -> None:
        sites = kernels.sites[part]
        self.fields = ArrayFields(sites, SLOTS * len(sites), precision)
        self.rounding, self._kernels, self._part = precision.roundoff, kernels, part
        self._diagonal = diagonal[sites].astype(precision.dtype)
        if part != 2:
            inverse = np.linalg.inv(diagonal[kernels.sites[1 - part]])
            self._between = (inverse / 2).astype(precision.dtype)

    def _multiply(self, out: np.ndarray, field: np.ndarray, adjoint: bool) -> None:
        precision, shape, source = self.fields.precision, (-1, SLOTS, out.shape[1]), field
        if self._part != 2:
            self._kernels.onto(1 - self._part, precision, adjoint)(out, field)
            source = (self._between @ out.reshape(shape)).reshape(out.shape)
        self._kernels.onto(self._part, precision, adjoint)(out, source)
        out *= -0.5
        out += (self._diagonal @ field.reshape(shape)).reshape(out.shape)

    def apply(self, out: np.ndarray, field: np.ndarray) -> None:
        self._multiply(out, field, adjoint=False)

    def apply_adjoint(self, out: np.ndarray, field: np.ndarray) -> None:
        self._multiply(out, field, adjoint=True)


class WholeOperator(WilsonHopping):
    """d - D / 2 as the matrix A if `part` is 2, and else its Schur complement on that parity."""

    def __init__(self, kernels: Kernels, diagonal: np.ndarray, part: int) -> None:
        """`diagonal` is d as [site, 12, 12], and must be Hermitian."""
        super().__init__(kernels, Form.FULL, None, real=True)
        self.links = None
        self._whole = cache(lambda precision: _Dirac(kernels, diagonal, part, precision))

    def matrix(self, precision: Precision = Precision.DOUBLE) -> Matrix:
        return self._whole(precision)
