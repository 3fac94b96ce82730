"""The files from which an analysis reads weights, by configuration number."""

import re
import struct
from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

LARGEST_MS1_NUMBER = 2**31 - 1
"""An ms1.dat stores each configuration number as a signed 32-bit integer."""
_RWMS_LINE = re.compile(rb"\d+( -?\d\.\d{16}e[-+]\d+)+\n")
_SIGNS = b"# configuration, sign. Multiply the weights of ms1.dat by it: they are only moduli.\n"
_ARRAY = struct.Struct("<4i2d")


def rwms(numbers: Sequence[int], weights: np.ndarray) -> bytes:
    """An rwms text file: a line for each configuration, with its number and its row of weights."""
    rows = ([str(numbers[i]), *(f"{w:.16e}" for w in weights[i])] for i in np.argsort(numbers))
    return "".join(" ".join(row) + "\n" for row in rows).encode()


def is_rwms(file: BinaryIO) -> bool:
    """Whether every line of the file is one that `rwms` writes."""
    return all(map(_RWMS_LINE.fullmatch, iter(lambda: file.readline(2**20), b"")))


def _array(value: float) -> bytes:
    """openQCD's array of 1 x 1 quadruple-precision numbers, each of which is two doubles."""
    return _ARRAY.pack(2, 1, 2, 8, value, 0.0)


def _ms1_header(count: int) -> bytes:
    """The start of an ms1.dat with this many weights, each of one factor with one source."""
    return struct.pack(f"<{2 * count + 2}i", 2 * count, *[1] * (2 * count), 0)


def ms1(numbers: Sequence[int], logs: np.ndarray) -> bytes:
    """openQCD 2.0's ms1.dat, from logs[configuration, target] of positive weights.

    Each weight is one factor with one source. The source's norm is stored as 0.
    """
    parts = [_ms1_header(logs.shape[1])]
    for i in np.argsort(numbers):
        parts += [struct.pack("<i", numbers[i]), *(_array(0.0) + _array(-log) for log in logs[i])]
    return b"".join(parts)


def is_own_ms1(file: BinaryIO) -> bool:
    """Whether `ms1` wrote this file. In openQCD's own, no source has a norm of 0."""
    start = file.read(2**16)
    count = int.from_bytes(start[:4], "little") // 2
    if not 0 < count < len(start) or not start.startswith(header := _ms1_header(count)):
        return False
    size, body = 4 + 2 * _ARRAY.size * count, start[len(header) :] + file.read()
    # Every configuration is looked at, since ms1 can append its own to one of our files.
    return bool(body) and all(
        body.startswith(_array(0.0), i + 4) for i in range(0, len(body), size)
    )


def signs(numbers: Sequence[int], values: np.ndarray) -> bytes:
    """The file of signs that goes with an ms1.dat: a line for each configuration."""
    lines = (f"{numbers[i]} {values[i]:+.0f}\n" for i in np.argsort(numbers))
    return _SIGNS + "".join(lines).encode()


def is_own_ms1_or_signs(file: BinaryIO) -> bool:
    is_signs = file.read(len(_SIGNS)) == _SIGNS
    file.seek(0)
    return is_signs or is_own_ms1(file)
