"""Products of links in Grid's stencil kernel."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._su3 import determinant_fault
from ..gauge_field import GaugeField
from ..protocol import Links, Precision, Program
from .fields import PRECISIONS, g, lanes, site_field
from .grids import in_double
from .halo import halo, margins

_RMS_TOLERANCE = 2e-6
"""The largest RMS deviation from SU(3). It must admit links once stored in single precision."""


def scaled_by_slice(link: Any, axis: int, factors: np.ndarray) -> Any:
    """A new field: the link times factors[n] where its coordinate along the axis is n."""
    return g(site_field(link.grid, lambda x: factors[x[axis]]) * link)


def _last_slice(link: Any) -> np.ndarray:
    return np.eye(link.grid.fdimensions[3])[-1]


def is_open(U: Sequence[Any]) -> bool:
    """Whether the last links in time are all 0."""
    return g.norm2(scaled_by_slice(U[3], 3, _last_slice(U[3]))) == 0


def _determinant(link: Any) -> Any:
    """det U = (t1³ - 3 t1 t2 + 2 t3) / 6 with tn = tr Uⁿ, since GPT's own det runs on the host."""
    square = g(link * link)
    t1, t2, t3 = g(g.trace(link)), g(g.trace(square)), g(g.trace(square * link))
    return g(g(g(t1 * t1) - 3 * t2) * t1 / 6 + t3 / 3)


def check_links(U: Sequence[Any]) -> bool:
    """Refuse links outside SU(3), unless they are an open boundary's zeros. Returns `is_open`."""
    if len(U) != 4 or U[0].grid.nd != 4 or U[0].otype.shape != (3, 3):
        raise InputError("the links must be four SU(3) fields on a four-dimensional lattice")
    for mu, link in enumerate(U):
        if not np.isfinite(g.norm2(link)):
            raise InputError(f"some links in direction {mu} are not finite")
        if mu == 3 and (open_end := is_open(U)):
            link = g(link + scaled_by_slice(g.identity(link), 3, _last_slice(link)))
        limit = _RMS_TOLERANCE**2 * 9 * link.grid.gsites
        if not g.norm2(link * g.adj(link) - g.identity(link)) <= limit:
            raise InputError(f"some links in direction {mu} are not unitary, so not in SU(3)")
        determinant = _determinant(link)
        if not g.norm2(determinant - g.identity(determinant)) <= limit:
            signs = g.norm2(determinant * determinant - g.identity(determinant)) <= 4 * limit
            raise InputError(
                f"some links in direction {mu} are not in SU(3): {determinant_fault(signs)}"
            )
    return open_end


def gauge_field(U: Sequence[Any], is_open: bool = False) -> GaugeField:
    sums = [g.sum(g.trace(in_double(link))) for link in U]
    return GaugeField.of(U[0].grid.fdimensions, is_open, sums)


def plaquette(U: Sequence[Any]) -> float:
    """The mean plaquette. GPT's own makes a stencil, and that is collective on the whole job."""
    total = 0.0
    for mu, nu in combinations(range(4), 2):
        lower, upper = (g(U[a] * g.cshift(U[b], a, 1)) for a, b in ((mu, nu), (nu, mu)))
        total += g.inner_product(upper, lower).real
    return total / (18 * int(U[0].grid.gsites))


def moved(link: Any, like: Any) -> Any:
    """`link` on the grid of `like`. GPT subtracts no fields of two equal grids, as g.load makes."""
    if link.grid.obj == like.grid.obj:
        return link
    copy = g.lattice(like)
    copy[:] = link[:]
    return copy


def equal_links(first: Iterable[Any], second: Iterable[Any]) -> bool:
    """Whether two gauge fields of one shape and precision are exactly equal."""
    return not any(g.norm2(a - moved(b, a)) for a, b in zip(first, second, strict=True))


class LatticeLinks(Links):
    def __init__(self, links: Sequence[Any]) -> None:
        self.links = list(links)
        self.split = tuple(ranks > 1 for ranks in links[0].grid.mpi)

    def memory(self, program: Program, precision: Precision) -> float:
        grid = self.links[0].grid
        block = np.add(grid.ldimensions, np.add(*margins(grid, [0] * 4, program.reach)))
        matrices = (program.registers + 4) * 9 * precision.dtype.itemsize
        # A stencil has an entry of 16 bytes for each point and each SIMD vector of sites.
        stencil = 16 * len(program.points) / lanes(grid, PRECISIONS[precision])
        return float(np.prod(block)) * (matrices + stencil)

    def run(self, program: Program, precision: Precision) -> float:
        # The links are in double precision, and `g.convert` would copy them even then.
        links = self.links if precision is Precision.DOUBLE else g.convert(self.links, g.single)
        grid = links[0].grid
        padding = halo(grid, [0] * 4, program.reach)
        registers = [g.lattice(padding.grid, links[0].otype) for _ in range(program.registers)]
        padding.pad(registers[:4], links)
        del links
        for stage in program.stages:
            code = [(p.target, p.target if p.add else -1, p.weight, p.factors) for p in stage]
            used = 1 + max(point for p in stage for _, point, _ in p.factors)
            padding.stencil(registers[0], program.points[:used], code)(*registers)
        local = g.rank_inner_product(padding.mask, g.trace(registers[program.result]))
        return float(grid.globalsum(float(local.real)))
