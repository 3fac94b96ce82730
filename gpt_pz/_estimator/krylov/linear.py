"""Solving (1 - x A) ξ = b for the vector ξ itself, with its true residual checked."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._backends.protocol import Field, Matrix
from ..._errors import ConvergenceError
from .sequence import divide, require_finite

Solver = Callable[[Field, np.ndarray], Field]
"""A solver takes sources and the norms of the residuals that are wanted, and may miss those."""

_RESIDUAL, _LONGEST_RESIDUAL = 3e-4, 0.1
"""A full solve ends at the first relative residual, or at a residual of the second norm if that is
smaller. The latter hides a mode with a chance of 1%. With twice the first, so many solves must be
tightened again that runs take 10% more hops."""
_INVERTER_CALLS = 3
"""The user's solver is applied at most this often to one source. Three calls take a solver that
gains two digits to any goal, and more would only hide a broken one."""
_PATIENCE = 300
"""BiCGStab is given up when this many iterations have not halved its residual. Its plateaus near
the critical mass are shorter, and CG is several times slower."""
_ATTAINABLE = 8
"""No residual is asked to be below this many roundoffs of its solution, since computing it leaves
about as many."""
ONE_RUN = 100
"""One run of a solver ends at a relative residual of this many roundoffs. Below that, the residual
that it carries along leaves the true one, and another run has to start from the latter."""


def relative_residual(size: int) -> float:
    """The relative residual at which a full solve ends, in a space of this dimension."""
    return min(_RESIDUAL, _LONGEST_RESIDUAL / np.sqrt(size))


def within_one_run(matrix: Matrix, source: Field, goals: np.ndarray) -> np.ndarray:
    """The norms of the residuals that are wanted, raised to what `ONE_RUN` of a solver reaches."""
    return np.maximum(goals, ONE_RUN * matrix.rounding * np.sqrt(matrix.fields.squares(source)))


def bicgstab(matrix: Matrix, maxiter: int) -> Solver:
    """Van der Vorst's BiCGStab as a solver. An iteration is two hops, and two of `maxiter`."""
    fields = matrix.fields

    def attempt(source: Field, goals: np.ndarray) -> Field:
        solution, r, p = (fields.combination((factor, source)) for factor in (0, 1, 1))
        v, t = (fields.new(len(goals)) for _ in range(2))
        rho = squares = first = fields.squares(source)
        best, gained = 1.0, 0
        for taken in range(0, maxiter, 2):
            active = squares > goals**2
            worst = np.max(divide(squares, first, 0.0)[active], initial=0)
            if worst < best / 4:
                best, gained = worst, taken
            if not 0 < worst < 1e10 or taken > gained + 2 * _PATIENCE:
                break
            matrix.apply(v, p)
            alpha = active * divide(rho, fields.summed_dots([(source, v)])[0], 0.0)
            fields.add(r, -alpha, v)
            matrix.apply(t, r)
            cross, square = fields.summed_dots([(t, r), (t, t)])
            omega = active * divide(cross, square, 0.0)
            fields.add(solution, alpha, p)
            fields.add(solution, omega, r)
            fields.add(r, -omega, t)
            overlap, square = fields.summed_dots([(r, source), (r, r)])
            beta = divide(overlap.conj() * alpha, rho, 0.0)
            rho = overlap.conj()
            squares = square.real
            p = fields.combination((1, r), (divide(beta, omega, 0.0), p), (-beta, v))
        return solution

    return attempt


def normal_cg(
    matrix: Matrix, maxiter: int, watch: Callable[[Field, float, float], None] | None = None
) -> Solver:
    """Conjugate gradients on the normal equations: slow, but it converges on any spectrum.

    The direction p is the sum of the gradients M† r so far, each over its square. After each step,
    `watch` is given the gradient, its square and that of M p.
    """
    fields = matrix.fields

    def attempt(source: Field, goals: np.ndarray) -> Field:
        solution, p, r = (fields.combination((factor, source)) for factor in (0, 0, 1))
        gradient, image = (fields.new(len(goals)) for _ in range(2))
        for _ in range(0, maxiter, 2):
            if not (active := fields.squares(r) > goals**2).any():
                break
            matrix.apply_adjoint(gradient, r)
            fields.add(p, divide(1.0, square := fields.squares(gradient), 0.0), gradient)
            matrix.apply(image, p)
            alpha = divide(1.0 * active, length := fields.squares(image), 0.0)
            fields.add(solution, alpha, p)
            fields.add(r, -alpha, image)
            if watch:
                watch(gradient, square[0], length[0])
        return solution

    return attempt


class Attempts(NamedTuple):
    """The solvers that `solve` applies in turn."""

    solvers: Sequence[Solver]
    advice: str
    """What to tell the user if they all fail."""


def own_attempts(matrix: Matrix, maxiter: int) -> Attempts:
    """Our own solvers: BiCGStab twice, since rounding leaves a rest, and then CG, which cannot
    fail."""
    solvers = [bicgstab(matrix, maxiter)] * 2 + [normal_cg(matrix, maxiter)] * 2
    return Attempts(solvers, "Raise maxiter or tolerance")


def users_attempts(inverter: Solver) -> Attempts:
    """The user's solver or the multigrid, applied to its own true residual if need be."""
    advice = "The inverter failed; raise its maxiter or lower its eps"
    return Attempts([inverter] * _INVERTER_CALLS, advice)


class Solution(NamedTuple):
    """The solutions of a batch of linear systems, and their true residuals."""

    vectors: Field
    residuals: Field


def solve(
    matrix: Matrix, source: Field, goals: np.ndarray, attempts: Attempts, guess: Field = None
) -> Solution:
    """Apply each solver to the true residuals of those before, until their norms reach `goals`."""
    fields, image = matrix.fields, matrix.fields.new(len(goals))
    best = Solution(fields.combination((0, source)), source)
    norms = first = np.sqrt(require_finite(fields.squares(source)))
    limits, remaining = goals, list(attempts.solvers)
    while np.any(norms > limits):
        if guess is None and not remaining:
            worst = np.argmax(divide(norms, limits, np.inf))
            raise ConvergenceError(
                "a solve did not converge: its true residual is "
                f"{norms[worst] / first[worst]:.1e}, "
                f"where {limits[worst] / first[worst]:.1e} is needed. {attempts.advice}"
            )
        with np.errstate(all="ignore"):  # an attempt may break down
            vectors = remaining.pop(0)(best.residuals, 0.9 * limits) if guess is None else guess
            fields.add(vectors, 1, best.vectors)
            matrix.apply(image, vectors)
            residuals, guess = fields.combination((1, source), (-1, image)), None
            new = np.sqrt(fields.squares(residuals))
        if np.max(divide(new, limits, 0.0)) < np.max(divide(norms, limits, 0.0)):
            best, norms = Solution(vectors, residuals), new
            floors = _ATTAINABLE * matrix.rounding * np.sqrt(fields.squares(vectors))
            limits = np.maximum(goals, np.minimum(floors, 1e-2 * first))
    return best
