"""How many noises each level needs, for the least time at a given variance.

Level l adds variances[l] / counts[l] to the variance, and costs[l] · counts[l] to the time. A noise
that reaches a level has passed all before it, so the counts cannot rise with l.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, isotonic_regression

from ..statistics import Tally

FEWEST_DEGREES = 24
"""A run plans for so many noises that its variance has these degrees of freedom, however loose the
goal is. With fewer, the pulls of the calibration have the long tails of Student's t. More make the
shortest runs longer in proportion."""
_NEARLY_ALL = 0.85
"""A number of noises that cannot reach those degrees goes so deep that it has this fraction of the
most that it can have. The rest would take a full solve for every noise."""


def _pooled(variances: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """√(variance / cost) of each level, with neighbours pooled where that would rise.

    By a Lagrange multiplier, counts in these proportions take the least time for their variance.
    """
    return np.sqrt(isotonic_regression(variances / costs, weights=costs, increasing=False).x)


def least_cost(variances: np.ndarray) -> float:
    """The product of variance and hops at the best counts, for levels that cost one hop each."""
    return float(_pooled(variances, np.ones(len(variances))).sum() ** 2) if len(variances) else 0.0


class Allocation:
    """The best counts for levels with these variances and costs, as multiples of one `shape`."""

    def __init__(self, variances: np.ndarray, costs: np.ndarray) -> None:
        self.variances, self.costs = variances, costs
        pooled = _pooled(variances, costs)
        self.shape = np.maximum(pooled / pooled[0], 1e-15)

    def scale_for(self, goal: float, floor: np.ndarray) -> float:
        """The smallest multiple of the shape that has this variance, once raised to `floor`."""

        def excess(exponent: float) -> float:
            counts = np.maximum(np.exp(exponent) * self.shape, floor)
            return np.log(np.sum(self.variances / counts) / goal)

        if excess(-20) <= 0:
            return np.exp(-20)
        highest = np.log(np.sum(self.variances / self.shape)) - np.log(goal) + 0.1
        return np.exp(brentq(excess, -20, highest, xtol=1e-4))

    def cost(self, goal: float, floor: np.ndarray) -> float:
        """The time that this variance takes, with at least `floor` noises on each level."""
        return self.costs @ np.maximum(self.scale_for(goal, floor) * self.shape, floor)


@dataclass
class Outlook:
    """The noises that a run still needs on its last levels, which are those that are not exact.

    In its methods, `more` has the number of further noises that reach each of those levels.
    """

    tally: Tally
    allocation: Allocation
    """The best counts, for the variance of one sample times the square of the part that is left."""
    counted: np.ndarray
    """The noises so far that share that part with those to come."""
    floor: np.ndarray
    ceiling: float
    """The fewest and the most further noises. There is a most if the goal is a number of noises."""
    spent: float = 0.0
    fraction: float = 1.0
    """The variance of the parts that are given already, and about the fraction that is left."""

    def _more(self, scale: float, least: float = 0) -> np.ndarray:
        more = np.maximum(scale * self.allocation.shape - self.counted, self.floor)
        return more.clip(least, self.ceiling)

    def shares(self, more: np.ndarray) -> np.ndarray:
        """The variance that each level adds."""
        return self.allocation.variances / (self.counted + more).clip(1e-9)

    def degrees(self, more: np.ndarray) -> float:
        """The ν of the whole estimate, if its earlier parts are as sure as those to come."""
        shares, counts = self.shares(more), (self.counted + more).clip(1e-9)
        shares /= (self.spent + shares.sum()) * np.sqrt(self.fraction)
        return max(self.tally.foreseen_degrees(shares, counts, more), 1)

    def for_variance(self, budget: float) -> np.ndarray:
        """The cheapest further noises with which the levels add at most this variance."""
        return self._more(self.allocation.scale_for(budget, self.counted + self.floor))

    def needed(self, budget: float) -> np.ndarray:
        """The further noises that meet the goal, raised until they have `FEWEST_DEGREES`."""
        wanted, scale, least = float(FEWEST_DEGREES), self.counted[0] + self.ceiling, 0.0
        if np.isfinite(scale):
            wanted = min(wanted, _NEARLY_ALL * self.degrees(self._more(0, self.ceiling)))
        else:
            scale = self.allocation.scale_for(budget, self.counted + self.floor)
        while (degrees := self.degrees(more := self._more(scale, least))) < wanted:
            # Either all levels get more noises, or only the deepest do: whichever gains more.
            factor = np.sqrt(wanted / degrees).clip(1.05, 1.5)
            everywhere = factor * max(scale, self.counted[0] + more[0]), least
            moves = everywhere, (scale, np.floor(factor * more[-1]) + 1)
            raised = np.array([self._more(*move) for move in moves])
            costs, gains = (raised - more) @ self.allocation.costs, list(map(self.degrees, raised))
            worth = np.where(costs > 0, np.subtract(gains, degrees) / costs.clip(1e-9), -np.inf)
            scale, least = moves[worth.argmax()]
        return more * (more > 1e-6)
