"""Holding SIGTERM and Ctrl-C back until the run is at a point where it can stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_received: list[int] = []


def _note(number: int, frame: FrameType | None) -> None:
    if number == signal.SIGINT and number in _received:
        _received.clear()
        raise KeyboardInterrupt
    _received.append(number)


@contextmanager
def deferred(active: bool) -> Iterator[list[int]]:
    """A block in which SIGTERM and Ctrl-C are only noted, in the list that it gives.

    A signal that is still in the list at the end takes its course, and a second Ctrl-C stops at
    once. Inside another such block, it shares that one's list. Unless `active`, it does nothing.
    """
    if not active or threading.current_thread() is not threading.main_thread():
        yield []
        return
    previous = {n: signal.signal(n, _note) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield _received
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        pending, _received[:] = _received[:1], []
        for waiting in pending:
            signal.raise_signal(waiting)
