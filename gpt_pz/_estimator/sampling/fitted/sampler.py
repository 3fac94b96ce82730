"""Measuring for the fit: a full solve for each noise, and η† Q η for each control variate Q."""

from collections.abc import Sequence

import numpy as np

from ...._backends.protocol import Precision
from ...krylov.sequence import require_finite
from ...traces import exact_traces
from ..logarithm import Logarithm
from ..scheme import Accuracy, Measurements, Request, Sampler
from .control_variates import ControlVariates


class FitSampler(Sampler):
    """The sampler that solves for every noise, and measures each control variate on it."""

    def __init__(
        self, logarithms: Sequence[Logarithm], controls: ControlVariates, batch: int
    ) -> None:
        self._logarithms, self._controls, self._batch = logarithms, controls, batch

    def batch(self, request: Request) -> int:
        return self._batch

    def traces(
        self, family: int, powers: Sequence[int], precision: Precision
    ) -> dict[int, complex]:
        return exact_traces.compute(self._logarithms[family].family, powers, precision)

    def measure(
        self, family: int, request: Request, indices: range, accuracy: Accuracy
    ) -> Measurements:
        logarithm = self._logarithms[family]
        matrix = logarithm.family.matrix(accuracy.precision)
        source = logarithm.noise.draw(matrix.fields, indices)
        local = self._controls.local_moments(family, matrix, source)
        del source
        moments = require_finite(matrix.fields.total(np.array(local)))
        return Measurements.of_family(moments, logarithm.sample(indices, accuracy))
