"""The rounds of a weight: how large each must be, so that the weight meets its goal without bias.

Stopping when the samples look good enough would bias a weight. So each round is given its part of
the exponent, and its mean counts, before it is measured. If the variance turns out larger than
it seemed, the later rounds make up for it. The last has a small part, and the error that is
reported is the one that was foreseen before it.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..noise import stream_key
from ..options import Options
from ..problem import Problem
from ..sampling.scheme import Data, Group, Planner, Request, Scheme, Spread, Statistics
from .rounds import MOST_NOISES_AT_ONCE, Round, Rounds
from .state import Draw, State

_FIRST_PART, _LAST_PART = 0.25, 0.35
"""The first drawn round is planned by the fewest samples, and nothing can make up for the last. So
each may risk only this fraction of the goal's variance, or runs would miss the goal more often.
Half or twice the first leaves the cost as it is, and a last part near 0 costs 5% more."""
_LARGEST_FRACTION, _GROWTH = 0.6, 3.0
"""A round between those does at most this fraction of what is left, and no round takes more than
this many times the hops of all before it. Without either limit, a variance that was overestimated
early costs 3% to 5% more hops."""
_RESERVE = 0.75
"""All rounds but the last aim at this fraction of their share of the variance. That costs 3% of the
hops, and leaves room to meet the goal if the variance was underestimated."""
_LEAST_WORK = 0.5
"""However loose the goal, the drawn rounds take at least this fraction of the first round's hops.
That costs 6%, and without it a weight could rest on one or two noises."""
_CAUTION = 0.06
"""The first round with fixed counts risks this fraction of the variance that is left, and each
later one twice that of the one before. The pilot can underrate the variance tenfold, if its noise
has little of one mode, and each round adds a noise that shows it."""
_SAFE = 0.25
"""Where the pilot is `doubtful`, a weight ends in its second round only if that adds no more than
this fraction of the goal's variance. A third round takes one more whole sample. With twice this
fraction, 3% of the runs miss a goal that is near the error of the shortest run."""
_SURPRISE = 2.0
"""If the last round shows an error this many times that foreseen, the larger one is reported. With
a factor of 1, chance alone would put many weights above their goal."""


class Drawn(NamedTuple):
    """A round of a weight that has been measured, with its groups of samples."""

    draw: Draw
    before: Data
    """All earlier measurements, which give its centre."""
    groups: Sequence[Group]


def drawn(state: State, data: Data) -> Iterator[Drawn]:
    """The measured rounds of a weight, in order, without the first that only plans."""
    start = state.first_round
    for draw in state.draws:
        stop = start + len(draw.means)
        yield Drawn(draw, data._replace(groups=data.groups[:start]), data.groups[start:stop])
        start = stop


def _spent(state: State, data: Data, spread: Spread) -> np.ndarray:
    """The variances that the rounds so far add to each weight's logarithm, as [part, output]."""
    parts = [d.part**2 * spread(before.groups, d.means) for d, before, _ in drawn(state, data)]
    return np.sum(parts, axis=0) if parts else np.zeros((2, 1))


def _log_cosh(x: np.ndarray) -> np.ndarray:
    return np.where(x < 1e-3, x**2 / 2, np.logaddexp(x, -x) - np.log(2))


def _combined(parts: np.ndarray, problem: Problem, options: Options) -> np.ndarray:
    """log(1 + the relative variance of each weight), from the variances of its logarithm.

    The noise of the phase enters a real weight only through its cosine, and a modulus not at all.
    """
    return parts[0] + options.keeps_phase * (_log_cosh(parts[1]) if problem.is_real else parts[1])


def final_variances(
    state: State, data: Data, statistics: Statistics, problem: Problem, options: Options
) -> np.ndarray:
    """log(1 + the relative variance of each weight), when all its rounds are measured."""
    spread = statistics.spread(data, problem.outputs)
    seen = _combined(_spent(state, data, spread), problem, options)
    if (foreseen := state.draws[-1].variances) is None:
        return seen
    return np.where(seen > _SURPRISE**2 * foreseen, seen, foreseen)


def _hops(planner: Planner, requests: Sequence[Request] | Sequence[Group]) -> float:
    return sum(planner.hops(Request(r.noises, r.depth, r.solved)) for r in requests)


def _fewest(suffices: Callable[[float], bool], least: float) -> float:
    """The smallest number of noises, to 1%, that suffices and is at least `least`."""
    low, high = least, least
    while not suffices(high) and high < 1e100:
        low, high = high, 2 * high**1.2
    while high > 1.01 * low:
        middle = np.sqrt(low * high)
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


class _Outlook(NamedTuple):
    """The one round that would bring a weight to its goal."""

    requests: Callable[[float], list[Request]]
    """The requests of a round with any mean number of noises."""
    noises: float
    hops: float
    variances: np.ndarray
    """The variance of each weight after it."""
    risk: float
    """The largest fraction of the goal's variance that it adds."""


