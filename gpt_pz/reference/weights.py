"""openQCD's weights and the sign of det M, from dense algebra."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ellipj, ellipk

from .._errors import InputError
from .exact import exact_log_det
from .paths import ANTIPERIODIC
from .wilson import wilson_matrix


def sign(M: Any) -> int:
    """The sign of a real det M. M is an array, or has `toarray`."""
    phase = exact_log_det(M).imag
    if abs(np.sin(phase)) > 1e-6:
        raise InputError(f"the determinant is not real: its phase is {phase:.3g}")
    return round(np.cos(phase))


def _squares(M: Any, U: np.ndarray, kappa: float, is_open: bool, even_odd: bool) -> np.ndarray:
    """The eigenvalues of D† D, where D is M / 2κ or its Schur complement on the even sites."""
    D = M.toarray() / (2 * kappa)
    if even_odd:
        if any(extent % 2 for extent in np.shape(U)[1:5]):
            raise InputError("the Schur complement needs a lattice with even extents")
        parity = np.indices(np.shape(U)[1:5]).sum(axis=0) % 2
        odd = np.repeat(parity[..., 1:-1] if is_open else parity, 12).astype(bool)
        D = D[~odd][:, ~odd] - D[~odd][:, odd] @ np.linalg.solve(D[odd][:, odd], D[odd][:, ~odd])
    return np.linalg.svd(D, compute_uv=False) ** 2


def twisted_mass_weight(
    U: np.ndarray,
    kappa: float,
    mu: float,
    kind: str = "rwtm2_eo",
    boundary_phases: Sequence[complex] = ANTIPERIODIC,
    **terms: Any,
) -> float:
    """det X / (X + μ²) for "rwtm1", or det X (X + 2μ²) / (X + μ²)² for "rwtm2", with X = D† D.

    With "_eo" after the kind, D is the Schur complement. `terms` are those of `wilson_matrix`.
    """
    if kind not in ("rwtm1", "rwtm2", "rwtm1_eo", "rwtm2_eo"):
        raise InputError(f"unknown kind {kind!r}")
    M = wilson_matrix(U, kappa, boundary_phases, **terms)
    X = _squares(M, U, kappa, boundary_phases[3] == 0, kind.endswith("_eo"))
    second = (X + 2 * mu**2) / (X + mu**2) if "2" in kind else 1
    return float(np.exp(np.log(second * X / (X + mu**2)).sum()))


def rational_weight(
    U: np.ndarray,
    kappa: float,
    degree: int,
    range: Sequence[float],
    boundary_phases: Sequence[complex] = ANTIPERIODIC,
    **terms: Any,
) -> float:
    """det √X R(X) times the sign of det M, with X = D† D for the Schur complement D.

    R is Zolotarev's approximation of 1 / √X of this degree, for singular values in the `range`. Its
    factor puts √X R as far below 1 at one end of the range as above 1 at the other.
    """
    low, high = range
    if not (degree >= 1 and 0 < low < high):
        raise InputError(f"no rational function has the degree {degree} and the range {range}")
    m = 1 - (low / high) ** 2
    sn, cn, _, _ = ellipj(np.arange(1, 2 * degree + 1) * ellipk(m) / (2 * degree + 1), m)
    zeros, poles = (high * cn / sn).reshape(-1, 2).T ** 2

    def product(X: np.ndarray) -> np.ndarray:
        return np.sqrt(X) * np.prod((X[:, None] + zeros) / (X[:, None] + poles), axis=1)

    M = wilson_matrix(U, kappa, boundary_phases, **terms)
    X = _squares(M, U, kappa, boundary_phases[3] == 0, even_odd=True)
    return sign(M) * float(np.exp(np.log(product(X) / product(np.square(range)).mean()).sum()))
