"""Measuring the levels: the moments η† Φ_n(A) η to some depth, and for a few noises the solve."""

from collections.abc import Sequence

import numpy as np

from ...logarithm.pade_sample import PadeZ2
from ...logarithm.sample import Accuracy
from ...solvers.krylov import Krylov, require_finite
from ..scheme import Measurements, Request, Sampler
from .polynomials import Polynomials

_BATCH_HOPS = 128
"""About how much work lies between two global sums, and two chances to stop."""


class LevelSampler(Sampler):
    def __init__(
        self, logarithms: Sequence[PadeZ2], bases: Sequence[Polynomials], batch: int
    ) -> None:
        """`batch` is how many vectors one field holds."""
        self._pairs, self._batch = list(zip(logarithms, bases, strict=True)), batch

    def batch(self, request: Request) -> int:
        if request.solved or self._batch > 1:
            return self._batch
        return max(1, _BATCH_HOPS // request.depth)

    def measure(self, request: Request, indices: range, accuracy: Accuracy) -> Measurements:
        if request.solved:
            return self._solve(indices, accuracy)
        local = []
        for logarithm, basis in self._pairs:
            matrix = logarithm.family.matrix(accuracy.precision)
            local.append(basis.local_moments(matrix, logarithm.noise, indices, request.depth))
        moments = require_finite(matrix.fields.total(np.array(local)))
        return Measurements(moments.transpose(2, 0, 1), np.zeros((len(indices), 3, 0), complex))

    def _solve(self, indices: range, accuracy: Accuracy) -> Measurements:
        """Replay the whole recurrence, and then let the solver carry on from there."""
        moments, solves = [], []
        for logarithm, basis in self._pairs:
            matrix = logarithm.family.matrix(accuracy.precision)
            krylov = Krylov(matrix, logarithm.noise.draw(matrix.fields, indices))
            require_finite(krylov.replay(basis.recurrence))
            moments.append(np.array(krylov.overlaps))
            solves.append(logarithm.sample(indices, accuracy, krylov))
            del krylov
        return Measurements(
            np.transpose(moments, (2, 0, 1)), np.concatenate(solves, 1).transpose(2, 0, 1)
        )
