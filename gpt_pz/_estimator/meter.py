"""What a run tells the command line: how much of its work is done, or what all of it will take."""

import re
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from .._backends.ranks import Ranks
from .options import Options


class Meter(ABC):
    """A `progress` that is told the fraction of the work, since noises differ much in cost."""

    dry = False
    """Whether the run should stop after its first round, and raise `Foreseen`."""

    @abstractmethod
    def show(self, fraction: float | None) -> None:
        """Show the fraction of the sampling that is done. It is None until the first round has
        ended."""

    def __call__(self, done: int, planned: int) -> None:
        """Show the progress of a run whose noises are all alike, and whose number is known."""
        self.show(done / planned)


def is_dry(options: Options) -> bool:
    return isinstance(options.progress, Meter) and options.progress.dry


class Forecast(NamedTuple):
    """What a dry run foresees for the whole run, including what it has spent itself."""

    route: str
    hops: float
    seconds: float
    bytes: float
    """The most memory that any one process will hold."""
    limit: float
    """The run will be refused if it takes more hops than this."""

    @classmethod
    def in_turn(cls, runs: Sequence["Forecast"]) -> "Forecast":
        """The forecast of several runs, one after another. It is over its limit if any one is."""
        routes, hops, seconds, memory, _ = zip(*runs, strict=True)
        limit = sum(hops) + min(run.limit - run.hops for run in runs)
        return cls("; ".join(routes), sum(hops), sum(seconds), max(memory), limit)


def peak_bytes(ranks: Ranks, more: float) -> float:
    """The peak memory of any rank: what it has held so far, or what it holds now and `more`
    bytes."""
    if sys.platform == "linux":  # where `getrusage` also has the peak of the parent process
        with open("/proc/self/status", "rb") as status:
            sizes = re.findall(rb"Vm(?:HWM|RSS):\s+(\d+)", status.read())
        peak, now = 1024 * int(sizes[0]), 1024 * int(sizes[-1])
    else:
        import resource  # not on Windows

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        now = peak = peak * (1 if sys.platform == "darwin" else 1024)
    return max(ranks.on_each(lambda: max(peak, now + more), float)[1])


class Foreseen(Exception):
    """The exception by which a dry run ends, and hands over its forecast."""

    def __init__(self, forecast: Forecast) -> None:
        super().__init__(forecast)
        self.forecast = forecast
