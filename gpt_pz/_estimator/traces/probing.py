"""Exact traces of powers of a nearest-neighbour matrix, from its action on a few vectors.

If sites of one colour are more than n steps apart, the sum of their unit vectors picks out just the
diagonal of Dⁿ. This needs no loops, so it also serves operators with a site-diagonal part.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

import numpy as np

from ..._backends.protocol import Field, Fields, Form


@lru_cache(maxsize=32)
def colouring(dims: tuple[int, ...], distance: int, form: Form) -> np.ndarray:
    """Colour the sites so that two of one colour are more than `distance` steps apart.

    Returns the colours on a cell that tiles the lattice, with -1 on odd sites in even-odd form.

    The colours are the cosets of a sublattice, which grows by its shortest allowed vector.
    """
    cell = [
        min(
            n for n in range(1, L + 1) if L % n == 0 and (n == L or n > distance and n % 2 == L % 2)
        )
        for L in dims
    ]
    sites = np.indices(cell).reshape(4, -1).T
    lengths = np.minimum(sites, cell - sites).sum(axis=1)
    wanted = sites.sum(axis=1) % 2 == 0 if form is Form.EVEN_ODD else np.ones(len(sites), bool)
    labels = np.arange(len(sites))  # the first site of each coset
    near = lengths <= distance  # the sites within that distance of the sublattice
    while True:
        candidates = np.flatnonzero(wanted & ~near)
        for k in range(2, int(np.lcm.reduce(cell))):
            multiples = np.ravel_multi_index(tuple(k * sites[candidates].T), cell, mode="wrap")
            candidates = candidates[~near[multiples] | (labels[multiples] == 0)]
        if not len(candidates):
            break
        shortest = sites[candidates[lengths[candidates].argmin()]]
        moved = np.ravel_multi_index(tuple((sites + shortest).T), cell, mode="wrap")
        for _ in range(int(np.lcm.reduce(cell))):
            labels, near = np.minimum(labels, labels[moved]), near | near[moved]
    colours = np.full(len(sites), -1)
    colours[wanted] = np.unique(labels[wanted], return_inverse=True)[1]
    return colours.reshape(cell)


def probe(
    fields: Fields, dims: Sequence[int], colours: np.ndarray, measure: Callable[[Field], Iterable]
) -> np.ndarray:
    """The traces of matrices B that reach no further than the distance of the colouring.

    `measure` gives v† B v for each B and each vector v of a field, on this process's sites only.
    """
    coordinates = np.unravel_index(fields.sites, dims)
    local = colours[tuple(x % n for x, n in zip(coordinates, colours.shape, strict=True))]
    sums = np.zeros(1, complex)
    for source in fields.probes(local, colours.max() + 1):
        sums = sums + [moment.sum() for moment in measure(source)]
    return fields.total(sums)
