"""One run: the pilot, then rounds of noises until the goal is met.

Every decision follows from the samples and a fixed cost model. The clock decides only when to
save, so a run that is killed and resumed ends with the value of an unbroken one.
"""

import signal
import time
from collections.abc import Sequence

import numpy as np

from ..._backends.protocol import Determinant
from ..._errors import LimitError
from ..errors.bias import Bias
from ..errors.jackknife import degrees_of_freedom, standard_error
from ..family import System, share
from ..logarithm.modulus import Chebyshev, Lanczos
from ..logarithm.pade_sample import PadeZ2
from ..logarithm.sample import Accuracy, Logarithm
from ..noise import Noise
from ..options import Options
from ..result import Interrupted, Result
from ..subtraction import control_variates as controls
from ..subtraction.allocation import FEWEST
from ..subtraction.fitted import Subtraction
from ..subtraction.multilevel import Levels
from ..subtraction.polynomials import Polynomials
from ..subtraction.scheme import Design, Request
from .checkpoint import Checkpoint
from .collect import collect
from .state import Group, State

_SAVE_SECONDS = 2.0
_SAVE_SHARE = 0.02
"""Saving may take about this share of the time."""
_FEWEST_DEGREES, _ENOUGH_NOISES = 16, 300
_FIRST_GROWTH = 16
_MOST_NOISES_AT_ONCE = 1 << 17
_SINGLE_SITES = {True: 128, False: 2048}
"""With and without levels: on fewer sites, Python's overhead leaves single precision no gain."""


def _duration(seconds: float) -> str:
    units = {"years": 3.156e7, "days": 86400, "hours": 3600, "minutes": 60}
    name, size = next(((n, s) for n, s in units.items() if seconds >= 2 * s), ("seconds", 1))
    return f"{seconds / size:.3g} {name}"


def _fingerprint(systems: Sequence[System], options: Options) -> tuple[np.ndarray, np.ndarray]:
    """Numbers that change with any entry of any operator, and how far rounding can move them."""
    values, precision = [], []
    for system in systems:
        matrix = system.hopping.matrix(False)
        source = Noise(0, "fingerprint").draw(matrix.fields, [0])
        shares = controls.powers(matrix, source, (1, 2))
        shares += controls.of_matrices([system.hopping.adopt(q) for q in options.matrices], source)
        moments = matrix.fields.total(np.array(shares))[:, 0]
        numbers = [n for d in system.determinants for n in (d.x, d.constant, np.log(d.scale))]
        values += [*moments, *numbers]
        precision += [100 * matrix.rounding * (abs(moments).max() + 1)] * len(moments)
        precision += [1e-12 * (abs(number) + 1e-3) for number in numbers]
    return np.array(values, complex), np.array(precision) + 1e-11 * abs(np.array(values))


