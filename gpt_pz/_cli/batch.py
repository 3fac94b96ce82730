"""Working through several files, of which some may be bad."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from .._errors import BiasWarning, Error
from . import console, processes
from .progress import Progress

T = TypeVar("T")


def _about(label: str, message: object) -> str:
    return str(message) if label in str(message) else f"{label}: {message}"


@contextmanager
def brief_warnings(label: str) -> Iterator[None]:
    """Print each distinct warning as one line, when the work is over."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BiasWarning)
        try:
            yield
        finally:
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                console.note(f"warning: {_about(label, message)}")


def each(labels: Sequence[str], work: Callable[[str, Progress], T]) -> tuple[int, dict[int, T]]:
    """Do the work for each file, or other label. Report refusals, and go on.

    Gives the exit status, and what the work returned, by the label's place.
    """
    status, values, progress = 0, {}, Progress(len(labels))
    for place, label in enumerate(labels):
        progress.begin(label)
        try:
            with brief_warnings(label):
                values[place] = work(label, progress)
        except Error as error:
            console.note(f"error: {_about(label, error)}")
            status = console.REFUSED
        except MemoryError:
            if processes.is_parallel():  # the other ranks may not share it
                raise
            console.note(f"error: {label}: out of memory")
            status = console.REFUSED
    console.status("")
    return status, values
