"""Grids that Grid can hold, made with the help of no more ranks than will share them."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._formats.gauge import checked_dims
from ..._formats.header import spell
from ..ranks import Ranks
from .fields import g, lanes
from .ranks import GridRanks

_BLOCK = 8
"""Any build of Grid can hold a rank's block that is this long in each direction."""


class _SubGrid(g.grid):
    """A grid whose parent has the same ranks as itself.

    GPT makes a split grid's other precision and checkerboard by splitting its parent again, which
    all ranks of the parent must do together. For this one, those are only its own.
    """

    def __init__(self, parent: Any, dims: Sequence[int], precision: Any, adopt: bool) -> None:
        """Split `parent`, or with `adopt` reuse its Grid object if the precision is the same."""
        self._adopt, same = adopt, adopt and precision is parent.precision
        obj = parent.obj if same else None
        super().__init__(list(dims), precision, parent.cb, obj, list(parent.mpi), parent)

    def converted(self, precision: Any) -> Any:
        if precision is self.precision:
            return self
        return _SubGrid(self.parent, self.fdimensions, precision, self._adopt)


def double_grid(grid: Any) -> Any:
    """`grid` in double precision. Grids derived from the result need only its own ranks."""
    if grid.parent is not None and not isinstance(grid, _SubGrid):
        return _SubGrid(grid, grid.fdimensions, g.double, adopt=True)
    return grid.converted(g.double)


def in_double(field: Any) -> Any:
    """A copy of a field on its `double_grid`."""
    copy = g.lattice(double_grid(field.grid), field.otype)
    g.convert(copy, field)
    return copy


def coarse_grid(grid: Any, block: Sequence[int], checkerboard: Any) -> Any:
    """The grid that has one site for each block of `grid`, on the same ranks."""
    dims = [extent // edge for extent, edge in zip(grid.fdimensions, block, strict=True)]
    return g.grid(dims, grid.precision, checkerboard, mpi=grid.mpi, parent=grid.parent)


def multiples(precision: Any, known: Any) -> list[int]:
    """The numbers that must divide a rank's extents. `known` is any grid, for the SIMD width.

    The checkerboard takes a 2 from each. The lanes take 2 after 2 from t, z, y, x, t and so on.
    """
    numbers = [2, 2, 2, 2]
    for halving in range(lanes(known, precision).bit_length() - 1):
        numbers[3 - halving % 4] *= 2
    return numbers


def _fits(dims: Sequence[int], mpi: Sequence[int], multiples: Sequence[int]) -> bool:
    return not np.mod(dims, np.multiply(mpi, multiples)).any()


def fits_in_single(grid: Any) -> bool:
    """Whether Grid can make a single-precision even-odd grid with this one's extents and MPI
    layout.

    Single precision has twice the SIMD lanes, so it asks more of each rank's extents.
    """
    return _fits(grid.fdimensions, grid.mpi, multiples(g.single, grid))


@cache
def _job_grid(mpi: tuple[int, ...]) -> Any:
    """A small grid over all ranks of the job, to split the job or to find the SIMD width."""
    return g.grid([_BLOCK * parts for parts in mpi], g.double, mpi=list(mpi))


def _dotted(mpi: Sequence[int]) -> str:
    return ".".join(map(str, mpi))


def _job_layout() -> list[int] | None:
    """The number of ranks in each direction that `--mpi` asks for, or None without it."""
    if g.default.get_all("--mpi", None)[0] is None:
        return None
    try:
        mpi = g.default.get_ivec("--mpi", None, 4)
    except ValueError:
        mpi = None
    if mpi is None or min(mpi) < 1:
        raise InputError("--mpi must be four positive integers with dots between")
    if math.prod(mpi) != g.ranks():
        raise InputError(f"the number of ranks is {g.ranks()}, but --mpi asks for {math.prod(mpi)}")
    return mpi


def split_job(mpi_split: Sequence[int]) -> GridRanks:
    """Divide the job into sub-grids with the layout `mpi_split`, and return this rank's."""
    parts, rest = divmod(g.ranks(), math.prod(mpi_split))
    mpi = _job_layout() or [parts * mpi_split[0], *mpi_split[1:]]
    if rest or np.mod(mpi, mpi_split).any():
        whole = f"the {g.ranks()} ranks" if rest else f"--mpi {_dotted(mpi)}"
        raise InputError(f"--mpi_split {_dotted(mpi_split)} does not divide {whole}")
    dims = [_BLOCK * n for n in mpi_split]
    return GridRanks(_job_grid(tuple(mpi)).split(list(mpi_split), dims))


def _advice(dims: Sequence[int], multiples: Sequence[int], flag: str, ranks: int) -> str:
    """Advice for a refusal: the layout that uses the most ranks, with the least surface."""
    splits = [[n for n in range(1, extent + 1) if extent % n == 0] for extent in dims]
    usable = [m for m in product(*splits) if math.prod(m) <= ranks and _fits(dims, m, multiples)]
    if not usable:
        return "no layout works for this lattice, so use the NumPy backend"
    best = min(usable, key=lambda mpi: (-math.prod(mpi), np.divide(mpi, dims).sum()))
    used = math.prod(best)
    fewer = "" if used == ranks else f" on {used} rank{'s' * (used > 1)}"
    return f"{flag} {_dotted(best)} would work{fewer}"


def make_grid(dims: Sequence[int], precision: Any, ranks: Ranks) -> Any:
    """Make a grid on the whole job, or on a part from `split_job`.

    A layout that does not fit the lattice is refused here, since Grid would abort on it.
    """
    dims, part = checked_dims(dims), ranks.grid if isinstance(ranks, GridRanks) else None
    needed = multiples(precision, part or _job_grid((g.ranks(), 1, 1, 1)))
    flag = "--mpi_split" if part else "--mpi"
    try:
        mpi = part.mpi if part else _job_layout() or [1, 1, 1, 1]
        if math.prod(mpi) != ranks.count:
            raise InputError(f"the number of ranks is {ranks.count}, but --mpi is not given")
        if not _fits(dims, mpi, needed):
            raise InputError(
                f"with {flag} {_dotted(mpi)} in {precision.__name__} precision, the extents "
                f"on each rank must be multiples of {tuple(needed)}"
            )
    except InputError as cause:
        advice = _advice(dims, needed, flag, ranks.count)
        raise InputError(
            f"Grid cannot lay out a {spell(dims)} lattice: {cause}; {advice}"
        ) from None
    return _SubGrid(part, dims, precision, adopt=False) if part else g.grid(list(dims), precision)
