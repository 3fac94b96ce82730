"""A check of the dims that a user gives for a file that states none.

Extents in the wrong order pass the tests of length, checksum and unitarity. But they make
neighbours of sites that are not, and the plaquettes between those average to 0
unless the gauge is fixed.
"""

from dataclasses import replace
from itertools import combinations, permutations
from typing import BinaryIO

import numpy as np

from .._errors import InputError
from .._su3 import plaquettes
from .header import Header, spell


def corner(file: BinaryIO, header: Header, size: int = 4) -> tuple[float, float]:
    """The mean of the plaquettes inside one corner of the lattice, and its standard error."""
    U, _ = header.read(file, [range(min(extent, size)) for extent in header.dims])
    with np.errstate(all="ignore"):  # the links are not verified yet
        planes = (
            np.moveaxis(plaquettes(U, *plane), plane, (0, 1))[:-1, :-1].ravel()
            for plane in combinations(range(4), 2)
        )
        inside = np.concatenate(list(planes))
        return (inside.mean(), inside.std() / inside.size**0.5) if inside.size > 9 else (0, np.inf)


def check_order(file: BinaryIO, header: Header) -> None:
    corners = {d: corner(file, replace(header, dims=d)) for d in set(permutations(header.dims))}
    best = max(sorted(corners), key=lambda dims: corners[dims][0])
    (given, given_error), (highest, error) = corners[header.dims], corners[best]
    if highest - given > 0.01 + 6 * np.hypot(given_error, error):
        raise InputError(
            f"the dims {spell(header.dims)} give a plaquette near {given:.2f}, but "
            f"{spell(best)} give {highest:.2f}; the order of the dims is x, y, z, t"
        )
