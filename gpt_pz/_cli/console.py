"""What a command prints: results on stdout, all else on stderr, and both from one rank."""

import json
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from . import processes

REFUSED = 2
"""The exit status of a refusal."""
_status_width = 0
_held: list[str] | None = None


def status(text: str) -> None:
    """Put this text on the terminal's last line, until anything else is printed."""
    global _status_width
    if text or _status_width:
        print(f"\r{'':{_status_width}}\r{text}", end="", file=sys.stderr, flush=True)
    _status_width = len(text)


@contextmanager
def held() -> Iterator[list[str]]:
    """Collect the results, and do not print them."""
    global _held
    _held = []
    try:
        yield _held
    finally:
        _held = None


def say(text: str) -> None:
    """Print a result."""
    if _held is not None:
        return _held.append(text)
    if not processes.is_root():
        return
    status("")
    stream = processes.stdout()
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        # Python would try the same write again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        raise OSError(f"cannot write the results: {error.strerror}") from None


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def say_json(record: dict) -> None:
    """Print one line of strict JSON, with null for numbers that are not finite."""
    say(json.dumps(_strict(record), default=lambda value: _strict(value.tolist())))


def note(text: str) -> None:
    """Print a warning or a refusal."""
    if processes.is_root():
        status("")
        print(f"gpt-pz: {text}", file=sys.stderr, flush=True)


def abort(message: str, code: int = REFUSED) -> int:
    """Report an end that other ranks may not share, and do not wait for them."""
    status("")
    print(f"gpt-pz: {message}", file=sys.stderr, flush=True)
    return processes.end_job(code) if processes.is_parallel() else code
