"""Low modes from a sketch: which ones pay, and the vectors themselves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._backends.protocol import Field, Matrix, Precision
from ..krylov.polynomials import Polynomials
from ..krylov.sketch import Sketch
from ..sampling.levels.allocation import least_cost

_LARGEST_RESIDUAL, _RESIDUAL_BY_DISTANCE = 3e-3, 0.1
"""A mode is used if its residual is below this, and this fraction of its distance from 1 / x."""
_LARGEST_ROUNDING = 1e-4
LONGER = 1.25
"""A sequence this much longer than a solve has about twice as many converged modes."""
_CHEAP_LEVELS = 2
"""The first levels cost next to nothing, or are exact."""


@dataclass(frozen=True, eq=False)
class Recipe:
    """Modes as polynomials of A on the pilot's noise. A checkpoint holds this, and no vector."""

    recurrence: np.ndarray
    coefficients: np.ndarray
    """[n, mode]: each mode is a sum of the Φ_n(A) η."""
    precision: Precision

    @classmethod
    def of(cls, sketch: Sketch, chosen: np.ndarray, precision: Precision) -> "Recipe":
        """For the Ritz pairs of a sketch with these indices."""
        coefficients = sketch.in_recurrence(sketch.ritz.vectors[:, chosen]).astype(complex)
        return cls(sketch.recurrence[:-1], coefficients, precision)

    @property
    def count(self) -> int:
        return self.coefficients.shape[1]

    def vectors(self, matrix: Matrix, source: Field) -> list[Field]:
        """Replay the pilot's sequence, and gather the modes from it. Each is about as long as η."""
        fields = matrix.fields
        modes = [fields.combination((0, source)) for _ in range(self.count)]
        sequence = Polynomials(self.recurrence).vectors(matrix, source, len(self.recurrence))
        for vector, row in zip(sequence, self.coefficients, strict=True):
            for mode, factor in zip(modes, row, strict=True):
                fields.add(mode, factor, vector)
        return modes


def usable(sketch: Sketch, xs: np.ndarray, precision: Precision) -> np.ndarray:
    """The indices of the Ritz pairs that have converged, those nearest to any 1 / x first."""
    values, vectors, residuals, _ = sketch.ritz
    distances = abs(1 - np.outer(xs, values)).min(axis=0)
    limits = np.minimum(_LARGEST_RESIDUAL, _RESIDUAL_BY_DISTANCE * distances)
    rounding = precision.roundoff * np.linalg.norm(sketch.in_recurrence(vectors), axis=0)
    good = (residuals * xs.max() < limits) & (rounding < _LARGEST_ROUNDING) & (distances < 0.5)
    return np.flatnonzero(good)[np.argsort(distances[good], kind="stable")]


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
    return least_cost(np.array(variances[_CHEAP_LEVELS:]))


def best_count(
    sketch: Sketch, candidates: np.ndarray, fewest: int, work: Callable[[np.ndarray], float]
) -> int:
    """How many of the first candidates to deflate, for the least `work` of the whole run.

    The count is doubled each time, and never parts a pair of complex conjugates.
    """
    values = sketch.ritz.values[candidates]
    whole = [0] + [
        count
        for count in range(1, len(values) + 1)
        if not np.isrealobj(sketch.recurrence) or abs(values[:count].imag.sum()) < 1e-12
    ]
    wanted = [fewest, *(2**n for n in range(1, 12) if 2**n > fewest)]
    counts = {max(n for n in whole if n <= most) for most in wanted}
    return min(sorted(counts), key=lambda count: work(candidates[:count]))
