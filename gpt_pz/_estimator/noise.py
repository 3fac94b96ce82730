"""Complex Z2 noise, and Gaussian noise for comparison (paper, Eq. 17).

Each site of noise j is a hash of the seed, j and the site's global index. Nothing carries over
from one site or vector to the next, so ranks, threads and batches cannot change it. That hash is
work for one thread of the host, so on a large lattice most noises are products of a few such.
"""

import hashlib
from collections.abc import Hashable, Iterator, Sequence
from functools import cache
from math import gcd
from weakref import WeakValueDictionary

import numpy as np

from .._backends.protocol import SLOTS, Field, Fields

KINDS = ("z2", "gaussian")
PRODUCTS = "z2 products"
"""A kind that is "z2", but is made as a `_Walk` where the fields are large and can do that."""
_LARGE = SLOTS * 2**13
"""Fields of this dimension count as large. On smaller ones the hash is no share of the time."""
_MASKS, _ONE = 6, np.ones((1, 1), complex)
"""A walk holds this many masks. With six, the host draws one noise in 64, and each more is a vector
to keep."""
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_DIGITS = (np.arange(256)[:, None] >> [0, 2, 4, 6] & 3).astype(np.uint8).view("<u4")[:, 0]
"""The four base-4 digits of each byte, each in a byte of its own."""


def stream_key(seed: int | str, stream: str) -> int:
    """64 bits that are independent for each seed and each use of it."""
    text = f"{seed}\0{stream}".encode(errors="surrogatepass")  # a file's name need not be UTF-8
    return int.from_bytes(hashlib.sha256(text).digest()[:8], "little")


def _hash(key: np.ndarray, counter: np.ndarray) -> np.ndarray:
    """Output number `counter` of the SplitMix64 generator that starts at `key`."""
    bits = key + counter.astype(np.uint64) * _GOLDEN
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def scattered(sites: np.ndarray, fraction: float) -> np.ndarray:
    """A mask of about this fraction of the sites, which depends on their global indices alone."""
    bits = _hash(np.array([stream_key(0, "scattered")], np.uint64), sites)
    return bits >> np.uint64(11) < fraction * 2.0**53


@cache
def _roots(run: int, dtype: np.dtype) -> np.ndarray:
    """Row r holds the `run` fourth roots of unity that the base-4 digits of r stand for."""
    digits = np.arange(4**run)[:, None] >> 2 * np.arange(run) & 3
    return np.array([1, 1j, -1, -1j], dtype)[digits]


def _z2(words: np.ndarray, out: np.ndarray) -> None:
    """Fill `out`, as [outer, slot, lane, vector], with the ±1 and ±i that each site's word
    codes."""
    # Slot s of a site is digit s of its word, in base 4. For speed, the digits of up to four
    # neighbours in memory are packed into one byte, and looked up together.
    run = gcd(words[0].size, 4)
    digits = _DIGITS.take(words.astype("<u4").reshape(-1, run).T.copy().view(np.uint8))
    packed = digits[0]
    for neighbour in range(1, run):
        packed |= digits[neighbour] << 2 * neighbour
    rows = packed.view(np.uint8).reshape(len(words), -1, 16)[..., :SLOTS].swapaxes(1, 2)
    _roots(run, out.dtype).take(rows, axis=0, out=out.reshape(*rows.shape, run), mode="clip")


def _gaussian(words: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with complex Gaussian numbers of unit variance, hashed from each site's word."""
    counters = np.arange(1, 2 * SLOTS + 1).reshape(2, 1, SLOTS, 1, 1)
    modulus, phase = ((_hash(words[:, None], counters) >> np.uint64(12)) + 0.5) / 2.0**52
    out[:] = np.sqrt(-np.log(modulus)) * np.exp(2j * np.pi * phase)


class _Walk:
    """Noises in runs of 2^_MASKS, of which only the first is drawn.

    Each other is the one before it times mask k, where 2^k is the largest power of two that
    divides its number. The masks are Z2 noises too. Any two noises of a run differ by an odd power
    of some mask, so they are independent. Products of ±1 and ±i are exact, so the way to a noise
    cannot change it.
    """

    def __init__(self, seed: int | str, stream: str, fields: Fields) -> None:
        self._fields, self._starts = fields, Noise(seed, stream)
        masks = Noise(seed, f"masks of {stream}")
        self._mask = cache(lambda k: masks.draw(fields, [k]))
        self._start, self._powers, self._field = -1, [0] * _MASKS, None

    def noise(self, index: int) -> Field:
        """The noise of this number, as a new field."""
        place = index % 2**_MASKS
        if index - place != self._start:
            self._start, self._powers = index - place, [0] * _MASKS
            self._field = self._starts.draw(self._fields, [self._start])
        for k in range(_MASKS):
            power = (place + 2**k) >> (k + 1)
            for _ in range((power - self._powers[k]) % 4):
                self._field = self._fields.product(self._field, self._mask(k))
            self._powers[k] = power
        copy = self._fields.new(1)
        self._fields.combine(copy, _ONE, [self._field])
        return copy


_walks: WeakValueDictionary[Hashable, _Walk] = WeakValueDictionary()
"""The walks that are in use, so that all operators of a run share one."""


class Noise:
    """A numbered sequence of noise vectors. Each seed has independent ones for each `stream`."""

    def __init__(self, seed: int | str, stream: str = "samples", kind: str = "z2") -> None:
        self._name, self._key = (seed, stream), np.array([stream_key(seed, stream)], np.uint64)
        self._expand, self._products = _gaussian if kind == "gaussian" else _z2, kind == PRODUCTS
        self._walk: _Walk | None = None

    def batches(self, fields: Fields, indices: Sequence[int]) -> Iterator[Field]:
        """The noises with these numbers, as many at a time as one field should hold."""
        for start in range(0, len(indices), fields.batch):
            yield self.draw(fields, indices[start : start + fields.batch])

    def draw(self, fields: Fields, indices: Sequence[int]) -> Field:
        """One field with the noises of these numbers."""
        if self._products and fields.device and fields.size >= _LARGE:
            key, [index] = (self._name, fields.device), indices
            self._walk = _walks.get(key) or _walks.setdefault(key, _Walk(*self._name, fields))
            return self._walk.noise(index)
        field = fields.new(len(indices))
        words = _hash(_hash(self._key, np.asarray(indices)), fields.sites[..., None])
        fields.write(field, lambda out: self._expand(words, out))
        return field
