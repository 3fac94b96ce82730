"""GPT's Wilson, clover and twisted-mass operators.

The estimator reads the links and the parameters of the user's operator and makes operators of its
own from them, in the precision it wants. So the user's is never changed, and may be suspended.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from copy import copy
from functools import partial
from typing import Any
from weakref import ref

import numpy as np

from ... import _checks as checks
from ..._errors import InputError
from ..._formats.header import spell
from .. import dirac
from ..protocol import (
    USUAL,
    Determinant,
    Form,
    GaugeField,
    Mass,
    MassiveOperator,
    Matrix,
    Operator,
    Precision,
)
from .clover import (
    ExponentialClover,
    anisotropy,
    diagonal_log_det,
    exponential_clover,
    mass_term,
    require_mass,
)
from .coarse import LatticeCoarsener
from .fields import Fermions, g, site_field
from .grids import in_double
from .hopping import LatticeBlockHopping, LatticeDirac, LatticeHopping, PlainHopping, Traits
from .kernels import Kernel, Kernels, stale
from .links import check_links, equal_links, gauge_field, is_open
from .ranks import GridRanks, running
from .versions import MASTERS_DERIVED, MASTERS_OPTIONS

_CLOVER = {"csw_r": 0.0, "csw_t": 0.0, "xi_0": 1.0, "nu": 1.0, "isAnisotropic": False}
_UNDERSTOOD = {
    "wilson_clover": {
        "mass",
        "boundary_phases",
        "kappa",
        "cF",
        "use_legacy",
        *_CLOVER,
        *MASTERS_OPTIONS,
    },
    "wilson_twisted_mass": {"mass", "boundary_phases", "mu"},
}
_EXPONENTIAL = "exponential_clover"
_NOT_PASSED_ON = {"kappa", "use_legacy", *MASTERS_DERIVED}
"""Options left out when we make our own operators. GPT derives κ from the mass.
The legacy clover operator is the same matrix as the usual one, but keeps its old diagonal when GPT
reuses it for another mass."""


class _HermitianWilson(Matrix):
    """γ5 times one of GPT's operators, times a factor."""

    def __init__(self, kernel: Kernel, factor: float, is_open: bool) -> None:
        self.fields = Fermions(kernel().F_grid, g.none, is_open)
        self.rounding = self.fields.precision.roundoff
        self._kernel, self._factor = kernel, factor

    def apply(self, out: Any, field: Any) -> None:
        out @= g.gamma[5] * g(self._kernel() * field) * self._factor


