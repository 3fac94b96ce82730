"""An operator between neighbouring blocks, in even-odd form on one of GPT's stencils.

The stencil takes every field for an even one, since GPT of 2024 knows no other. Along y, z and t
that makes no difference. Along x, a half of the lattice keeps site x in place x // 2, so the two
neighbours of a site are in its own place and in the one before or after it.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ..coarse import Halves
from ..dirac import STEPS
from ..protocol import Matrix
from .fields import LatticeFields, g, half, joined, layout, moved

_POINTS = [*map(tuple, (STEPS * [2, 1, 1, 1]).tolist()), (0, 0, 0, 0)]
"""The places that the stencil reads, in sites of the whole lattice."""
_ORDERS = {1: ("rnil", "nlri"), 2: ("crnijl", "nlricj")}
"""The axes of a vector and of a matrix, in GPT's memory and as `entries`. The pieces of a row and a
column are r and c, with i and j within them. A site is n, in the SIMD lane l."""


def _memory(field: Any) -> tuple[list[np.ndarray], int]:
    """The pieces of a coarse field in place, each as [outer site, row, (column,) SIMD lane], and
    how many of them make a row."""
    shape, sites = field.otype.shape, layout(field.grid, field.checkerboard())
    count, dtype = round(len(field.v_obj) ** (1 / len(shape))), field.grid.precision.complex_dtype
    shape = (len(sites), *(size // count for size in shape), -1)
    return [np.frombuffer(view, dtype).reshape(shape) for view in field.mview()], count


def entries(field: Any) -> np.ndarray:
    """A copy of a field of coarse vectors or matrices, as [site, row] or [site, row, column].

    The sites are those of this rank, in the order of its memory.
    """
    (pieces, count), shape = _memory(field), field.otype.shape
    values = np.reshape(pieces, (*[count] * len(shape), *pieces[0].shape))
    return np.einsum("->".join(_ORDERS[len(shape)]), values).reshape(-1, *shape)


def filled(field: Any, values: np.ndarray) -> Any:
    """A field of coarse vectors or matrices, after giving it these `entries`."""
    (pieces, count), rank = _memory(field), values.ndim - 1
    outer, size, *_, lanes = pieces[0].shape
    values = values.reshape(outer, lanes, *[count, size] * rank)
    values = np.einsum("->".join(_ORDERS[rank][::-1]), values)
    for piece, index in zip(pieces, np.ndindex(*[count] * rank), strict=True):
        piece[:] = values[index]
    return field


def matrices(grid: Any, values: np.ndarray) -> Any:
    """The field of matrices that has these `entries`."""
    return filled(g.mcomplex(grid, values.shape[-1]), values)


def from_behind(grid: Any, values: np.ndarray, mu: int) -> np.ndarray:
    """The `entries` of matrices as the site before each along μ has them."""
    return entries(moved(matrices(grid, values), mu, -1))


class _BlockStencil:
    """The sum Σ_p links[p](x) field(x + points[p]), for links like a given one.

    GPT keeps a large vector in several pieces, and a matrix in theirs, column after column. Each
    piece of a link makes a term of its own, and is so read in the order of its memory. That is
    twice as quick as adding the terms up site by site.
    """

    def __init__(self, link: Any, points: Sequence[tuple]) -> None:
        self.fields = LatticeFields(link.grid, link.otype.vector_type, g.even)
        count, here = math.isqrt(len(link.v_obj)), len(points) - 1
        self._terms = [self.fields.new(1) for _ in range(len(points) * count)]
        pieces = product(range(len(points)), range(count), range(count))
        code = [
            (count + index, column, point, -1, 1.0, [(index, here, 0)])
            for index, (point, column, _) in enumerate(pieces)
        ]
        self._run = g.local_stencil.matrix_vector(link, self._terms[0], list(points), code, 1, 0)
        self._run.fast_osites, self._ones = 1, np.ones((len(self._terms), 1), complex)

    def __call__(self, links: list, field: Any, out: Any = None) -> Any:
        self._run(links, [field, *self._terms])
        out = self.fields.new(1) if out is None else out
        self.fields.combine(out, self._ones, self._terms)
        return out


class BlockOperator(Matrix):
    """The operator d + H on a grid of blocks.

    As a `Matrix` it is A = d⁻¹ H d⁻¹ H on the even blocks.
    """

    def __init__(self, grid: Any, halves: Any, diagonal: np.ndarray, links: np.ndarray) -> None:
        """`links[s]` multiplies the neighbour that is `STEPS[s]` away. Like the `diagonal`, it is
        given as `entries`. `halves` is the grid of one checkerboard."""
        self.grid, self.halves, inverse = grid, halves, np.linalg.inv(diagonal)
        self.d, self.links = diagonal, links
        odd = np.unravel_index(layout(grid, g.none).reshape(-1, 1, 1), grid.fdimensions)[0] % 2 == 1
        ahead, behind, *others = inverse @ links
        places = [ahead * odd, behind * ~odd, *others, np.where(odd, behind, ahead)]
        both = [self._split(matrices(grid, values)) for values in places]
        self._links = [list(own) for own in zip(*both, strict=True)]
        self._inverse = [[own] for own in self._split(matrices(grid, inverse))]
        like = self._links[0][0]
        self._hop, self._times = _BlockStencil(like, _POINTS), _BlockStencil(like, _POINTS[-1:])
        self.fields = self._hop.fields
        self.rounding, self._between = self.fields.precision.roundoff, self.fields.new(1)

    def _split(self, whole: Any) -> list[Any]:
        return [half(whole, self.halves, own).checkerboard(g.even) for own in (g.even, g.odd)]

    def _joined(self, halves: Halves) -> Any:
        return joined((halves[0], halves[1].checkerboard(g.odd)), self.grid)

    def on_even_blocks(self, values: np.ndarray) -> Callable[[Any], Any]:
        """The product with matrices that have these `entries` on all blocks."""
        return partial(self._times, self._split(matrices(self.grid, values))[:1])

    def extended(self, even: Any) -> Any:
        """The vector on all blocks with this even part that d + H takes to 0 on the odd ones."""
        return self._joined((even, g(-self._hop(self._links[1], even))))

    def apply(self, out: Any, field: Any) -> None:
        self._hop(self._links[0], self._hop(self._links[1], field, self._between), out)

    def inverse(self, source: Any, solve: Callable[[Any], Any]) -> Any:
        """(d + H)⁻¹ times a vector on all blocks, given a function that applies (1 - A)⁻¹."""
        even, odd = map(self._times, self._inverse, self._split(source))
        self.fields.add(even, -1, self._hop(self._links[0], odd))
        self.fields.add(odd, -1, self._hop(self._links[1], even := solve(even)))
        return self._joined((even, odd))

    def error(self, vector: Any, image: Any) -> float:
        """How far `inverse` and A are from taking an image back to its vector, relative to that."""
        even, squares = self._split(vector)[0], []

        def solve(source: Any) -> Any:
            squares.append(g.norm2(even - self.image(even) - source))
            return even

        squares.append(g.norm2(self.inverse(image, solve) - vector))
        return float(np.sqrt(sum(squares) / g.norm2(vector)))
