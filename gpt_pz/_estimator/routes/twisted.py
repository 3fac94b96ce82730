"""The four kinds of twisted-mass weight, as functions of the eigenvalues of X = D† D."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import roots_legendre

from ..._backends.protocol import Determinant, MassiveOperator
from ..._errors import InputError
from ..problem import Problem

KINDS = ("rwtm1", "rwtm2", "rwtm1_eo", "rwtm2_eo")
DEFAULT_KIND = "rwtm2_eo"


class Twist(NamedTuple):
    """Which weights a run is asked for."""

    kind: str
    mus: Sequence[float]


@dataclass(frozen=True)
class Factor(Determinant):
    """det X / (X + μ²), or in the second order det X (X + 2μ²) / (X + μ²)². Its A is D itself."""

    mu: float = 0.0
    order: int = 1

    @property
    def numbers(self) -> list[complex]:
        return [self.mu, self.order]

    def h(self, values: np.ndarray) -> np.ndarray:
        """Minus the logarithm of what each eigenvalue of X contributes."""
        ratio = self.mu**2 / values
        return np.log1p(ratio if self.order == 1 else ratio**2 / (1 + 2 * ratio))

    def fractions(self, floor: float) -> tuple[np.ndarray, np.ndarray]:
        """Shifts and weights with h(λ) = Σ weight / (λ + shift) to rounding, for λ ≥ floor.

        They are a quadrature of log(1 + μ² / λ) = ∫ ds / (λ + s) over [0, μ²], in log(floor + s).
        """
        span = np.log1p(self.mu**2 / floor)
        nodes, weights = roots_legendre(6 + int(2 * span))
        shifts = floor * np.expm1(span * (nodes + 1) / 2)
        weights = weights * span / 2 * (floor + shifts)
        if self.order == 1:
            return shifts, weights
        return np.append(shifts, shifts + self.mu**2), np.append(weights, -weights)


def twisted_problem(operator: Any, kappas: Sequence[float] | None, twist: Twist) -> Problem:
    """One `Factor` for each μ, at the operator's own kappa or else at the one given."""
    if not isinstance(operator, MassiveOperator):
        raise InputError(
            f"a twisted-mass weight needs a Wilson or clover operator, not {operator.description}"
        )
    if operator.has_twisted_mass:
        raise InputError("the operator must have no twisted mass of its own: the weight adds it")
    [mass] = operator.masses(kappas)
    dirac, order = operator.dirac(mass.value, "_eo" in twist.kind), 1 + ("rwtm2" in twist.kind)
    factors = [Factor(dirac, 1.0, mu=mu, order=order) for mu in twist.mus]
    return Problem(factors, np.eye(len(factors)))
