"""Fields as GPT lattices, one vector each."""

import sys
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from ..protocol import SLOTS, Fields, Precision
from . import import_gpt
from .ranks import GridRanks

g = import_gpt()
cgpt = sys.modules["cgpt"]

PRECISIONS = {Precision.SINGLE: g.single, Precision.DOUBLE: g.double}
"""GPT's name for each precision."""

_layouts: dict[tuple, np.ndarray] = {}


def memory(lattice: Any) -> np.ndarray:
    """This rank's part of a lattice, in place. Let go of it before the next call into Grid."""
    return np.frombuffer(lattice.mview()[0], lattice.grid.precision.complex_dtype)


def _site_indices(lattice: Any) -> tuple[Any, np.ndarray]:
    coordinates = g.coordinates(lattice)
    return coordinates, np.ravel_multi_index(
        tuple(np.asarray(coordinates).T), lattice.grid.fdimensions
    )


def layout(grid: Any, checkerboard: Any) -> np.ndarray:
    """The index of each site in this rank's memory, as [outer, SIMD lane].

    It is read off a lattice that is filled through GPT, so it holds for any build of Grid.
    """
    key = grid.obj, checkerboard  # GPT never frees a grid
    if key not in _layouts:
        lattice = g.vcolor(grid).checkerboard(checkerboard)
        coordinates, indices = _site_indices(lattice)
        # Two small numbers make each label, so that single precision holds it exactly.
        high, low = np.divmod(np.arange(len(indices)), 4096)
        labels = np.stack([high, low, np.full(len(low), -1)], axis=1)
        lattice[coordinates] = labels.astype(grid.precision.complex_dtype)
        stored = memory(lattice).real.astype(int)
        stored = stored.reshape(-1, 3, stored.argmin() // 2)
        _layouts[key] = indices[4096 * stored[:, 0] + stored[:, 1]]
    return _layouts[key]


def lanes(grid: Any, precision: Any) -> int:
    """The number of sites in a SIMD vector of this build of Grid, in one of GPT's precisions."""
    return layout(grid, g.none).shape[1] * grid.precision.nbytes // precision.nbytes


def site_field(grid: Any, function: Callable[[tuple], np.ndarray]) -> Any:
    """A complex lattice with the value function((x, y, z, t)) at each site."""
    values = function(np.unravel_index(layout(grid, g.none).ravel(), grid.fdimensions))
    field = g.complex(grid)
    memory(field)[:] = values
    return field


def joined(halves: Sequence[Any], grid: Any) -> Any:
    """The field on the whole `grid` that has these two checkerboards."""
    whole = g.lattice(grid, halves[0].otype)
    for own in halves:
        g.set_checkerboard(whole, own)
    return whole


def half(whole: Any, grid: Any, parity: Any) -> Any:
    """The sites of one parity of a field, on the `grid` of a checkerboard."""
    g.pick_checkerboard(parity, part := g.lattice(grid, whole.otype), whole)
    return part


def moved(field: Any, mu: int, distance: int) -> Any:
    """`g.cshift`, which on master would keep a plan that is many times as large as the field."""
    result = g.lattice(field)
    for new, old in zip(result.v_obj, field.v_obj, strict=True):
        cgpt.cshift(new, old, mu, distance)
    return result


def gamma5(field: Any) -> Any:
    return g(g.gamma[5] * field)


class LatticeFields(Fields):
    """The vector space of GPT lattices with one grid, tensor type and checkerboard."""

    def __init__(self, grid: Any, otype: Any, checkerboard: Any) -> None:
        self.grid, self.otype, self.checkerboard = grid, otype, checkerboard
        self.size = int(grid.gsites) * int(np.prod(otype.shape))
        self.precision = Precision(np.dtype(grid.precision.complex_dtype))
        self.ranks = GridRanks(grid)
        self._plans: dict = {}

    @cached_property
    def sites(self) -> np.ndarray:  # type: ignore[override]
        indices = _site_indices(self.new(1))[1]
        pieces = -(-int(np.prod(self.otype.shape)) // SLOTS)
        return (pieces * indices[:, None] + np.arange(pieces)).reshape(-1, 1)

    def new(self, width: int) -> Any:
        return g.lattice(self.grid, self.otype).checkerboard(self.checkerboard)

    def write(self, field: Any, source: Callable[[np.ndarray], None]) -> None:
        array = np.empty((len(self.sites), SLOTS, 1, 1), self.precision.dtype)
        source(array)
        coordinates = g.coordinates(field)
        values = array.reshape(len(coordinates), -1)[:, : int(np.prod(self.otype.shape))]
        field[coordinates, self._plans] = np.ascontiguousarray(values)

    def combine(self, out: Any, coefficients: np.ndarray, fields: Sequence[Any]) -> None:
        row = np.ascontiguousarray(coefficients.T, complex)
        cgpt.linear_combination([out], list(fields), row, len(fields))

    def rotated(self, basis: Sequence[Any], columns: np.ndarray) -> list[Any]:
        fields, rows = [self.new(1) for _ in columns.T], np.ascontiguousarray(columns.T, complex)
        cgpt.linear_combination(fields, list(basis), rows, len(basis))
        return fields

    def converted(self, field: Any) -> Any:
        if field.grid.obj == self.grid.obj:
            return field
        out = self.new(1)
        g.convert(out, field)
        return out

    def add(self, out: Any, factor: complex | np.ndarray, field: Any) -> None:
        g.axpy(out, complex(np.asarray(factor).item()), field, out)

    def dots(self, pairs: Sequence[tuple[Any, Any]]) -> np.ndarray:
        if self.grid.Nprocessors == 1:
            return self._fused(pairs)
        sums = []
        for _, run in groupby(pairs, lambda pair: id(pair[1])):  # one call for each right field
            lefts, rights = zip(*run, strict=True)
            sums += list(g.rank_inner_product(list(lefts), [rights[0]]))
        return np.array(sums, complex).reshape(-1, 1)

    def summed_dots(self, pairs: Sequence[tuple[Any, Any]]) -> np.ndarray:
        if len(pairs) == 2 and pairs[0][0] is pairs[1][0] is pairs[1][1]:
            return self._fused(pairs)
        return super().summed_dots(pairs)

    def _fused(self, pairs: Sequence[tuple[Any, Any]]) -> np.ndarray:
        """a† b for each pair, summed over all ranks by GPT's `inner_product_norm2`.

        That kernel is twice as fast as the rank's own inner product, and gives a† a for free.
        """
        sums: dict[tuple[int, int], complex] = {}
        for left, right in pairs:
            if (id(left), id(right)) not in sums:
                product, sums[id(left), id(left)] = self._product_and_square(left, right)
                sums[id(left), id(right)] = product
        return np.array([[sums[id(left), id(right)]] for left, right in pairs], complex)

    def _product_and_square(self, left: Any, right: Any) -> tuple[complex, float]:
        return g.inner_product_norm2(left, right)

    def total(self, local: np.ndarray) -> np.ndarray:
        sums = np.array(local, order="C")
        self.grid.globalsum(sums)
        return sums


def on_boundary(grid: Any, sites: np.ndarray) -> np.ndarray:
    """Which of the sites with these indices lie on the first or the last time slice."""
    return (sites + 1) % grid.fdimensions[3] < 2


class Fermions(LatticeFields):
    """Spin-colour vectors, whose noise is written straight into Grid's memory.

    With open boundaries, the space is that of the vectors that are 0 on the first and the last time
    slice. GPT's operator keeps them so, and on them alone its adjoint is the true one.
    """

    def __init__(self, grid: Any, checkerboard: Any, is_open: bool = False) -> None:
        super().__init__(grid, g.ot_vector_spin_color(4, 3), checkerboard)
        self.sites, self._open = layout(grid, checkerboard), is_open
        self.size -= 2 * is_open * self.size // grid.fdimensions[3]
        # The odd sites have noise only in full solves, beside which it costs nothing.
        self.device = None if checkerboard is g.odd else (grid.obj, is_open)

    @cached_property
    def _boundary(self) -> tuple[np.ndarray, ...]:
        return np.nonzero(on_boundary(self.grid, self.sites))

    def confine(self, field: Any) -> None:
        """Set a field to 0 on the first and the last time slice, if the boundaries are open."""
        if self._open:
            outer, lane = self._boundary
            self.read(field)[outer, :, lane] = 0

    def _product_and_square(self, left: Any, right: Any) -> tuple[complex, float]:
        # This follows every hop, and GPT's wrapper takes half as long again as the kernel.
        return cgpt.lattice_inner_product_norm2(left.v_obj[0], right.v_obj[0])

    def dot(self, left: Any, right: Any) -> Any:
        if self.grid.Nprocessors == 1:
            return cgpt.lattice_inner_product_norm2(left.v_obj[0], right.v_obj[0])[:1]
        return super().dot(left, right)

    def write(self, field: Any, source: Callable[[np.ndarray], None]) -> None:
        source(self.read(field))
        self.confine(field)

    def product(self, left: Any, right: Any) -> Any:
        return g.component.multiply(left, right)

    def probes(self, colours: np.ndarray, count: int) -> Iterator[Any]:
        # The host writes only a mask, once for twelve vectors.
        colours = np.where(self._open & on_boundary(self.grid, self.sites), -1, colours).ravel()
        mask = g.complex(self.grid).checkerboard(self.checkerboard)
        for colour in range(count):
            memory(mask)[:] = colours == colour
            for unit in np.eye(SLOTS, dtype=complex):
                yield g(mask * g.vspincolor(unit.reshape(4, 3)))

    def read(self, field: Any) -> np.ndarray:
        return memory(field).reshape(len(self.sites), SLOTS, -1, 1)
