"""Scaling the rows and columns of a matrix, which changes its determinant by a known factor.

All of it is done on the logarithms of the entries, so that nothing overflows or underflows.
"""

from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import maximum_flow
from scipy.sparse.linalg import lsqr
from scipy.special import logsumexp

from ..._errors import SpectrumError

_BADLY_SCALED = np.log(1e3)
"""The log of the spread of row or column sizes above which a weak diagonal gets Ruiz scaling.
A larger spread is too ill-conditioned for a Krylov solver to be left with."""


def nonzero_entries(matrix: Any) -> Any:
    """The nonzero entries as a new COO array. Refuses a matrix whose zeros alone make det = 0."""
    coo = sparse.coo_array(matrix, copy=True)
    coo.sum_duplicates()
    coo.eliminate_zeros()
    if coo.diagonal().all():
        return coo
    # A flow from a source through rows and columns to a sink. SciPy's structural_rank can take
    # minutes on a thousand rows.
    size, each = coo.shape[0], np.arange(coo.shape[0])
    source, sink = 2 * size, 2 * size + 1
    starts = np.r_[coo.row, np.full(size, source), size + each].astype(np.int32)
    ends = np.r_[size + coo.col, each, np.full(size, sink)].astype(np.int32)
    graph = sparse.csr_matrix((np.ones(len(starts), np.int32), (starts, ends)), (sink + 1,) * 2)
    if maximum_flow(graph, source, sink).flow_value < size:
        raise SpectrumError("the matrix is singular: its zeros alone make the determinant 0")
    return coo


class _Entries:
    def __init__(self, matrix: Any) -> None:
        coo = nonzero_entries(matrix)
        self.size, self.rows, self.columns = coo.shape[0], coo.row, coo.col
        self.values, self.logs = coo.data, np.log(abs(coo.data))
        self.off = coo.row != coo.col

    def scaled_logs(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return self.logs - left[self.rows] - right[self.columns]

    def off_diagonal(self, left: np.ndarray, right: np.ndarray) -> float:
        """log(Σ_{i≠j} |M_ij|² / N), after dividing rows by exp(left) and columns by exp(right)."""
        logs = self.scaled_logs(left, right)[self.off]
        return logsumexp(2 * logs) - np.log(self.size) if logs.size else -np.inf

    def largest(self, logs: np.ndarray, index: np.ndarray) -> np.ndarray:
        largest = np.full(self.size, -np.inf)
        np.maximum.at(largest, index, logs)
        return largest

    def balanced(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log scales after the diagonal similarity that best evens out log |M_ij|, i ≠ j."""
        rows, columns = self.rows[self.off], self.columns[self.off]
        edges = np.arange(len(rows))
        incidence = sparse.csr_array(
            (np.repeat([1.0, -1.0], len(rows)), (np.r_[edges, edges], np.r_[rows, columns])),
            shape=(len(rows), self.size),
        )
        logs = self.scaled_logs(left, right)[self.off]
        shift = lsqr(incidence, logs - logs.mean(), atol=1e-8, btol=1e-8, iter_lim=2000)[0]
        return left + shift, right - shift

    def swept(self) -> tuple[np.ndarray, np.ndarray]:
        """Log scales that bring the largest entry of every row and column near 1 (Ruiz)."""
        left, right = np.zeros((2, self.size))
        for _ in range(20):
            logs = self.scaled_logs(left, right)
            left = left + self.largest(logs, self.rows) / 2
            right = right + self.largest(logs, self.columns) / 2
        return left, right


def _scales(entries: _Entries, diagonal: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool] | None:
    """Log scales of the rows and the columns, and whether to remove the diagonal's phases too."""
    spread = max(np.ptp(entries.largest(entries.logs, i)) for i in (entries.rows, entries.columns))
    if diagonal.all():
        left = right = np.log(abs(diagonal)) / 2
        if spread > 1 and entries.off.any():
            other = entries.balanced(left, right)
            if entries.off_diagonal(*other) < entries.off_diagonal(left, right) - 0.01:
                left, right = other
        # Dividing by a weak diagonal of mixed sign would scatter the spectrum round the origin.
        strong = entries.off_diagonal(left, right) < 0
        if strong or entries.scaled_logs(left, right).max() < 1e-9:
            return left, right, strong
    return (*entries.swept(), False) if spread > _BADLY_SCALED else None


def equilibrate(matrix: Any) -> tuple[Any, complex, float]:
    """Scale each row and column where that helps a solver, and else `normalise` the matrix.

    Gives the new matrix, what must be added to its log det, and the common factor or else 1.
    """
    entries = _Entries(matrix)
    return _scaled(matrix, entries, _scales(entries, matrix.diagonal()))


def normalise(matrix: Any) -> tuple[Any, complex, float]:
    """Divide a matrix by a common factor, so that its rows have a mean square norm of 1.

    Gives the new matrix, what must be added to its log det, and the factor.
    """
    return _scaled(matrix, _Entries(matrix), None)


def _scaled(
    matrix: Any, entries: _Entries, scales: tuple[np.ndarray, np.ndarray, bool] | None
) -> tuple[Any, complex, float]:
    diagonal = matrix.diagonal()
    common = 0.0 if scales else (logsumexp(2 * entries.logs) - np.log(entries.size)) / 2
    half = np.full(entries.size, common / 2)
    left, right, turn = scales or (half, half, False)
    # The sum of the scales is formed first, so that a Hermitian matrix stays exactly Hermitian.
    logs = entries.logs - (left[entries.rows] + right[entries.columns])
    values = _phases(entries.values) * np.exp(logs)
    angle = 0.0
    if turn:
        values = values / _phases(diagonal)[entries.rows]
        real = not diagonal.imag.any()
        angle = np.pi * (np.sum(diagonal.real < 0) % 2) if real else np.angle(diagonal).sum()
    scaled = sparse.csr_array((values, (entries.rows, entries.columns)), shape=matrix.shape)
    constant = complex(left.sum() + right.sum(), angle)
    return scaled if sparse.issparse(matrix) else scaled.toarray(), constant, float(np.exp(common))


def _phases(values: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(values):
        return values.real / abs(values) + 1j * (values.imag / abs(values))
    return np.sign(values)
