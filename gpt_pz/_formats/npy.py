"""NumPy's .npy files."""

import math
import warnings
from functools import partial
from typing import BinaryIO

import numpy as np

from .._errors import FileError
from .._su3 import check_shape
from .files import check_length, length
from .header import Block, Dims, Header


def recognises(start: bytes) -> bool:
    return start.startswith(np.lib.format.MAGIC_PREFIX)


def describe(file: BinaryIO) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The array's shape, whether it is in Fortran order, and its dtype. Seeks to the data."""
    npy = np.lib.format
    file.seek(0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            first = npy.read_magic(file) == (1, 0)
            read = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
            shape, fortran, dtype = read(file)
    except Exception:  # NumPy passes on whatever Python's parser raises
        raise FileError("the .npy header is truncated or damaged") from None
    if dtype.kind not in "biufc":
        raise FileError(f"it holds an array of {dtype}, not of numbers")
    size = math.prod(shape) * dtype.itemsize
    check_length(length(file) - file.tell(), size, f"an array of {dtype} of shape {shape}")
    return shape, fortran, dtype


def _locate(dims: Dims, block: Block, fortran: bool) -> np.ndarray:
    """The block's record numbers. A record is a link, or in Fortran order one entry of a link."""
    entries = (3, 3) if fortran else ()
    indices = np.ix_(range(4), *block, *map(range, entries))
    numbers = np.ravel_multi_index(indices, (4, *dims, *entries), order="F" if fortran else "C")
    return np.moveaxis(numbers, 0, 4)


def read_header(file: BinaryIO, dims: Dims | None) -> Header:
    shape, fortran, dtype = describe(file)
    check_shape(shape)
    if dtype.name not in ("complex64", "complex128"):
        raise FileError(f"the links must be complex64 or complex128, not {dtype.name}")
    return Header(
        "npy",
        shape[1:5],
        file.tell(),
        dtype,
        locate=partial(_locate, fortran=fortran),
        records_per_site=36 if fortran else 4,
    )
