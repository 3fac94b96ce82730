"""Keeping NumPy's threads out of the way of Grid's."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _pools() -> Any:
    # A library that uses OpenMP shares Grid's threads, and limiting it would limit Grid.
    return ThreadpoolController().select(threading_layer="pthreads")


def one_blas_thread() -> AbstractContextManager:
    """Limit BLAS to one thread: idle OpenBLAS threads spin, and slow small hops severalfold."""
    return _pools().limit(limits=1)
