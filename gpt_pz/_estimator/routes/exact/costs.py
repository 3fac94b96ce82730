"""What a factorisation will take, from the places of the entries alone.

The seconds are those of a fixed model of one core, so that no choice follows a clock.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import spilu

_DENSE_SPEED, _SPARSE_SPEED = 3e10, 2e9
"""The real floating-point operations that LAPACK and SuperLU do in a second, on one core."""
_PIVOTING = 1.5
"""Row exchanges multiply the fill by about this factor."""


class Cost(NamedTuple):
    seconds: float
    bytes: float


def _column_counts(matrix: Any, most: float) -> np.ndarray | None:
    """The entries in each column of the Cholesky factor of |M| + |M|ᵀ, in SuperLU's order.

    None if there are more than `most` in all.
    """
    size, pattern = matrix.shape[0], sparse.csc_matrix(matrix != 0, dtype=float)
    # An incomplete factorisation that drops everything is the one way to ask for that order.
    dominant = sparse.csc_matrix(pattern + 100.0 * size * sparse.identity(size))
    order = np.argsort(spilu(dominant, drop_tol=0.5, fill_factor=1).perm_c)
    lower = sparse.tril((pattern + pattern.T)[order][:, order], -1, format="csc")
    counts, total, waiting = np.ones(size), 0, dict[int, set[int]]()
    for column in range(size):
        rows = waiting.pop(column, set())
        rows.discard(column)
        rows.update(lower.indices[lower.indptr[column] : lower.indptr[column + 1]].tolist())
        counts[column] += len(rows)
        if len(rows) == size - column - 1:  # the rest is dense
            counts[column:] = np.arange(size - column, 0, -1)
            break
        if (total := total + len(rows)) > most:
            return None
        if rows:  # they fill the column of the first of them
            smaller, larger = sorted([waiting.get(parent := min(rows), set()), rows], key=len)
            larger |= smaller
            waiting[parent] = larger
    return counts if counts.sum() <= most else None


def cost(matrix: Any, memory: float) -> Cost | None:
    """The time and the memory of `factorisation.log_det`, or None if it exceeds `memory` bytes."""
    size, item = matrix.shape[0], matrix.dtype.itemsize
    operations = 2 * (item / 8) ** 2  # twice, and four real ones for each complex one
    if not sparse.issparse(matrix):
        found = Cost(operations * 2 / 3 * size**3 / _DENSE_SPEED, 4.0 * item * size**2)
        return found if found.bytes <= memory else None
    per_count = 3 * _PIVOTING * (item + 4)  # L, U, and the copy of U that gives the pivots
    if (counts := _column_counts(matrix, memory / per_count)) is None:
        return None
    seconds = operations * 2 * np.sum((_PIVOTING * counts) ** 2) / _SPARSE_SPEED
    return Cost(float(seconds) + 2e-7 * counts.sum(), per_count * counts.sum())
