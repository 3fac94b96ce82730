"""One run: the pilot, then rounds of noises until the goal is met.

Every decision follows from the samples and a fixed cost model. The clock decides only when to
save, so a run that is killed and resumed ends with the value of an unbroken one.
"""

import signal
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..._backends.protocol import HELD
from ..._errors import LimitError
from ..meter import Foreseen, Meter, is_dry
from ..options import hop_limit
from ..result import Interrupted, Result
from ..routes.route import SampledRoute
from ..sampling.bias import Bias
from ..sampling.levels.allocation import FEWEST
from ..sampling.scheme import Data, Measurements, Request
from . import migrations
from .checkpoint import Checkpoint, Saved
from .collect import collect
from .fingerprint import fingerprint
from .forecast import Pace, foresee, trial
from .rounds import Round, Rounds
from .state import Draw, Job, State

_WORK_PER_TURN = 30
"""A family that has taken its turn works for this many times as long as that took, so that turns
cost 3% of the time. A larger value would leave longer between two saves."""


def duration(seconds: float) -> str:
    """A time as text, in the largest unit of which it has two or more."""
    units = {"years": 3.156e7, "days": 86400, "hours": 3600, "minutes": 60}
    name, size = next(((n, s) for n, s in units.items() if seconds >= 2 * s), ("seconds", 1))
    return f"{seconds / size:.3g} {name}"


