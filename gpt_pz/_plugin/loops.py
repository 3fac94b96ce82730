"""The shortest loops of the hopping expansion as a gauge action, with their force from stencils."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._backends.dirac import STEPS
from .._backends.gpt.links import halo
from .._backends.gpt.wilson import LatticeWilson
from .._estimator.traces.loops import horner, loops
from .convention import g

_LINKS, _STAPLES = 4, 4
"""The stencil's fields are the links, then their staples, then the sums in between."""

Staples = list[dict[tuple[int, ...], float]]
"""For each direction μ, the paths from x to x + μ with their weights."""


def _families(
    dims: tuple[int, ...], flavours: Mapping[float, float], lengths: Sequence[int]
) -> dict[tuple[int, bool], Staples]:
    """The staples of the loops, by length and by whether they wind round the lattice."""
    found: dict = defaultdict(lambda: [defaultdict(float) for _ in range(4)])
    for length in lengths:
        factor = sum(n * kappa**length for kappa, n in flavours.items()) / length
        for steps, weight in zip(*loops(dims, length), strict=True):
            windings = STEPS[steps].sum(axis=0) // dims
            weight = -factor * weight  # GPT's actions are -Re tr U† staple
            staples = found[length, bool(windings.any())]
            for walk in (steps, steps[::-1] ^ 1):
                for i in np.flatnonzero(walk % 2):
                    staples[walk[i] // 2][tuple(np.roll(walk, -i)[1:].tolist())] += weight
    return dict(sorted(found.items()))


def _code(staples: Staples, dims: tuple[int, ...]) -> tuple[list[tuple], list[tuple]]:
    """The points and instructions of a stencil that sums the staples."""
    points, code, half = {(0, 0, 0, 0): 0}, [], np.array(dims) // 2

    def factors(path: tuple[int, ...]) -> Iterator[tuple[int, int, int]]:
        for step, end in zip(path, np.cumsum(STEPS[list(path)], axis=0), strict=True):
            site = (end - STEPS[step] * (1 - step % 2) + half) % dims - half
            yield step // 2, points.setdefault(tuple(site.tolist()), len(points)), step % 2

    for mu, paths in enumerate(staples):
        rows = sorted((list(factors(path)), complex(weight)) for path, weight in paths.items())
        table = sorted({factor for row, _ in rows for factor in row})
        indices = [[table.index(factor) for factor in row] for row, _ in rows]
        weights: list = [weight for _, weight in rows]
        first = _LINKS + _STAPLES - 1
        for target, add, weight, product in horner(indices, weights, table, first):
            target = _LINKS + mu if target == first else target
            code.append((target, target if add else -1, weight, product))
        if not rows:
            code.append((_LINKS + mu, -1, 0.0, [(mu, 0, 0)]))
    return list(points), code


class LoopAction(g.qcd.gauge.action.base):  # type: ignore[name-defined]
    """The action Σ coefficient · term, over the families of loops in the hopping series.

    With all coefficients 1, those are the leading terms of -Tr log(1 - κD) = Σ κⁿ Tr Dⁿ / n.
    """

    def __init__(
        self, operator: LatticeWilson, flavours: Mapping[float, float], lengths: Sequence[int]
    ) -> None:
        """The loops of these `lengths` in an operator's D, for the `flavours` at each kappa."""
        dims = tuple(operator.grid.fdimensions)
        self._factors = [operator.link_factor(mu) for mu in range(4)]
        families = _families(dims, flavours, lengths)
        self.coefficients = {f"{n}{' winding' * winds}": 1.0 for n, winds in families}
        self._lengths = [length for length, _ in families]
        codes = [_code(staples, dims) for staples in families.values()]

        reach = np.max([np.abs(points).max(axis=0) for points, _ in codes], axis=0)
        self._halo = halo(operator.grid, reach, reach)
        like = g.mcolor(self._halo.grid)
        self._fields = [g.lattice(like) for _ in range(_LINKS + _STAPLES + max(lengths) - 2)]
        self._stencils = [self._halo.stencil(like, *code) for code in codes]

    def _staples(self, U: Sequence[Any]) -> Iterator[list]:
        """Yield, for each family of loops, its weighted sum of staples in each direction."""
        links, staples = self._fields[:_LINKS], self._fields[_LINKS : _LINKS + _STAPLES]
        self._halo.pad(links, [g(f * link) for f, link in zip(self._factors, U, strict=True)])
        for stencil in self._stencils:
            stencil(*self._fields)
            result = [g.lattice(link) for link in U]
            self._halo.unpad(result, staples)
            yield [g(g.adj(f) * staple) for f, staple in zip(self._factors, result, strict=True)]

    def terms(self, U: Sequence[Any]) -> np.ndarray:
        """Each family's term of Σ κⁿ Tr Dⁿ / n, summed over flavours, without its coefficient."""
        sums = [sum(map(g.inner_product, U, staples)).real for staples in self._staples(U)]
        return -np.array(sums) / self._lengths

    def __call__(self, U: Sequence[Any]) -> float:
        return float(self.terms(U) @ list(self.coefficients.values()))

    def staples(self, U: Sequence[Any]) -> list:
        total = [g.lattice(link) for link in U]
        for field in total:
            field[:] = 0
        for coefficient, staples in zip(self.coefficients.values(), self._staples(U), strict=True):
            for field, staple in zip(total, staples, strict=True):
                g.axpy(field, coefficient, staple, field)
        return total
