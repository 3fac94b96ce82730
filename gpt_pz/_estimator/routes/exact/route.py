"""The route without noise: factorise each matrix, whose entries must be known."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ...._backends.protocol import Operator
from ...._checks import memory
from ...._errors import BiasWarning, LimitError, warn
from ...meter import Forecast, Foreseen, is_dry, peak_bytes
from ...result import principal, without_noise
from ...weight import Weight, require_real_powers
from ..route import Route, SampledRoute
from .costs import Cost, cost
from .factorisation import log_det

_BYTES_PER_ENTRY = 64
"""A dense factorisation holds four complex copies of a matrix."""


class Exact(Route):
    """Results and weights from factorisations, for method "exact" or when an estimate gives way."""

    name = "exact"

    def accepts(self) -> bool:
        return not self.question.kind

    def _arrays(self) -> Iterator[tuple[Operator, Any]]:
        """The entries of each determinant's matrix, one at a time, after its operator."""
        self._kinds = set()
        for operator in self.question.operators:
            for array in operator.arrays(self.question.kappas, memory() / 2 / _BYTES_PER_ENTRY):
                self._kinds.add("sparse" if sparse.issparse(array) else "dense")
                yield operator, array

    @property
    def _described(self) -> str:
        return f"exact {' and '.join(sorted(self._kinds))} LU"

    def _cost(self, operator: Operator, array: Any) -> Cost:
        if found := cost(array, room := memory() / 2):
            return found
        raise LimitError(
            f"factorising {operator.description} would take more than half of the memory, "
            f"{room / 1e9:.0f} GB. Use method='auto'"
        )

    def _forecast(self) -> Forecast:
        question, costs = self.question, [self._cost(*pair) for pair in self._arrays()]
        seconds = time.perf_counter() - question.started + sum(c.seconds for c in costs)
        memory = peak_bytes(question.operators[0].ranks, max(c.bytes for c in costs))
        return Forecast(self._described, question.hops, seconds, memory, np.inf)

    def answer(self, run: Callable[[SampledRoute], list]) -> list:
        question, options, found = self.question, self.options, []
        question.timer("factorisation")
        if is_dry(options):
            raise Foreseen(self._forecast())
        for operator, array in self._arrays():
            if not question.problems:  # a route that has given way has seen to that
                self._cost(operator, array)
            found.append(log_det(array, operator.has_real_determinant))
        values, biases, real = map(np.array, zip(*found, strict=True))
        exponents = (
            np.eye(len(question.bases)) if question.exponents is None else question.exponents
        )
        biases = abs(exponents @ question.bases) @ biases
        if biases.max() > (options.error or np.inf):
            warn(
                f"the matrix is so nearly singular that rounding leaves about {biases.max():.2g}",
                BiasWarning,
            )
        logs = np.array([principal(value) for value in question.bases @ values])
        spent = round(question.hops), time.perf_counter() - question.started, options.recorded()
        route, is_real = self._described, bool(real.all()) or options.modulus
        if question.exponents is None:
            pairs = zip(logs.tolist(), biases.tolist(), strict=True)
            return [without_noise(log, bias, is_real, *spent, route) for log, bias in pairs]
        logs = logs.real if options.modulus else logs
        if is_real:
            require_real_powers(exponents, logs.imag)
        return [
            Weight(principal(log), 0.0, 0.0, bias, 0, *spent, is_real, route=route)
            for log, bias in zip(exponents @ logs, biases.tolist(), strict=True)
        ]
