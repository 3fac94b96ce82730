"""Gauss quadrature of functions h(1 / B²) from a Lanczos sequence of B, with its errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....._errors import ConvergenceError
from ....solvers.lanczos import InverseLanczos
from ..function import Function

_SLACK = 1.5
"""The truncation of a `Rule` may be this many times its tolerance, since it is a bound that the
true error is mostly ten times below."""
MOST_STEPS = 60
"""A quadrature is given up after this many more solves. One that takes more than about ten has a μ
far above the low modes, for which the sequences of X are much quicker."""


class Rule(NamedTuple):
    """Σ_s s† h s for each function h, over some vectors s in the space of a sequence."""

    values: np.ndarray
    truncation: np.ndarray
    """The error that more steps would remove."""
    solver: np.ndarray
    """The error that smaller residuals would remove."""
    images: np.ndarray
    """h times the sum of the vectors, in terms of the sequence's vectors, as [function, vector].

    The last entry is for a vector that the sequence has not reached."""


def at_eigenvalues(functions: Sequence[Function], values: np.ndarray) -> np.ndarray:
    """Each function at these eigenvalues of B, as [function, eigenvalue]."""
    return np.array([function.h(1 / np.maximum(values**2, 1e-100)) for function in functions])


def _rule(
    functions: Sequence[Function],
    matrix: np.ndarray,
    residuals: np.ndarray,
    starts: np.ndarray,
    edge: float,
) -> Rule:
    """The `Rule` of a Lanczos matrix whose last row has not been solved for.

    The coupling that follows that row lies between 0 and the `edge` of the spectrum, and the rule
    is halfway between those of the two. Entry (i, j) is uncertain by edge · |r_i| |r_j|, where the
    residual of the last row counts as 1.
    """
    longer, starts = (
        np.pad(matrix, (0, 1)),
        np.pad(starts, [(0, len(matrix) + 1 - len(starts)), (0, 0)]),
    )
    edge, ends, images = max(edge, abs(np.linalg.eigvalsh(matrix)).max()), [], []
    for coupling in (edge, 0.0):
        longer[-1, -2] = longer[-2, -1] = coupling
        nodes, vectors = np.linalg.eigh(longer)
        h, parts = at_eigenvalues(functions, nodes), vectors.conj().T @ starts
        ends.append(h @ np.sum(abs(parts) ** 2, axis=1))
        images.append((h * parts.sum(axis=1)) @ vectors.T)
    # The derivative by the matrix, from the divided differences of h (Daleckii and Krein).
    step = 1e-6 * edge
    above, below = (at_eigenvalues(functions, nodes + shift) for shift in (step, -step))
    slopes = (above[:, :, None] - below[:, None]) / (np.subtract.outer(nodes, nodes) + 2 * step)
    effects = edge * abs(vectors @ (slopes * (parts @ parts.conj().T)) @ vectors.conj().T)
    solver, whole = (
        effects @ sizes @ sizes for sizes in (np.r_[residuals, 0, 0], np.r_[residuals, 1, 0])
    )
    truncation = abs(ends[0] - ends[1]) / 2 + whole - solver
    return Rule(np.mean(ends, axis=0), truncation, solver, np.mean(images, axis=0))


def rule(
    functions: Sequence[Function], sequence: InverseLanczos, starts: np.ndarray, edge: float
) -> Rule:
    """The `Rule` for the columns of `starts`, which are in terms of the sequence's first vectors.

    No eigenvalue of B that these still hold is much above `edge`.
    """
    residuals = np.array(sequence.residuals)
    return sequence.hermitian.fields.ranks.on_root(
        lambda: _rule(functions, sequence.matrix, residuals, starts, edge)
    )


def converged(
    functions: Sequence[Function],
    sequence: InverseLanczos,
    starts: np.ndarray,
    edge: float,
    tolerances: np.ndarray,
) -> Rule:
    """The `rule` after as many more steps as bring its truncation within the tolerances.

    It also stops where the residuals leave a larger error than the truncation does.
    """
    for _ in range(MOST_STEPS):
        found = rule(functions, sequence, starts, edge)
        if np.all(found.truncation <= np.maximum(_SLACK * tolerances, found.solver / 10)):
            return found
        sequence.step()
    raise ConvergenceError(
        f"the quadrature has not converged in {MOST_STEPS} solves, since too many modes lie below "
        "the twisted mass. Use inverter='krylov'"
    )
