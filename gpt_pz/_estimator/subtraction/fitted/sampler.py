"""Measuring for the fit: a full solve for each noise, and η† Q η for each control variate Q."""

from collections.abc import Sequence

import numpy as np

from ...._backends.protocol import Precision
from ...logarithm.sample import Accuracy, Logarithm
from ...solvers.krylov import require_finite
from ...traces import routes
from ..scheme import Measurements, Request, Sampler
from .control_variates import ControlVariates


class FitSampler(Sampler):
    def __init__(
        self, logarithms: Sequence[Logarithm], controls: ControlVariates, batch: int
    ) -> None:
        self._logarithms, self._controls, self._batch = logarithms, controls, batch

    def batch(self, request: Request) -> int:
        return self._batch

    def traces(
        self, family: int, powers: Sequence[int], precision: Precision
    ) -> dict[int, complex]:
        return routes.exact(self._logarithms[family].family, powers, precision)

    def measure(self, request: Request, indices: range, accuracy: Accuracy) -> Measurements:
        local = []
        for number, logarithm in enumerate(self._logarithms):
            matrix = logarithm.family.matrix(accuracy.precision)
            source = logarithm.noise.draw(matrix.fields, indices)
            local.append(self._controls.local_moments(number, matrix, source))
            del source
        moments = require_finite(matrix.fields.total(np.array(local)))
        solves = np.concatenate([log.sample(indices, accuracy) for log in self._logarithms], axis=1)
        return Measurements(moments.transpose(2, 0, 1), solves.transpose(2, 0, 1))
