"""Tr Dⁿ as a sum of Wilson loops (paper, Eqs. 24 and 25), for any n on any lattice.

Tr Dⁿ sums, over the closed walks of n steps, a spin trace times the trace of the links. A walk that
turns straight back has no spin trace. A walk is closed if it ends where it began modulo the
extents, which takes in the loops that wind round the lattice.
"""

from functools import lru_cache
from itertools import product

import numpy as np

from ..._backends.dirac import SPIN, STEPS
from ..._backends.protocol import Product, Program

_REACH = 16
"""An offset that makes a link's position non-negative for packing. It exceeds any loop's length."""


def loop_count(dims: tuple[int, ...], length: int) -> float:
    """About how many loops each site has, from the spectrum of walks that never turn back."""
    momenta = [2 * np.cos(2 * np.pi * np.arange(n) / n) for n in np.minimum(dims, length + 1)]
    hop = sum(np.ix_(*momenta))
    shorter, walks = hop, hop**2 - 8
    for _ in range(length - 1):
        shorter, walks = walks, hop * walks - 7 * shorter
    return round(float(np.mean(shorter))) / (2 * length)


def _digits(words: np.ndarray, length: int) -> np.ndarray:
    """The steps of walks that are written as numbers in base 8."""
    return words[:, None] >> 3 * np.arange(length - 1, -1, -1) & 7


