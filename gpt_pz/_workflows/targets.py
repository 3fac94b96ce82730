"""What an ensemble is reweighted to: other quark masses, or no twisted mass."""

from abc import ABC, abstractmethod
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as checks
from .._errors import InputError
from .._estimator.api import pade_z2
from .._estimator.routes.twisted import DEFAULT_KIND, KINDS, TwistedMasses
from .._estimator.weight import Weight
from .flavours import flavour_weights


class Target(NamedTuple):
    """What a weight leads to: new kappas, or the ensemble's kappa with a twisted mass taken out."""

    kappa: tuple[float, ...]
    twisted_mass: float | None = None
    kind: str | None = None

    def __str__(self) -> str:
        twist = f", {self.kind} at mu {self.twisted_mass}" if self.kind else ""
        return f"kappa {','.join(map(str, self.kappa))}{twist}"


class Targets(ABC):
    each: list[Target]
    stream = ""
    """A part of the seeds. Kinds of weight thus differ in noise, and their product has no bias."""

    @abstractmethod
    def weights(self, estimate: pade_z2, operator: Any) -> list[Weight]:
        """One configuration's weight for each target."""


def _numbers(name: str, values: Any, check: Any, masses: int | None = None) -> tuple[float, ...]:
    items = [values] if isinstance(values, Number) else checks.sequence(name, values)
    if masses and len(items) != masses:
        raise InputError(f"{name} needs one number for each kappa, so {masses}, not {len(items)}")
    return tuple(check(name, item) for item in items)


class _Masses(Targets):
    def __init__(self, sea: tuple[float, ...], to: Any, flavours: Any) -> None:
        counts = _numbers("flavours", flavours, checks.coefficient, len(sea))
        ends = [_numbers("a target", t, checks.scale, len(sea)) for t in checks.sequence("to", to)]
        self.each = list(map(Target, ends))
        self._kappas = sorted({*sea, *(kappa for end in ends for kappa in end)})
        powers = np.einsum("m,tmk->tk", counts, np.equal.outer([sea, *ends], self._kappas))
        self._exponents = powers[1:] - powers[0]

    def weights(self, estimate: pade_z2, operator: Any) -> list[Weight]:
        return flavour_weights(estimate, operator, self._kappas, self._exponents)


class _TwistedMasses(Targets):
    stream = TwistedMasses.stream

    def __init__(self, sea: tuple[float, ...], mus: Any, kind: str) -> None:
        if len(sea) != 1:
            raise InputError("a twisted-mass weight needs one kappa, that of the light quarks")
        self._mus = _numbers("the twisted mass", mus, checks.scale)
        self._kappa, self._kind = sea[0], checks.choice("kind", kind, KINDS)
        self.each = [Target(sea, mu, kind) for mu in self._mus]

    def weights(self, estimate: pade_z2, operator: Any) -> list[Weight]:
        return estimate.twisted_mass_weights(operator, self._mus, self._kind, self._kappa)


def targets(kappa: Any, to: Any, flavours: Any, twisted_mass: Any, kind: Any) -> Targets:
    """Check the arguments of `reweight`, and make its targets: other masses, or twisted masses."""
    sea = _numbers("kappa", kappa, checks.scale)
    if twisted_mass is not None:
        if to is not None or flavours is not None:
            raise InputError(
                "a twisted-mass weight has no target (--to) and no flavours (--flavours). "
                "For both weights, make two runs and multiply them"
            )
        return _TwistedMasses(sea, twisted_mass, DEFAULT_KIND if kind is None else kind)
    if kind is not None:
        raise InputError("a kind (--kind) needs a twisted mass (--twisted-mass)")
    if to is None or flavours is None:
        raise InputError(
            "give the targets (--to) and the flavours (--flavours), or a twisted mass "
            "(--twisted-mass)"
        )
    return _Masses(sea, to, flavours)