class Run:
    """`outputs[o, d]` says how much of the log of determinant d is in output o."""

    def __init__(
        self,
        determinants: Sequence[Determinant],
        outputs: np.ndarray,
        options: Options,
        signals: list[int],
        identity: dict,
        started: float,
    ) -> None:
        self.options, self._signals, self._identity = options, signals, identity
        self.systems, self.order = share(determinants)
        self.determinants = [determinants[i] for i in self.order]
        self.outputs = outputs[:, self.order]
        self._checkpoint = self._open_checkpoint()
        self.state = (self._checkpoint and self._checkpoint.load()) or self._new_state()
        self._spent = self.state.hops, self.state.seconds - started
        self._saved = time.perf_counter()
        self._interval = _SAVE_SECONDS
        self.design = self._plan()
        self.bias = Bias(self.design, self.outputs)
        self._adopt_goal()

    def _open_checkpoint(self) -> Checkpoint | None:
        if not self.options.checkpoint:
            return None
        hopping = self.systems[0].hopping
        options = self.options.recorded() | {"backend": hopping.backend}
        for name in ("error", "noises", "maxiter"):  # a later run may change these
            del options[name]
        options |= {"combination": self.outputs.tolist(), "goal": None} | self._identity
        fingerprint = _fingerprint(self.systems, self.options)
        return Checkpoint(
            self.options.checkpoint, hopping.matrix(False).fields, options, *fingerprint
        )

    def _new_state(self) -> State:
        options = self.options
        levels = options.method == "auto" and options.subtract is None
        hopping = self.systems[0].hopping
        pays = np.prod(hopping.dims or 0) >= _SINGLE_SITES[levels]
        wanted = options.precision == "single" or (options.precision == "auto" and bool(pays))
        possible = not (options.matrices or options.modulus_only)
        single = wanted and possible and all(s.hopping.has_single for s in self.systems)
        return State(traces=[{} for _ in self.systems], single=single)

    def _plan(self) -> Design:
        options, state = self.options, self.state
        pilots = state.pilots or [{} for _ in self.systems]
        kind: type[Logarithm] = {"chebyshev": Chebyshev, "lanczos": Lanczos}.get(
            options.method, PadeZ2
        )
        logarithms: list = [
            kind(system, options, pilot, state.single)
            for system, pilot in zip(self.systems, pilots, strict=True)
        ]
        state.pilots = [logarithm.pilot for logarithm in logarithms]
        for system, pilot in zip(self.systems, state.pilots, strict=True):
            if "levels" not in pilot:
                pilot["levels"] = (
                    options.method == "auto"
                    and options.subtract is None
                    and pilot["solver"] == "arnoldi"
                    and Polynomials(pilot["recurrence"]).is_stable(
                        system.matrix(state.single), Noise(options.seed, "pilot")
                    )
                )
        with_levels = all(pilot["levels"] for pilot in state.pilots)
        return (Levels if with_levels else Subtraction)(logarithms, options, state)

    def _adopt_goal(self) -> None:
        """Drop what was planned for another goal and not begun. The first round serves any."""
        state, goal = self.state, [self.options.error, self.options.noises]
        if state.goal != goal:
            while len(state.groups) > state.first_round and not state.groups[-1].done:
                state.groups.pop()
            if len(state.groups) > state.first_round:
                last = state.groups[-1]
                last.count = last.done
                last.moments, last.solves = last.moments[: last.done], last.solves[: last.done]
        state.goal = goal

    def _account(self) -> None:
        self.state.hops = self._spent[0] + sum(system.hops for system in self.systems)
        self.state.seconds = self._spent[1] + time.perf_counter()

    def save(self) -> None:
        self._account()
        if self._checkpoint:
            began = time.perf_counter()
            self._checkpoint.save(self.state)
            self._saved = time.perf_counter()
            self._interval = max(_SAVE_SECONDS, (self._saved - began) / _SAVE_SHARE)

    def require_affordable(self, requests: Sequence[Request], share: float = 1.0) -> None:
        """Refuse a goal of which the requests are this share, if it would pass the limit."""
        self._account()
        hops = self.state.hops + sum(map(self.design.hops, requests)) / share
        if not hops <= self.options.max_hops:
            goal = self.options.error
            what = f"an error of {goal:g}" if goal else f"{self.options.noises} noises"
            raise LimitError(
                f"{what} would take about {hops:.1e} hops, or "
                f"{_duration(hops * self.state.seconds / self.state.hops)}, and the limit is "
                f"{self.options.max_hops:.1e} hops. Ask for less, or raise max_hops (--max-hops)"
            )

    def schedule(self, requests: Sequence[Request]) -> None:
        for noises, depth, solved in requests:
            count = int(np.ceil(noises))
            moments = np.zeros((count, len(self.systems), depth + 1), complex)
            solves = np.zeros((count, 3, len(self.determinants) * solved), complex)
            group = Group(self.state.planned, count, depth, solved, moments, solves)
            self.state.groups.append(group)

    def sample(self) -> None:
        """Measure all that is scheduled."""
        state = self.state
        self._pause()
        for group in state.groups:
            while group.done < group.count:
                rows = slice(group.done, min(group.count, group.done + self.design.batch(group)))
                indices = range(group.start + rows.start, group.start + rows.stop)
                accuracy = Accuracy(state.single, state.tolerance)
                group.moments[rows], solves = self.design.measure(group, indices, accuracy)
                if solves is not None:
                    group.solves[rows] = solves
                group.done = rows.stop
                self._pause()

    def _pause(self) -> None:
        """Report, and save or stop if it is time. All processes must agree on that."""
        if self.options.progress:
            self.options.progress(self.state.done, self.state.planned)
        if not (self._checkpoint or self.options.progress):
            return
        due = time.perf_counter() > self._saved + self._interval
        votes = [due, signal.SIGINT in self._signals, signal.SIGTERM in self._signals]
        due, interrupt, terminate = self.design.fields.total(np.array(votes, float))
        if due or interrupt or terminate:
            self.save()
        if interrupt or terminate:
            self._signals.clear()
            raise self._interruption(signal.SIGTERM if terminate else signal.SIGINT)

    def _interruption(self, number: signal.Signals) -> Interrupted:
        state = self.state
        solved = sum(group.done for group in state.groups if group.solved)
        results = self.results() if solved >= FEWEST and not self._identity else []
        found = f"so far {', '.join(map(str, results))}" if results else "no estimate yet"
        saved = f"; saved in {self.options.checkpoint}" if self._checkpoint else ""
        message = f"stopped by {number.name} after {state.done} noises: {found}{saved}"
        return Interrupted(message, number, results)

    def begin(self) -> None:
        """Schedule the first round, unless the checkpoint has it."""
        state = self.state
        if not state.groups:
            self.bias.aim(self.options.error)
            self.schedule(self.design.first_round(self.options.noises))
            state.first_round = len(state.groups)
            self.save()

    def _shortfall(self) -> float:
        """What share of the goal's work the next round should reach; 0 if the goal is met."""
        if self.options.noises:
            return float(self.state.done < self.options.noises)
        worst = self.design.worst(self.state.groups, self.outputs)
        excess = standard_error(worst) ** 2 / self.options.variance
        degrees = degrees_of_freedom(worst)
        if excess > 2 and degrees < 100:
            # While the variance is poorly known, stop short and look again.
            return min(max(0.7, 1.5 / excess), _FIRST_GROWTH / excess)
        if excess > 1:
            return max(1.01, 1.03 / excess)
        if degrees < _FEWEST_DEGREES and self.state.done < _ENOUGH_NOISES and excess > 1e-12:
            return 1.5 / excess
        return 0.0

    def finish(self) -> list[Result]:
        self.begin()
        state, design = self.state, self.design
        while True:
            self.sample()
            design.prepare(state.groups, self.outputs)
            share = self._shortfall()
            requests, expected = design.next_round(state.groups, self.outputs, share or 1.0)
            if share:
                self.require_affordable(requests, min(share, 1))
            if self.bias.refine(expected):
                continue
            design.learn()
            if not share:
                break
            scale = min(1, _MOST_NOISES_AT_ONCE / sum(request.noises for request in requests))
            self.schedule([request._replace(noises=request.noises * scale) for request in requests])
        self.save()
        self._pause()
        return self.results()

    def results(self) -> list[Result]:
        self.design.learn()
        self._account()
        return collect(
            self.design, self.determinants, self.outputs, self.bias.total(self.state.groups)
        )
