"""What a run will take, as far as its first round tells."""

import sys
from typing import NamedTuple

from ..._backends.ranks import Ranks


class Forecast(NamedTuple):
    """All figures are those of the whole run, with what it has spent so far."""

    route: str
    hops: float
    seconds: float
    bytes: float
    """The most memory that any one process will hold."""
    limit: float
    """The run will be refused if it takes more hops than this."""


def peak_bytes(ranks: Ranks, more: float) -> float:
    """The most memory of any rank: what it has held so far, or what it holds now and `more`."""
    import resource  # not on Windows

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    now = peak = peak * (1 if sys.platform == "darwin" else 1024)
    if sys.platform == "linux":
        with open("/proc/self/statm") as pages:
            now = int(pages.read().split()[1]) * resource.getpagesize()
    return max(ranks.on_each(lambda: max(peak, now + more), float)[1])
