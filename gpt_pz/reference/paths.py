"""Products of links U[mu, x, y, z, t, a, b] along paths.

A step is ±1, ±2, ±3 or ±4: forward or backward along x, y, z or t.
"""

from collections.abc import Sequence

import numpy as np

from .._errors import InputError

STEPS = (1, 2, 3, 4, -1, -2, -3, -4)
"""The eight steps from a site to its neighbours."""
ANTIPERIODIC = (1, 1, 1, -1)
"""The usual boundary phases of quarks in x, y, z and t."""


def dagger(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def ahead(field: np.ndarray, step: int) -> np.ndarray:
    """field(x + step), at each site x."""
    return np.roll(field, -np.sign(step), axis=abs(step) - 1)


def link(U: np.ndarray, step: int) -> np.ndarray:
    """The link from x to x + step, at each site x."""
    return U[step - 1] if step > 0 else dagger(ahead(U[-step - 1], step))


def transport(U: np.ndarray, path: Sequence[int]) -> np.ndarray:
    """The product of the links along the path that starts at x, at each site x."""
    first, *rest = path
    return link(U, first) @ ahead(transport(U, rest), first) if rest else link(U, first)


def with_phases(U: np.ndarray, boundary_phases: Sequence[complex]) -> np.ndarray:
    """A copy of the links in which the last of each direction carries its boundary phase."""
    U = np.array(U, dtype=complex)
    if U.ndim != 7 or U.shape[0] != 4 or U.shape[5:] != (3, 3):
        raise InputError(f"the links must have the shape (4, x, y, z, t, 3, 3), not {U.shape}")
    if len(boundary_phases) != 4:
        raise InputError(f"there must be four boundary phases, not {len(boundary_phases)}")
    if boundary_phases[3] != 0 and not U[3, :, :, :, -1].any():
        raise InputError("the last links in time are 0: give open boundary_phases, (1, 1, 1, 0)")
    for mu, phase in enumerate(boundary_phases):
        U[mu].swapaxes(0, mu)[-1] *= phase
    return U