class PoissonRounds(Rounds):
    """The rounds of a weight: after the first, their counts are drawn from Poisson
    distributions."""

    fixed_goal = True
    fewest = 2.0
    """The smallest mean number of noises in a round."""

    @classmethod
    def of(cls, scheme: Scheme, problem: Problem, options: Options) -> Rounds:
        return (_FixedRounds if scheme.planner.fixed_counts else cls)(scheme, problem, options)

    def _counts(self, state: State, means: Sequence[Request]) -> list[Request]:
        key = stream_key(self._options.sample_seed, f"counts {len(state.draws)}")
        rng = np.random.default_rng(key)
        return [mean._replace(noises=rng.poisson(min(mean.noises, 1e15))) for mean in means]

    def next(self, state: State, data: Data) -> Round:
        left = 1 - sum(draw.part for draw in state.draws)
        if left < 1e-9:
            variances = final_variances(state, data, self._statistics, self._problem, self._options)
            return Round(data, [], None, reached=np.sqrt(variances))
        if not state.draws:
            if more := self._planner.second_look(data):
                return Round(data, more, None, _hops(self._planner, more), still_first=True)
            data = data._replace(powers=self._planner.best_powers(data))
        if self._goal.error:
            outlook = self._outlook(state, data, left)
            draw = self._draw(state, data, left, outlook)
            error, hops = outlook.variances.max() ** 0.5, outlook.hops
        else:
            means, error = self._planner.fresh_start(data)
            draw, hops = Draw(means, 1.0), _hops(self._planner, means)
        requests = self._counts(state, draw.means)
        # Once a round counts, its centre stays as it is while the later rounds are measured.
        return Round(data, requests, None if state.draws else error, hops, draw)

    def _outlook(self, state: State, data: Data, left: float) -> _Outlook:
        planner, spread = self._planner, self._statistics.spread(data, self._outputs)
        requests, spent = planner.proportions(data), _spent(state, data, spread)
        # If the earlier rounds have used up more than they should, the goal is out of reach.
        goal = self._goal.variance
        combined = partial(_combined, problem=self._problem, options=self._options)
        aim = np.maximum(goal, combined(spent) + goal * left / 10)

        def foreseen(noises: float) -> np.ndarray:
            return combined(spent + left**2 * spread(data.groups, requests(noises)))

        first = data.groups[: state.first_round]
        per_noise = _hops(planner, requests(1e6)) / 1e6
        least = max(left * _LEAST_WORK * _hops(planner, first) / per_noise, self.fewest)
        noises = _fewest(lambda noises: bool(np.all(foreseen(noises) <= aim)), least)
        variances = foreseen(noises)
        risk = np.max(variances - combined(spent)) / goal
        return _Outlook(requests, noises, _hops(planner, requests(noises)), variances, risk)

    def _draw(self, state: State, data: Data, left: float, outlook: _Outlook) -> Draw:
        """The next round, while the part `left` of the exponent has none yet."""
        requests, noises, hops, variances, risk = outlook
        done = _hops(self._planner, data.groups)
        fraction = min(_GROWTH * done / hops, MOST_NOISES_AT_ONCE / noises)
        if fraction >= 1 and (left <= _LAST_PART or risk <= _FIRST_PART * left):
            return Draw(requests(noises), left, variances)
        fraction = min(fraction, _LARGEST_FRACTION if state.draws else _FIRST_PART)
        return Draw(requests(fraction * noises / _RESERVE), fraction * left)


class _FixedRounds(PoissonRounds):
    """The rounds of a weight with a small error, in which every noise counts.

    Its scheme knows the variance from few noises, so the last round may be the largest.
    """

    fewest = 1.0

    def _counts(self, state: State, means: Sequence[Request]) -> list[Request]:
        return list(means)

    def _draw(self, state: State, data: Data, left: float, outlook: _Outlook) -> Draw:
        requests, noises, hops, variances, risk = outlook
        done = _hops(self._planner, data.groups or requests(0))
        fraction = min(_GROWTH * done / hops, MOST_NOISES_AT_ONCE / noises)
        caution = self._planner.fixed_counts
        assert caution
        early = caution.doubtful and len(state.draws) == 1
        if fraction >= 1 and state.draws and not (early and risk > _SAFE):
            # One noise is too few to foresee the error by, and there is then room for the one seen.
            return Draw(requests(noises), left, None if early else variances)
        share = min(_CAUTION * 2 ** len(state.draws), _LARGEST_FRACTION * _RESERVE)
        share *= 1 if state.draws else caution.first_risk
        means = requests(min(fraction, share / _RESERVE) * noises / _RESERVE)
        # The fewest noises may be more than this round needs, and then carry a larger part.
        room = max(self._goal.variance * (1 + risk) - variances.max(), self._goal.variance * risk)
        variance = self._statistics.spread(data, self._outputs)(data.groups, means).max()
        enough = room / (left**2 * variance)
        return Draw(means, left * min(np.sqrt(share * enough), _RESERVE * enough, 0.5))
