"""What the pilot for functions of X = D† D leaves for its samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...._backends.protocol import Precision
from ...options import Goal
from ...solvers.coarsening import Layout
from ...solvers.lanczos import LOOSEST
from .fits import Fits
from .function import Function

LARGEST_FIXED_ERROR = 0.05
"""Up to this relative error a weight is the exponential of a mean, over exp(σ²/2). What that leaves
of the bias is under an eightieth of the error. Beyond it, the counts are drawn at random."""
FEWEST_NOISES = 4
"""The shortest run with fixed counts has two rounds of two noises."""


@dataclass(frozen=True, eq=False)
class Stages:
    """The cheap estimates of a sample that are its levels, if it is computed by solves.

    Stage k is `means` times scales[k] |Bᵖ η|², where B is its own stand-in for Q⁻¹.
    """

    steps: np.ndarray
    """How many steps of the multigrid take the place of a solve, or 0 for true solves."""
    scales: np.ndarray
    """The factors that bring the stages closest to the sample, on the pilot's noise."""
    means: np.ndarray
    """Each function's sample on the pilot's noise, without the part of the modes."""
    shares: np.ndarray
    """About the fraction of the variance on each level and in the rest, as [function, level]."""
    costs: np.ndarray
    """The hops of each level, and of the rest."""
    edge: float
    """About the largest eigenvalue of Q⁻¹ that is not deflated."""
    looser: float
    """The factor on the residuals of a sample's solves."""
    layout: Layout | None
    factors: np.ndarray
    """The multigrid's coarse grid and the factors of its `Fit`, if that takes the solves."""
    loosest: float = LOOSEST
    """The largest relative residual in a sequence."""


@dataclass(frozen=True, eq=False)
class SpectralPilot:
    length: int
    """The steps of the pilot's sequence."""
    precision: Precision
    count: int
    """How many of the lowest modes of that sequence are deflated."""
    lowest: float
    """The lowest eigenvalue of X."""
    variances: np.ndarray
    """About the variance of one sample for each function, or with `fits` of what those leave."""
    sensitivities: np.ndarray
    """About how far each Tr h(X) moves if all singular values of D move by the largest of them."""
    hops: float
    """About how many hops one sample takes."""
    fixed: bool = False
    """Whether the rounds have fixed counts; see `has_fixed_counts`."""
    stages: Stages | None = None
    """The levels, if the sequences are those of Q⁻¹ and not of X."""
    fits: Fits | None = None
    """The levels, if there is one function and that ripples."""
    least: np.ndarray | None = None
    """A lower bound on the true `variances`, if the sequences are those of Q⁻¹."""

    @property
    def totals(self) -> np.ndarray:
        """About the variance of one whole sample, for each function."""
        return self.variances + (self.fits.variances[:-1].sum() if self.fits else 0)

    @property
    def is_depleted(self) -> bool:
        """Whether its `variances` are likely to be too low.

        A short sequence deflates what its own noise has most of, and leaves what it has little of.
        """
        return bool(self.stages and self.count)


def has_fixed_counts(goal: Goal, variances: np.ndarray) -> bool:
    """Whether a run with these variances of one sample ends within `LARGEST_FIXED_ERROR`."""
    shortest = np.sqrt(variances.max() / (goal.noises or FEWEST_NOISES))
    return bool(min(shortest, goal.error or np.inf) <= LARGEST_FIXED_ERROR)


def needed_noises(goal: Goal, variances: np.ndarray) -> float:
    """The noises that meet the goal with a reserve of 30%, if one sample has these variances."""
    return goal.noises or 1.3 * variances.max() / goal.variance


def expected_noises(goal: Goal, variances: np.ndarray) -> float:
    """About how many noises a run takes. With drawn counts, eight more noises only plan."""
    drawn = not has_fixed_counts(goal, variances)
    return goal.noises or max(FEWEST_NOISES, needed_noises(goal, variances)) + 8 * drawn


def tolerances(variances: np.ndarray, tolerance: float) -> np.ndarray:
    """The error that each function may have in the modes' part of a sample, and in the noise's.

    Together they stay within `tolerance`, and however loose that is, within a sixtieth of the
    samples' spread. The bias is then well below the error of a short run, at 2% more hops than
    twice as much would take.
    """
    return np.minimum(tolerance, np.sqrt(variances) / 60) / 2


def sensitivities(
    functions: Sequence[Function], values: np.ndarray, weights: np.ndarray, top: float
) -> np.ndarray:
    """The `sensitivities` of a pilot, from eigenvalues of X with these weights and the largest."""
    changes = [function.h(values * 1.01**2) - function.h(values) for function in functions]
    return abs(np.array(changes)) / 0.01 @ (np.maximum(weights, 1) * np.sqrt(top / values))
