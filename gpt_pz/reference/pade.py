"""Section 2.1: the Padé approximant of the logarithm."""

import numpy as np

from .._errors import InputError


def pade_log(order: int, z0: complex) -> tuple[complex, np.ndarray, np.ndarray]:
    """The Padé coefficients of log z ≈ b0 + Σ_k b_k / (z + c_k), Eq. (5), with |c_k| ascending.

    Gauss-Legendre quadrature of log z = ∫ (z - 1) / (1 + t (z - 1)) dt over [0, 1] is the
    [K, K] approximant at 1. Its b_k are negative: Table 1 prints them without the sign.
    The branch cut lies at arg z0 + π.
    """
    if order < 1 or not 0 < abs(z0) < np.inf:
        raise InputError(f"the order must be positive and z0 finite and not 0, not {order}, {z0}")
    nodes, weights = np.polynomial.legendre.leggauss(order)
    t, w = (1 - nodes) / 2, weights / 2
    b0, b, c = np.sum(w / t), -w / t**2, (1 - t) / t
    return b0 + np.emath.log(z0), z0 * b, z0 * c  # Eq. (9)
