"""Letting g.matrix.exp, and so molecular dynamics, run on NumPy 2.4.

GPT of October 2024 calls int() on a norm that is an array of one element, which NumPy 2.4 refuses.
Later versions index the same array, so it has to stay one.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .._backends.gpt.fields import g


class _Norm(np.ndarray):
    def __int__(self) -> int:
        return int(self.item())


@contextmanager
def working_exponential() -> Iterator[None]:
    """Let g.matrix.exp run on NumPy 2.4 within the block alone. It changes no number."""
    norm = g.object_rank_norm2
    g.object_rank_norm2 = lambda field: np.asarray(norm(field)).view(_Norm)
    try:
        yield
    finally:
        g.object_rank_norm2 = norm
