"""Choosing how many low modes to deflate, for the least work of the whole run."""

from typing import NamedTuple

import numpy as np

from ..krylov.sketch import Sketch
from ..sampling.levels.allocation import least_cost

LONGER = 1.25
"""@LONGER"""
CHEAP_LEVELS = 2
"""@CHEAP"""


class Price(NamedTuple):
    """What deflation costs, in hops."""

    fixed: float
    """The price of making any modes at all."""
    each: float
    """The price of making one more."""
    drag: float = 0.0
    """The fraction by which each mode slows the sampling down."""

    def work(self, count: int, sampling: float) -> float:
        """The hops of a run with `count` modes, whose samples take `sampling` hops by themselves."""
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
    """The first of the candidates, at least `fewest`, with which the levels of f(A) take least work.

    `function` is f at each Ritz value, and the samples take `scale` times `level_cost` in hops.
    The counts that are tried double, and none parts a pair of complex conjugates.
    """
    values, paired = sketch.ritz.values[candidates], np.isrealobj(sketch.recurrence)
    whole = [n for n in range(len(values) + 1) if not paired or abs(values[:n].imag.sum()) < 1e-12]
    wanted = [fewest, *(2**n for n in range(1, 12) if 2**n > fewest)]
    counts = sorted({max(n for n in whole if n <= most) for most in wanted})

    def work(count: int) -> float:
        return price.work(count, scale * level_cost(sketch, function, candidates[:count]))

    return candidates[: min(counts, key=work)]
