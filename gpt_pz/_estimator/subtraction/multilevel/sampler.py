"""Measuring the levels: the moments to some depth, and for a few noises the whole solve."""

from abc import abstractmethod

import numpy as np

from ...._backends.protocol import Fields, Precision
from ...logarithm.sample import Accuracy
from ..scheme import Measurements, Request, Sampler

_BATCH_HOPS = 128
"""About how much work lies between two global sums, and two chances to stop."""


class LevelSampler(Sampler):
    def __init__(self, fields: Fields) -> None:
        self._fields = fields

    def batch(self, request: Request) -> int:
        if request.solved or self._fields.batch > 1:
            return self._fields.batch
        return max(1, _BATCH_HOPS // request.depth)

    def measure(self, request: Request, indices: range, accuracy: Accuracy) -> Measurements:
        if request.solved:
            return self._solved(indices, request.depth, accuracy)
        moments = self._moments(indices, request.depth, accuracy.precision)
        return Measurements(moments.transpose(2, 0, 1), np.zeros((len(indices), 3, 0), complex))

    @abstractmethod
    def _moments(self, indices: range, depth: int, precision: Precision) -> np.ndarray:
        """The moments 0 to `depth` as [family, n, noise], with one global sum."""

    @abstractmethod
    def _solved(self, indices: range, depth: int, accuracy: Accuracy) -> Measurements:
        """All the moments, and the full solves."""
