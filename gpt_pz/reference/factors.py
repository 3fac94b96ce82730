"""What each kind of weight is the determinant of. X is an array of eigenvalues of D† D."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ellipj, ellipk

from .._errors import InputError
from .paths import dagger
from .wilson import GAMMA5

Factor = Callable[[np.ndarray], np.ndarray]


def twisted_mass(mu: float, kind: str) -> Factor:
    """X / (X + μ²) for "rwtm1", or X (X + 2μ²) / (X + μ²)² for "rwtm2", with or without "_eo"."""
    if kind not in ("rwtm1", "rwtm2", "rwtm1_eo", "rwtm2_eo"):
        raise InputError(f"unknown kind {kind!r}")
    return lambda X: X / (X + mu**2) * ((X + 2 * mu**2) / (X + mu**2) if "2" in kind else 1)


def rational(degree: int, range: Sequence[float]) -> Factor:
    """√X R(X), for Zolotarev's approximation R of 1 / √X for singular values in the `range`.

    The factor in R puts √X R as far below 1 at one end of the range as above 1 at the other.
    """
    low, high = range
    if not (degree >= 1 and 0 < low < high):
        raise InputError(f"no rational function has the degree {degree} and the range {range}")
    m = 1 - (low / high) ** 2
    sn, cn, _, _ = ellipj(np.arange(1, 2 * degree + 1) * ellipk(m) / (2 * degree + 1), m)

    def product(X: np.ndarray) -> np.ndarray:
        value = np.sqrt(X)
        for zero, pole in (high * cn / sn).reshape(-1, 2) ** 2:
            value = value * (X + zero) / (X + pole)
        return value

    return lambda X: product(X) / product(np.square(range)).mean()


def mobius(D: np.ndarray, masses: Sequence[float], b: float, c: float, Ls: int) -> np.ndarray:
    """The Möbius operator in four dimensions at each mass m, from Wilson operators D of mass -M5.

    It is (1 + m) / 2 + (1 - m) / 2 γ5 ε(H), with H = γ5 (b + c) D / (2 + (b - c) D) and
    ε(H) = ((1 + H)^Ls - (1 - H)^Ls) / ((1 + H)^Ls + (1 - H)^Ls).
    """
    unit = np.eye(D.shape[-1])
    gamma5 = np.tile(np.repeat(GAMMA5.diagonal(), 3), len(unit) // 12)[:, None]
    H, vectors = np.linalg.eigh(gamma5 * (b + c) * np.linalg.solve(2 * unit + (b - c) * D, D))
    ratio = ((1 - abs(H)) / (1 + abs(H))) ** Ls
    step = gamma5 * (vectors * (np.sign(H) * (1 - ratio) / (1 + ratio))[..., None, :])
    step = step @ dagger(vectors)
    return np.array([(1 + m) / 2 * unit + (1 - m) / 2 * step for m in masses])
