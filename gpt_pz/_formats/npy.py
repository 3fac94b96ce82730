"""NumPy's .npy files."""

import hashlib
import io
import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import BinaryIO

import numpy as np

from .. import _checks as checks
from .._errors import FileError, InputError
from .files import check_length, length, read_at
from .header import Block, Dims, Header

USUAL_AXES = ("mu", "x", "y", "z", "t")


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


def checked_axes(axes: str | Sequence[str]) -> tuple[str, ...]:
    """The names of an array's first five axes, from a list or from text with commas."""
    names = axes.split(",") if isinstance(axes, str) else checks.sequence("axes", axes)
    found = tuple(str(name).strip().lower() for name in names)
    if sorted(found) != sorted(USUAL_AXES):
        raise InputError(f"axes must be mu, x, y, z and t in some order, not {axes!r}")
    return found


def _locate(
    axes: Sequence[str], time_first: bool, fortran: bool, dims: Dims, block: Block
) -> np.ndarray:
    """The block's record numbers. A record is a link, or in Fortran order one entry of a link."""
    entries = (3, 3) if fortran else ()
    indices = np.ix_(*block, (1, 2, 3, 0) if time_first else range(4), *map(range, entries))
    order = [*map([*"xyzt", "mu"].index, axes), *range(5, len(indices))]
    shape = np.take([*dims, 4, *entries], order)
    return np.ravel_multi_index([indices[n] for n in order], shape, order="F" if fortran else "C")


def read_headers(file: BinaryIO, axes: tuple[str, ...] | None) -> list[Header]:
    """The headers of an array of links with these first five axes, or else the usual ones.

    If the axes are named, the direction in time may be the last, as usual, or else the first.
    """
    (shape, fortran, dtype), taken = describe(file), axes or USUAL_AXES
    extents = dict(zip(taken, shape, strict=False))
    if len(shape) != 7 or extents["mu"] != 4 or shape[5:] != (3, 3) or min(shape) < 1:
        wanted = ", ".join(taken).replace("mu", "4")
        raise InputError(
            f"the links must have the shape ({wanted}, 3, 3), not {shape}. For another order of "
            "the first five axes, give --axes or axes="
        )
    if dtype.name not in ("complex64", "complex128"):
        raise FileError(f"the links must be complex64 or complex128, not {dtype.name}")
    return [
        Header(
            "npy",
            tuple(extents[axis] for axis in "xyzt"),
            file.tell(),
            dtype,
            locate=partial(_locate, taken, time_first, fortran),
            records_per_site=36 if fortran else 4,
            axes=taken,
            time_first=time_first,
        )
        for time_first in ((False, True) if axes else (False,))
    ]


def _mark(data: bytes) -> bytes:
    return f"\nwritten by gpt-pz, sha256 {hashlib.sha256(data).hexdigest()}\n".encode()


def marked(array: np.ndarray) -> bytes:
    """A .npy file with a line after the array that proves it to be ours. NumPy ignores that."""
    np.save(file := io.BytesIO(), array)
    return file.getvalue() + _mark(file.getvalue())


def is_marked(file: BinaryIO) -> bool:
    """Whether the file is as `marked` made it."""
    size = max(0, length(file) - len(_mark(b"")))
    end = read_at(file, size, length(file) - size)
    return end.startswith(b"\nwritten by gpt-pz") and end == _mark(read_at(file, 0, size))
