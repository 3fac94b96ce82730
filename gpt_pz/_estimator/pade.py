"""The Padé approximant of the logarithm, in partial fractions (paper, section 2.1)."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import roots_legendre

from .. import _checks as checks
from .._errors import InputError


@lru_cache(maxsize=64)
def _quadrature(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes on [0, 1], largest first, and their weights."""
    nodes, weights = roots_legendre(order)
    return (1 - nodes) / 2, weights / 2


@dataclass(frozen=True)
class PadeLog:
    """log z ≈ b0 + sum_k b[k] / (z + c[k]), the [order, order] approximant at z0 (Eq. 5).

    It is the Gauss-Legendre rule for log z = ∫ (z - 1) / (1 + t (z - 1)) dt over [0, 1], moved
    to z0 by Eq. 9. Its poles, and so the branch cut, lie on the ray opposite to z0.
    """

    order: int
    z0: complex = 1.0

    def __post_init__(self) -> None:
        checks.count("order", self.order)
        z0 = checks.complex_number("z0", self.z0)
        if z0 == 0:
            raise InputError("z0 must not be 0, where the logarithm is singular")
        object.__setattr__(self, "z0", z0.real if z0.imag == 0 and z0.real > 0 else z0)

    @property
    def b0(self) -> complex:
        t, w = _quadrature(self.order)
        return np.sum(w / t) + np.log(self.z0)

    @property
    def b(self) -> np.ndarray:
        t, w = _quadrature(self.order)
        return -self.z0 * w / t**2

    @property
    def c(self) -> np.ndarray:
        t, _ = _quadrature(self.order)
        return self.z0 * (1 - t) / t

    def __call__(self, z: complex | np.ndarray) -> complex | np.ndarray:
        return self.b0 + np.sum(self.b / np.add.outer(z, self.c), axis=-1)
