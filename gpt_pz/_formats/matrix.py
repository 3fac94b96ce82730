"""Files that hold one square matrix: Matrix Market, .npz and .npy."""

from typing import Any, BinaryIO

import numpy as np
from scipy import sparse

from .._errors import Error, FileError
from . import matrix_market, npy
from .files import Path, naming, open_file

_ZIP = b"PK\x03\x04"
_START = 2**16
"""The bytes read to tell the format. A Matrix Market banner after longer comments is missed."""
_SMALL = 10**5
"""A sparse matrix with more rows than this is refused if it has over ten rows for each entry.
Its size is then likely wrong, and converting it to CSR would spend memory on every row."""


def is_matrix_file(path: Path) -> bool:
    """Whether the file looks like one for `load_matrix`. A file that cannot be read is refused."""
    with naming(path), open_file(path) as file:
        start = file.read(_START)
        if npy.recognises(start):
            return len(npy.describe(file)[0]) == 2
        return start.startswith(_ZIP) or matrix_market.recognises(start)


def _read_npz(file: BinaryIO) -> Any:
    with np.load(file, allow_pickle=False) as archive:
        if len(archive.files) == 1:
            return np.asarray(archive[archive.files[0]])
        if "format" not in archive.files:
            raise FileError(f"it holds the arrays {archive.files}, not one matrix")
    file.seek(0)
    matrix = sparse.load_npz(file)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # an index out of range would crash SciPy later
    return matrix


def _read(file: BinaryIO) -> Any:
    start = file.read(_START)
    if matrix_market.recognises(start):
        return matrix_market.read(file)
    if npy.recognises(start):
        npy.describe(file)
        file.seek(0)
        return np.load(file, allow_pickle=False)
    if start.startswith(_ZIP):
        file.seek(0)
        return _read_npz(file)
    raise FileError("unknown format: not Matrix Market, .npz or .npy")


def load_matrix(path: Path) -> np.ndarray | sparse.csr_array:
    """Read a square matrix of finite numbers, sparse if it was stored so. Nothing is unpickled."""
    with naming(path), open_file(path) as file:
        try:
            matrix = _read(file)
        except (Error, MemoryError):
            raise
        except Exception as cause:  # zip, gzip, NumPy and SciPy each fail in their own ways
            raise FileError(f"the file is truncated, damaged or no matrix ({cause})") from None
        if len(matrix.shape) != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
            raise FileError(f"the matrix must be square and not empty, not of shape {matrix.shape}")
        if matrix.dtype.kind not in "biufc":
            raise FileError(f"it holds an array of {matrix.dtype}, not of numbers")
        if sparse.issparse(matrix):
            if matrix.shape[0] > max(_SMALL, 10 * matrix.nnz):
                raise FileError(
                    f"it claims {matrix.shape[0]} rows but has only {matrix.nnz} entries: "
                    "the size is wrong, or the matrix is singular"
                )
            matrix = sparse.csr_array(matrix)
        if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
            raise FileError("the matrix has entries that are not finite (NaN or infinity)")
        return matrix