class LatticeWilson(MassiveOperator):
    backend = "gpt"

    def __init__(
        self, name: str, U: Sequence[Any], params: dict, dagger: bool = False, original: Any = None
    ) -> None:
        """Describe the operator `g.qcd.fermion.<name>(U, params)`, or with `dagger` its adjoint.

        `original` is the user's own object for it, if there is one to compare ours with.
        """
        self.U = [in_double(link) for link in U]
        self.is_su3, links_are_open = check_links(self.U, u3=True), is_open(self.U)
        if not checks.real_number("the mass", params["mass"]) > -4:
            kappa = 0.5 / (params["mass"] + 4) if params["mass"] != -4 else np.inf
            raise InputError(f"kappa must be positive and finite, not {kappa:g}")
        phases = dirac.checked_phases(params["boundary_phases"])
        # To GPT's twisted-mass operator a phase of 0 is only a factor, and all slices have quarks.
        opened = name != "wilson_twisted_mass" and phases[3] == 0
        dims = U[0].grid.fdimensions
        dirac.require_consistent(opened, links_are_open, params.get("cF", 1), dims)
        self._traits = Traits(dagger, not params.get("mu"), opened)
        self._name, self.params, self._dagger, self._original = name, params, dagger, original
        self._precision = Precision(np.dtype(U[0].grid.precision.complex_dtype))
        self._in_use: Callable[[], Kernels | None] = lambda: None
        self.grid = self.U[0].grid
        self.ranks = GridRanks(self.grid)
        self._size = 12 * int(np.prod(dims[:3])) * (dims[3] - 2 * opened)
        self._form, self.is_linear = Form.FULL, name != _EXPONENTIAL
        self.description = (
            f"a GPT Wilson operator on {spell(dims)} "
            f"with {'open boundaries and ' * opened}ranks {self.grid.mpi}"
        )

    @property
    def field(self) -> GaugeField:
        return gauge_field(self.U, self._traits.is_open)

    @property
    def terms(self) -> dict[str, Any]:
        terms = {name: self.params[name] for name in ("mu", *_CLOVER) if name in self.params}
        phases = list(map(complex, self.params["boundary_phases"]))
        cF = self.params.get("cF", 1)
        return terms | {"cF": cF, "boundary_phases": phases, "dagger": self._dagger}

    def on(self, U: Sequence[Any]) -> "LatticeWilson":
        """An operator with this one's parameters, on a copy of the links U."""
        return LatticeWilson(self._name, U, self.params, self._dagger)

    def running(self) -> AbstractContextManager:
        return running(self.ranks)

    def even_odd(self) -> "LatticeWilson":
        other = copy(self)
        other._form = Form.EVEN_ODD
        return other

    def _kernels(self) -> Kernels:
        """The undaggered GPT operators on these links, shared for as long as a run holds them."""
        if (kernels := self._in_use()) is None:
            params = {key: value for key, value in self.params.items() if key not in _NOT_PASSED_ON}
            check = partial(require_mass, params=params, is_open=self._traits.is_open)
            make = getattr(g.qcd.fermion, self._name) if self.is_linear else exponential_clover
            self._in_use = ref(kernels := Kernels(make, self.U, params, check=check))
        return kernels

    @property
    def G5M(self) -> Matrix:
        """The matrix γ5 M, with M = 2κ times GPT's operator. It is Hermitian without a twisted
        mass."""
        mass = self.params["mass"]
        kernel = self._kernels().at(mass, Precision.DOUBLE)
        return _HermitianWilson(kernel, 1 / (mass + 4), self._traits.is_open)

    def _compare(self, grid: Any, action: Callable[[Any], Any]) -> None:
        """Refuse the user's operator unless, undaggered, it agrees with `action` on one vector."""
        if self._original is None:
            return

        def ones(grid: Any) -> Any:
            fields = Fermions(grid, g.none, self._traits.is_open)
            vector = fields.new(1)
            vector[:] = 1
            fields.confine(vector)
            return vector

        theirs = g.vspincolor(self._original.F_grid)
        (self._original.adj_mat if self._dagger else self._original.mat)(theirs, ones(theirs.grid))
        theirs = g.convert(g.vspincolor(grid), theirs)
        vector = ones(theirs.grid)
        ours = g(action(vector))
        if not g.norm2(ours - theirs) <= 1e-11 * (g.norm2(ours) + self._size):
            raise stale(self._original)

    def link_factor(self, mu: int) -> Any:
        """The complex field that the hopping term has on its links in the direction μ.

        It holds the boundary phase and the anisotropy, and is 0 where an open boundary cuts a link.
        """
        dims, phase = self.grid.fdimensions, self.params["boundary_phases"][mu]
        along = np.r_[np.ones(dims[mu] - 1), phase] * (anisotropy(self.params) if mu < 3 else 1)
        in_time = np.ones(dims[3])
        if self._traits.is_open:  # no link may touch the first or the last slice
            in_time[[0, -2, -1]] = 0, mu < 3, 0
        return site_field(self.grid, lambda x: along[x[mu]] * in_time[x[3]])

    def diagonal(self, mass: float) -> float:
        """The diagonal of a plain operator at this mass, which is refused unless it is positive."""
        if (value := mass_term(self.params, mass)) <= 0:
            raise InputError(
                "the diagonal of the operator, mass + 1 + 3 nu / xi_0, is not positive"
            )
        return value

    def _plain(self, masses: Sequence[float]) -> list[tuple]:
        links = [g(self.link_factor(mu) * link) for mu, link in enumerate(self.U)]
        hopping = PlainHopping(links, self._form, self._traits)
        if self._original is not None:
            # Compare in the precision that the run is likely to use, so that one kernel serves.
            likely = hopping.fastest if self._form is Form.EVEN_ODD else Precision.DOUBLE
            kernel = hopping.kernel(likely)()
            diagonal = mass_term(self.params, self.params["mass"])
            self._compare(kernel.F_grid, lambda v: diagonal * v - 0.5 * g(kernel.Dhop * v))
        diagonals = map(self.diagonal, masses)
        return [(hopping, (0.5 / d) ** self._form.steps, self._size * np.log(d)) for d in diagonals]

    def _diagonal_log_det(self, kernels: Kernels, mass: float) -> complex:
        if self.is_linear:
            return diagonal_log_det(kernels.ready(mass, Precision.DOUBLE, held=1), self._traits)
        # The exponent has no trace, so only the factor before the exponential counts.
        m, outer = mass_term(self.params, mass), 24 * np.prod(self.grid.fdimensions[:3])
        return self._size * np.log(m) + outer * np.log(abs(1 + (self.params["cF"] - 1) / m))

    def _divided(self, masses: Sequence[float]) -> list[tuple]:
        kernels = self._kernels()
        if self._original is not None:
            own = kernels.ready(self.params["mass"], Precision.DOUBLE)
            self._compare(own.F_grid, lambda v: own * v)
        return [
            (
                LatticeHopping(self.grid, partial(kernels.at, mass), self._form, self._traits),
                (-1.0) ** self._form.steps,
                self._diagonal_log_det(kernels, mass),
            )
            for mass in masses
        ]

    def determinants(self, kappas: Sequence[float] | None = None) -> list[Determinant]:
        masses = self.masses(kappas)
        found = (self._plain if self.is_plain else self._divided)([mass.value for mass in masses])
        return [
            Determinant(hopping, x, constant, mass.offset)
            for (hopping, x, constant), mass in zip(found, masses, strict=True)
        ]

    @property
    def is_plain(self) -> bool:
        terms = any(self.params.get(name) for name in ("csw_r", "csw_t", "mu"))
        return not terms and self.params.get("cF", 1) == 1

    def masses(self, kappas: Sequence[float] | None = None) -> list[Mass]:
        values = [0.5 / kappa - 4 for kappa in kappas] if kappas else [self.params["mass"]]
        return [Mass(mass, 0.0, self._size * np.log(mass + 4)) for mass in values]

    def _all_but_mass(self) -> tuple:
        params = {key: value for key, value in self.params.items() if key not in ("mass", "kappa")}
        params["boundary_phases"] = list(params["boundary_phases"])
        return self._name, self._dagger, params

    def differs_in_mass_only(self, other: Operator) -> bool:
        return (
            isinstance(other, LatticeWilson)
            and self._all_but_mass() == other._all_but_mass()
            and equal_links(self.U, other.U)
        )

    def _checked(
        self,
        kernels: Kernels,
        mass: float,
        spread: float,
        others: Sequence[Any],
        precision: Precision,
    ) -> Kernel:
        """The kernel at this mass, checked to equal each user's operator up to the mass shift."""

        def action(own: float, vector: Any) -> Any:
            if self.is_linear:
                return g(kernels.ready(mass, precision) * vector) + (own - mass) * vector
            return kernels.ready(own, precision) * vector

        grid = kernels.ready(mass, precision, spread).F_grid
        for user in (self, *others):
            user._compare(grid, partial(action, user.params["mass"]))
        return kernels.at(mass, precision, spread)

    def at_mass(
        self, mass: float, others: Sequence[Any] = (), spread: float = 0.0
    ) -> LatticeBlockHopping:
        kernels, spread = self._kernels(), 0.0 if self.is_linear else spread
        build = partial(self._checked, kernels, mass, spread, others)
        lend = partial(kernels.new, mass, self._precision, spread)
        coarsener = LatticeCoarsener(self.grid, mass, self._traits, build, self._key)
        return LatticeBlockHopping(self.grid, build, self._traits, lend, coarsener)

    def _key(self) -> tuple:
        return self.grid.obj, repr(self.field), repr(self._all_but_mass())

    def dirac(self, mass: float, even_odd: bool) -> LatticeDirac:
        form = Form.EVEN_ODD if even_odd else Form.FULL
        build = partial(self._checked, self._kernels(), mass, 0.0, ())
        return LatticeDirac(self.grid, build, form, self._traits)

    @property
    def has_twisted_mass(self) -> bool:
        return bool(self.params.get("mu"))


