"""GPT's Möbius operators.

As for Wilson's, the estimator makes operators of its own from the user's links and parameters. So
the user's is never changed, and may be suspended.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._formats.header import spell
from .. import dirac
from ..general import irregular
from ..protocol import (
    Determinant,
    DomainWall,
    Fields,
    GaugeField,
    Inverted,
    Mass,
    Matrix,
    Operator,
    Pair,
    Precision,
    Reduced,
    Walls,
    require_below_pauli_villars,
)
from .fields import Fermions, LatticeFields, g, gamma5, moved
from .general import BlackBox, GeneralOperator, inverse_of
from .grids import fits_in_single, in_double
from .kernels import Kernel, Kernels, stale
from .links import equal_links, gauge_field, is_open
from .ranks import GridRanks, running

_SHAPE = ("Ls", "M5", "b", "c", "boundary_phases")
_MASSES = ("mass_plus", "mass_minus")
_UNDERSTOOD = {*_SHAPE, *_MASSES, "mass", "b_s", "c_s"}
_DIGITS = 14
"""A mass is rounded to so many decimals, which undoes the rounding on its way to a kappa."""


class _Bulk(Matrix):
    """One of our operators in five dimensions, or a part of it that GPT has made."""

    def __init__(self, kernel: Kernel, part: Any, checkerboard: Any) -> None:
        self._kernel, self._part = kernel, part
        space = part.vector_space[1]
        self.fields = LatticeFields(space.grid, space.otype, checkerboard)
        self.rounding = self.fields.precision.roundoff

    def apply(self, out: Any, field: Any) -> None:
        self._kernel()
        self._part.mat(out, field)

    def apply_adjoint(self, out: Any, field: Any) -> None:
        self._kernel()
        self._part.adj_mat(out, field)


class _EvenOdd(Reduced):
    """GPT's even-odd form of one of our operators. `whole` is the space of its solutions."""

    def __init__(self, kernel: Kernel, whole: Fields) -> None:
        self._kernel, self._parts = kernel, g.qcd.fermion.preconditioner.eo2()(kernel())
        self.matrix, self._whole = _Bulk(kernel, self._parts.Mpc, g.odd), whole

    def _times(self, part: Any, field: Any) -> Any:
        g.convert(source := g.vspincolor(self._kernel().F_grid), field)
        return g(part * source)

    def source(self, field: Any) -> Any:
        return self._times(self._parts.R, field)

    def solution(self, part: Any, field: Any = None) -> Any:
        self._kernel()
        solution = g(self._parts.L * part)
        if field is not None:
            solution += self._times(self._parts.S, field)
        return self._whole.converted(solution)


