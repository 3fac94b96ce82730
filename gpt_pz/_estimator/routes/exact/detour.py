"""Leaving an estimate for the factorisation, where the estimate would be slow or is refused."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import scipy.sparse as sparse

from ..route import GiveWay
from .costs import cost

MEMORY = 2e9
"""A factorisation that nobody asked for may take this many bytes, which any laptop has."""
_SLOW_SECONDS, _FAR_QUICKER = 2.0, 3.0
"""An estimate is given up only if it takes longer than these seconds, and this many times as long
as the factorisation. The two models of time are no better than that factor."""
_STEP, _BATCHED_HOP = 2e-3, 3e-5
"""The seconds of work on scalars, such as the search for a branch cut, in a step and in a hop."""
_SOLVES = 20
"""The shortest run has about this many solves as long as the pilot's; see `Caution.solves`."""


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
