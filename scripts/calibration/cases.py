"""The cases of the calibration."""

from dataclasses import dataclass
from math import prod

import numpy as np

import gpt_pz as pz
from gpt_pz._cli.trials import (
    Box,
    DomainWallWeight,
    LogDet,
    MassWeight,
    Trial,
    TwistedMassWeight,
    ZolotarevWeight,
)
from gpt_pz.reference import Copies

from .runs import USERS, Case, Field

LARGE, CELL = Field((8, 8, 8, 32), "gpt"), Field((2, 2, 2, 4), "numpy")
CSW, _CRITICAL = 1.9, {LARGE: -0.519, CELL: -0.560}
"""With this clover term, the lowest eigenvalue of each field is real, and is 0 at this bare mass.
On 8³×32 the next real ones lie 0.014 and 0.041 above it, and 16 modes lie within 0.2."""
WALLS = LARGE._replace(cell=(2, 2, 2, 2), spread=0.35)
"""The field of the domain-wall weight, whose exact answer takes longer for each copy."""
LIGHT_WALLS = Field((4, 4, 4, 8), "gpt", (2, 2, 2, 2), spread=0.2)
"""A field whose twelve modes of zero momentum carry the variance of a light domain-wall quark."""
_STEP = 1e-5
"""The exact derivative is the difference between masses this far to either side."""
TINY = Field((2, 2, 2, 2), "numpy", (2, 2, 2, 2), 1, 0.35)
"""A few eigenvalues dominate on so small a field, so that its samples are far from Gaussian."""
HEAVY, NEAR_CRITICAL = 0.089, 0.142
"""These are 0.6 and 0.96 times the κ at which that field's spectrum reaches the imaginary axis."""


def kappa(mass: float, on: Field = LARGE) -> float:
    """The κ at which the lowest eigenvalue of M / 2κ on a field is `mass`."""
    return round(0.5 / (4 + _CRITICAL[on] + mass), 7)


def mass_weight(mass: float, to: float, on: Field = LARGE) -> MassWeight:
    return MassWeight(kappa(mass, on), kappa(to, on), CSW)


def twisted(mass: float, mu: float, kind: str = "rwtm2_eo", on: Field = LARGE) -> TwistedMassWeight:
    return TwistedMassWeight(kappa(mass, on), mu, CSW, kind)


def rational(mass: float, degree: int, low: float) -> ZolotarevWeight:
    return ZolotarevWeight(kappa(mass), degree, (low, 7.5), CSW)


@dataclass(frozen=True)
class Scan(Trial):
    """The difference of log det between two κ of one scan."""

    kappas: tuple[float, float]

    def exact(self, copies: Copies) -> complex:
        return copies.log_det(self.kappas[1]) - copies.log_det(self.kappas[0])

    def estimate(self, estimator: pz.pade_z2, box: Box) -> pz.Result:
        first, second = estimator.scan(box.wilson(self.kappas[0], 0), self.kappas)
        return second - first


@dataclass(frozen=True)
class Ratio(Trial):
    """The logarithm of the determinant on a field over that on an `other` field."""

    kappa: float
    other: Field

    def exact(self, copies: Copies) -> complex:
        return copies.log_det(self.kappa) - self.other.copies().log_det(self.kappa)

    def estimate(self, estimator: pz.pade_z2, box: Box) -> pz.Result:
        boxes = box, Box(self.other.copies(), self.other.backend)
        return estimator.ratio(*(own.wilson(self.kappa, 0) for own in boxes))


@dataclass(frozen=True)
class Derivative(Trial):
    """The derivative of log det in the mass of a clover quark."""

    kappa: float

    def exact(self, copies: Copies) -> complex:
        diagonals = 0.5 / self.kappa + np.array([-_STEP, _STEP])
        logs = [copies.log_det(0.5 / diagonal, csw=CSW).real for diagonal in diagonals]
        return np.diff(logs + 12 * prod(copies.dims) * np.log(diagonals))[0] / (2 * _STEP)

    def estimate(self, estimator: pz.pade_z2, box: Box) -> pz.Result:
        return estimator.derivative(box.wilson(self.kappa, CSW))


class DomainWallDerivative(DomainWallWeight):
    """The derivative of log det in the mass of a Möbius quark. It has no use for `to`."""

    def exact(self, copies: Copies) -> complex:
        ends = self.mass - _STEP, self.mass + _STEP
        return copies.log_domain_wall_weight(*ends, self.M5, self.b, self.c, self.Ls) / (2 * _STEP)

    def estimate(self, estimator: pz.pade_z2, box: Box) -> pz.Result:
        return estimator.derivative(self.operator(box))


