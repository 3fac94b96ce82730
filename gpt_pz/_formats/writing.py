"""Writing files so that a full disk or a kill leaves the earlier ones as they were."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import BinaryIO

from .._errors import FileError

Content = bytes | Callable[[BinaryIO], object]
"""The bytes of a file, or a function that writes them."""


@contextmanager
def writing(path: str) -> Iterator[None]:
    """Turn an `OSError` while writing into a `FileError` that names the file."""
    try:
        yield
    except OSError as error:
        kept = "; the last good one is kept" * (os.path.isfile(path) and not _in_place(path))
        raise FileError(f"cannot write {path}: {error.strerror or error}{kept}") from None


def is_stream(path: str) -> bool:
    """Whether the path is a device, a pipe, or the file behind stdout or stderr."""
    if not os.path.isfile(path):
        return os.path.exists(path) and not os.path.isdir(path)
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(os.stat(path), os.fstat(descriptor)):
                return True
    return False


def _in_place(path: str) -> bool:
    """Whether the path must be written in place: it is a stream, or its folder is read-only."""
    return is_stream(path) or not os.access(os.path.dirname(os.path.realpath(path)), os.W_OK)


def _fill(file: BinaryIO, content: Content) -> None:
    if callable(content):
        content(file)
    else:
        file.write(content)
    file.flush()


def write_whole(files: Mapping[str, Content | None]) -> None:
    """Write all these files, or raise `FileError` and change none of them.

    Each is written beside its place under a name of its own, so that two jobs cannot mix their
    bytes, and is renamed once all are on the disk. A symbolic link is followed. A file
    without content is removed then.
    """
    drafts: dict[str, str] = {}
    try:
        for path, content in files.items():
            if content is None:
                continue
            with writing(path):
                if _in_place(path):
                    with open(path, "ab" if is_stream(path) else "wb") as stream:
                        _fill(stream, content)
                    continue
                folder = os.path.dirname(os.path.realpath(path))
                drafts[path] = os.path.join(folder, f".gpt-pz-{secrets.token_hex(8)}.partial")
                with open(drafts[path], "xb") as draft:
                    _fill(draft, content)
                    os.fsync(draft.fileno())
                with suppress(OSError):  # there may be no earlier file, or no modes on this disk
                    shutil.copymode(path, drafts[path])
        for path in (path for path, content in files.items() if content is None):
            with writing(path), suppress(FileNotFoundError):
                os.unlink(path)
        for path, name in drafts.items():
            with writing(path):
                os.replace(name, os.path.realpath(path))
    finally:
        for name in drafts.values():
            with suppress(OSError):
                os.unlink(name)
