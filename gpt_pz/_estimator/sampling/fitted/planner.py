"""How many noises the fit needs."""

from collections.abc import Callable, Sequence

import numpy as np

from ...jackknife import standard_error
from ...options import Goal
from ..logarithm import Logarithm
from ..scheme import FIRST_ROUND, Data, Plan, Planner, Request, Statistics
from .control_variates import ControlVariates


class FitPlanner(Planner):
    """The planner of the paper's scheme, in which all noises are alike."""

    def __init__(
        self,
        logarithms: Sequence[Logarithm],
        controls: ControlVariates,
        statistics: Statistics,
        outputs: np.ndarray,
        goal: Goal,
    ) -> None:
        self._controls, self._statistics = controls, statistics
        self._outputs, self._goal, self._fitted = outputs, goal, len(controls.labels)
        highest = max(controls.powers, default=0)
        self._hops_per_noise = sum(logarithm.pilot.hops + highest for logarithm in logarithms)

    def _requests(self, noises: float) -> list[Request]:
        return [Request(noises, self._fitted, True)]

    def first_round(self) -> list[Request]:
        return self._requests(self._goal.at_most(FIRST_ROUND + self._fitted))

    def least_powers(self, traces: Sequence[dict[int, complex]]) -> Sequence[int]:
        return self._controls.powers

    def _needed(self, data: Data, fraction: float) -> tuple[float, float]:
        """The noises in all that do this fraction of the goal's work, and the error then."""
        error = standard_error(self._statistics.worst_deviations(data, self._outputs))
        # The noise in P fitted λ adds P / (L - P) to the variance, which fades as L grows.
        fitted = self._controls.usable(data.noises)
        variance = error**2 * (data.noises - fitted)
        if self._goal.error:
            needed = fraction * variance / self._goal.variance + fitted
            needed = max(needed, self._controls.fewest_noises)
        else:
            needed = self._goal.noises or 0
        return needed, np.sqrt(variance / (max(needed, data.noises) - fitted))

    def continuation(self, data: Data, fraction: float) -> Plan:
        needed, error = self._needed(data, fraction)
        return Plan(self._requests(max(0, needed - data.noises)), error)

    def fresh_start(self, data: Data) -> Plan:
        needed, error = self._needed(data, 1.0)
        return Plan(self._requests(needed), error)

    def proportions(self, data: Data) -> Callable[[float], list[Request]]:
        return self._requests

    def hops(self, request: Request) -> float:
        return request.noises * self._hops_per_noise
