"""The low modes that a sketch has resolved: finding them, choosing those that pay, and making their
vectors by a second pass over the sequence.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._backends.protocol import Field, Fields, Matrix, Precision
from ..krylov.polynomials import Polynomials
from ..krylov.sequence import project
from ..krylov.sketch import Sketch
from ..sampling.allocation import least_cost

_LARGEST_RESIDUAL = 3e-3
"""A Ritz pair is deflated only if its residual is below this. Half of it finds too few modes, and
costs a tenth more hops. Twice it saves as many, but leaves each mode more of its variance."""
LOW = 0.5
"""A mode counts as low if its eigenvalue of 1 - x A is within this distance of 0. The others are
part of the bulk, which the levels deal with. Half or twice this changes the hops by under 10%."""
LONGER = 1.25
"""To find modes, a sequence is made this many times as long as a solve, which about doubles their
number. Without that, runs take a quarter more hops. More pays only where many modes do."""
CHEAP_LEVELS = 2
"""The first levels are left out of the cost, since they are exact or cost next to nothing. With one
fewer or two more, the wrong modes are chosen and runs take 30% to 70% more hops."""


def low_ritz_pairs(sketch: Sketch, xs: np.ndarray, fraction: float = 0.0) -> np.ndarray:
    """The indices of a sketch's converged Ritz pairs near any 1 / x, the nearest first.

    A pair also counts if its residual is below this `fraction` of its distance from there.
    """
    distances = abs(1 - np.outer(xs, sketch.ritz.values)).min(axis=0)
    largest = np.maximum(_LARGEST_RESIDUAL, fraction * distances)
    good = (sketch.ritz.residuals * xs.max() < largest) & (distances < LOW)
    return np.flatnonzero(good)[np.argsort(distances[good], kind="stable")]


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


def gather(fields: Fields, vectors: Iterable[Field], coefficients: np.ndarray) -> list[Field]:
    """The sums Σ_n coefficients[n, mode] vectors[n], for which no earlier vector is kept."""
    modes: list[Field] = []
    for vector, row in zip(vectors, coefficients, strict=True):
        modes = modes or [fields.combination((0, vector)) for _ in row]
        for mode, factor in zip(modes, row, strict=True):
            fields.add(mode, factor, vector)
    return modes


@dataclass(frozen=True, eq=False)
class Recipe:
    """Modes as polynomials of A on the pilot's noise. Its vectors are made again, and not kept."""

    recurrence: np.ndarray
    coefficients: np.ndarray
    """Each mode is Σ_n coefficients[n, mode] Φ_n(A) η."""
    precision: Precision

    @classmethod
    def of(cls, sketch: Sketch, chosen: np.ndarray, precision: Precision) -> "Recipe":
        """The recipe for the Ritz pairs of a sketch that have these indices."""
        coefficients = sketch.in_recurrence(sketch.ritz.vectors[:, chosen]).astype(complex)
        return cls(sketch.recurrence[:-1], coefficients, precision)

    @property
    def count(self) -> int:
        return self.coefficients.shape[1]

    def vectors(self, matrix: Matrix, source: Field) -> list[Field]:
        """The modes, from the matrix and the source of the pilot. Each is about as long as that."""
        sequence = Polynomials(self.recurrence).vectors(matrix, source, len(self.recurrence))
        return gather(matrix.fields, sequence, self.coefficients)


def orthonormal(
    fields: Fields, known: Sequence[Field], modes: Iterable[Field], least: float = 0.3
) -> list[Field]:
    """The orthonormal basis `known`, extended by modes of either precision, which it overwrites.

    A mode is dropped if less than the fraction `least` of its length lies outside those before it.
    By default that drops the modes that nearby masses have found twice.
    """
    basis = list(known)
    for mode in modes:
        vector = fields.converted(mode)
        before = fields.squares(vector)[0]
        project(fields, basis, vector, 2)
        if (left := fields.squares(vector)[0]) > least**2 * before:
            basis.append(fields.combination((left**-0.5, vector)))
    return basis
