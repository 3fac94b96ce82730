"""The files from which an analysis reads weights, by configuration number."""

import math
import re
import struct
from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

Rows = list[tuple[int, float]]
"""The number of each configuration that a file holds, and its weight for the first target."""
MS1_VERSIONS = ("2.0", "1.6", "1.4")
"""The layouts of an ms1.dat by the names that pyerrors gives them, the usual one first."""
LARGEST_MS1_NUMBER = 2**31 - 1
"""An ms1.dat stores each configuration number as a signed 32-bit integer."""
_RWMS_LINE = re.compile(rb"\d+( -?\d\.\d{16}e[-+]\d+)+\n")
_SIGNS = b"# configuration, sign. Multiply the weights of ms1.dat by it: they are only moduli.\n"
_DOUBLE = struct.Struct("<d")


def rwms(numbers: Sequence[int], weights: np.ndarray) -> bytes:
    """An rwms text file: a line for each configuration, with its number and its row of weights."""
    rows = ([str(numbers[i]), *(f"{w:.16e}" for w in weights[i])] for i in np.argsort(numbers))
    return "".join(" ".join(row) + "\n" for row in rows).encode()


def read_rwms(file: BinaryIO) -> Rows | None:
    """The rows of a file, if every line of it is one that `rwms` writes."""
    rows = []
    for line in iter(lambda: file.readline(2**20), b""):
        if not _RWMS_LINE.fullmatch(line):
            return None
        rows.append((int(line.split()[0]), float(line.split()[1])))
    return rows


def _ms1_layout(version: str, count: int) -> tuple[bytes, bytes, bytes]:
    """The header of an ms1.dat with this many weights, and what stands before and after a number.

    Each weight is one factor with one source. Version 2.0 stores a number as an array of one
    quadruple-precision number, which is two doubles. Version 1.4 does not count the factors.
    """
    if version == "2.0":
        header = struct.pack(f"<{2 * count + 2}i", 2 * count, *[1] * (2 * count), 0)
        return header, struct.pack("<4i", 2, 1, 2, 8), bytes(8)
    ones = [1] * (count if version == "1.4" else 2 * count)
    return struct.pack(f"<{len(ones) + 1}i", count, *ones), b"", b""


def ms1(numbers: Sequence[int], logs: np.ndarray, version: str) -> bytes:
    """openQCD's ms1.dat, from logs[configuration, target] of positive weights.

    For each weight it holds the norm of the source, which is stored as 0, and minus the logarithm.
    """
    header, before, after = _ms1_layout(version, logs.shape[1])
    parts = [header]
    for i in np.argsort(numbers):
        values = (value for log in logs[i] for value in (0.0, -log))
        parts += [
            struct.pack("<i", numbers[i]),
            *(before + _DOUBLE.pack(v) + after for v in values),
        ]
    return b"".join(parts)


def read_ms1(file: BinaryIO) -> Rows | None:
    """The rows of an ms1.dat that `ms1` wrote. In openQCD's own, no source has a norm of 0."""
    start = file.read(2**16)
    for version in MS1_VERSIONS:
        count = int.from_bytes(start[:4], "little") // (1 + (version == "2.0"))
        header, before, after = _ms1_layout(version, count if 0 < count < len(start) else 1)
        if start.startswith(header):
            file.seek(len(header))
            body, zero = file.read(), before + bytes(8) + after
            size = 4 + 2 * len(zero) * count
            # Every configuration is looked at, since ms1 can append its own to one of our files.
            places = range(0, len(body), size)
            if body and not len(body) % size and all(body.startswith(zero, i + 4) for i in places):
                row = struct.Struct(f"<i{len(zero) + len(before)}xd")
                rows = (row.unpack_from(body, place) for place in places)
                return [(number, math.exp(min(-value, 700))) for number, value in rows]
    return None


def signs(numbers: Sequence[int], values: np.ndarray) -> bytes:
    """The file of signs that goes with an ms1.dat: a line for each configuration."""
    lines = (f"{numbers[i]} {values[i]:+.0f}\n" for i in np.argsort(numbers))
    return _SIGNS + "".join(lines).encode()


def is_signs(file: BinaryIO) -> bool:
    return file.read(len(_SIGNS)) == _SIGNS
