"""Section 3: Tr Dⁿ, a sum over the closed paths of n steps that never turn back."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np
from scipy import sparse

from .paths import ANTIPERIODIC, STEPS, transport, with_phases
from .wilson import hopping_matrix


def _oriented_loops(U: np.ndarray, shape: str, repeats: int) -> float:
    """Σ tr U over all oriented loops of a shape, in which "A" undoes the step "a".

    A loop has this spelling from `repeats` of its corners.
    """
    letters = sorted(set(shape.lower()))
    total = 0.0
    for steps in permutations(STEPS, len(letters)):
        if len({abs(step) for step in steps}) == len(steps):
            named = dict(zip(letters, steps, strict=True))
            path = [named[s] if s.islower() else -named[s.lower()] for s in shape]
            total += np.einsum("xyztaa->", transport(U, path)).real
    return total / repeats


def _trace_of_product(D: sparse.csr_array, power: int) -> float:
    """Tr Dⁿ from the matrix itself, a few rows at a time since its powers fill in."""
    size, total = D.shape[0], 0.0
    transposed = D.T.tocsr()
    for start in range(0, size, 384):
        rows = columns = sparse.eye_array(min(384, size - start), size, k=start, format="csr")
        for _ in range(power // 2):
            rows, columns = rows @ D, columns @ transposed
        total += (rows @ D if power % 2 else rows).multiply(columns).sum().real
    return total


def hopping_trace(
    U: np.ndarray, power: int, boundary_phases: Sequence[complex] = ANTIPERIODIC
) -> float:
    """Tr Dⁿ, which is real since D† = γ5 D γ5."""
    V = with_phases(U, boundary_phases)
    if boundary_phases[3] == 0:  # no path leaves the slices that have quarks
        V = with_phases(V[:, :, :, :, 1:-1], (1, 1, 1, 0))
    winding = [extent for extent in V.shape[1:5] if extent <= power]
    if power % 2 and not any(extent % 2 for extent in winding):
        return 0.0  # an odd path closes only round an odd extent
    if winding or power not in (2, 4, 6):
        return _trace_of_product(hopping_matrix(U, boundary_phases), power)
    if power == 2:
        return 0.0  # (1 - γ)(1 + γ) = 0
    if power == 4:
        return -32 * _oriented_loops(V, "abAB", 4)  # Eq. (24)
    rectangles = _oriented_loops(V, "aabAAB", 2)
    parallelograms = _oriented_loops(V, "abcABC", 6)
    chairs = _oriented_loops(V, "abAcBC", 2)
    # Eq. (25), corrected: the paper prints -128, -64 and -64.
    return -192 * rectangles - 96 * parallelograms - 96 * chairs
