"""A few numbers that tell one gauge field from another, on either backend and in any format."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._formats.header import spell


def lattice_in_words(dims: Sequence[int], is_open: bool) -> str:
    """The extents and the boundaries, which all fields of one ensemble have in common."""
    return f"{spell(dims)} with {'open' if is_open else 'periodic'} boundaries"


class GaugeField(NamedTuple):
    lattice: str
    """The extents and the boundaries, such as "4x4x4x8 with periodic boundaries"."""
    traces: list[float]
    """The real and the imaginary part of Σ Tr U / 3√V in each direction. Over √V, and not V, they
    scatter as much between the fields of a large lattice as between those of a small one."""

    @classmethod
    def of(cls, dims: Sequence[int], is_open: bool, sums: Sequence[complex]) -> "GaugeField":
        """Describe a gauge field by `sums`, which holds Σ_x Tr U_μ(x) for each direction μ."""
        scale = 3 * math.sqrt(math.prod(dims))
        parts = [round(float(part) / scale, 6) for s in sums for part in (s.real, s.imag)]
        return cls(lattice_in_words(dims, is_open), parts)
