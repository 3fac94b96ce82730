"""Functions of a matrix in partial fractions, for which one Krylov sequence serves all poles."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import roots_legendre

from ..pade import PadeLog


@dataclass(frozen=True)
class Fractions:
    """The functions constants[r] + sum_k weights[r, k] / (points[k] - A)."""

    constants: np.ndarray
    weights: np.ndarray
    points: np.ndarray

    @classmethod
    def resolvents(cls, points: np.ndarray) -> "Fractions":
        """The function 1 / (z - A) for each point z."""
        return cls(np.zeros(len(points)), np.eye(len(points)), points)

    @classmethod
    def stacked(cls, parts: Iterable["Fractions"]) -> "Fractions":
        """The functions of all the parts, one after another."""
        constants, weights, points = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(np.concatenate(constants), block_diag(*weights), np.concatenate(points))

    @classmethod
    def logarithms(cls, approximants: Sequence[PadeLog], xs: np.ndarray) -> "Fractions":
        """Each approximant of log(1 - x A) for each x, approximants varying slowest."""
        return cls.stacked(
            cls(np.array([pade.b0]), (pade.b / x + 0j)[None], (1 + pade.c) / x)
            for pade in approximants
            for x in xs
        )

    @classmethod
    def log_ratio(cls, step: float, floor: float, shift: float = 0.0) -> "Fractions":
        """log((A + shift + step) / (A + shift)), to rounding for a spectrum above `floor`.

        It is the Gauss-Legendre rule for ∫ ds / (A + shift + s) over [0, step], in log(floor + s).
        The poles are π from that axis, so three nodes for each unit of it give 16 digits.
        """
        span = np.log1p(step / floor)
        nodes, weights = roots_legendre(6 + int(3 * span))
        steps = floor * np.expm1(span * (nodes + 1) / 2)
        return cls(np.zeros(1), -(weights * span / 2 * (floor + steps))[None], -steps - shift)

    def summed(self, factors: Sequence[float]) -> "Fractions":
        """The one function that is the sum of these functions, each times its factor."""
        return Fractions(
            np.array([factors]) @ self.constants, [factors] @ self.weights, self.points
        )
