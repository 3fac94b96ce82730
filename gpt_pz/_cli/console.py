"""What a command prints: results on stdout, all else on stderr, and both from one rank."""

import json
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from .._formats.files import printable
from . import processes

REFUSED = 2
"""The exit status of a refusal."""
_status_width = 0
_held: list[str] | None = None
_failures: list[OSError] | None = None


def _to_stderr(text: str) -> None:
    """Write to stderr. A log that is full or closed must not end the run."""
    try:
        print(text, end="", file=sys.stderr, flush=True)
    except OSError:
        _discard(sys.stderr)


def _discard(stream: TextIO) -> None:
    """Send a stream that has failed to nowhere, or Python would try it again as it exits."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def status(text: str) -> None:
    """Put this text on the terminal's last line, until anything else is printed."""
    global _status_width
    if text or _status_width:
        _to_stderr(f"\r{'':{_status_width}}\r{text}")
    _status_width = len(text)


@contextmanager
def held() -> Iterator[list[str]]:
    """Within the block, `say` adds its lines to the list that is yielded, and prints nothing."""
    global _held
    _held = []
    try:
        yield _held
    finally:
        _held = None


@contextmanager
def outlasting_stdout() -> Iterator[None]:
    """Let the work go on if stdout fails, and raise that failure only at its end."""
    global _failures
    _failures = failures = list[OSError]()
    try:
        yield
    finally:
        _failures = None
    if failures:
        raise failures[0]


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
        _discard(stream)
        failure = OSError(f"cannot write the results: {error.strerror}")
        if _failures is None:
            raise failure from None
        _failures.append(failure)


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(record: dict) -> str:
    """One line of strict JSON, with null for numbers that are not finite."""
    return json.dumps(_strict(record), default=lambda value: _strict(value.tolist()))


def say_json(record: dict) -> None:
    say(as_json(record))


def note(text: str) -> None:
    """Print a warning or an error message on standard error, from the first rank only."""
    if processes.is_root():
        status("")
        _to_stderr(f"gpt-pz: {printable(text)}\n")


def abort(message: str, code: int = REFUSED) -> int:
    """Report a failure that may be this rank's alone. Under MPI, end the whole job at once."""
    status("")
    _to_stderr(f"gpt-pz: {message}\n")
    return processes.end_job(code) if processes.is_parallel() else code
