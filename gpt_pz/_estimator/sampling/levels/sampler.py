"""Measuring the levels: the moments to some depth, and for a few noises the whole solve."""

from abc import abstractmethod

import numpy as np

from ...._backends.protocol import Fields, Precision
from ..scheme import Accuracy, Measurements, Request, Sampler

_BATCH_HOPS = 128
"""About this many hops lie between two global sums, and two chances to stop. Fewer would make ranks
wait for each other, and more would delay the answer to a signal."""


class LevelSampler(Sampler):
    """A sampler that takes each noise to some depth, and a few noises to the end of their solve."""

    def __init__(self, fields: Fields) -> None:
        self._fields = fields

    def batch(self, request: Request) -> int:
        if request.solved or self._fields.batch > 1:
            return self._fields.batch
        return max(1, _BATCH_HOPS // request.depth)

    def measure(
        self, family: int, request: Request, indices: range, accuracy: Accuracy
    ) -> Measurements:
        if request.solved:
            return self._solved(family, indices, request.depth, accuracy)
        return Measurements.of_family(
            self._moments(family, indices, request.depth, accuracy.precision)
        )

    @abstractmethod
    def _moments(self, family: int, indices: range, depth: int, precision: Precision) -> np.ndarray:
        """The moments 0 to `depth` as [n, noise], with one global sum."""

    @abstractmethod
    def _solved(self, family: int, indices: range, depth: int, accuracy: Accuracy) -> Measurements:
        """The moments of all levels and the full solves, for the noises with these numbers."""
