"""M³R, the minimal residual iteration for many shifts at once (paper, Eq. 19)."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._backends.protocol import Field, Matrix
from ..._errors import ConvergenceError
from .sequence import Krylov, Step, divide, require_finite


def minimal_residual(krylov: Krylov, z: complex, relax: float) -> Callable[[], None]:
    """A function that takes one step r ← r - α (z - A) r of the minimal residual iteration.

    α is `relax` times the one that makes r shortest.
    """
    krylov.keep = 1

    def step() -> None:
        image, square = krylov.multiply(), krylov.squares[-1]
        cross, image_square = krylov.dots([(image, krylov.vectors[-1]), (image, image)])
        length = abs(z) ** 2 * square - 2 * (z * cross).real + image_square.real
        alpha = relax * divide(np.conj(z) * square - cross, length, 0.0)
        # Only the direction of r is kept, so that single precision cannot underflow.
        scale = np.sqrt(divide(krylov.squares[0], square, 1.0))
        krylov.advance(Step(scale * alpha, scale * (1 - alpha * z)[None]))

    return step


def solve(
    matrix: Matrix,
    source: Field,
    shifts: Sequence[complex] | np.ndarray,
    solutions: Sequence[Field],
    eps: float,
    maxiter: int,
    relax: float,
    log: Callable[[int, float], None] = lambda iteration, square: None,
) -> int:
    """Solve (A + shifts[k]) solutions[k] = source for one vector. Gives the iterations taken.

    Each true residual is checked, and one that rounding has left too large is solved for again.
    """
    fields, taken = matrix.fields, 0

    def square(field: Field) -> float:
        return float(require_finite(fields.squares(field))[0])

    def iterate(right: Field, sigmas: np.ndarray, outs: Sequence[Field], goal: float) -> None:
        nonlocal taken
        for out in outs:
            fields.combine(out, np.zeros((1, 1)), [right])
        krylov = Krylov(matrix, right)
        krylov.measure()
        step = minimal_residual(krylov, -min(sigmas, key=np.real), relax)
        factors = np.ones(len(sigmas), complex)  # the residuals are these times the last vector
        while (active := abs(factors) ** 2 * krylov.squares[-1][0] > goal).any():
            worst = np.max(abs(factors) ** 2) * krylov.squares[-1][0]
            log(taken, worst / total)
            if taken >= maxiter:
                raise ConvergenceError(
                    f"M³R did not converge in {maxiter} iterations: "
                    f"the residual is {np.sqrt(worst / total):.1e}, where eps is {eps:.1e}"
                )
            taken, previous = taken + 1, krylov.vectors[-1]
            step()
            gain, back = krylov.steps[-1].gain[0], krylov.steps[-1].back[0, 0]
            factors = np.where(active, factors / (back - gain * sigmas), 0)
            for k in np.flatnonzero(active).tolist():
                fields.add(outs[k], -gain * factors[k], previous)

    total = square(source)
    iterate(source, np.array(shifts, complex), solutions, eps**2 * total)
    for shift, solution in zip(shifts, solutions, strict=True):
        before = np.inf
        while True:
            image = matrix.image(solution)
            residual = fields.combination((1, source), (-1, image), (-shift, solution))
            left = square(residual)
            if left <= eps**2 * total:
                break
            if not left < 0.9 * before:
                raise ConvergenceError(
                    f"the true residual of shift {shift} stays at {np.sqrt(left / total):.1e}: "
                    f"eps = {eps:.1e} is beyond the precision of the fields"
                )
            before, correction = left, image
            iterate(residual, np.array([shift], complex), [correction], eps**2 * total / 4)
            fields.add(solution, 1, correction)
    return taken
