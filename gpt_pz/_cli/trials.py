"""Each kind of estimate on periodic copies of a small field, beside its exact answer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._backends.numpy.wilson import wilson
from .._estimator.api import pade_z2
from .._estimator.result import Result, Weight
from ..reference import Copies


class Box:
    """The links of some `Copies` on a backend. With GPT, each rank makes only its own block."""

    def __init__(self, copies: Copies, backend: str) -> None:
        self.phases, self._make = list(copies.boundary_phases), wilson
        if backend == "gpt":
            from .._backends.gpt import load
            from .._backends.gpt import wilson as gpt_wilson

            self.links: Any = load.links_by_block(copies.dims, copies.links)
            self._make = gpt_wilson.wilson  # type: ignore[assignment]
        else:
            self.links = copies.links()

    def wilson(self, kappa: float, csw: float) -> Any:
        return self._make(self.links, kappa, self.phases, csw)


class Estimated(NamedTuple):
    """An estimate of a logarithm, without the normalisation of GPT's operators."""

    log: complex
    error: float
    """The error of a log det, or the relative error of a weight."""
    run: Result | Weight

    @classmethod
    def of(cls, run: Result | Weight) -> "Estimated":
        if isinstance(run, Weight):
            return cls(run.log - run.offset, run.relative_error, run)
        return cls(run.value - run.offset, run.error, run)

    def deviation(self, exact: complex) -> float:
        """The estimate minus the exact log det, or a weight over the exact one minus 1."""
        difference = self.log - exact
        if isinstance(self.run, Result):
            return difference.real
        return float(np.exp(min(difference.real, 700)) * np.cos(difference.imag) - 1)


class Trial(ABC):
    """One quantity with its parameters."""

    @abstractmethod
    def exact(self, copies: Copies) -> complex:
        """The log det, or the logarithm of the weight."""

    @abstractmethod
    def estimate(self, estimator: pade_z2, box: Box) -> Result | Weight: ...


@dataclass(frozen=True)
class LogDet(Trial):
    kappa: float
    csw: float = 0.0

    def exact(self, copies: Copies) -> complex:
        return copies.log_det(self.kappa, csw=self.csw)

    def estimate(self, estimator: pade_z2, box: Box) -> Result:
        return estimator(box.wilson(self.kappa, self.csw))


@dataclass(frozen=True)
class MassWeight(Trial):
    kappa: float
    to: float
    csw: float
    flavours: int = 1

    def exact(self, copies: Copies) -> complex:
        old, new = (copies.log_det(kappa, csw=self.csw) for kappa in (self.kappa, self.to))
        return self.flavours * (new - old)

    def estimate(self, estimator: pade_z2, box: Box) -> Weight:
        M, powers = box.wilson(self.kappa, self.csw), [-self.flavours, self.flavours]
        return estimator.weights(M, [self.kappa, self.to], [powers])[0]


@dataclass(frozen=True)
class TwistedMassWeight(Trial):
    kappa: float
    mu: float
    csw: float
    kind: str = "rwtm2_eo"

    def exact(self, copies: Copies) -> complex:
        return copies.log_twisted_mass_weight(self.kappa, self.mu, self.kind, csw=self.csw)

    def estimate(self, estimator: pade_z2, box: Box) -> Weight:
        return estimator.twisted_mass_weight(box.wilson(self.kappa, self.csw), self.mu, self.kind)


@dataclass(frozen=True)
class ZolotarevWeight(Trial):
    kappa: float
    degree: int
    range: tuple[float, float]
    csw: float

    def exact(self, copies: Copies) -> complex:
        return copies.log_rational_weight(self.kappa, self.degree, self.range, csw=self.csw)

    def estimate(self, estimator: pade_z2, box: Box) -> Weight:
        return estimator.rational_weight(box.wilson(self.kappa, self.csw), self.degree, self.range)


@dataclass(frozen=True)
class DomainWallWeight(Trial):
    """The weight of one Möbius flavour from one mass to another.

    Its defaults make a solve short.
    """

    mass: float
    to: float
    M5: float = 1.0
    b: float = 1.5
    c: float = 0.5
    Ls: int = 2

    def exact(self, copies: Copies) -> complex:
        return copies.log_domain_wall_weight(self.mass, self.to, self.M5, self.b, self.c, self.Ls)

    def operator(self, box: Box) -> Any:
        from .._backends.gpt.mobius import mobius

        return mobius(box.links, self.mass, (self.Ls, self.M5, self.b, self.c), box.phases)

    def estimate(self, estimator: pade_z2, box: Box) -> Result | Weight:
        masses = [self.mass, self.to]
        return estimator.weights(self.operator(box), masses=masses, exponents=[[-1, 1]])[0]
