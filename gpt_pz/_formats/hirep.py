"""HiRep's files: big-endian, with sites and links in the order t, x, y, z."""

import struct
from typing import BinaryIO

import numpy as np

from .._errors import FileError
from .files import length, read_at
from .header import Block, Dims, Header, parse_number

_START = struct.Struct(">5id")  # the number of colours, the extents t, x, y, z, and the plaquette


def recognises(start: bytes) -> bool:
    """Whether a file begins with five small numbers, since the format has no magic number."""
    colours, *extents = struct.unpack_from(">5i", start.ljust(_START.size, b"\0"))
    return 2 <= colours <= 64 and all(0 < extent <= 4096 for extent in extents)


def _locate(dims: Dims, block: Block) -> np.ndarray:
    x, y, z, t = np.ix_(*block)
    sites = np.ravel_multi_index((t, x, y, z), (dims[3], *dims[:3]))
    return 4 * sites[..., None] + np.array([1, 2, 3, 0])


def read_header(file: BinaryIO, dims: Dims | None) -> Header:
    colours, t, x, y, z, plaquette = _START.unpack(read_at(file, 0, _START.size))
    if colours != 3:
        raise FileError(f"this is a HiRep file with {colours} colours, not one of SU(3) links")
    header = Header(
        "HiRep",
        (x, y, z, t),
        _START.size,
        np.dtype(">c16"),
        locate=_locate,
        records_per_site=4,
        claims={"plaquette": parse_number("plaquette", f"{plaquette:.15f}")},
        halves_ends=True,
    )
    header.check_size(length(file) - header.offset)
    return header
