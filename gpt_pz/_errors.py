"""Every refusal of the package, and its warnings."""

import inspect
import os
import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class Error(Exception):
    """The base of every refusal. The message names the cause."""


class InputError(Error, ValueError):
    """An option, an operator or a gauge field that cannot be used."""


class FileError(Error):
    """A file that cannot be read or written, or whose content is damaged."""


class ConvergenceError(Error):
    """A solve that broke down or did not converge."""


class SpectrumError(Error):
    """A spectrum on which the logarithm cannot be taken: singular, or across the branch cut."""


class LimitError(Error):
    """A target that would cost more than the user allows."""


class BiasWarning(UserWarning):
    """The systematic error of a result exceeds its statistical error."""


class ScatterWarning(RuntimeWarning):
    """A weight scatters too much for its error bar to mean anything."""


def warn(message: str, category: type[Warning]) -> None:
    """Give a warning that points at the user's line, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def nearest(word: str, known: Iterable[str]) -> str:
    """The end of a message about a mistyped word: the likely one, or else all of them."""
    words = sorted(known)
    close = get_close_matches(word, words, n=1, cutoff=0.5)
    return f"did you mean {close[0]!r}?" if close else f"the choices are {', '.join(words)}"
