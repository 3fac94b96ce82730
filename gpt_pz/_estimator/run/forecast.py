"""What a run will take, as far as its first round tells."""

from collections.abc import Sequence

import numpy as np

from ..masses.levels import TRACE_FACTOR
from ..masses.pilot import MassPilot
from ..subtraction.multilevel.logarithms import whole
from ..subtraction.scheme import Planner, Request
from ..traces import routes
from .meter import Forecast, peak_bytes
from .rounds import Round
from .setup import Setup
from .state import State

_TRIAL_SHARE, _TRIAL_HOPS = 0.15, 1000


class Pace:
    """The seconds that the planner's unit of time has taken, with and without full solves."""

    def __init__(self, planner: Planner) -> None:
        self._planner, self._seen = planner, list[tuple[bool, float, float]]()

    def add(self, requests: Sequence[Request], seconds: float) -> None:
        solved = any(request.solved for request in requests)
        self._seen.append((solved, seconds, sum(map(self._planner.time, requests))))

    def unit(self, solved: bool) -> float:
        # The first pay for much that is made only once, and the machine may have had other work.
        alike = [seen for seen in self._seen if seen[0] == solved] or self._seen
        return float(np.median([seconds / time for _, seconds, time in alike[len(alike) // 3 :]]))

    def of_hop(self, requests: Sequence[Request]) -> float:
        """The seconds for each hop of such requests."""
        seconds = sum(self._planner.time(r) * self.unit(r.solved) for r in requests)
        return seconds / (sum(map(self._planner.hops, requests)) or 1)


def trial(plan: Round, planner: Planner) -> list[Request]:
    """A small part of the next round, in its proportions. The first has few deep noises."""
    share = min(_TRIAL_SHARE * plan.hops, _TRIAL_HOPS) / sum(map(planner.hops, plan.requests))
    counts = np.diff(np.round(min(share, 1) * np.cumsum([0, *(r.noises for r in plan.requests)])))
    return [r._replace(noises=n) for r, n in zip(plan.requests, counts, strict=True) if n]


def foresee(setup: Setup, state: State, plan: Round, pace: Pace, limit: float) -> Forecast:
    """From the state after the first round, and the plan that follows it."""
    powers = [power for power in plan.data.powers if power not in state.traces[0]]
    hoppings = [whole(family).hopping for family in setup.problem.families]
    hops, time = np.sum([routes.work(hopping, powers) for hopping in hoppings], axis=0)
    if isinstance(state.pilots[0], MassPilot):
        hops, time = TRACE_FACTOR * hops, TRACE_FACTOR * time
    more = routes.memory(hoppings[0], powers, state.accuracy.precision)
    return Forecast(
        setup.described(plan.data),
        state.hops + plan.hops + hops,
        state.seconds + plan.hops * pace.of_hop(plan.requests) + time * pace.unit(False),
        peak_bytes(setup.fields.ranks, more),
        limit,
    )
