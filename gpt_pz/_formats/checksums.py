"""Checksums whose shares, one from each block of a file, combine into that of the whole."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from .._errors import FileError


@dataclass(frozen=True)
class Checksum:
    expected: tuple[int, ...]
    share: Callable[[np.ndarray, np.ndarray], tuple[int, ...]]
    """A function from a block's records (rows of bytes) and their numbers to its checksum words."""
    combine: Callable[[int, int], int] = operator.xor

    def verify(self, shares: Sequence[tuple[int, ...]]) -> None:
        found = tuple(reduce(self.combine, words) % 2**32 for words in zip(*shares, strict=True))
        if found != self.expected:
            stated, computed = (" ".join(f"{w:08x}" for w in ws) for ws in (self.expected, found))
            raise FileError(
                f"wrong checksum: the file states {stated}, but its links give {computed}"
            )


def rotated_sums(words: np.ndarray, positions: np.ndarray) -> tuple[int, ...]:
    """MILC's and SciDAC's pair: XOR of 32-bit words rotated left by position mod 29, and mod 31."""
    sums = []
    for period in (29, 31):
        wide = int(np.bitwise_xor.reduce(words.astype(np.int64) << (positions % period), axis=None))
        sums.append(wide % 2**32 ^ wide >> 32)
    return tuple(sums)
