"""Each rank's block of a lattice with a margin from its neighbours, for Grid's local stencils."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any
from weakref import finalize

import numpy as np

from .fields import cgpt, g, site_field

_halos: dict[tuple, "Halo"] = {}


class _Stencil:
    """`g.local_stencil.matrix` without its tuner, which is collective on the whole job."""

    def __init__(self, like: Any, points: list[tuple], code: list[tuple]) -> None:
        keys = "target", "accumulate", "weight", "factor"
        lines = [dict(zip(keys, line, strict=True)) for line in code]
        self._obj = cgpt.stencil_matrix_create(
            like.v_obj[0], like.grid.obj, points, lines, len(lines), 1
        )
        finalize(self, cgpt.stencil_matrix_delete, self._obj)

    def __call__(self, *fields: Any) -> None:
        cgpt.stencil_matrix_execute(self._obj, list(fields), 0)


class Halo:
    """This rank's block of a lattice, padded by a margin that may be empty. `halo` caches these."""

    def __init__(self, grid: Any, behind: list[int], ahead: list[int]) -> None:
        self._domain = g.domain.local(grid, behind, ahead) if any(behind + ahead) else None
        self._start, self._stop = np.array(behind), np.add(behind, grid.ldimensions)
        self.grid = self._domain.local_grid if self._domain else grid
        """The grid of the padded fields."""

    def pad(self, padded: Sequence[Any], fields: Sequence[Any]) -> None:
        """Fill `padded` with this rank's block of `fields` and its margin."""
        (self._domain.project if self._domain else g.copy)(list(padded), list(fields))

    def unpad(self, fields: Sequence[Any], padded: Sequence[Any]) -> None:
        """Fill `fields` from `padded`, leaving out the margin."""
        (self._domain.promote if self._domain else g.copy)(list(fields), list(padded))

    def stencil(self, like: Any, points: Sequence[tuple], code: list[tuple]) -> Any:
        """GPT's matrix stencil with these points and instructions, for fields padded as `like`
        is."""
        # Grid's stencil misplaces a negative shift that is longer than a SIMD lane's part.
        forward = np.mod(points, self.grid.fdimensions).tolist()
        return _Stencil(like, [tuple(point) for point in forward], code)

    @cached_property
    def mask(self) -> Any:
        """A padded field that is 1 on the block and 0 on the margin."""

        def inside(coordinates: tuple) -> np.ndarray:
            sites = np.transpose(coordinates)
            return np.all((sites >= self._start) & (sites < self._stop), axis=1)

        return site_field(self.grid, inside)


def margins(grid: Any, behind: Sequence[int], ahead: Sequence[int]) -> tuple[Any, Any]:
    """The widths of the rear and front margins for a stencil that reaches `behind` and `ahead`.

    `g.stencil` would pad every direction, which on a small lattice is most of the work. Here a
    direction is padded only until the block holds the whole lattice, and is periodic by itself.
    """
    rest = np.subtract(grid.fdimensions, grid.ldimensions)
    rear = np.minimum(behind + np.mod(behind, 2), rest)  # Grid needs even extents
    return rear, np.minimum(ahead + np.mod(ahead, 2), rest - rear)


def halo(grid: Any, behind: Sequence[int], ahead: Sequence[int]) -> Halo:
    """The cached `Halo` for a stencil that reaches so many sites `behind` and `ahead`."""
    rear, front = margins(grid, behind, ahead)
    key = grid.obj, *rear, *front  # GPT never frees a grid
    if key not in _halos:
        _halos[key] = Halo(grid, rear.tolist(), front.tolist())
    return _halos[key]
