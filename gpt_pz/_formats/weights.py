"""The files from which an analysis reads weights, by configuration number."""

import os
import re
import struct
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._errors import InputError

LARGEST_MS1_NUMBER = 2**31 - 1


def configuration_numbers(names: Iterable[Any]) -> list[int]:
    """The last integer in each file's name, which must tell it from the others."""
    found: dict[int, Any] = {}
    for name in names:
        if not (digits := re.findall("[0-9]+", os.path.basename(os.path.normpath(str(name))))):
            raise InputError(f"the name {name} has no configuration number in it")
        if (number := int(digits[-1])) in found:
            raise InputError(
                f"{found[number]} and {name} both have the configuration number {number}"
            )
        found[number] = name
    return list(found)


def rwms(numbers: Sequence[int], weights: np.ndarray) -> bytes:
    """A line of text for each configuration, from weights[configuration, target]."""
    rows = ([str(numbers[i]), *(f"{w:.16e}" for w in weights[i])] for i in np.argsort(numbers))
    return "".join(" ".join(row) + "\n" for row in rows).encode()


def _array(value: float) -> bytes:
    """openQCD's array of 1 x 1 quadruple-precision numbers, each of which is two doubles."""
    return struct.pack("<4i2d", 2, 1, 2, 8, value, 0.0)


def ms1(numbers: Sequence[int], logs: np.ndarray) -> bytes:
    """openQCD 2.0's ms1.dat, from logs[configuration, target] of positive weights.

    Each weight is one factor with one source. The source's norm is stored as 0.
    """
    count = logs.shape[1]
    parts = [struct.pack(f"<{2 * count + 2}i", 2 * count, *[1] * (2 * count), 0)]
    for i in np.argsort(numbers):
        parts += [struct.pack("<i", numbers[i]), *(_array(0.0) + _array(-log) for log in logs[i])]
    return b"".join(parts)
