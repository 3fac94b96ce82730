"""The Wilson hopping term in Grid's kernels."""

import gc
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from ..coarse import Coarsener
from ..protocol import BlockHopping, Blocks, Costs, Form, Hopping, Matrix, Precision
from .fields import Fermions, g, gamma5, half
from .general import BlackBox, inverse_of
from .grids import fits_in_single
from .kernels import Kernel, Kernels
from .links import LatticeLinks, equal_links

_scratch: WeakValueDictionary[int, Any] = WeakValueDictionary()
"""The scratch vector of each grid, which all operators on it share."""
_TURN = 100
"""The rough cost, in hops, of waking an operator: Grid imports the links and inverts Mooee."""


class Traits(NamedTuple):
    """Whether the user's operator is daggered, has a real determinant, and has open boundaries."""

    dagger: bool
    real: bool
    is_open: bool


def _fermions(operator: Any, checkerboard: Any, is_open: bool) -> Fermions:
    grid = operator.F_grid if checkerboard is g.none else operator.F_grid_eo
    return Fermions(grid, checkerboard, is_open)


class HoppingMatrix(Matrix):
    """A product of parts of a GPT operator, such as Meooe and Mooee⁻¹. `factors[0]` acts first."""

    def __init__(
        self, kernel: Kernel, form: Form, factors: list, dagger: bool, is_open: bool
    ) -> None:
        operator = kernel()
        self._wake, self._interface = kernel, operator.interface
        self.fields = _fermions(operator, g.even if form is Form.EVEN_ODD else g.none, is_open)
        self.rounding = self.fields.precision.roundoff
        self.drift = self.rounding
        forward = [factor.specialized_singlet_callable() for factor in factors]
        backward = [factor.adj().specialized_singlet_callable() for factor in reversed(factors)]
        self._forward, self._backward = (backward, forward) if dagger else (forward, backward)
        if len(factors) > 1:
            self._between = _scratch.setdefault(self.fields.grid.obj, self.fields.new(1))

    def _chain(self, calls: Sequence[Callable], out: Any, field: Any) -> None:
        if self._interface.obj is None:
            self._wake()
        last = len(calls) % 2  # whether the next goes to `out`, so that the last one does
        for call in calls:
            target = out if last else self._between
            call(target, field)
            field, last = target, not last

    def apply(self, out: Any, field: Any) -> None:
        self._chain(self._forward, out, field)

    def apply_adjoint(self, out: Any, field: Any) -> None:
        self._chain(self._backward, out, field)


class LatticeHopping(Hopping):
    """Mooee⁻¹ Dhop of a clover or twisted-mass operator, so that M = Mooee (1 + A)."""

    def __init__(
        self, grid: Any, build: Callable[[Precision], Kernel], form: Form, traits: Traits
    ) -> None:
        """Wrap the hopping term of an operator of GPT's, which `build` makes in a given
        precision."""
        self.form, self.real, self.dims = form, traits.real, tuple(grid.fdimensions)
        if fits_in_single(grid):
            self.fastest = Precision.SINGLE
        small = 500 / np.prod(self.dims)  # Python's overhead per call, beside a hop of this size
        self.costs = Costs(
            noise=0.6, step=0.3, dot=0.2, product=0.2, program=500 + 500 * small, turn=_TURN
        )
        self._build, self._dagger, self._open = build, traits.dagger, traits.is_open
        self._matrices: dict[Precision, Matrix] = {}

    def _new_matrix(self, precision: Precision) -> Matrix:
        operator = (kernel := self._build(precision))()
        factors = [operator.Meooe if self.form is Form.EVEN_ODD else operator.Dhop]
        factors += [operator.Mooee.inv()] * (self.links is None)
        return HoppingMatrix(kernel, self.form, factors * self.form.steps, self._dagger, self._open)

    def matrix(self, precision: Precision = Precision.DOUBLE) -> Matrix:
        if precision not in self._matrices:
            self._matrices[precision] = self._new_matrix(precision)
        return self._matrices[precision]

    def adopt(self, matrix: Any) -> Matrix:
        return BlackBox(matrix, self.matrix().fields)


class _Complement(HoppingMatrix):
    """The Schur complement d_e - H_eo d_o⁻¹ H_oe, for a Hermitian site-diagonal part d."""

    def __init__(self, kernel: Kernel, is_open: bool) -> None:
        operator = kernel()
        factors = [operator.Meooe, operator.Mooee.inv(), operator.Meooe]
        super().__init__(kernel, Form.EVEN_ODD, factors, False, is_open)
        self._diagonal = operator.Mooee.specialized_singlet_callable()

    def _chain(self, calls: Sequence[Callable], out: Any, field: Any) -> None:
        super()._chain(calls, out, field)
        self._diagonal(self._between, field)
        g.axpy(out, -1.0, out, self._between)


