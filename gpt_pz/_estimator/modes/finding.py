"""Finding the low modes that a pilot's sequence has resolved. No vector is needed for that."""

from typing import NamedTuple

import numpy as np

from ..krylov.lanczos import Lanczos
from ..krylov.sketch import Sketch

_LARGEST_RESIDUAL = 3e-3
"""A Ritz pair is deflated only if its residual is below this. Half of it finds too few modes, and
costs a tenth more hops. Twice it saves as many, but leaves each mode more of its variance."""
LOW = 0.5
"""A mode counts as low if its eigenvalue of 1 - x A is within this distance of 0. The others are
part of the bulk, which the levels deal with. Half or twice this changes the hops by under 10%."""
_CONVERGED = 0.2
"""A mode of a Lanczos sequence is deflated if its residual is below this fraction of its
eigenvalue, so that most of its variance goes with it. Half or twice that moves the hops by 2%."""
_COPY = 1e-4
"""Rounding repeats a converged node of a Lanczos sequence to within this relative distance, and
adds spurious nodes with less than this weight. A true one has so little once in 10 000 times."""


def low_ritz_pairs(sketch: Sketch, xs: np.ndarray, fraction: float = 0.0) -> np.ndarray:
    """The indices of a sketch's converged Ritz pairs near any 1 / x, the nearest first.

    A pair also counts if its residual is below this `fraction` of its distance from there.
    """
    distances = abs(1 - np.outer(xs, sketch.ritz.values)).min(axis=0)
    largest = np.maximum(_LARGEST_RESIDUAL, fraction * distances)
    good = (sketch.ritz.residuals * xs.max() < largest) & (distances < LOW)
    return np.flatnonzero(good)[np.argsort(distances[good], kind="stable")]


class LowSpectrum(NamedTuple):
    """The lowest nodes of a Lanczos sequence, with each eigenvalue once."""

    values: np.ndarray
    weights: np.ndarray
    """The square of the source's part in each mode."""
    vectors: np.ndarray
    """The modes as columns of unit length, in terms of the sequence's vectors."""
    converged: int
    """How many of the first modes are good enough to deflate."""


def low_spectrum(sequence: Lanczos, count: int) -> LowSpectrum:
    """The spectrum that the lowest `count` nodes of one vector's Lanczos sequence show."""
    values, vectors = sequence.nodes(count)
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > _COPY * abs(values))
    parts = np.add.reduceat(vectors * vectors[0], starts, axis=1)
    weights = parts[0] * sequence.norm**2
    kept = weights >= min(_COPY, weights.max())
    values, vectors = values[starts][kept], parts[:, kept] / np.sqrt(parts[0, kept])
    good = abs(sequence.row(sequence.length - 1)[1] * vectors[-1]) < _CONVERGED * values
    return LowSpectrum(values, weights[kept], vectors, int(np.argmin(np.append(good, False))))
