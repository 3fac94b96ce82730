"""Exact log-determinants and signs, by dense LU."""

import os
from typing import Any

import numpy as np

from .._errors import InputError, LimitError, SpectrumError


def _memory() -> int:
    """The physical memory of this machine in bytes, or 8 GiB where the system does not tell."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if os.name == "posix" else 2**33


def require_memory(rows: int) -> None:
    """Refuse a dense matrix that would not fit into the memory beside its factors."""
    if (needed := 2 * 16 * int(rows) ** 2) > _memory():
        raise LimitError(
            f"the dense determinant of {rows} rows needs {needed / 1e9:.0f} GB of memory, "
            f"and this machine has {_memory() / 1e9:.0f} GB"
        )


def exact_log_det(M: Any) -> complex:
    """log |det M| + i arg det M, with the argument in [-π, π].

    M is an array, or has `toarray`. The imaginary part can differ from that of Tr log M by 2πn.
    """
    shape = np.shape(M)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"the matrix must be square, not of shape {shape}")
    require_memory(shape[0])
    dense = np.asarray(M.toarray() if hasattr(M, "toarray") else M)
    if dense.dtype.kind not in "biufc" or not np.isfinite(dense).all():
        raise InputError("the matrix must be an array, dense or sparse, of finite numbers")
    sign, log_modulus = np.linalg.slogdet(dense.astype(np.result_type(dense, float), copy=False))
    if sign == 0:
        raise SpectrumError("the matrix is singular")
    return complex(log_modulus, np.angle(sign))


def real_sign(log_det: complex) -> int:
    """The sign of the determinant with this logarithm, which must be real."""
    if abs(np.sin(log_det.imag)) > 1e-6:
        raise InputError(f"the determinant is not real: its phase is {log_det.imag:.3g}")
    return round(np.cos(log_det.imag))


def sign(M: Any) -> int:
    """The sign of a real det M. M is an array, or has `toarray`."""
    return real_sign(exact_log_det(M))
