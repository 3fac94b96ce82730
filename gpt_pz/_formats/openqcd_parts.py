"""openQCD's fields in several files: block-exported ones, and those of single ranks.

Block k of the field NAME is the file NAME_bk. Each block is stored as a whole field would be.
"""

import glob
import math
import os
import re
import struct
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import BinaryIO

import numpy as np

from .._errors import Error, FileError
from . import openqcd
from .files import check_length, length, naming, open_file, read_at, read_records
from .header import Dims, Header, spell

_BLOCK = struct.Struct("<12id")
"""The extents of the lattice and of a block, the block's origin, and the plaquette's mean trace."""
_OF_A_RANK = struct.Struct("<16i")
"""The grid of ranks, each rank's extents, a block of that grid, and this rank's place in it."""
_NUMBERED = re.compile(r"(.*)_b[0-9]+", re.S)


def _is_of_a_rank(start: bytes) -> bool:
    ranks, extents, block, place = np.reshape(_OF_A_RANK.unpack_from(start), (4, 4))
    return bool(
        np.all((block > 0) & (place >= 0) & (place < ranks) & (ranks <= 4096))
        and np.all((extents > 0) & (extents <= 4096) & (extents % 2 == 0) & (ranks % block == 0))
    )


def _is_block(start: bytes) -> bool:
    whole, block, origin = np.reshape(_BLOCK.unpack_from(start)[:12], (3, 4))
    return bool(
        np.all((block > 0) & (block % 2 == 0) & (origin >= 0) & (origin < whole) & (whole <= 4096))
        and not np.any([whole % block, origin % block])
    )


def recognises(start: bytes) -> bool:
    return len(start) >= _OF_A_RANK.size and (_is_of_a_rank(start) or _is_block(start))


def _sibling(path: str, index: int) -> str:
    """The file of another block: beside this one, or in openQCD's tree of folders n/m."""
    for own in dict.fromkeys([os.path.abspath(path), os.path.realpath(path)]):
        folder, name = os.path.split(own)
        if not (numbered := _NUMBERED.fullmatch(name)):
            continue
        if os.path.lexists(beside := os.path.join(folder, name := f"{numbered[1]}_b{index}")):
            return beside
        root = glob.escape(os.path.dirname(os.path.dirname(folder)))
        found = glob.glob(os.path.join(root, "[0-9]*", "[0-9]*", glob.escape(name)))
        if len(found) > 1:
            raise FileError(f"its block {index} is there twice: {' and '.join(sorted(found)[:2])}")
        if found:
            return found[0]
    raise FileError(
        f"it is one block of an openQCD field, and block {index} is missing. The blocks must be "
        "named NAME_b0, NAME_b1 and so on, and lie in one folder or in openQCD's folders n/m"
    )


def _read_blocks(
    stated: tuple, file: BinaryIO, offset: int, size: int, numbers: np.ndarray
) -> np.ndarray:
    """`read_records` over all blocks in turn. It opens only those that hold any of the records."""
    whole, block, own = np.reshape(stated[:12], (3, 4))
    indices, places = np.divmod(numbers, 4 * block.prod())
    records = np.empty((len(numbers), size), np.uint8)
    for index in np.unique(indices).tolist():
        origin = block * np.unravel_index(index, whole // block)
        path = file.name if np.array_equal(origin, own) else _sibling(file.name, index)
        with naming(f"block {index}"), open_file(path) as part:
            if _BLOCK.unpack(read_at(part, 0, offset)) != (*whole, *block, *origin, stated[12]):
                raise FileError(f"{path} belongs to another field or to another place in it")
            content = f"a block of {spell(np.roll(block, -1))} sites"
            check_length(length(part) - offset, 4 * size * int(block.prod()), content)
            records[indices == index] = read_records(part, offset, size, places[indices == index])
    return records


def read_header(file: BinaryIO, dims: Dims | None) -> Header:
    if _is_of_a_rank(start := read_at(file, 0, _OF_A_RANK.size)):
        raise FileError(
            "this is the file of one rank of an openQCD run (storage type l), in which the sites "
            "have that run's own order. Export the field with openQCD's cvt1"
        )
    stated = _BLOCK.unpack_from(start)
    whole, block = (tuple(np.roll(stated[n : n + 4], -1).tolist()) for n in (0, 4))
    header = openqcd.header_of(whole, block, _BLOCK.size, stated[12], partial(_read_blocks, stated))
    check_length(
        length(file) - header.offset,
        header.site_bytes * math.prod(block),
        f"an openQCD block of {spell(block)} sites",
    )
    return openqcd.explained(header, file)


def _field(path: str) -> tuple | None:
    """What all blocks of one field have in common, or None for any other file."""
    if numbered := _NUMBERED.fullmatch(os.path.basename(path)):
        with suppress(Error, OSError), open_file(path) as file:
            if _is_block(start := read_at(file, 0, _OF_A_RANK.size)):
                stated = _BLOCK.unpack_from(start)
                return numbered[1], stated[:8], stated[12]
    return None


def one_for_each_field(paths: Sequence[str]) -> list[str]:
    """The paths without the later blocks of any field whose block 0 is among them."""
    firsts = {_field(path) for path in paths if path.endswith("_b0")} - {None}
    return [
        path for path in paths if not firsts or path.endswith("_b0") or _field(path) not in firsts
    ]
