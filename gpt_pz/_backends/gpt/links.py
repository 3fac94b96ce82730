"""Products of links in Grid's stencil kernel."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._errors import InputError
from ..protocol import Links, Program
from .fields import g, site_field

_RMS_TOLERANCE = 2e-6
"""Links that were once stored in single precision are well within this of SU(3)."""

_halos: dict[tuple, tuple[Any, Any]] = {}


def check_links(U: Sequence[Any]) -> None:
    if len(U) != 4 or U[0].grid.nd != 4 or U[0].otype.shape != (3, 3):
        raise InputError("the links must be four SU(3) fields on a four-dimensional lattice")
    for mu, link in enumerate(U):
        if not np.isfinite(g.norm2(link)):
            raise InputError(f"some links in direction {mu} are not finite")
        limit = _RMS_TOLERANCE**2 * 9 * link.grid.gsites
        if not g.norm2(link * g.adj(link) - g.identity(link)) <= limit:
            raise InputError(f"some links in direction {mu} are not unitary, so not in SU(3)")
        determinant = g.matrix.det(link)
        if not g.norm2(determinant - g.identity(determinant)) <= limit:
            raise InputError(f"some links in direction {mu} are not in SU(3): det U is not 1")


def _halo(grid: Any, reach: Sequence[int]) -> tuple[Any, Any]:
    """Each rank's block with a margin ahead of it, and the mask of the block in that."""
    margins = [
        min(ahead + ahead % 2, extent - local)
        for ahead, extent, local in zip(reach, grid.fdimensions, grid.ldimensions, strict=True)
    ]
    key = grid.obj, *margins
    if key not in _halos:
        domain = g.domain.local(grid, [0] * 4, margins) if any(margins) else None
        mask = site_field(
            domain.local_grid if domain else grid,
            lambda x: np.all(np.transpose(x) < grid.ldimensions, axis=1),
        )
        _halos[key] = domain, mask
    return _halos[key]


class LatticeLinks(Links):
    def __init__(self, links: Sequence[Any]) -> None:
        self.links = list(links)
        self.split = tuple(ranks > 1 for ranks in links[0].grid.mpi)

    def run(self, program: Program, single: bool) -> float:
        links = g.convert(self.links, g.single) if single else self.links
        domain, mask = _halo(links[0].grid, program.reach)
        registers = [g.lattice(mask.grid, links[0].otype) for _ in range(program.registers)]
        if domain:
            domain.project(registers[:4], links)
        else:
            registers[:4] = links
        # Grid's stencil misplaces a negative shift that is longer than a SIMD lane's share.
        points = [tuple(point) for point in np.mod(program.points, mask.grid.fdimensions).tolist()]
        for stage in program.stages:
            code = [(p.target, p.target if p.add else -1, p.weight, p.factors) for p in stage]
            used = 1 + max(point for p in stage for _, point, _ in p.factors)
            g.local_stencil.matrix(registers[0], points[:used], code)(*registers)
        share = g.rank_inner_product(mask, g.trace(registers[program.result]))
        return float(links[0].grid.globalsum(float(share.real)))
