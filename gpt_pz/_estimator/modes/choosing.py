"""Choosing how many low modes to deflate, for the least work of the whole run."""

from typing import NamedTuple

import numpy as np

from ..krylov.sketch import Sketch
from ..sampling.levels.allocation import least_cost

LONGER = 1.25
"""To find modes, a sequence is made this many times as long as a solve, which about doubles their
number. Without that, runs take a quarter more hops. More pays only where many modes do."""
CHEAP_LEVELS = 2
"""The first levels are left out of the cost, since they are exact or cost next to nothing. With one
fewer or two more, the wrong modes are chosen and runs take 30% to 70% more hops."""


class Price(NamedTuple):
    """What deflation costs, in hops."""

    each: float
    """The price of making one more mode."""
    fixed: float = 0.0
    """The price of making any at all."""
    drag: float = 0.0
    """The fraction by which each mode slows the sampling down."""

    def work(self, count: int, sampling: float) -> float:
        """The hops of a run with `count` modes, whose samples by themselves take `sampling`
        hops."""
        return self.fixed * bool(count) + self.each * count + (1 + self.drag * count) * sampling


def level_cost(sketch: Sketch, function: np.ndarray, removed: np.ndarray) -> float:
    """Variance · hops of the levels of f(A), per element of η, without the `removed` Ritz pairs.

    `function` is f at each Ritz value. The levels are simulated on the sketch, at no hops.
    """
    vectors, parts = sketch.ritz.vectors, sketch.ritz.parts.copy()
    parts[removed] = 0
    vector, rest = vectors @ parts, vectors @ (function * parts)
    matrix, basis = sketch.hessenberg[:-1].astype(complex), np.zeros(vectors.shape, complex)
    variances, smallest = [], 1e-6 * np.vdot(rest, rest).real
    for n in range(sketch.length - len(removed)):
        for _ in range(2):
            vector = vector - (basis[:n] @ vector.conj()).conj() @ basis[:n]
        basis[n] = vector / (np.linalg.norm(vector) or 1)
        coefficient = np.vdot(basis[n], rest)
        rest, vector = rest - coefficient * basis[n], matrix @ basis[n]
        variances.append(abs(coefficient) ** 2)
        if np.vdot(rest, rest).real <= smallest:
            break
    return least_cost(np.array(variances[CHEAP_LEVELS:]))


def paying(
    sketch: Sketch,
    function: np.ndarray,
    candidates: np.ndarray,
    price: Price,
    scale: float,
    fewest: int = 0,
) -> np.ndarray:
    """The first candidates, at least `fewest`, that leave the least work for the levels of f(A).

    `function` is f at each Ritz value, and the samples take `scale` times `level_cost` in hops. The
    counts that are tried double, and none parts a pair of complex conjugates.
    """
    values, paired = sketch.ritz.values[candidates], np.isrealobj(sketch.recurrence)
    whole = [n for n in range(len(values) + 1) if not paired or abs(values[:n].imag.sum()) < 1e-12]
    wanted = [fewest, *(2**n for n in range(1, 12) if 2**n > fewest)]
    counts = sorted({max(n for n in whole if n <= most) for most in wanted})

    def work(count: int) -> float:
        return price.work(count, scale * level_cost(sketch, function, candidates[:count]))

    return candidates[: min(counts, key=work)]
