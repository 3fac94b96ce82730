"""How many noises each level gets, for the least time at a given variance.

Level n adds variances[n] / counts[n] to the variance and costs[n] · counts[n] to the time. A noise
that reaches a level has passed all before it, so the counts cannot rise with n.
"""

import numpy as np
from scipy.optimize import isotonic_regression

FEWEST = 4
"""The deepest level has at least this many noises, the fewest for which Student's t has a width.
Twice as many cost 17% more hops."""
NARROWEST = 8
"""NumPy applies a matrix to this many vectors in little more time than to one."""


def proportions(variances: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The best counts, divided by the first: ∝ √(variance / cost), pooled where that would rise.

    This minimises the time at a fixed variance, by a Lagrange multiplier.
    """
    pooled = isotonic_regression(variances / costs, weights=costs, increasing=False).x
    return np.sqrt(np.maximum(pooled / pooled[0], 1e-30)) if pooled[0] > 0 else np.ones(len(costs))


def least_cost(variances: np.ndarray) -> float:
    """The product of variance and hops at the best counts, for levels that cost one hop each."""
    if not len(variances):
        return 0.0
    return float(np.sqrt(isotonic_regression(variances, increasing=False).x).sum() ** 2)


def for_variance(
    variances: np.ndarray, shape: np.ndarray, floor: np.ndarray, goal: float
) -> np.ndarray:
    """The smallest multiple of the counts `shape`, raised to `floor`, with a variance of `goal`."""
    if np.sum(variances / floor) <= goal:
        return floor.astype(float)
    low, high = 1.0, min(float(np.sum(variances / shape)) / max(goal, 1e-200), 1e200)
    for _ in range(20):
        middle = np.sqrt(low) * np.sqrt(high)
        if np.sum(variances / np.maximum(middle * shape, floor)) > goal:
            low = middle
        else:
            high = middle
    return np.maximum(high * shape, floor)
