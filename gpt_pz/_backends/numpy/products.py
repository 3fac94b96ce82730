"""Applying a LinearOperator to several vectors, with no more trust in it than SciPy's solvers have.

They give it one flat vector at a time, and are done with the result before the next call.
"""

from collections.abc import Callable

import numpy as np


class Product:
    """A LinearOperator's product with many vectors: by `block` if a trial agrees with `single`."""

    def __init__(self, single: Callable, block: Callable, size: int, real: bool) -> None:
        self._single, self._block = single, block
        trial = np.cos(np.arange(2.0 * size).reshape(size, 2) ** 2).astype(
            float if real else complex
        )
        expected = self._by_columns(trial)
        try:
            with np.errstate(all="ignore"):
                found = np.asarray(block(trial.copy()))
                self._in_blocks = found.shape == trial.shape and bool(
                    abs(found - expected).max() <= 1e-5 * abs(expected).max()
                )
        except Exception:  # code for flat vectors can fail on a block in any way
            self._in_blocks = False

    def _by_columns(self, vectors: np.ndarray) -> np.ndarray:
        # The operator may write to its argument, and may return a buffer of its own.
        return np.transpose([np.array(self._single(column.copy())) for column in vectors.T])

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        if self._in_blocks and vectors.shape[1] > 1:
            return self._block(vectors.copy())
        return self._by_columns(vectors)
