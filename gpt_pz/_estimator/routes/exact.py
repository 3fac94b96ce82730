"""The route that factorises each matrix, without noise, and the watch that turns a run to it."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ..._backends.protocol import Operator
from ..._checks import memory
from ..._errors import BiasWarning, LimitError, warn
from ..meter import Forecast, Foreseen, is_dry, peak_bytes
from ..result import principal, require_real_powers
from .factorisation import Cost, cost, log_det
from .route import GiveWay, Route, SampledRoute

_BYTES_PER_ENTRY = 64
"""A dense factorisation holds four complex copies of a matrix."""
MEMORY = 2e9
"""A factorisation that nobody asked for may take this many bytes, which any laptop has."""
_SLOW_SECONDS, _FAR_QUICKER = 2.0, 3.0
"""An estimate is given up only if it takes longer than these seconds, and this many times as long
as the factorisation. The two models of time are no better than that factor."""
_STEP, _BATCHED_HOP = 2e-3, 3e-5
"""The seconds of work on scalars, such as the search for a branch cut, in a step and in a hop."""
_SOLVES = 20
"""The shortest run has about this many solves as long as the pilot's; see `Caution.solves`."""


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
        is_real = bool(real.all()) or options.modulus
        if question.exponents is not None:
            logs = logs.real if options.modulus else logs
            if is_real:
                require_real_powers(exponents, logs.imag)
        return self.without_noise(exponents @ logs, biases, is_real, self._described)


class Detour:
    """A watch on an estimate, which raises `GiveWay` once factorising its arrays would be far
    quicker.

    All its seconds are those of a fixed model, so that no choice follows a clock.
    """

    def __init__(self, arrays: Sequence[Any]) -> None:
        self._arrays, self._so_far = arrays, 0.0
        self._hop = max(
            3e-8 * a.shape[0] + (2e-9 * a.nnz if sparse.issparse(a) else 3e-10 * a.size)
            for a in arrays
        )

    @cached_property
    def seconds(self) -> float | None:
        """The time of the factorisations, or None if they do not fit in `MEMORY`."""
        costs = [cost(array, MEMORY) for array in self._arrays]
        return sum(c.seconds for c in costs if c) if all(costs) else None

    def _weigh(self, seconds: float) -> None:
        # Finding the cost takes about as long as a few hundred hops.
        slow = seconds > max(_SLOW_SECONDS, 2000 * self._hop)
        if slow and self.seconds is not None and seconds > _FAR_QUICKER * self.seconds:
            raise GiveWay

    def spent(self, hops: float) -> None:
        """Count one application of the matrix to `hops` vectors. One vector alone is a pilot's."""
        work = _SOLVES * self._hop if hops == 1 else hops * (_BATCHED_HOP + self._hop)
        self._so_far += _STEP + work
        self._weigh(self._so_far)

    def planned(self, hops: float) -> None:
        """Take note that the goal will take this many hops more."""
        self._weigh(hops * (_BATCHED_HOP + self._hop))
