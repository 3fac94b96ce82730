"""Grids that Grid can hold, and links on them. Every function is for all ranks to call together."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from typing import Any, TypeVar

import numpy as np

from ..._errors import FileError, InputError
from ..._formats import gauge
from ..._formats.files import Path, naming, refusing
from ..._formats.header import Block, spell
from ..._su3 import check_links, check_shape, is_open
from .importing import import_gpt
from .links import plaquette
from .ranks import WorldRanks

g = import_gpt()
T = TypeVar("T")


@cache
def _lanes(precision: Any) -> int:
    """The sites in one SIMD vector of this build, read off the place of site 1 in memory."""
    line = g.complex(g.grid([256 * g.ranks()], precision, mpi=[g.ranks()]))
    line[:] = (np.arange(256) == 1).astype(precision.complex_dtype)
    return int(np.frombuffer(line.mview()[0], precision.real_dtype).argmax()) // 2


def _multiples(precision: Any) -> list[int]:
    """What each rank's extents must be multiples of.

    The checkerboard takes a 2 from each. The lanes take 2 after 2 from t, z, y, x, t and so on.
    """
    multiples = [2, 2, 2, 2]
    for halving in range(_lanes(precision).bit_length() - 1):
        multiples[3 - halving % 4] *= 2
    return multiples


def fits(dims: Sequence[int], mpi: Sequence[int], precision: Any) -> bool:
    """Whether Grid can hold a checkerboarded lattice of this shape, split in this way."""
    axes = zip(dims, mpi, _multiples(precision), strict=True)
    return all(extent % (parts * multiple) == 0 for extent, parts, multiple in axes)


def _advice(dims: Sequence[int], precision: Any) -> str:
    """The layout with the least surface, on as many of the ranks as can be used."""
    splits = [[n for n in range(1, extent + 1) if extent % n == 0] for extent in dims]
    usable = [m for m in product(*splits) if math.prod(m) <= g.ranks() and fits(dims, m, precision)]
    if not usable:
        return "no layout works for this lattice, so use the NumPy backend"
    best = min(usable, key=lambda mpi: (-math.prod(mpi), np.divide(mpi, dims).sum()))
    ranks = math.prod(best)
    fewer = "" if ranks == g.ranks() else f" on {ranks} rank{'s' * (ranks > 1)}"
    return f"--mpi {'.'.join(map(str, best))} would work{fewer}"


def make_grid(dims: Sequence[int], precision: Any) -> Any:
    """The grid in the layout of `--mpi`, checked first since Grid aborts on a wrong one."""
    dims = gauge.checked_dims(dims)
    given = g.default.get_all("--mpi", None)[0] is not None
    try:
        mpi = g.default.get_ivec("--mpi", None, 4) if given else [1, 1, 1, 1]
    except ValueError:
        mpi = None
    if mpi is None or min(mpi) < 1:
        cause = "--mpi must be four positive integers with dots between"
    elif math.prod(mpi) != g.ranks():
        asked = f"--mpi asks for {math.prod(mpi)}" if given else "--mpi is not given"
        cause = f"the number of ranks is {g.ranks()}, but {asked}"
    elif not fits(dims, mpi, precision):
        cause = (
            f"with --mpi {'.'.join(map(str, mpi))} in {precision.__name__} precision, the extents "
            f"on each rank must be multiples of {tuple(_multiples(precision))}"
        )
    else:
        return g.grid(list(dims), precision)
    raise InputError(
        f"Grid cannot lay out a {spell(dims)} lattice: {cause}; {_advice(dims, precision)}"
    )


def reading(step: Callable[[], T], report: Callable[[T], Any]) -> tuple[T, list[Any]]:
    """`Ranks.on_each` for the whole job, where a failure to read a file is a refusal too."""
    return WorldRanks().on_each(refusing()(step), report)


def _block(grid: Any) -> Block:
    places = zip(grid.processor_coor, grid.ldimensions, strict=True)
    return [range(place * extent, (place + 1) * extent) for place, extent in places]


def _lattices(grid: Any, U: np.ndarray, open_links: bool) -> list[Any]:
    """From this rank's block of the links."""
    origin = [axis.start for axis in _block(grid)]
    open_end = open_links and _block(grid)[3].stop == grid.fdimensions[3]
    reading(lambda: check_links(U, origin=origin, open_end=open_end), lambda _: None)
    links = [g.mcolor(grid) for _ in U]
    coordinates = g.coordinates(grid)
    sites = tuple((np.asarray(coordinates) - origin).T)
    for link, u in zip(links, U, strict=True):
        link[coordinates] = np.ascontiguousarray(u[sites], dtype=complex)
    return links


def links_from_array(U: np.ndarray) -> list[Any]:
    """Four double-precision lattices from an array U[mu, x, y, z, t, a, b] that each rank holds."""
    check_shape(U.shape)
    grid = make_grid(U.shape[1:5], g.double)
    block = U[(slice(None), *(slice(a.start, a.stop) for a in _block(grid)))]
    return _lattices(grid, block, is_open(U))


def load_links(path: Path, dims: Sequence[int] | None = None) -> list[Any]:
    """Four double-precision lattices, verified as by `load`. Each rank reads its own block."""
    with naming(path):
        header, shapes = reading(lambda: gauge.read_header(path, dims), lambda h: h.dims)
        if len(set(shapes)) > 1:
            raise FileError("the ranks find different files under this name")
        grid = make_grid(header.dims, g.double)
        (U, _), sums = reading(
            lambda: gauge.read_block(path, header, _block(grid)), lambda read: read[1]
        )
        gauge.verify_checksum(header, sums)
        links = _lattices(grid, U, header.is_open)
        link_trace = grid.globalsum(gauge.link_trace(U)) / g.ranks()
        gauge.verify_claims(header, plaquette(links), link_trace)
    return links
