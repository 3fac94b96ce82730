"""Grids that Grid can hold, and links on them. Every function is for all ranks to call together."""

import math
import os
import pathlib
import re
from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from typing import Any, TypeVar

import numpy as np

from ..._errors import FileError, InputError, warn
from ..._formats import gauge
from ..._formats.files import Path, is_gpt_directory, naming, refusing
from ..._formats.gauge import Info
from ..._formats.header import Block, Header, spell
from ..._su3 import check_links, check_shape, is_open
from .importing import import_gpt
from .links import check_links as check_lattices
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


def _verified(path: Path, header: Header) -> tuple[list[Any], Info]:
    grid = make_grid(header.dims, g.double)
    (U, _), sums = reading(
        lambda: gauge.read_block(path, header, _block(grid)), lambda read: read[1]
    )
    gauge.verify_checksum(header, sums)
    links = _lattices(grid, U, header.is_open)
    link_trace = grid.globalsum(gauge.link_trace(U)) / grid.Nprocessors
    info = Info.of(header, plaquette(links))
    stale, _ = reading(lambda: gauge.verify_claims(path, header, info.plaquette, link_trace), len)
    for warning in stale:
        warn(warning, RuntimeWarning)
    return links, info


def _gauge_fields(content: Any) -> list[Sequence[Any]]:
    """Each list of four group-valued fields in what `g.load` gave, however deep."""
    if isinstance(content, dict):
        content = list(content.values())
    if not isinstance(content, list | tuple):
        return []
    if len(content) == 4 and all(isinstance(item, g.lattice) for item in content):
        is_links = all(re.search("color|group", item.otype.__name__) for item in content)
        return [content] * (is_links and len(content[0].otype.shape) == 2)
    return [found for item in content for found in _gauge_fields(item)]


def _saved_by_gpt(path: Path, dims: Sequence[int] | None) -> tuple[list[Any], Info]:
    """The links in a directory of GPT's own format, which GPT reads and checks itself."""
    index, _ = reading(lambda: pathlib.Path(path, "index").read_text(errors="replace"), len)
    for extents, precision in set(
        re.findall(r"lattice \[(\d+(?:,\d+){3})\];(single|double)", index)
    ):
        stated = tuple(map(int, extents.split(",")))
        if dims is not None and tuple(dims) != stated:
            raise InputError(f"its dims are {spell(stated)}, not {spell(dims)}")
        make_grid(stated, getattr(g, precision))
    try:
        fields = _gauge_fields(g.load(os.fspath(path)))
    except Exception as cause:  # GPT asserts its checksums
        if g.ranks() > 1:  # the other ranks may have found nothing wrong
            raise OSError(f"{path} is damaged: GPT fails on it with {cause!r}") from None
        raise FileError(f"it is damaged: GPT fails on it with {cause!r}") from None
    if len(fields) != 1:
        raise FileError(f"it holds {len(fields)} gauge fields, not one")
    bits, links = 8 * fields[0][0].grid.precision.nbytes, g.convert(list(fields[0]), g.double)
    boundaries = "open" if check_lattices(links) else "periodic"
    dims = tuple(links[0].grid.fdimensions)
    return links, Info("GPT", dims, bits, plaquette(links), "ok", boundaries)


def read(path: Path, dims: Sequence[int] | None = None) -> tuple[list[Any], Info]:
    """Four double-precision lattices, verified as by `load`. Each rank reads its own block."""
    if all(reading(lambda: is_gpt_directory(path), bool)[1]):
        with naming(path, system=False):
            return _saved_by_gpt(path, dims)
    with naming(path):
        headers, shapes = reading(lambda: gauge.read_headers(path, dims), lambda h: h[0].dims)
        if len(set(shapes)) > 1:
            raise FileError("the ranks find different files under this name")
        return gauge.first_verified(headers, lambda header: _verified(path, header))


def load_links(path: Path, dims: Sequence[int] | None = None) -> list[Any]:
    return read(path, dims)[0]
