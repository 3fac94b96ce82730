"""When a run goes on, and with what: the rule for any, and that for a logarithm."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..jackknife import degrees_of_freedom
from ..options import Options
from ..problem import Problem
from ..sampling.scheme import Data, Request, Scheme
from .state import Draw, State

_FEWEST_DEGREES, _ENOUGH_NOISES = 16, 300
"""A run that has met its goal goes on while its variance rests on fewer terms than the first, since
a few skewed samples make an error too small. It gives that up at the second number of noises. No
benchmark comes to this, but a matrix in which one mode has all the variance does."""
_FIRST_GROWTH = 16
"""While the variance is poorly known, one round multiplies the work by at most this, so that a
distant goal is not overshot on the word of a few samples."""
MOST_NOISES_AT_ONCE = 1 << 17
"""No round has more noises than this, since the state holds room for all that are scheduled."""


class Round(NamedTuple):
    """What a run should do next. Without requests, it has reached its goal."""

    data: Data
    """The measurements so far, with the powers of A that should be exact from now on."""
    requests: list[Request]
    error: float | None
    """The error that is expected in the end, if the samples so far may still be done again."""
    hops: float = 0.0
    """About how many more hops the goal takes."""
    draw: Draw | None = None
    still_first: bool = False
    """Whether the requests belong to the first round."""
    reached: np.ndarray | None = None
    """The error of each weight's logarithm, once all its rounds are measured."""


class Rounds(ABC):
    """A rule that decides each round from the samples so far."""

    fixed_goal: bool
    """Whether a run means something only at the goal that it set out for."""

    def __init__(self, scheme: Scheme, problem: Problem, options: Options) -> None:
        self._planner, self._statistics = scheme.planner, scheme.statistics
        self._problem, self._options = problem, options
        self._outputs, self._goal = problem.outputs, options.goal

    @classmethod
    def of(cls, scheme: Scheme, problem: Problem, options: Options) -> "Rounds":
        """The rule of this kind that suits a scheme."""
        return cls(scheme, problem, options)

    @abstractmethod
    def next(self, state: State, data: Data) -> Round:
        """The next round, when all that is scheduled is measured."""


class UntilGoal(Rounds):
    """The rounds of a logarithm: they add noises until the goal's error or number is reached."""

    fixed_goal = False

    def _fraction(self, data: Data) -> float:
        """The fraction of the goal's work that the next round should reach, or 0 if the goal is
        met.

        While the variance is poorly known, a round stops short of the goal and the next looks
        again. Without that, runs overshoot by 7% of their hops on average, and by up to 44%.
        """
        if self._goal.noises:
            return float(data.noises < self._goal.noises)
        worst = self._statistics.worst_deviations(data, self._outputs)
        error = self._statistics.cautious_error(data, self._outputs, worst)
        excess = error**2 / self._goal.variance
        degrees = degrees_of_freedom(worst)
        if excess > 2 and degrees < 100:
            # While the variance is poorly known, stop short and look again.
            return min(max(0.7, 1.5 / excess), _FIRST_GROWTH / excess)
        if excess > 1:
            return max(1.01, 1.03 / excess)
        if degrees < _FEWEST_DEGREES and data.noises < _ENOUGH_NOISES and excess > 1e-12:
            return 1.5 / excess
        return 0.0

    def next(self, state: State, data: Data) -> Round:
        data = data._replace(powers=self._planner.best_powers(data))
        fraction = self._fraction(data)
        requests, error = self._planner.continuation(data, fraction or 1.0)
        if not fraction:
            return Round(data, [], error)
        whole = requests if fraction >= 1 else self._planner.outlook(data)
        hops = sum(map(self._planner.hops, whole))
        scale = min(1, MOST_NOISES_AT_ONCE / sum(request.noises for request in requests))
        return Round(data, [r._replace(noises=r.noises * scale) for r in requests], error, hops)
