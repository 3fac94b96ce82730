"""The set-up of the multigrid, which all masses on one gauge field share."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from ..._backends.coarse import CoarseGrid, Coarsener, NoCoarseGrid
from ..._backends.protocol import BlockHopping
from ..family import Family
from ..krylov.roots import gmres_roots, relax
from ..noise import Noise
from ..options import Options
from .even_odd import EvenOdd

VECTORS = 10
"""The coarse grid is made of this many vectors, so it has twice as many components on a site, which
the usual builds of GPT have. Fifteen nearly double the set-up, and shorten a solve by a fifth."""
_FILTER, _PASSES = 32, 2
"""Each vector is a noise times the GMRES polynomial of this degree, applied so many times. One
pass, or a degree of 8 for the same hops, makes a solve 40% to 80% longer."""
_SMOOTHER = 6
"""The degree of the smoother. From 4 to 12 a solve takes the same time, and more cycles are more
global sums."""
_SOLVED = 1e-2
"""For a heavy quark, either polynomial ends at this residual, or two passes would leave only
rounding."""
_LINKS = 17
"""Making the coarse operator takes about this many hops for each vector."""
SETUP_HOPS = _SMOOTHER + _FILTER + VECTORS * (_FILTER * _PASSES + _LINKS)


@dataclass(frozen=True)
class Layout:
    """All that a set-up follows from, besides the operator. A checkpoint holds this."""

    block: tuple[int, ...]
    mass: float


class Setup(NamedTuple):
    layout: Layout
    grid: CoarseGrid
    smoother: np.ndarray
    """The roots of the smoother's polynomial."""


def _coarsener(family: Family) -> Coarsener:
    if not (coarsener := cast(BlockHopping, family.hopping).coarsener):
        raise NoCoarseGrid("only GPT's operators have a coarse grid")
    return coarsener


def shared_setup(family: Family, options: Options) -> Setup | None:
    """The set-up that the estimator holds from an earlier weight on this field, if it has one."""
    return options.setups.get(_coarsener(family).key) if options.setups else None


def layout_for(family: Family, options: Options) -> Layout:
    """The layout of the shared set-up, or else of a new one. It may raise `NoCoarseGrid`."""
    if shared := shared_setup(family, options):
        return shared.layout
    return Layout(_coarsener(family).block(VECTORS), _coarsener(family).mass)


def set_up(family: Family, options: Options, layout: Layout) -> Setup:
    """The set-up with this layout, which the estimator then holds in place of any other.

    It is linear in a fixed noise, so a resumed run gets the same coarse grid on any ranks.
    """
    coarsener = _coarsener(family)
    if (shared := shared_setup(family, options)) and shared.layout == layout:
        return shared
    del shared
    coarsener.block(VECTORS, layout.block)
    options.setups.clear()
    if layout.mass != coarsener.mass:
        family = family.helper(coarsener.at_mass(layout.mass))
    even_odd, noise = EvenOdd(family, family.hopping.fastest), Noise(0, "multigrid")
    fields, vectors = even_odd.fields, []
    source = noise.draw(fields, [VECTORS])
    smoother, roots = (
        gmres_roots(even_odd.shifted, source, degree, _SOLVED) for degree in (_SMOOTHER, _FILTER)
    )
    for number in range(VECTORS):
        vector = noise.draw(fields, [number])
        for _ in range(_PASSES):
            relax(even_odd.matrix, roots, vector)
            vector = fields.combination((fields.squares(vector) ** -0.5, vector))
        vectors.append(even_odd.extended(vector))
    family.spend(VECTORS * _LINKS)
    setup = Setup(layout, _coarsener(family).coarsen(layout.block, vectors), smoother)
    options.setups[coarsener.key] = setup
    return setup
