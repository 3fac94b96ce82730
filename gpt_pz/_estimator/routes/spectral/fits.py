"""Polynomials in X as the levels of a function that ripples over the whole spectrum.

Such a function has most of its variance in the bulk, where a low degree fits it. The first m steps
of a Lanczos sequence give η† p(X) η exactly for a polynomial p of degree 2m - 1.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import eigh_tridiagonal, lstsq

from ...krylov.lanczos import Lanczos
from .function import Function

_STEPS = 2 ** np.arange(7)
"""The steps of each level. Beyond the last, the few whole samples take what is left for less."""
_NODES_PER_STEP = 4
"""A polynomial is fitted to at least this many nodes for each of its steps, which is twice its
degree. With fewer it would pass through the nodes and swing between them."""


@dataclass(frozen=True, eq=False)
class Fits:
    """Polynomials of rising degree, each the best fit to a function's `ripple`."""

    ends: np.ndarray
    """The lowest and the highest eigenvalue of X."""
    coefficients: np.ndarray
    """The Chebyshev coefficients of each fit on the interval `ends`, as [degree, level]."""
    variances: np.ndarray
    """The variance that each polynomial takes beyond the one before, and last what they leave."""

    @property
    def steps(self) -> np.ndarray:
        return _STEPS[: self.coefficients.shape[1]]

    def images(self, sequence: Lanczos, count: int) -> np.ndarray:
        """p(X) η for the first `count` polynomials, as [level, Lanczos vector, noise].

        The sequence must have their steps. The first entry times |η| is then η† p(X) η.
        """
        diagonal, couplings = np.swapaxes([sequence.row(n) for n in range(sequence.length)], 0, 1)
        middle, half = self.ends.mean(), np.ptp(self.ends) / 2
        before, vector = np.zeros((2, *diagonal.shape))
        vector[0], images = sequence.norm, np.zeros((count, *diagonal.shape))
        for degree, row in enumerate(self.coefficients[: 2 * self.steps[count - 1], :count]):
            images += np.multiply.outer(row, vector)
            image = (diagonal - middle) * vector
            image[1:] += couplings[:-1] * vector[:-1]
            image[:-1] += couplings[:-1] * vector[1:]
            before, vector = vector, (2 if degree else 1) * image / half - before
        return images


def fitted(function: Function, sequence: Lanczos) -> Fits:
    """The `Fits` on the spectrum that the pilot's sequence shows."""
    diagonal, couplings = sequence.rows()[:, : 2 * _NODES_PER_STEP * _STEPS[-1]]
    nodes, vectors = eigh_tridiagonal(diagonal, couplings[:-1])
    scales = np.maximum(sequence.norm * abs(vectors[0]), 1)  # each node has at least one mode
    steps = _STEPS[: max(1, np.count_nonzero(len(nodes) >= _NODES_PER_STEP * _STEPS))]
    ends = np.array([nodes[0] * (1 - 1e-6), nodes[-1]])
    basis = chebyshev.chebvander((2 * nodes - ends.sum()) / np.ptp(ends), 2 * steps[-1] - 1)
    basis, wanted = scales[:, None] * basis, scales * function.ripple(nodes)
    coefficients, left = np.zeros((2 * steps[-1], len(steps) + 1)), []
    for level, size in enumerate([1, *2 * steps]):
        coefficients[:size, level] = lstsq(basis[:, :size], wanted, cond=1e-8)[0]
        left.append(np.sum((wanted - basis @ coefficients[:, level]) ** 2))
    return Fits(ends, coefficients[:, 1:], np.maximum(-np.diff(left, append=0), 0))
