"""Functions of a matrix in partial fractions, for which one Krylov sequence serves all poles."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import roots_legendre

from ..pade import PadeLog


@dataclass(frozen=True)
class Fractions:
    """The functions constants[r] + sum_k weights[k] / (points[k] - A), each with its own poles."""

    constants: np.ndarray
    weights: np.ndarray
    points: np.ndarray
    counts: np.ndarray
    """How many of the poles belong to each function, in their order."""

    @classmethod
    def one(cls, constant: complex, weights: np.ndarray, points: np.ndarray) -> "Fractions":
        return cls(np.array([constant]), weights, points, np.array([len(points)]))

    @classmethod
    def resolvents(cls, points: np.ndarray) -> "Fractions":
        """The function 1 / (z - A) for each point z."""
        return cls(np.zeros(len(points)), np.ones(len(points)), points, np.ones(len(points), int))

    @classmethod
    def stacked(cls, parts: Iterable["Fractions"]) -> "Fractions":
        """The functions of all the parts, one after another."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    @classmethod
    def logarithms(cls, approximants: Sequence[PadeLog], xs: np.ndarray) -> "Fractions":
        """Each approximant of log(1 - x A) for each x, approximants varying slowest."""
        return cls.stacked(
            cls.one(pade.b0, pade.b / x + 0j, (1 + pade.c) / x) for pade in approximants for x in xs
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
        return cls.one(0.0, -weights * span / 2 * (floor + steps), -steps - shift)

    def summed(self, factors: Sequence[float]) -> "Fractions":
        """The one function that is the sum of these functions, each times its factor."""
        weights = np.repeat(factors, self.counts) * self.weights
        return Fractions.one(np.dot(factors, self.constants), weights, self.points)

    def sums(self, terms: np.ndarray, moduli: bool = False) -> np.ndarray:
        """Σ_k weights[k] terms[k] over each function's poles, or the sum of their `moduli`.

        `terms` is [pole, vector], and any rows beyond the poles are left out.
        """
        weighted = self.weights[:, None] * terms[: len(self.weights)]
        starts = np.cumsum(self.counts) - self.counts
        return np.add.reduceat(abs(weighted) if moduli else weighted, starts)