_KRYLOV, _MULTIGRID = {"inverter": "krylov"}, {"inverter": "multigrid"}
_SLOW = 40
"""The seeds of a case that takes over ten seconds for each, so that the suite takes an hour."""
_LARGE = [
    Case("log det, heavy", LARGE, LogDet(0.12), {"error": 0.3}),
    Case("log det, heavy, fewest noises", LARGE, LogDet(kappa(0.7), CSW), {"noises": 10}),
    Case("log det, light", LARGE, LogDet(kappa(0.1), CSW), {"error": 3}),
    Case("log det, mode near zero", LARGE, LogDet(kappa(0.003), CSW), {"error": 3}, _SLOW),
    Case("mass, shortest", LARGE, mass_weight(0.2, 0.1995), {"error": 0.1}),
    Case("mass, fewest noises", LARGE, mass_weight(0.1, 0.0995), {"noises": 10}),
    Case("mass, multigrid", LARGE, mass_weight(0.05, 0.049), {"error": 0.05} | _MULTIGRID),
    Case("mass, user's solver", LARGE, mass_weight(0.2, 0.199), {"error": 0.1, "inverter": USERS}),
    Case("mass, across zero", LARGE, mass_weight(0.001, -0.001), {"error": 0.1}, _SLOW),
    Case("twisted, shortest", LARGE, twisted(0.1, 0.03), {"error": 0.01} | _KRYLOV),
    Case("twisted, fewest noises", LARGE, twisted(0.2, 0.01, "rwtm1"), {"noises": 10}),
    Case("twisted, multigrid", LARGE, twisted(0.05, 0.03), {"error": 0.001} | _MULTIGRID),
    Case(
        "twisted, multigrid alone",
        LARGE,
        twisted(0.05, 0.03),
        {"error": 0.01, "max_modes": 0} | _MULTIGRID,
    ),
    Case("twisted, mode near zero", LARGE, twisted(0.003, 0.01), {"error": 0.01}, _SLOW),
    Case("rational", LARGE, rational(0.2, 6, 0.2), {"error": 0.003}),
    Case(
        "rational, mode below ra",
        LARGE,
        rational(0.03, 8, 0.08),
        {"error": 0.01} | _MULTIGRID,
        _SLOW,
    ),
    Case("domain wall", WALLS, DomainWallWeight(0.5, 0.498), {"error": 0.1}),
    Case(
        "domain wall, light", LIGHT_WALLS, DomainWallWeight(0.04, 0.035, 1.4, Ls=6), {"error": 0.03}
    ),
    Case("derivative", LARGE, Derivative(kappa(0.1)), {"error": 20}),
    Case(
        "derivative, domain wall",
        LIGHT_WALLS,
        DomainWallDerivative(0.04, 0, 1.4, Ls=6),
        {"error": 3},
    ),
]
# The paper's order 11 at z0 = 0.1 is biased by more than these errors, and warns of it.
_PAPER = {"method": "paper", "order": 24, "z0": 0.3}
_OTHER = TINY._replace(seed=2)
_SMALL = [
    Case("log det, near-critical", TINY, LogDet(NEAR_CRITICAL), {"noises": 10}),
    Case("ratio", TINY, Ratio(HEAVY, _OTHER), {"noises": 10}),
    Case("scan", TINY, Scan((0.97 * NEAR_CRITICAL, NEAR_CRITICAL)), {"noises": 10}),
    Case("paper", TINY, LogDet(HEAVY), {"noises": 20} | _PAPER),
    Case("lanczos", TINY, LogDet(HEAVY), {"noises": 20, "method": "lanczos"}),
    Case("chebyshev", TINY, LogDet(HEAVY), {"noises": 20, "method": "chebyshev"}),
    Case("mass, across zero", CELL, mass_weight(0.015, -0.015, CELL), {"error": 0.05}),
    Case("twisted, on X", CELL, twisted(0.03, 0.15, on=CELL), {"error": 0.003}),
]
_BIAS = [
    Case("mass", TINY, MassWeight(0.1, 0.11, 1.0, flavours=16), {"error": 0.4}, 12_000),
    Case("twisted", TINY, TwistedMassWeight(0.1, 4, 0, "rwtm1_eo"), {"error": 0.4}, 2000),
]
SUITES = {"large": _LARGE, "small": [case._replace(seeds=400) for case in _SMALL], "bias": _BIAS}


def once(dims: tuple[int, ...]) -> list[Case]:
    """Each kind of weight with the default solver, on a lattice of these extents."""
    field, walls = LARGE._replace(dims=dims), WALLS._replace(dims=dims, cell=(1, 2, 2, 2))
    return [
        Case("mass", field, mass_weight(0.05, 0.0497), {"error": 0.05}),
        Case("twisted", field, twisted(0.05, 0.02), {"error": 0.002}),
        Case("rational", field, rational(0.2, 8, 0.1), {"error": 0.005}),
        Case("domain wall", walls, DomainWallWeight(0.5, 0.499), {"error": 0.1}),
    ]
