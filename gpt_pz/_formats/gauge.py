"""Finding the format of a gauge file, and the steps of reading and verifying it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import _checks as checks
from .._errors import FileError, InputError
from .._su3 import check_links, is_open, plaquette
from . import lime, milc, nersc, npy, openqcd
from .files import Path, naming, open_file
from .given_dims import check_order
from .header import Block, Dims, Header, spell

_READERS = (nersc, lime, milc, npy, openqcd)
_OTHERS = {
    rb"\x1f\x8b|BZh|\xfd7zXZ|\x28\xb5\x2f\xfd": "a compressed file; unpack it first",
    rb"PK\x03\x04": "a zip or .npz archive; save the links with numpy.save",
    rb"%%MatrixMarket": "a matrix, not a gauge field",
    rb"\x89HDF": "an HDF5 file; convert it to NERSC or ILDG",
    rb"\xda\xe7\0\0|\0\0\xe7\xda|\x2a\xd1\0\0|\0\0\xd1\x2a": "a MILC file from before version 5",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file that it stands for",
}


@dataclass(frozen=True)
class Info:
    """What a gauge file holds. `dims` is (x, y, z, t) and `precision` is in bits."""

    format: str
    dims: Dims
    precision: int
    plaquette: float
    checksum: str
    boundaries: str


def checked_dims(dims: Sequence[int]) -> Dims:
    extents = checks.sequence("dims", dims)
    if len(extents) != 4:
        raise InputError(f"dims must be the four extents x, y, z and t, not {dims!r}")
    return tuple(checks.count("each of the dims", extent) for extent in extents)


def read_header(path: Path, dims: Sequence[int] | None) -> Header:
    """A header that agrees with the length of the file, and with `dims`."""
    given = None if dims is None else checked_dims(dims)
    with open_file(path) as file:
        start = file.read(64)
        reader = next((reader for reader in _READERS if reader.recognises(start)), None)
        if reader is None:
            other = next((what for key, what in _OTHERS.items() if re.match(key, start)), None)
            unknown = "unknown format: not NERSC, ILDG, SciDAC, MILC, openQCD or .npy"
            raise FileError(f"this is {other}" if other else unknown)
        header = reader.read_header(file, given)
        if given not in (None, header.dims):
            raise InputError(f"its dims are {spell(header.dims)}, not {spell(given or ())}")
        if not header.states_dims:
            check_order(file, header)
        # Each rank must know this before it checks its own block, so one site decides.
        last, _ = header.read(file, [range(1)] * 3 + [range(header.dims[3])[-1:]])
    return replace(header, is_open=is_open(last))


def read_block(path: Path, header: Header, block: Block) -> tuple[np.ndarray, tuple[int, ...]]:
    with open_file(path) as file:
        return header.read(file, block)


def verify_checksum(header: Header, shares: Sequence[tuple[int, ...]]) -> None:
    if header.checksum:
        header.checksum.verify(shares)


def link_trace(U: np.ndarray) -> float:
    return float(np.trace(U, axis1=5, axis2=6).real.mean() / 3)


def verify_claims(header: Header, plaquette: float, link_trace: float) -> None:
    """Allow for the digits that were printed, and for the writer's arithmetic."""
    measured = {"plaquette": plaquette, "link trace": link_trace}
    for name, stated in header.claims.items():
        last_digit = 10.0 ** min(int(stated.as_tuple().exponent), -3)
        rounding = 1e-5 if header.precision == 32 else 1e-6
        if not abs(measured[name] - float(stated)) <= last_digit + rounding:
            raise FileError(
                f"{header.explain(float(stated) - measured[name])}the header states the {name} "
                f"{stated}, but the links give {measured[name]:.10f}"
            )


def _read(path: Path, dims: Sequence[int] | None) -> tuple[np.ndarray, Info]:
    with naming(path):
        header = read_header(path, dims)
        U, share = read_block(path, header, [range(extent) for extent in header.dims])
        verify_checksum(header, [share])
        check_links(U, open_end=header.is_open)
        verdict = "ok" if header.checksum else "none in file"
        boundaries = "open" if header.is_open else "periodic"
        info = Info(header.format, header.dims, header.precision, plaquette(U), verdict, boundaries)
        verify_claims(header, info.plaquette, link_trace(U))
    return U, info


def load(path: Path, dims: Sequence[int] | None = None) -> np.ndarray:
    """The links U[mu, x, y, z, t, a, b] of a NERSC, ILDG, SciDAC, MILC, openQCD or .npy file.

    They are verified against all that the file states, and to be in SU(3), but not reunitarised.
    With open boundaries, the last links in time are 0.
    `dims`, as (x, y, z, t), is needed only for a file that does not state them.
    """
    return _read(path, dims)[0]


def inspect(path: Path, dims: Sequence[int] | None = None) -> Info:
    """Read and verify a gauge file as `load` does, and say what it holds."""
    return _read(path, dims)[1]