def recognise(operator: Any) -> LatticeWilson | None:
    """Wrap one of GPT's own Wilson operators. None for any other, or for an unknown option."""
    name, params = getattr(operator, "name", None), getattr(operator, "params_constructor", {})
    exponential = type(operator) is ExponentialClover
    if (
        name not in _UNDERSTOOD
        or not (exponential or type(operator).__module__.startswith("gpt."))
        or {key for key, value in params.items() if value is not False} - _UNDERSTOOD[name]
    ):
        return None
    name, awake = _EXPONENTIAL if exponential else name, operator.interface.obj is not None
    return LatticeWilson(name, operator.U, params, operator.daggered, operator if awake else None)


def wilson(
    U: Sequence[Any],
    kappa: float,
    boundary_phases: Sequence[complex] | None = None,
    csw: float = 0.0,
    mu: float = 0.0,
    cF: float = 1.0,
    clover: str = USUAL,
) -> LatticeWilson:
    """`gpt_pz.wilson` for GPT links: the operator M / 2κ, which GPT builds on its first use.

    `mu` is the twisted mass. Without `boundary_phases`, time is antiperiodic, or has open
    boundaries if the last links in time are 0.
    """
    phases = list(boundary_phases or dirac.usual_phases(is_open(U)))
    params = {"mass": 0.5 / checks.scale("kappa", kappa) - 4, "boundary_phases": phases}
    csw, mu = checks.coefficient("csw", csw), checks.coefficient("mu", mu)
    if not mu:
        name = _EXPONENTIAL if csw and clover != USUAL else "wilson_clover"
        return LatticeWilson(name, U, params | _CLOVER | {"csw_r": csw, "csw_t": csw, "cF": cF})
    if csw or phases[3] == 0 or cF != 1:
        raise InputError(
            f"GPT has no operator with both {'csw' if csw else 'open boundaries'} and mu; "
            "the NumPy backend has"
        )
    return LatticeWilson("wilson_twisted_mass", U, params | {"mu": mu})
