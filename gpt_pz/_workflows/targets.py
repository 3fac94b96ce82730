"""What an ensemble is reweighted to: other quark masses, or the action that openQCD meant."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as checks
from .._errors import InputError
from .._estimator.api import pade_z2
from .._estimator.routes.rational import KIND as RATIONAL
from .._estimator.routes.rational import Rational, RationalWeight
from .._estimator.routes.twisted import DEFAULT_KIND, KINDS, TwistedMasses
from .._estimator.weight import Weight
from .flavours import flavour_weights

_WHOLE = "whole"


class Target(NamedTuple):
    """What a weight leads to: new kappas, or an action without one of openQCD's devices."""

    kappa: tuple[float, ...]
    twisted_mass: float | None = None
    kind: str | None = None
    rational: Rational | None = None
    factor: int | None = None
    """The n of [Reweighting factor n], if the target comes from an input file of ms1."""

    @classmethod
    def whole(cls, factors: Sequence["Target"]) -> "Target":
        """The target of the product of these factors."""
        return cls(tuple(dict.fromkeys(factor.kappa[0] for factor in factors)), kind=_WHOLE)

    def __str__(self) -> str:
        if self.kind == _WHOLE:
            return "the product of all factors"
        how = f"of {self.rational}" if self.rational else f"at mu {self.twisted_mass}"
        number = "" if self.factor is None else f"factor {self.factor}, "
        kind = f", {self.kind} {how}" if self.kind else ""
        return f"{number}kappa {','.join(map(str, self.kappa))}{kind}"


class Part(ABC):
    """Targets whose weights come from one run."""

    each: list[Target]
    stream = ""
    """A part of the seeds. Kinds of weight thus differ in noise, and their product has no bias."""

    @abstractmethod
    def weights(self, estimate: pade_z2, operator: Any) -> list[Weight]:
        """One configuration's weight for each target."""


class Targets(NamedTuple):
    each: list[Target]
    parts: dict[str, Part]
    """The runs that give the weights, in order. A key sets a run's noise and checkpoint apart."""

    @classmethod
    def of(cls, part: Part) -> "Targets":
        return cls(part.each, {"": part})

    @classmethod
    def factors(cls, parts: Sequence[Part]) -> "Targets":
        """The factors of one weight, each a part with one target. Their noises are independent."""
        each = [part.each[0]._replace(factor=number) for number, part in enumerate(parts)]
        return cls(each, {f"factor{number}/": part for number, part in enumerate(parts)})


def _numbers(name: str, values: Any, check: Any, masses: int | None = None) -> tuple[float, ...]:
    items = [values] if isinstance(values, Number) else checks.sequence(name, values)
    if masses and len(items) != masses:
        raise InputError(f"{name} needs one number for each kappa, so {masses}, not {len(items)}")
    return tuple(check(name, item) for item in items)


class _Masses(Part):
    def __init__(self, sea: tuple[float, ...], to: Any, flavours: Any) -> None:
        counts = _numbers("flavours", flavours, checks.coefficient, len(sea))
        ends = [_numbers("a target", t, checks.scale, len(sea)) for t in checks.sequence("to", to)]
        self.each = list(map(Target, ends))
        self._kappas = sorted({*sea, *(kappa for end in ends for kappa in end)})
        powers = np.einsum("m,tmk->tk", counts, np.equal.outer([sea, *ends], self._kappas))
        self._exponents = powers[1:] - powers[0]

    def weights(self, estimate: pade_z2, operator: Any) -> list[Weight]:
        return flavour_weights(estimate, operator, self._kappas, self._exponents)


class _TwistedMasses(Part):
    stream = TwistedMasses.stream

    def __init__(self, sea: tuple[float, ...], mus: Any, kind: str) -> None:
        if len(sea) != 1:
            raise InputError("a twisted-mass weight needs one kappa, that of the light quarks")
        self._mus = _numbers("the twisted mass", mus, checks.scale)
        self._kappa, self._kind = sea[0], checks.choice("kind", kind, KINDS)
        self.each = [Target(sea, mu, kind) for mu in self._mus]

    def weights(self, estimate: pade_z2, operator: Any) -> list[Weight]:
        return estimate.twisted_mass_weights(operator, self._mus, self._kind, self._kappa)


class _Rational(Part):
    stream = RationalWeight.stream

    def __init__(self, sea: tuple[float, ...], given: Any) -> None:
        if len(sea) != 1:
            raise InputError("a rational weight needs one kappa, that of its quark")
        if len(numbers := checks.sequence("rational", given)) != 3:
            raise InputError(f"rational must be the degree, ra and rb, not {given!r}")
        self._kappa, self._rational = sea[0], Rational.checked(numbers[0], numbers[1:])
        self.each = [Target(sea, None, RATIONAL, self._rational)]

    def weights(self, estimate: pade_z2, operator: Any) -> list[Weight]:
        degree, *ends = self._rational
        return [estimate.rational_weight(operator, degree, ends, self._kappa)]


def part(kappa: Any, to: Any, flavours: Any, twisted_mass: Any, kind: Any, rational: Any) -> Part:
    """Check the arguments of `reweight`, and make the run for its targets."""
    sea = _numbers("kappa", kappa, checks.scale)
    if rational is not None:
        if any(other is not None for other in (to, flavours, twisted_mass, kind)):
            raise InputError(
                "a rational weight (--rational) goes with no other weight. For several, make "
                "a run for each and multiply them, or use --openqcd"
            )
        return _Rational(sea, rational)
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
            "(--twisted-mass), or a rational function (--rational)"
        )
    return _Masses(sea, to, flavours)
