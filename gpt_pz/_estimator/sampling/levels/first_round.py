"""The shapes of a first round, which must show each level's variance at a small cost."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...options import Goal
from ..scheme import FIRST_ROUND
from . import allocation

if TYPE_CHECKING:
    from .expansion import Expansion

_LEFT_TO_SOLVES = 0.02
"""All noises go so deep that the few full solves judge only this fraction of the variance. Taking
all to the end costs 40% more hops, and a larger fraction leaves the error to four samples."""


class Counts(NamedTuple):
    """The noises of a first round."""

    levels: np.ndarray
    """How many reach each of the last levels."""
    narrowest: int = allocation.NARROWEST
    """A group is filled up to this many noises, if a field holds as many."""


def _forecast(expansion: "Expansion") -> np.ndarray:
    return expansion.forecast(np.eye(len(expansion.problem.determinants)))


def to_one_depth(expansion: "Expansion", exact: int, total: int, solved: int) -> Counts:
    """A round for a short sequence: `total` noises go to one depth, and `solved` to the end."""
    tails = np.cumsum(_forecast(expansion)[:exact:-1])[::-1]
    depth = exact + np.count_nonzero(tails > _LEFT_TO_SOLVES * tails[0])
    return Counts(np.where(np.arange(expansion.length + 1) < depth, total, min(solved, total)))


def thinning(expansion: "Expansion", exact: int, total: int, solved: int) -> Counts:
    """A round for a long sequence: `total` noises thin out to `solved`, as the forecast says."""
    exact = min(exact, 1, expansion.length - 1)
    forecast, costs = _forecast(expansion)[exact + 1 : -1], expansion.costs(exact)[:-1]
    shape = np.r_[np.ones(exact), allocation.proportions(forecast, costs), 0]
    return Counts(np.maximum(np.round(total * shape), solved), allocation.NARROWEST // 2)


def full_solves(expansion: "Expansion", goal: Goal) -> Counts:
    """A round without levels: half of the full solves that the forecast says the goal needs."""
    needed = _forecast(expansion)[-1] / goal.variance / 2 if goal.error else np.inf
    count = round(min(needed, goal.at_most(FIRST_ROUND)))
    return Counts(np.array([max(count, 2 * allocation.FEWEST)]))
