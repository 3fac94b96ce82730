"""One progress bar for all the runs of a command, with the time that is left."""

import shutil
import sys
import time
from statistics import mean

from tqdm import tqdm

from .._estimator.meter import Meter
from .._formats.files import printable
from . import console, processes

LONG_RUN_SECONDS = 2.0
"""A command shows its progress only after this long, so that a short one stays quiet."""
_TERMINAL_SECONDS, _LOG_FILE_SECONDS = 0.2, 300.0
"""The time between redraws on a terminal, and the longest time between lines in a log file."""
_RECENT = 3
"""The time left follows this many last runs, since earlier ones may have come from checkpoints."""


class Progress(Meter):
    """The progress bar. As the estimator's `progress`, it also lets a signal stop a run cleanly."""

    def __init__(self, runs: int) -> None:
        self._runs, self._label, self._share = runs, "", 0.0
        self._seconds: list[float] = []
        self._started = self._began = time.perf_counter()
        self._due = self._started + LONG_RUN_SECONDS
        self._sampling: float | None = None

    def begin(self, label: str) -> None:
        """Start timing the run of this name, and count the one before as finished."""
        now = time.perf_counter()
        if self._label:
            self._seconds.append(now - self._began)
        self._label, self._began, self._sampling = label, now, None
        if self._seconds:
            self._draw(None, now)

    def show(self, fraction: float | None) -> None:
        now = time.perf_counter()
        self._sampling = self._sampling or now
        self._draw(fraction, now)

    def _seconds_left(self, fraction: float | None, now: float) -> float | None:
        spent, recent = now - self._began, self._seconds[-_RECENT:]
        if fraction and self._sampling:
            left = (now - self._sampling) * (1 / fraction - 1)
        elif recent:
            left = max(0.0, mean(recent) - spent)
        else:
            return None
        return left + (self._runs - len(self._seconds) - 1) * mean([*recent, spent + left])

    def _draw(self, fraction: float | None, now: float) -> None:
        done = len(self._seconds)
        self._share = max(self._share, min(0.99, (done + (fraction or 0)) / self._runs))
        if now < self._due or not processes.is_root():
            return
        elapsed, left = now - self._started, self._seconds_left(fraction, now)
        times = f"{tqdm.format_interval(elapsed)} so far, "
        times += "planning" if left is None else f"about {tqdm.format_interval(left + 0.5)} left"
        label = printable(self._label) + (
            f" ({done + 1} of {self._runs})" if self._runs > 1 else ""
        )
        if sys.stderr.isatty():
            width = shutil.get_terminal_size().columns - 1
            text = tqdm.format_meter(
                self._share,
                1,
                elapsed,
                width,
                label[-max(10, width - 55) :],
                ascii=sys.stderr.encoding.lower() != "utf-8",
                bar_format="{l_bar}{bar}| " + times,
            )
            console.status(text)
            self._due = now + _TERMINAL_SECONDS
        else:
            console.note(f"{label}: {self._share:.0%}, {times}")
            self._due = now + min(max(elapsed / 2, LONG_RUN_SECONDS), _LOG_FILE_SECONDS)
