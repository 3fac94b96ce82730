"""The change of Tr log M along a Markov chain (paper, Table 8)."""

from collections.abc import Sequence
from typing import Any

from .._backends.gpt.wilson import LatticeWilson
from .._estimator.options import Options
from .._estimator.result import Result, exact_zero
from .chain import distance, own_operator, require_estimator


class Monitor:
    def __init__(self, w: Any, estimate: Any) -> None:
        self._previous: LatticeWilson = own_operator(w)
        self._estimate = require_estimator(estimate)
        self._runs = 0

    def __call__(self, U: Sequence[Any]) -> Result:
        """log det M(U) - log det M(the links of the call before)."""
        current = self._previous.on(U)
        if distance(current, self._previous) == 0:
            return exact_zero(Options.checked(self._estimate.options).recorded())
        # One seed for all would correlate the errors of different trajectories.
        seed = f"{self._estimate.next_seed()}/trajectory {self._runs}"
        result = self._estimate.modified(seed=seed).ratio(current, self._previous)
        self._previous, self._runs = current, self._runs + 1
        return result
