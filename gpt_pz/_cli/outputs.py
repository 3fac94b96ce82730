"""The files that a command writes: their names, and knowing in good time that it can."""

import glob
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import BinaryIO

from .._errors import FileError, InputError
from . import processes


def tagged(path: str | None, tag: str | None) -> str | None:
    """run.npz becomes run.TAG.npz."""
    if not (path and tag):
        return path
    stem, suffix = os.path.splitext(path)
    return f"{stem}.{tag}{suffix}"


def file_tag_pattern(file: str) -> str:
    """The tags that a file of this name has, wherever it lies."""
    return f"{glob.escape(os.path.basename(file))}-{'[0-9a-f]' * 8}"


def file_tag(file: str, files: Sequence[str]) -> str | None:
    """What sets the outputs for one of several files apart, whichever the others are."""
    if len(files) == 1:
        return None
    digest = hashlib.sha256(os.fsencode(os.path.realpath(file))).hexdigest()
    return f"{os.path.basename(file)}-{digest[:8]}"


@contextmanager
def _writing(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror or error}") from None


def _try(path: str) -> None:
    with _writing(path):
        if os.path.exists(path):
            open(path, "ab").close()
        else:
            tempfile.TemporaryFile(dir=os.path.dirname(path) or ".").close()


def require_writable(paths: Sequence[str | None], inputs: Sequence[str]) -> None:
    """Refuse now, and not after the run, outputs that cannot or must not be written."""
    taken = {os.path.realpath(path): "an input" for path in inputs}

    def check() -> None:
        for path in paths:
            if path == "":
                raise InputError("the name of an output file is empty")
            if path is not None:
                real = os.path.realpath(path)
                if real in taken:
                    raise InputError(f"{path} cannot be written: it is also {taken[real]}")
                taken[real] = "another output"
                _try(path)

    processes.ranks().on_root(check)


def write(path: str, content: Callable[[BinaryIO], object]) -> None:
    """Let the root open the file and fill it."""

    def fill() -> None:
        with _writing(path), open(path, "wb") as file:
            content(file)

    processes.ranks().on_root(fill)
