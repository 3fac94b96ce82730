"""All that a run has found so far. Only the methods of `State` change it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..options import Goal
from ..sampling.scheme import Accuracy, Data, Group, Measurements, Request


@dataclass(eq=False)
class Job:
    """The noises start, start + 1, ... of one request, of which the first `done` are measured."""

    start: int
    request: Request
    moments: np.ndarray
    values: np.ndarray
    """The arrays of `Measurements`, with room for all the noises."""
    done: int = 0

    @property
    def count(self) -> int:
        return len(self.moments)

    @property
    def group(self) -> Group:
        """The measurements of the noises that are done."""
        rows = slice(self.done)
        return Group(self.moments[rows], self.values[rows], self.request.depth, self.request.solved)


@dataclass(frozen=True)
class Draw:
    """A round of a weight, whose counts were drawn from Poisson distributions. See `product`."""

    means: list[Request]
    """The mean count of each of its jobs."""
    part: float
    """The round estimates the weight to this power. The parts of all rounds add up to 1."""
    variances: np.ndarray | None = None
    """For the last round, the variance of each whole weight as it was foreseen before that
    round."""


@dataclass(eq=False)
class State:
    """All that a run has found so far, which is all that its checkpoint needs to hold."""

    route: str
    """The name of the route, which alone knows what its pilots are."""
    pilots: Sequence[Any]
    accuracy: Accuracy
    goal: Goal
    """What the unfinished jobs were planned for."""
    traces: list[dict[int, complex]]
    """Tr Aⁿ by n, for each family."""
    jobs: list[Job] = field(default_factory=list)
    first_round: int = 0
    """How many of the jobs are the first round."""
    draws: list[Draw] = field(default_factory=list)
    """For a weight, the rounds that the other jobs belong to, in order."""
    hops: int = 0
    solves: int = 0
    seconds: float = 0.0
    """What has been spent, earlier runs of the same checkpoint included."""
    products: bool = True
    stream: str = ""
    subject: str = ""
    """How the noise is made: the `Options` of these names with which the run began."""

    @property
    def done(self) -> int:
        """How many noises are measured."""
        return sum(job.done for job in self.jobs)

    @property
    def planned(self) -> int:
        return sum(job.count for job in self.jobs)

    def data(self, powers: Sequence[int]) -> Data:
        """The measurements, for an estimate in which these powers of A count as exact."""
        return Data([job.group for job in self.jobs], powers, self.traces, self.accuracy.precision)

    def unfinished(self, batch: Callable[[Request], int]) -> Iterator[tuple[Job, range]]:
        """The noises that are left to measure, in order, in batches of the size that `batch`
        gives."""
        for job in self.jobs:
            size, stop = batch(job.request), job.start + job.count
            for start in range(job.start + job.done, stop, size):
                yield job, range(start, min(start + size, stop))

    def schedule(
        self, requests: Sequence[Request], determinants: int, draw: Draw | None, first: bool
    ) -> None:
        """Add a job for each request, on noises that no earlier job has.

        They belong to the `first` round, or to the `draw` of a weight if there is one.
        """
        for request in requests:
            count = int(np.ceil(request.noises))
            moments = np.zeros((count, len(self.traces), request.depth + 1), complex)
            values = np.zeros((count, 3, determinants * request.solved), complex)
            self.jobs.append(Job(self.planned, request, moments, values))
        if first:
            self.first_round = len(self.jobs)
        self.draws += [draw] if draw else []

    def record(self, job: Job, found: Measurements) -> None:
        """Keep the measurements of a job's next noises."""
        rows = slice(job.done, job.done + len(found.moments))
        job.moments[rows], job.values[rows], job.done = found.moments, found.values, rows.stop

    def learn(self, family: int, traces: dict[int, complex]) -> None:
        """Keep more exact traces of the family with this number."""
        self.traces[family] |= traces

    def refine(self, accuracy: Accuracy, solve_again: bool = False) -> None:
        """Go on at this accuracy. Another precision drops all traces and measurements.

        With `solve_again`, a smaller tolerance drops the measurements that had a full solve.
        """
        start_again = accuracy.precision is not self.accuracy.precision
        solve_again &= accuracy.tolerance < self.accuracy.tolerance
        self.accuracy = accuracy
        if start_again:
            self.traces = [{} for _ in self.traces]
        for job in self.jobs:
            if start_again or (solve_again and job.request.solved):
                job.done = 0

    def adopt(self, goal: Goal) -> None:
        """Drop what was planned for another goal and not begun. The first round serves any."""
        if goal != self.goal:
            while len(self.jobs) > self.first_round and not self.jobs[-1].done:
                self.jobs.pop()
            if len(self.jobs) > self.first_round:
                last = self.jobs[-1]
                last.moments, last.values = last.moments[: last.done], last.values[: last.done]
        self.goal = goal

    def spend(self, hops: int, solves: int, seconds: float) -> None:
        self.hops += hops
        self.solves += solves
        self.seconds += seconds