class LatticeDirac(LatticeHopping):
    """A GPT Dirac operator, or its even-odd Schur complement, as the matrix A of a `Hopping`."""

    def _new_matrix(self, precision: Precision) -> Matrix:
        operator = (kernel := self._build(precision))()
        if self.form is Form.EVEN_ODD:
            return _Complement(kernel, self._open)
        # The operator's own adj() would make a second operator.
        whole = g.matrix_operator(mat=operator.mat, adj_mat=operator.adj_mat)
        return HoppingMatrix(kernel, self.form, [whole], False, self._open)


class _LatticeBlocks(Blocks):
    def __init__(self, kernel: Kernel, dagger: bool, is_open: bool) -> None:
        self._wake, operator = kernel, kernel()
        self.fields = _fermions(operator, g.even, is_open), _fermions(operator, g.odd, is_open)

        def calls(block: Any) -> dict[bool, Callable]:
            plain, adjoint = (b.specialized_singlet_callable() for b in (block, block.adj()))
            return {dagger: plain, not dagger: adjoint}

        self._hop, self._divide = calls(operator.Meooe), calls(operator.Mooee.inv())
        self._multiply = calls(operator.Mooee)[False]
        self._slope = operator.slope if "spread" in operator.params_constructor else None

    # Grid takes the parity from the field.
    def hop(self, out: Any, field: Any, onto: int, adjoint: bool = False) -> None:
        self._wake()
        self._hop[adjoint](out, field)

    def divide(self, out: Any, field: Any, parity: int, adjoint: bool = False) -> None:
        self._wake()
        self._divide[adjoint](out, field)

    def multiply(self, out: Any, field: Any) -> None:
        self._wake()
        self._multiply(out, field)

    def gamma5(self, field: Any) -> Any:
        return gamma5(field)

    def by_mass(self, field: Any, parity: int) -> Any:
        if not self._slope:
            return field
        self._wake()
        self._slope(out := self.fields[parity].new(1), field)
        return out


class LatticeBlockHopping(LatticeHopping, BlockHopping):
    """A = d_e⁻¹ H_eo d_o⁻¹ H_oe of a user's operator, which their solver or a multigrid inverts."""

    def __init__(
        self,
        grid: Any,
        build: Callable[[Precision], Kernel],
        traits: Traits,
        lend: Callable,
        coarsener: Coarsener,
    ) -> None:
        """`build` makes GPT's operator in a given precision, and `lend` makes one for the user's
        solver, in the precision that this expects."""
        super().__init__(grid, cache(build), Form.EVEN_ODD, traits)
        self._lend, self.coarsener = lend, coarsener

    def _new_matrix(self, precision: Precision) -> Matrix:
        # The A of a daggered operator has the adjoint blocks in the usual order, so it is not A†.
        operator = (kernel := self._build(precision))()
        factors = [f.adj() if self._dagger else f for f in (operator.Meooe, operator.Mooee.inv())]
        return HoppingMatrix(kernel, self.form, factors * 2, False, self._open)

    def blocks(self, precision: Precision) -> Blocks:
        return _LatticeBlocks(self._build(precision), self._dagger, self._open)

    def solver(self, inverter: Any) -> Callable[[Any], Any]:
        gc.collect()  # only that gives back the operators that the solver had in earlier runs
        operator = self._lend()
        operator = operator.adj() if self._dagger else operator
        inverse = inverse_of(operator, inverter)
        even = Fermions(operator.F_grid_eo, g.even)

        def solve(field: Any) -> Any:
            # (1 - A)⁻¹ b is the even part of the operator's inverse on d_e b.
            source, solution = (g.vspincolor(operator.F_grid) for _ in range(2))
            source[:] = 0
            solution[:] = 0
            g.set_checkerboard(source, g(operator.Mooee * even.converted(field)))
            inverse(solution, source)
            return Fermions(field.grid, g.even).converted(half(solution, even.grid, g.even))

        return solve


def bare_operator(links: Sequence[Any], params: dict) -> Any:
    """The operator of GPT's that is quickest to make, for its hopping term -D/2 without phases."""
    return g.qcd.fermion.wilson_twisted_mass(links, params, mu=0.0, boundary_phases=[1.0] * 4)


class PlainHopping(LatticeHopping):
    """The hopping term D, on double-precision links that include the phases and the anisotropy."""

    links: LatticeLinks

    def __init__(self, links: Sequence[Any], form: Form, traits: Traits) -> None:
        build = partial(Kernels(bare_operator, links, {}, factor=-2).at, 0.0)
        super().__init__(links[0].grid, build, form, traits)
        self.links, self.kernel = LatticeLinks(links), build

    def _new_matrix(self, precision: Precision) -> Matrix:
        matrix = super()._new_matrix(precision)
        if precision is Precision.SINGLE:
            overlap = square = 0.0
            for link, rounded in zip(self.links.links, self.kernel(precision)().U, strict=True):
                overlap += g.inner_product(link, g.convert(rounded, g.double) + 2 * link).real
                square += g.norm2(link)
            matrix.drift = abs(overlap) / (2 * square)
        return matrix

    def equals(self, other: Hopping) -> bool:
        return self is other or (
            isinstance(other, PlainHopping)
            and self.links.links[0].grid.obj == other.links.links[0].grid.obj
            and equal_links(self.links.links, other.links.links)
        )
