"""openQCD's weights on one small field, from dense algebra."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .copies import Copies
from .paths import ANTIPERIODIC


def twisted_mass_weight(
    U: np.ndarray,
    kappa: float,
    mu: float,
    kind: str = "rwtm2_eo",
    boundary_phases: Sequence[complex] = ANTIPERIODIC,
    **terms: Any,
) -> float:
    """det X / (X + μ²) for "rwtm1", or det X (X + 2μ²) / (X + μ²)² for "rwtm2", with X = D† D.

    D is M / 2κ, or with "_eo" after the kind its Schur complement on the even sites. `terms` are
    those of `wilson_matrix`.
    """
    field = Copies(U, np.shape(U)[1:5], boundary_phases)
    return float(np.exp(field.log_twisted_mass_weight(kappa, mu, kind, **terms)))


def rational_weight(
    U: np.ndarray,
    kappa: float,
    degree: int,
    range: Sequence[float],
    boundary_phases: Sequence[complex] = ANTIPERIODIC,
    **terms: Any,
) -> float:
    """det √X R(X) times the sign of det M, with X = D† D for the Schur complement D.

    R is Zolotarev's approximation of 1 / √X of this degree, for singular values in the `range`.
    """
    field = Copies(U, np.shape(U)[1:5], boundary_phases)
    return float(np.exp(field.log_rational_weight(kappa, degree, range, **terms)).real)
