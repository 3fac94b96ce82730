"""Gauss quadrature: v† f(H) v from the Lanczos matrix of v, for f in partial fractions.

Each fraction's rule follows from the pivots of the shifted Lanczos matrix, one row at a time. If
the derivatives of f alternate in sign, as those of a logarithm do, the exact value lies between the
Gauss rule and the Gauss-Radau rule with a node below the spectrum (Golub and Meurant, "Matrices,
Moments and Quadrature").
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import solve_banded

from ..._errors import SpectrumError
from .fractions import Fractions
from .lanczos import SINGULAR, Lanczos

_LONGEST_RESIDUAL = 0.3
"""A sequence also goes on until X ξ = v has a residual of this norm, since the bound holds only if
no mode lies below the floor. A mode that the pilot has missed stays hidden with a chance of 9%, and
then weighs less than 0.09 in that sample. It costs no hops on the benchmarks."""
_BELOW_LOWEST, _LOWER = 0.8, 8
"""The Gauss-Radau node starts at this fraction of the lowest known eigenvalue, which is itself a
little high. Half of it loosens the bound by 3% of the hops. The node is lowered by the second
factor whenever the sequence passes it."""


class GaussRules:
    """The Gauss rule of each function for each vector, kept up with a Lanczos sequence."""

    def __init__(self, sequence: Lanczos, fractions: Fractions, more: Sequence[float] = ()) -> None:
        """Besides the poles of the fractions, the systems (z - H) ξ = v are followed for `more`
        points z."""
        self._sequence, self._fractions, self._taken = sequence, fractions, 0
        self._shifts = -np.concatenate([fractions.points, more])[:, None]
        self._squares = np.ones_like(self._shifts) * sequence.norm**2  # of the residuals
        self._carried = np.zeros_like(self._squares)
        self.values = np.outer(fractions.constants, sequence.norm**2)
        """The rules, as [function, vector]."""
        self.is_below = np.ones(len(sequence.norm), bool)
        """For each vector, whether the last point lies below all nodes so far."""

    @np.errstate(all="ignore")  # a vector that is done may break down
    def follow(self) -> "GaussRules":
        """Take in the rows that the sequence has gained."""
        for n in range(self._taken, self._sequence.length):
            diagonal, coupling = self._sequence.row(n)
            pivots = diagonal + self._shifts - self._carried
            self.is_below &= pivots[-1].real > 0
            self.values = self.values - self._fractions.sums(self._squares / pivots)
            self._squares = self._squares * (coupling / pivots) ** 2
            self._carried = coupling**2 / pivots
        self._taken = self._sequence.length
        return self

    @property
    def residuals(self) -> np.ndarray:
        """The norm of the residual of (z - H) ξ = v, as [point z, vector]."""
        return np.sqrt(abs(self._squares))

    @np.errstate(all="ignore")
    def gaps(self, apart: bool = False) -> np.ndarray:
        """How far from each rule the Gauss-Radau rule is that has a node at the last point.

        With `apart`, the distances of the fractions are added up whatever their signs are. That
        bounds the error of any function.
        """
        pivots = -self._shifts[-1] + self._carried[-1] + self._shifts - self._carried
        return abs(self._fractions.sums(self._squares / pivots, moduli=apart))


def between_bounds(
    sequence: Lanczos,
    fractions: Callable[[float], Fractions],
    lowest: float,
    tolerances: np.ndarray,
    residual: float | None = None,
    ripples: bool = False,
) -> np.ndarray:
    """v† f(X) v and a bound on its error, as [2, function, vector], for a positive matrix X.

    `fractions` gives the functions above a floor, and `lowest` is the lowest eigenvalue that is
    known. A lower one is allowed for if it shows. The sequence goes on until each error is within
    its function's tolerance, or else until X ξ = v has the given relative `residual`. With
    `ripples`, the derivatives of a function need not alternate in sign.
    """

    def rules_above(floor: float) -> GaussRules:
        return GaussRules(sequence, fractions(floor), [0, floor])

    rules = rules_above(floor := _BELOW_LOWEST * lowest)
    found, waiting = np.zeros((2, *rules.values.shape)), sequence.norm > 0
    while waiting.any():
        sequence.step()
        while not rules.follow().is_below[waiting].all():
            if floor < SINGULAR * sequence.row(0)[0].max():
                raise SpectrumError("the matrix is singular to the precision of M† M")
            rules = rules_above(floor := floor / _LOWER)
        gaps, left = rules.gaps(ripples), rules.residuals[-2]
        if residual:
            ready = left <= residual * sequence.norm
        else:
            ready = np.all(gaps <= tolerances[:, None], axis=0) & (left <= _LONGEST_RESIDUAL)
        found[..., ready & waiting] = np.array([rules.values, gaps])[..., ready & waiting]
        waiting &= ~ready
    return found


def images_of(sequence: Lanczos, fractions: Fractions) -> np.ndarray:
    """f(H) v as [function, Lanczos vector, v], from the Lanczos matrix of each v.

    The tridiagonal systems of all poles are solved as one long one.
    """
    rows = np.array([sequence.row(n) for n in range(sequence.length)]).reshape(
        -1, 2, len(sequence.norm)
    )
    images = np.zeros((len(fractions.constants), len(rows), len(sequence.norm)))
    for vector in np.flatnonzero(sequence.norm):
        diagonal, couplings = rows[..., vector].T
        beside = np.tile(np.append(-couplings[:-1], 0), len(fractions.points))
        bands = np.array(
            [np.roll(beside, 1), np.subtract.outer(fractions.points, diagonal).ravel(), beside]
        )
        unit = np.eye(1, len(rows))
        solved = solve_banded((1, 1), bands, np.tile(unit[0], len(fractions.points)))
        poles = fractions.sums(solved.reshape(-1, len(rows)))
        images[..., vector] = fractions.constants[:, None] * unit + poles
    return images * sequence.norm
