"""The density of states of a Hermitian matrix (paper, section 5)."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from .. import _checks as checks
from .._backends.dispatch import as_matrix
from .._backends.protocol import Matrix
from .._errors import ConvergenceError, InputError, LimitError
from .._estimator.jackknife import mean, standard_error
from .._estimator.krylov.arnoldi import arnoldi, breakdowns, lanczos_matrix
from .._estimator.krylov.sequence import Krylov
from .._estimator.krylov.shifts import Fractions, Shifts
from .._estimator.noise import Noise
from .._estimator.options import DEFAULT_MAX_HOPS, checked_seed

_FEWEST_NOISES = 4
_RESIDUAL = 1e-4
"""The quadrature errs by at most its square over π · width."""
_TRIAL_STEPS = 1024
"""A spectrum of few distinct levels is done within this many, however narrow the width is."""


@dataclass(frozen=True, eq=False)
class Density:
    """The density at each energy and its standard error. Over all energies it integrates to 1."""

    energies: np.ndarray
    density: np.ndarray
    error: np.ndarray
    width: float
    noises: int
    hops: int
    seconds: float


def _hermitian(H: Any) -> Matrix:
    matrix = as_matrix(H)
    fields, noise = matrix.fields, Noise(0, "hermiticity", "gaussian")
    left = Krylov(matrix, noise.draw(fields, [0]))
    right = Krylov(matrix, noise.draw(fields, [1]))
    pairs = [(left.source, right.multiply()), (left.multiply(), right.source), (left.image,) * 2]
    one, other, square = left.dots(pairs)[:, 0]
    if abs(one - other) > max(1e-10, 100 * matrix.rounding) * np.sqrt(square.real):
        hint = "; for a Wilson operator M, pass M.G5M" if hasattr(H, "G5M") else ""
        raise InputError(f"the matrix is not Hermitian{hint}")
    return matrix


def _lanczos(matrix: Matrix, noise: Noise, indices: Sequence[int]) -> tuple[Krylov, Callable]:
    krylov = Krylov(matrix, noise.draw(matrix.fields, indices), keep=2)
    krylov.measure()
    return krylov, arnoldi(krylov, real=True)


def spectral_bounds(H: Any) -> tuple[float, float]:
    """About the lowest and the highest eigenvalue."""
    krylov, step = _lanczos(_hermitian(H), Noise(0, "pilot"), [0])
    for _ in range(min(60, krylov.fields.size)):
        step()
    diagonal, couplings = lanczos_matrix(krylov, 0)
    length = min([*breakdowns(diagonal, couplings), len(diagonal)])
    nodes = eigvalsh_tridiagonal(diagonal[:length], couplings[: length - 1])
    return float(nodes[0]), float(nodes[-1])


def _require_affordable(krylov: Krylov, width: float, noises: int, max_hops: float) -> None:
    """Refuse a run whose steps so far show that it would take too long."""
    steps: float = len(krylov.steps)
    if steps == _TRIAL_STEPS:
        # The residual falls by a factor of e in (half the spectrum / width) steps.
        half = 2 * np.median(lanczos_matrix(krylov, 0)[1])
        steps = max(steps, min(-np.log(_RESIDUAL) * half / width, krylov.fields.size))
    if steps * noises > max_hops:
        raise LimitError(
            f"{noises} noises at a width of {width:g} would take {steps * noises:.1e} hops or "
            f"more, and the limit is {max_hops:.1e}. Ask for less, or raise max_hops (--max-hops)"
        )


@checks.naming_typos
def density_of_states(
    H: Any,
    energies: Sequence[float],
    width: float,
    *,
    seed: int | str = 0,
    noises: int = 50,
    maxiter: int = 100_000,
    progress: Callable[[int, int], None] | None = None,
    max_hops: float = DEFAULT_MAX_HOPS,
) -> Density:
    """Im Tr (H - E - i width)⁻¹ / (π N): each level as a Lorentzian of half-width `width`.

    H is an array, a SciPy sparse array, a LinearOperator or a `g.matrix_operator`, such as the
    `G5M` of a Wilson operator. One Lanczos run for each noise gives all the energies.
    A run that would apply H more than `max_hops` times is refused.
    """
    started = time.perf_counter()
    grid = np.array(
        [checks.real_number("an energy", e) for e in checks.sequence("energies", energies)]
    )
    width, maxiter = checks.positive("width", width), checks.count("maxiter", maxiter)
    max_hops = checks.limit("max_hops", max_hops)
    if checks.count("noises", noises) < _FEWEST_NOISES:
        raise InputError(
            f"too few noises for an error bar: {noises}; use at least {_FEWEST_NOISES}"
        )
    matrix, noise = _hermitian(H), Noise(checked_seed(seed))
    size, samples, hops = matrix.fields.size, [], 2
    for start in range(0, noises, matrix.fields.batch):
        indices = range(start, min(noises, start + matrix.fields.batch))
        krylov, step = _lanczos(matrix, noise, indices)
        shifts = Shifts(krylov, Fractions.resolvents(grid + 1j * width))
        while shifts.residuals().max() > _RESIDUAL * np.sqrt(size):
            if len(krylov.steps) >= maxiter:
                raise ConvergenceError(
                    f"Lanczos did not converge in {maxiter} steps; raise width or maxiter"
                )
            step()
            _require_affordable(krylov, width, noises, max_hops)
            # Taking the vectors as exactly orthogonal to η is Gauss quadrature, twice as fast.
            krylov.overlaps[-1] = 0 * krylov.overlaps[-1]
            shifts.follow()
        samples.append(-shifts.values().imag.T / (np.pi * size))
        hops += len(krylov.steps) * len(indices)
        if progress:
            progress(indices.stop, noises)
    density, deviations = mean(np.concatenate(samples))
    errors = np.array([standard_error(column) for column in deviations.T])
    return Density(grid, density, errors, width, noises, hops, time.perf_counter() - started)
