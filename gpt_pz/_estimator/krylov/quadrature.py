"""v† h(X) v between two bounds, from the Lanczos matrix of v.

The derivatives of h alternate in sign. So the Gauss rule is too small, and the Gauss-Radau rule
with a node below the spectrum is too large (Golub and Meurant, "Matrices, Moments and Quadrature").
"""

from collections.abc import Sequence

import numpy as np

from ..._backends.protocol import Field, Matrix
from ..._errors import ConvergenceError, SpectrumError
from ..options import Options
from ..routes.twisted import Factor
from .lanczos import Bidiagonal

_LONGEST_RESIDUAL = 0.3
"""Noise has a part of order 1 along each eigenvector, so a residual this short hides none."""
_DEFAULT_MAXITER = 100_000
SINGULAR = 1e-14
"""An eigenvalue of X below this fraction of the largest cannot be told from 0."""


def step(sequence: Bidiagonal, options: Options) -> None:
    """Take one more step, unless that is too many."""
    if sequence.length >= (limit := options.maxiter or _DEFAULT_MAXITER):
        raise ConvergenceError(
            f"the Lanczos iteration on D† D did not converge in {limit} steps; raise maxiter"
        )
    sequence.step()


class _Rules:
    """Both rules for each factor and vector, from the pivots of the shifted Lanczos matrices."""

    def __init__(self, sequence: Bidiagonal, factors: Sequence[Factor], floor: float) -> None:
        shifts, weights = zip(*(factor.fractions(floor) for factor in factors), strict=True)
        self._sequence, self.floor, self._taken = sequence, floor, 0
        self._shifts = np.concatenate([*shifts, [0, -floor]])[:, None]
        owners = np.repeat(range(len(factors)), list(map(len, shifts)))
        self._weights = np.concatenate(weights) * (owners == np.arange(len(factors))[:, None])
        self._squares = np.ones(self._shifts.shape) * sequence.norms[0] ** 2  # of the residuals
        self._carried = np.zeros(self._squares.shape)
        self.gauss = np.zeros((len(factors), len(sequence.norms[0])))
        self.above_floor = np.ones(len(sequence.norms[0]), bool)
        """Whether all nodes so far lie above the floor, without which there is no upper bound."""

    @np.errstate(all="ignore")  # a vector that is done may break down
    def follow(self) -> "_Rules":
        for n in range(self._taken, self._sequence.length):
            diagonal, coupling = self._sequence.row(n)
            pivots = diagonal + self._shifts - self._carried
            self.above_floor &= pivots[-1] > 0
            self.gauss += self._weights @ (self._squares / pivots)[:-2]
            self._squares, self._carried = (
                self._squares * (coupling / pivots) ** 2,
                coupling**2 / pivots,
            )
        self._taken = self._sequence.length
        return self

    @property
    def residuals(self) -> np.ndarray:
        """The norms of those of X ξ = v."""
        return np.sqrt(self._squares[-2])

    @np.errstate(all="ignore")
    def gaps(self) -> np.ndarray:
        """How much larger the Gauss-Radau rule is."""
        pivots = self.floor + self._carried[-1] + self._shifts - self._carried
        return abs(self._weights @ (self._squares / pivots)[:-2])


def quadrature(
    dirac: Matrix,
    source: Field,
    factors: Sequence[Factor],
    lowest: float,
    tolerances: np.ndarray,
    options: Options,
) -> np.ndarray:
    """[2, factor, vector]: v† h(X) v, and by how much that may be too small.

    `lowest` is the lowest eigenvalue of X that is known. A lower one is allowed for if it shows.
    """
    sequence = Bidiagonal(dirac, source)
    rules = _Rules(sequence, factors, 0.8 * lowest)
    found, waiting = np.zeros((2, *rules.gauss.shape)), sequence.norms[0] > 0
    while waiting.any():
        step(sequence, options)
        while not rules.follow().above_floor[waiting].all():
            if rules.floor < SINGULAR * sequence.row(0)[0].max():
                raise SpectrumError("the operator is singular to working precision")
            rules = _Rules(sequence, factors, rules.floor / 8)
        gaps = rules.gaps()
        if options.tolerance:
            ready = rules.residuals <= options.tolerance * sequence.norms[0]
        else:
            ready = np.all(gaps <= tolerances[:, None], axis=0)
            ready &= rules.residuals <= _LONGEST_RESIDUAL
        found[..., ready & waiting] = np.array([rules.gauss, gaps])[..., ready & waiting]
        waiting &= ~ready
    return found