def _open_walks(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The base-8 words, reversed words, ends and spin matrices of walks that never turn back."""
    words = np.arange(8**length)
    steps = _digits(words, length)
    keep = np.all(steps[:, 1:] != steps[:, :-1] ^ 1, axis=1)
    words, steps = words[keep], steps[keep]
    spins = np.eye(4, dtype=np.complex64)[None]
    for column in steps.T:
        spins = spins @ SPIN.astype(np.complex64)[column]
    return words, (steps ^ 1) @ 8 ** np.arange(length), STEPS[steps].sum(axis=1), spins


def loops(dims: tuple[int, ...], length: int) -> tuple[np.ndarray, np.ndarray]:
    """The steps of one walk for each loop, and weights with Tr Dⁿ = Σ_x Σ weight · Re tr(links)."""
    second = length // 2
    heads, head_reversed, head_ends, head_spins = _open_walks(length - second)
    tails, tail_reversed, tail_ends, tail_spins = _open_walks(second)

    # Of all ways to write a loop the smallest word is kept, and that starts with its lowest step.
    head_steps = _digits(heads, length - second)
    starts = np.flatnonzero(np.all(head_steps >= head_steps[:, :1], axis=1) & ~head_steps[:, 0] & 1)
    arrivals = np.ravel_multi_index(tuple(-tail_ends.T), dims, mode="wrap")
    order = np.argsort(arrivals, kind="stable")
    wanted = np.ravel_multi_index(tuple(head_ends[starts].T), dims, mode="wrap")
    low, high = (np.searchsorted(arrivals[order], wanted, side) for side in ("left", "right"))
    counts = high - low
    head = np.repeat(starts, counts)
    tail = order[np.arange(counts.sum()) + np.repeat(high - np.cumsum(counts), counts)]

    words = heads[head] << 3 * second | tails[tail]
    reverse = tail_reversed[tail] << 3 * (length - second) | head_reversed[head]
    keep, symmetries = np.arange(len(words)), np.zeros(len(words), int)
    for turn, forms in product(range(0, 3 * length, 3), (words, reverse)):
        form = forms[keep]
        turned = (form << turn | form >> 3 * length - turn) & 8**length - 1
        symmetries[keep] += turned == words[keep]
        keep = keep[turned >= words[keep]]
    spin = np.einsum("lst,lts->l", head_spins[head[keep]], tail_spins[tail[keep]]).real
    weights = spin.astype(float) * 2 * length / symmetries[keep]
    return _digits(words[keep][spin != 0], length), weights[spin != 0]


def _positions(
    steps: np.ndarray, dims: tuple[int, ...], split: tuple[bool, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The position of each walk after each step, and the furthest that any gets in each direction.

    In a split direction each walk is shifted to positions of 0 or more, so no rear halo is needed.
    """
    positions = np.zeros((len(steps), steps.shape[1] + 1, 4), np.int8)
    np.cumsum(STEPS.astype(np.int8)[steps], axis=1, out=positions[:, 1:])
    positions -= positions.min(axis=1, keepdims=True) * np.array(split)
    return positions, positions.max(axis=(0, 1))


def horner(
    factors: list[list[int]], weights: list[float], table: list, first: int
) -> list[Product]:
    """Sum the sorted, weighted products, multiplying by each shared leading factor only once.

    Register `first + d` gathers the tails that follow d shared factors.
    """
    code: list[Product] = []

    def gather(low: int, high: int, depth: int) -> None:
        add = False
        while low < high:
            row, end = factors[low], low + 1
            while end < high and factors[end][depth] == row[depth]:
                end += 1
            if end == low + 1:
                code.append(
                    Product(first + depth, add, weights[low], [table[f] for f in row[depth:]])
                )
            else:
                gather(low, end, depth + 1)
                code.append(
                    Product(first + depth, add, 1.0, [table[row[depth]], (first + depth + 1, 0, 0)])
                )
            low, add = end, True

    gather(0, len(factors), 0)
    return code


@lru_cache(maxsize=16)
def program(dims: tuple[int, ...], length: int, split: tuple[bool, ...]) -> Program | None:
    """The instructions that give Tr Dⁿ, or None where it vanishes for want of loops."""
    steps, weights = loops(dims, length)
    if not len(steps):
        return None
    positions, reach = _positions(steps, dims, split)

    # Long loops are built from products of two links, stored once for all of them. A path that is
    # not stored is the adjoint of its reverse, which starts at its end.
    stride = 2 if len(steps) > 200 else 1
    paths: list[tuple[int, ...]] = [(2 * mu,) for mu in range(4)]
    if stride == 2:
        paths += [(a, b) for a, b in product(range(8), repeat=2) if (a, b) < (b ^ 1, a ^ 1)]
    lookup = np.zeros((8, 9, 2), int)  # by first step and second step (8: none)
    for register, path in enumerate(paths):
        lookup[(*path, 8)[:2]] = register, 0
        lookup[(*(step ^ 1 for step in reversed(path)), 8)[:2]] = register, 1

    begins = np.arange(0, length, stride)
    ends = np.minimum(begins + stride, length)
    seconds = np.where(ends - begins == 2, steps[:, ends - 1], 8)
    registers, adjoints = np.moveaxis(lookup[steps[:, begins], seconds], 2, 0)
    anchors = np.where(adjoints[..., None], positions[:, ends], positions[:, begins])

    points: dict[tuple[int, ...], int] = {(0, 0, 0, 0): 0}

    def point(position: np.ndarray) -> int:
        # A block with a halo has a period of its own, so a split direction is left unwrapped.
        wrapped = np.where(split, position, np.mod(position, dims))
        return points.setdefault(tuple(wrapped.tolist()), len(points))

    def link(step: int, position: np.ndarray) -> tuple[int, int, int]:
        return step // 2, point(position + STEPS[step] * (step % 2)), step % 2

    stored = [
        Product(register, False, 1.0, [link(path[0], 0 * STEPS[0]), link(path[1], STEPS[path[0]])])
        for register, path in enumerate(paths)
        if len(path) == 2
    ]
    shape = (len(paths), 2, *[2 * _REACH] * 4)
    keys = np.ravel_multi_index((registers, adjoints, *np.moveaxis(anchors + _REACH, 2, 0)), shape)
    unique, factors = np.unique(keys, return_inverse=True)
    table = [
        (int(register), point(np.array(place) - _REACH), int(adjoint))
        for register, adjoint, *place in zip(*np.unravel_index(unique, shape), strict=True)
    ]
    factors = factors.reshape(keys.shape)
    order = np.lexsort(factors.T[::-1])
    code = horner(factors[order].tolist(), weights[order].tolist(), table, len(paths))
    stages = [stage for stage in (stored, code) if stage]
    return Program(
        len(paths) + len(begins), len(paths), list(points), stages, tuple(reach.tolist())
    )
