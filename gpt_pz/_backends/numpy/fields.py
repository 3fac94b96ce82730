"""Fields as NumPy arrays of shape (elements, vectors)."""

from collections.abc import Callable, Sequence
from math import gcd

import numpy as np

from ..protocol import SLOTS, Fields, Precision

_BATCHES = ((1 << 12, 64), (1 << 14, 32), (1 << 19, 16), (1 << 21, 8), (np.inf, 1))
"""Pairs (largest dimension, vectors per field): enough vectors for BLAS, few enough for memory."""
_BLOCK = 64
"""The most rows that `dots` sums in the fields' own precision, and that `combine` joins into one.
More would add rounding error in single precision; fewer would shorten NumPy's inner loops."""
_SMALL = 1024
"""The dimension up to which NumPy's overhead per call outweighs the work, so calls are kept few."""


def _rows(basis: Sequence[np.ndarray]) -> np.ndarray:
    return np.array([single[:, 0] for single in basis])


class ArrayFields(Fields):
    def __init__(self, sites: np.ndarray, size: int, precision: Precision) -> None:
        self.sites, self.size = sites[:, None], size
        self.precision, self._dtype = precision, precision.dtype
        self._block = gcd(size, _BLOCK)
        self.batch = next(batch for limit, batch in _BATCHES if size <= limit)

    @classmethod
    def flat(cls, size: int) -> "ArrayFields":
        return cls(np.arange(-(-size // SLOTS)), size, Precision.DOUBLE)

    def new(self, width: int) -> np.ndarray:
        return np.empty((self.size, width), self._dtype)

    def width(self, field: np.ndarray) -> int:
        return field.shape[1]

    def write(self, field: np.ndarray, source: Callable[[np.ndarray], None]) -> None:
        width = field.shape[1]
        whole = np.empty((SLOTS * len(self.sites), width), self._dtype)
        source(whole.reshape(-1, SLOTS, 1, width))
        field[:] = whole[: self.size]

    def read(self, field: np.ndarray) -> np.ndarray:
        return field.reshape(-1, SLOTS, 1, field.shape[1])

    def converted(self, field: np.ndarray) -> np.ndarray:
        return field.astype(self._dtype, copy=False)

    def add(self, out: np.ndarray, factor: complex | np.ndarray, field: np.ndarray) -> None:
        out += np.asarray(factor, self._dtype) * field

    def overlaps(self, basis: Sequence[np.ndarray], field: np.ndarray) -> np.ndarray:
        return (_rows(basis).conj() @ field).astype(complex)

    def add_span(
        self, out: np.ndarray, basis: Sequence[np.ndarray], coefficients: np.ndarray
    ) -> None:
        out += _rows(basis).T @ coefficients.astype(self._dtype)

    def combine(
        self, out: np.ndarray, coefficients: np.ndarray, fields: Sequence[np.ndarray]
    ) -> None:
        # Rows of many elements keep NumPy's inner loops long when the batch is narrow.
        rows = self._block if self.size > _SMALL and out.shape[1] > 1 else 1
        factors = np.asarray(coefficients, self._dtype)
        factors, shape = np.tile(factors, rows) if rows > 1 else factors, (-1, rows * out.shape[1])
        total = np.multiply(fields[0].reshape(shape), factors[0], out=out.reshape(shape))
        for factor, field in zip(factors[1:], fields[1:], strict=True):
            total += field.reshape(shape) * factor

    def dots(self, pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        width = pairs[0][0].shape[1]
        if width == 1 and self.size <= _SMALL and self.precision is Precision.DOUBLE:
            return np.array([[np.vdot(left, right)] for left, right in pairs])
        sums = np.empty((len(pairs), width), complex)
        for i, (left, right) in enumerate(pairs):
            products = left.conj()
            products *= right
            # No more than _BLOCK terms are ever added in the fields' own precision.
            partial = products.reshape(self._block, -1).sum(axis=0)
            sums[i] = partial.reshape(-1, width).sum(axis=0, dtype=complex)
        return sums