class _Walls(Walls):
    """The `Walls` of an operator at one mass, or at one for each chirality.

    The other operator of the pair has each of the two raised by its number in `shifts`.
    """

    def __init__(
        self, kernels: Kernels, mass: Any, theirs: Precision, shifts: Sequence[float] = (1, 1)
    ) -> None:
        """`theirs` is the precision of the user's operator, which their solver expects."""
        self._kernel, self._theirs = partial(kernels.ready, mass), theirs
        self._double, self._shifts = kernels.at(mass, Precision.DOUBLE), shifts
        self.mass, self.inverted = mass, _Bulk(self._double, self._double(), g.none)
        self.fields = Fermions(grid := self._double().U_grid, g.none)
        self._fastest = Precision.SINGLE if fits_in_single(grid) else Precision.DOUBLE

    def extend(self, field: Any) -> Any:
        plus, minus = self._shifts
        source = g((plus + minus) / 2 * field + (plus - minus) / 2 * g.gamma[5] * field)
        return g(self._double().ImportPhysicalFermionSource * source)

    def restrict(self, field: Any) -> Any:
        return g(self._double().ExportPhysicalFermionSolution * field)

    def midpoint(self, solution: Any) -> Any:
        # GPT's own `J5q` fails on a split grid.
        return self.restrict(moved(solution, 0, solution.grid.fdimensions[0] // 2))

    def gamma5(self, field: Any) -> Any:
        return gamma5(field)

    def solver(self, inverter: Any) -> Callable[[Any], Any]:
        inverse = BlackBox(inverse_of(self._kernel(self._theirs), inverter), self.inverted.fields)

        def solve(field: Any) -> Any:
            self._kernel(self._theirs)
            return inverse.image(field)

        return solve

    def even_odd(self, precision: Precision) -> Reduced:
        offered = precision if precision is self._fastest else Precision.DOUBLE
        return _EvenOdd(partial(self._kernel, offered), self.inverted.fields)


def _make(links: list, params: dict) -> Any:
    """GPT's operator, whose "mass" is one number, or a pair for the two chiralities."""
    masses = dict(zip(_MASSES, np.broadcast_to(params["mass"], 2).tolist(), strict=True))
    return g.qcd.fermion.mobius(links, params | masses | {"mass": None})


def _wall_to_wall(w: Any, vector: Any) -> Any:
    """R M E times a vector, for the undaggered M of one of GPT's operators.

    On a split grid, two operators have only their vectors in four dimensions in common.
    """
    walls = w.ImportPhysicalFermionSource, w.ExportPhysicalFermionSolution
    extend, restrict = (part.adj() if w.daggered else part for part in walls)
    g.convert(source := g.vspincolor(w.U_grid), vector)
    (w.adj_mat if w.daggered else w.mat)(image := g.vspincolor(w.F_grid), g(extend * source))
    return g(restrict * image)


class LatticeMobius(DomainWall):
    backend = "gpt"

    def __init__(self, U: Sequence[Any], params: dict, original: Any = None) -> None:
        """Describe the operator `g.qcd.fermion.mobius(U, params)`, whose masses are `_MASSES`.

        `original` is the user's own object for it, if there is one.
        """
        self.U, self._original = [in_double(link) for link in U], original
        self.grid, self._masses = self.U[0].grid, tuple(float(params[m]) for m in _MASSES)
        self._shape = {key: params[key] for key in _SHAPE}
        self._shape["boundary_phases"] = list(map(complex, params["boundary_phases"]))
        self._precision = Precision(np.dtype(U[0].grid.precision.complex_dtype))
        self.ranks, self._is_regularised = GridRanks(self.grid), False
        self.description = (
            f"a Möbius operator on {spell(self.grid.fdimensions)} with Ls = {params['Ls']} "
            f"and ranks {self.grid.mpi}"
        )
        self.obstacle = (
            "its two chiralities have different masses"
            if len(set(self._masses)) > 1
            else "its Ls is odd" * (params["Ls"] % 2)
        )

    def on(self, U: Sequence[Any]) -> "LatticeMobius":
        """This operator on a copy of the links U, as the quark action of a Markov chain has it.

        So its determinant is divided by that at the Pauli-Villars mass.
        """
        require_below_pauli_villars(max(self._masses))
        other = LatticeMobius(U, self._shape | dict(zip(_MASSES, self._masses, strict=True)))
        other._precision, other._is_regularised = self._precision, True
        return other

    @cached_property
    def _kernels(self) -> Kernels:
        kernels = Kernels(_make, self.U, self._shape)
        if (theirs := self._original) is not None and theirs.interface.obj is not None:
            fields = Fermions(self.grid, g.none)
            vector, ours = irregular(fields, 1.0), kernels.ready(self._masses, self._precision)
            image, other = (fields.converted(_wall_to_wall(w, vector)) for w in (ours, theirs))
            change = fields.squares(fields.combination((1, image), (-1, other)))
            if not change[0] <= (10 * self._precision.roundoff) ** 2 * fields.squares(image)[0]:
                raise stale(theirs)
        return kernels

    @cached_property
    def field(self) -> GaugeField:
        return gauge_field(self.U, is_open(self.U))

    def identity(self, kappas: Sequence[float] | None) -> Any:
        return self._shape, self.field, kappas or self._masses

    def running(self) -> AbstractContextManager:
        return running(self.ranks)

    def determinants(self, kappas: Sequence[float] | None = None) -> list[Determinant]:
        if kappas or self._original is None:
            raise InputError(
                "for a Möbius operator there are weights between masses, the derivative and the "
                "monitor. They need method='auto' without subtract, order or z0"
            )
        return GeneralOperator(self._original).determinants()

    def masses(self, kappas: Sequence[float] | None = None) -> list[Mass]:
        values = [round(0.5 / kappa - 4, _DIGITS) for kappa in kappas or ()] or self._masses[:1]
        require_below_pauli_villars(max(values))
        return [Mass(value, 0.0, 0.0) for value in values]

    def _differences(self, other: "LatticeMobius") -> list[str]:
        keys = [key for key in _SHAPE if self._shape[key] != other._shape[key]]
        return keys + ["links"] * (not equal_links(self.U, other.U))

    def differs_in_mass_only(self, other: Operator) -> bool:
        return isinstance(other, LatticeMobius) and not self._differences(other)

    def at_mass(self, mass: float, others: Sequence[Any] = (), spread: float = 0.0) -> Inverted:
        for other in others:
            _ = other._kernels  # which checks the user's operator
        return Inverted(_Walls(self._kernels, mass, self._precision))

    def _pair(self, masses: Sequence[float], below: Sequence[float], sign: int) -> Pair:
        """The pair for (det at these `masses` / det at those `below`) to the power `sign`."""
        if sum(masses) > sum(below):  # the heavier one is the quicker to invert
            return self._pair(below, masses, -sign)
        shifts = np.subtract(masses, below).tolist()
        pair = _Walls(self._kernels, tuple(below), self._precision, shifts)
        pair.sign = sign
        return pair

    def over(self, other: Operator) -> list[Pair]:
        assert isinstance(other, LatticeMobius)
        if self._is_regularised:
            return [w._pair(w._masses, (1, 1), sign) for w, sign in ((self, 1), (other, -1))]
        if differences := self._differences(other):
            raise InputError(
                "two Möbius operators may differ only in their mass, and these differ in "
                + " and ".join(differences)
            )
        require_below_pauli_villars(max(*self._masses, *other._masses))
        _ = other._kernels  # which checks the user's operator
        return [self._pair(self._masses, other._masses, 1)]


def recognise(operator: Any) -> LatticeMobius | None:
    """Wrap GPT's own Möbius operator. None for any other, or for an unknown option."""
    if getattr(operator, "name", None) != "mobius" or not type(operator).__module__.startswith(
        "gpt."
    ):
        return None
    params = operator.params_constructor
    if {key for key, value in params.items() if value is not None} - _UNDERSTOOD:
        return None
    return LatticeMobius(operator.U, params, operator)


def mobius(
    U: Sequence[Any],
    mass: float,
    shape: Sequence[float],
    boundary_phases: Sequence[complex] | None = None,
) -> LatticeMobius:
    """The Möbius operator whose `shape` is Ls, M5, b and c. By default time is antiperiodic."""
    phases = dirac.checked_phases(boundary_phases or dirac.usual_phases(is_open(U)))
    params = dict(zip(_SHAPE, [*shape, phases], strict=True))
    return LatticeMobius(U, params | dict.fromkeys(_MASSES, mass))
