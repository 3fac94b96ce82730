"""openQCD's exported fields: the eight links that touch each odd site, with time as direction 0."""

import struct
from dataclasses import replace
from functools import partial
from typing import BinaryIO

import numpy as np

from .._errors import FileError
from .._su3 import plaquette
from .files import length, read_at, read_records
from .header import Block, Dims, Fetch, Header, parse_number

_START = struct.Struct("<4id")  # the extents t, x, y, z, and the mean trace of the plaquette


def recognises(start: bytes) -> bool:
    """Whether a file begins with four small even extents, since the format has no magic number."""
    if len(start) < _START.size:
        return False
    return all(0 < extent <= 4096 and extent % 2 == 0 for extent in _START.unpack_from(start)[:4])


def _locate(part: Dims, dims: Dims, block: Block) -> np.ndarray:
    """The block's record numbers, if parts of these extents are stored one after another.

    A link from an even site is stored at the odd site ahead.
    """
    sites, (counts, inner) = np.ix_(*block), np.roll([np.floor_divide(dims, part), part], 1, axis=1)
    even = 1 - sum(sites) % 2
    numbers = []
    for mu in range(4):
        x, y, z, t = ((site + even * (nu == mu)) % dims[nu] for nu, site in enumerate(sites))
        outer, within = zip(*map(np.divmod, (t, x, y, z), inner), strict=True)
        odd_site = np.ravel_multi_index((*outer, *within), (*counts, *inner)) // 2
        numbers.append(8 * odd_site + 2 * ((mu + 1) % 4) + even)
    return np.stack(numbers, axis=-1)


def encode(U: np.ndarray) -> bytes:
    """The bytes of an openQCD file for links U[mu, x, y, z, t, a, b]."""
    x, y, z, t = dims = U.shape[1:5]
    records = np.empty((U.size // 9, 3, 3), "<c16")
    records[_locate(dims, dims, [range(extent) for extent in dims])] = np.moveaxis(U, 0, 4)
    return _START.pack(t, x, y, z, 3 * plaquette(U)) + records.tobytes()


def _explain(fixed_start: bool, slices: int, excess: float) -> str:
    """Words that blame a wrong plaquette on Schrödinger-functional boundaries, or "" if unlikely.

    With those, the header counts a slice that the file lacks. Its spatial plaquettes add 1 / 2T
    to the mean, and those that lead to it up to as much again.
    """
    if fixed_start:
        kind = "has Schrödinger-functional boundaries"
    elif 0.4 < excess * slices < 1.01:
        kind = "seems to have a Schrödinger-functional boundary at its end (open-SF)"
    else:
        return ""
    return f"the field {kind}, and only periodic and open ones are supported. That is why "


def header_of(
    dims: Dims, part: Dims, offset: int, trace: float, fetch: Fetch = read_records
) -> Header:
    """The header of a field that is stored in parts of these extents, with its stated trace."""
    return Header(
        "openQCD",
        dims,
        offset,
        np.dtype("<c16"),
        locate=partial(_locate, part),
        records_per_site=4,
        fetch=fetch,
        claims={"plaquette": parse_number("plaquette", f"{trace / 3:.15f}")},
    )


def explained(header: Header, file: BinaryIO) -> Header:
    """The header, ready to name Schrödinger-functional boundaries if its plaquette is wrong."""
    # Those fix the spatial links of the first slice to diagonal constants.
    first = header.read(file, [range(2)] * 3 + [range(1)])[0][:3].reshape(3, -1, 3, 3)
    fixed_start = np.array_equal(first, np.broadcast_to(first[:, :1] * np.eye(3), first.shape))
    return replace(header, explain=partial(_explain, fixed_start, header.dims[3]))


def read_header(file: BinaryIO, dims: Dims | None) -> Header:
    t, x, y, z, trace = _START.unpack(read_at(file, 0, _START.size))
    header, sites = header_of((x, y, z, t), (x, y, z, t), _START.size, trace), t * x * y * z
    # openQ*D adds the plaquette of its U(1) field, and four doubles for each site.
    others = {8 + (header.site_bytes + 32) * sites: "QCD+QED", 32 * sites: "QED"}
    if theory := others.get(size := length(file) - header.offset):
        raise FileError(f"this is a {theory} field of openQ*D, and only SU(3) links are supported")
    header.check_size(size)
    return explained(header, file)