class Run:
    """One run on one route. Making it runs the pilots or loads a checkpoint; `complete` does the
    rest."""

    def __init__(
        self,
        route: SampledRoute,
        rounds: type[Rounds],
        checkpoint: Checkpoint | None,
        signals: list[int] | None,
    ) -> None:
        """`signals` gains each signal that comes, if the run is to stop for them."""
        self._route, self.options = route, route.options
        self._checkpoint, self._signals = checkpoint, signals
        self._counted = 0, 0, route.question.started  # the hops, solves and clock in the state
        self._fingerprint = cache(partial(fingerprint, route, rounds.fixed_goal))
        goal = self.options.goal
        if checkpoint and (saved := checkpoint.saved):
            if difference := self._fingerprint().difference(saved):
                raise checkpoint.refusal(f"is the checkpoint of another run: {difference}")
            self.state = state = saved.state
            self.options = replace(self.options, products=state.products, stream=state.stream)
            self.setup = route.resume(state.pilots, state.accuracy.precision, self.options)
            state.adopt(goal)
        else:
            self.setup = route.start()
            pilots = [samples.pilot for samples in self.setup.samples]
            first = self.setup.accuracy, goal, [dict[int, complex]() for _ in pilots]
            self.state = State(
                route.name, pilots, *first, stream=route.stream, subject=self.options.subject
            )
        problem, scheme, samples = self.setup[:3]
        self.bias = Bias(problem, samples, self.options, self.setup.fields.size)
        self._limit = hop_limit(self.options.max_hops, problem.families[0].hopping.dims)
        self._rounds, self._pace = rounds.of(scheme, problem, self.options), Pace(scheme.planner)
        self._later_hops = 0.0
        """About how many hops the goal takes beyond the rounds that are scheduled."""
        self._measured_hops = 0.0
        """The planner's count of the hops that were measured since this run began or resumed."""
        if rounds.fixed_goal and migrations.lacks_draw(self.state):
            migrations.add_draw(self.state, scheme.planner, self._data())

    def complete(self) -> Data:
        """Measure round after round until the goal is met, and give all the measurements."""
        state = self.state
        if not state.jobs:
            if self.options.error:
                state.refine(self.bias.accuracy_for(self.options.error, state.accuracy))
            self._schedule(self.setup.scheme.planner.first_round(), first=True)
            self._save()
        while True:
            self._measure()
            plan = self._rounds.next(state, self._data())
            if plan.requests:
                self._route.foresee(plan.hops)
            if is_dry(self.options) and state.jobs and not plan.still_first:
                first = len(state.jobs) == state.first_round and not self._rounds.fixed_goal
                if first and plan.requests and (more := trial(plan, self.setup.scheme.planner)):
                    self._schedule(more)
                    continue
                self._account()
                raise Foreseen(
                    foresee(self._route.problem, self.setup, state, plan, self._pace, self._limit)
                )
            if plan.requests and not is_dry(self.options):
                self._require_affordable(plan.hops)
            self._refine(plan)
            self._learn(plan.data.powers)  # also those that another precision has dropped
            if state.done < state.planned:
                continue
            self._schedule(plan.requests, plan.draw, plan.still_first)
            self._later_hops = max(0.0, plan.hops - self._scheduled_hops())
            if not plan.requests:
                break
        self._save()
        self._pause()
        return self._data()

    def results(self, data: Data) -> list[Result]:
        """The estimate of each output from these data, with a warning if its bias is large."""
        self._account()
        results = collect(self.setup, data, self.state, self.options)
        biases = self.bias.judged(data, [result.error for result in results])
        return [replace(r, bias=float(bias)) for r, bias in zip(results, biases, strict=True)]

    def _data(self) -> Data:
        """The measurements so far. It computes any exact traces that the scheme cannot do
        without."""
        powers = self.setup.scheme.planner.least_powers(self.state.traces)
        self._learn(powers)
        return self.state.data(powers)

    def _learn(self, powers: Sequence[int]) -> None:
        """Compute those of the exact traces Tr Aⁿ that the state lacks."""
        sampler, precision = self.setup.scheme.sampler, self.state.accuracy.precision
        for family, known in enumerate(self.state.traces):
            missing = [power for power in powers if power not in known]
            self.state.learn(family, sampler.traces(family, missing, precision))

    def _schedule(
        self, requests: Sequence[Request], draw: Draw | None = None, first: bool = False
    ) -> None:
        self.state.schedule(requests, len(self.setup.problem.determinants), draw, first)

    def _stretches(self) -> Iterator[list[tuple[Job, range]]]:
        """The batches of noises that are left, in stretches that each family measures in one
        turn."""
        (sampler, _, planner), families = self.setup.scheme, self.setup.problem.families
        turns = len(families) * families[0].hopping.costs.turn * (len(families) > HELD)
        stretch, hops = [], 0.0
        for job, indices in self.state.unfinished(sampler.batch):
            stretch.append((job, indices))
            hops += planner.hops(job.request._replace(noises=len(indices)))
            if hops >= _WORK_PER_TURN * turns:
                yield stretch
                stretch, hops = [], 0.0
        if stretch:
            yield stretch

    def _measure(self) -> None:
        """Measure all that is scheduled."""
        (sampler, _, planner), state = self.setup.scheme, self.state
        self._pause()
        for stretch in self._stretches():
            began, found = time.perf_counter(), [list[Measurements]() for _ in stretch]
            for family in range(len(self.setup.problem.families)):
                for (job, indices), parts in zip(stretch, found, strict=True):
                    parts.append(sampler.measure(family, job.request, indices, state.accuracy))
                    if len(stretch) > 1:
                        self._pause()
            requests = [job.request._replace(noises=len(indices)) for job, indices in stretch]
            for (job, _), parts in zip(stretch, found, strict=True):
                state.record(job, Measurements.joined(parts))
            self._measured_hops += sum(map(planner.hops, requests))
            if is_dry(self.options):
                self._pace.add(requests, time.perf_counter() - began)
            self._pause()

    def _refine(self, plan: Round) -> None:
        """Keep the bias far below the error to come, if need be by measuring noises again."""
        error = plan.error
        if plan.reached is not None:  # a weight can be far more accurate than was foreseen
            error = min(plan.reached[self.bias.exceeds(plan.data, plan.reached)], default=None)
        if error is not None:
            error = min(error, self.options.error or error)
            accuracy = self.bias.accuracy_for(error, self.state.accuracy)
            again = bool(plan.data.groups) and self.bias.is_too_coarse(plan.data, error)
            self.state.refine(accuracy, again)

    def _require_affordable(self, more_hops: float) -> None:
        self._account()
        hops, limit = self.state.hops + more_hops, self._limit
        if not hops <= limit:
            raise LimitError(
                f"{self.options.goal} would take about {hops:.1e} hops, or "
                f"{duration(hops * self.state.seconds / self.state.hops)}, and the limit is "
                f"{limit:.1e} hops. Ask for less, or raise max_hops (--max-hops)"
            )

    def _account(self) -> None:
        """Add the hops, the solves and the seconds since the last call to the state."""
        question, (hops, solves, seconds) = self._route.question, self._counted
        now = self._counted = round(question.hops), question.solves, time.perf_counter()
        self.state.spend(now[0] - hops, now[1] - solves, now[2] - seconds)

    def _save(self) -> None:
        self._account()
        if self._checkpoint:
            own = self._fingerprint()
            self._checkpoint.save(Saved(self.state, own.options, own.numbers))

    def _scheduled_hops(self) -> float:
        """About what the noises take that are scheduled and not yet measured."""
        hops = self.setup.scheme.planner.hops
        return sum(
            hops(job.request._replace(noises=job.count - job.done)) for job in self.state.jobs
        )

    def _report(self) -> None:
        progress, state = self.options.progress, self.state
        if isinstance(progress, Meter):
            left, done = self._scheduled_hops() + self._later_hops, self._measured_hops
            known = len(state.jobs) > state.first_round and done > 0
            progress.show(done / (done + left) if known else None)
        elif progress:
            progress(state.done, state.planned)

    def _pause(self) -> None:
        """Report, and save or stop if it is time. All processes must agree on that."""
        self._report()
        if self._signals is None:
            return
        due = self._checkpoint is not None and self._checkpoint.due
        votes = [due, signal.SIGINT in self._signals, signal.SIGTERM in self._signals]
        due, interrupt, terminate = self.setup.fields.total(np.array(votes, float))
        if due or interrupt or terminate:
            self._save()
        if interrupt or terminate:
            self._signals.clear()
            raise self._interruption(signal.SIGTERM if terminate else signal.SIGINT)

    def _interruption(self, number: signal.Signals) -> Interrupted:
        solved = sum(job.done for job in self.state.jobs if job.request.solved)
        enough = not self._rounds.fixed_goal and solved >= min(FEWEST, self.state.jobs[0].count)
        results = self.results(self._data()) if enough else []
        found = f"so far {', '.join(map(str, results))}" if results else "no estimate yet"
        saved = f"; saved in {self.options.checkpoint}" if self._checkpoint else ""
        message = f"stopped by {number.name} after {self.state.done} noises: {found}{saved}"
        return Interrupted(message, number, results)
