"""The replica and the number of each configuration, from the names of an ensemble's files."""

import os
import re
import string
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from .._errors import InputError

_OPENQCD = re.compile(r"(?:^|[0-9/])n([0-9]+)(?:_b0)?$")
"""The end of a name such as H101r000n120. That is its number, even if only the replica varies."""
_INTEGER, _REPLICA = re.compile("[0-9]+"), re.compile("(?:.*[0-9_])?r[0-9]+")


_Span = tuple[int, int]


class Label(NamedTuple):
    """The place of a configuration in its ensemble."""

    replica: str
    number: int


def checked_pattern(pattern: str) -> str:
    """Check that the pattern is a regular expression with one group, for the number to find."""
    try:
        groups = re.compile(pattern).groups
    except re.error as error:
        raise InputError(f"{pattern!r} is not a regular expression: {error}") from None
    if groups != 1:
        raise InputError(rf"{pattern!r} needs one group round the number, as in 'conf_(\d+)'")
    return pattern


def _matched(path: str, pattern: str) -> _Span:
    found = re.search(pattern, path)
    if not found or not _INTEGER.fullmatch(found[1] or ""):
        raise InputError(f"{pattern!r} finds no configuration number in {path}")
    return found.span(1)


def _integers(path: str, start: int, stop: int) -> list[_Span]:
    """Where the integers in a stretch of the path are, the last one first."""
    return [found.span() for found in _INTEGER.finditer(path, start, stop)][::-1]


def _most_varied(paths: Sequence[str], integers: Sequence[list[_Span]]) -> Sequence[_Span] | None:
    """The span in each path of the integer that takes the most values, or None if none varies.

    The k-th spans of all paths are compared with each other. The lowest k wins a tie.
    """
    best, most = None, 1
    for spans in zip(*integers, strict=False):
        values = {int(path[a:b]) for path, (a, b) in zip(paths, spans, strict=True)}
        if len(values) > most:
            best, most = spans, len(values)
    return best


def _spans(paths: Sequence[str]) -> Sequence[_Span]:
    """Where the configuration's number is in each path."""
    cuts = [path.rfind("/") + 1 for path in paths]
    in_names = [_integers(path, cut, len(path)) for path, cut in zip(paths, cuts, strict=True)]
    if all(ends := list(map(_OPENQCD.search, paths))):
        return [end.span(1) for end in ends if end]
    if varied := _most_varied(paths, in_names):
        return varied
    if len({path[cut:] for path, cut in zip(paths, cuts, strict=True)}) == 1:
        in_folders = [_integers(path, 0, cut) for path, cut in zip(paths, cuts, strict=True)]
        if varied := _most_varied(paths, in_folders):
            return varied
    return [
        spans[0] if spans else _numbered_folder(path)
        for path, spans in zip(paths, in_names, strict=True)
    ]


def _numbered_folder(path: str) -> _Span:
    """Where the number is in a path such as 100/conf.lime."""
    if not (found := re.search("(?:^|/)([0-9]+)/[^/]*$", path)):
        raise InputError(f"the name {path} has no configuration number in it")
    return found.span(1)


def _normal(names: Iterable[Any]) -> list[str]:
    return [os.path.normpath(str(name)).replace(os.sep, "/") for name in names]


def labels(names: Collection[Any], pattern: str | None = None) -> dict[Any, Label]:
    """The replica and the number of each configuration, by its name. Two names may get the same.

    The number is the group of `pattern`, or else the integer that varies most among the names: in
    the files' own names if any does, and the last of them if there is a tie. The replica is the
    name before the number, without an n. It is the folder's name if that is like r0 or H101r000, or
    if the names repeat in several folders.
    """
    paths = _normal(names)
    if not pattern and all(re.search("n[0-9]+_b0$", path) for path in paths):  # openQCD's blocks
        paths = [path.removesuffix("_b0") for path in paths]
    spans = [_matched(path, pattern) for path in paths] if pattern else _spans(paths)
    by_name, by_folder = [], []
    for path, (start, stop) in zip(paths, spans, strict=True):
        *_, folder, name = f"/{path[:start]}".split("/")
        name, number = name.removesuffix("n").rstrip("._-"), int(path[start:stop])
        by_name.append(Label(name or folder, number))
        by_folder.append(Label(folder, number))
    folders = [label.replica for label in by_folder]
    telling = all(map(_REPLICA.fullmatch, folders)) or len(set(by_folder)) > len(set(by_name))
    found = (
        by_folder if telling and all(folders) and not all(map(_OPENQCD.search, paths)) else by_name
    )
    return dict(zip(names, found, strict=True))


def labels_if_any(names: Collection[Any], pattern: str | None = None) -> dict[Any, Label]:
    """The replica and the number of each file, by name. Empty if any name has no number."""
    try:
        return labels(names, pattern)
    except InputError:
        return {}


def other_replicas(names: Collection[Any]) -> list[str]:
    """The replicas that lie beside these files, and that none of them belongs to.

    They are known by their names: H101r001n1 beside H101r000n1, or a folder r1 beside r0.
    """
    paths = _normal(names)
    own, found = {label.replica for label in labels_if_any(paths).values()}, set()
    for folder in {os.path.dirname(path) or "." for path in paths}:
        outer = os.path.dirname(folder) or "." if os.path.basename(folder) in own else folder
        with suppress(OSError):
            runs = (re.fullmatch("(.*r[0-9]+)(?:n[0-9]+)?", entry) for entry in os.listdir(outer))
            found |= {run[1] for run in runs if run}
    ensembles = {replica.rstrip(string.digits) for replica in own}
    return sorted(other for other in found - own if other.rstrip(string.digits) in ensembles)


def is_guess(names: Iterable[Any]) -> bool:
    """Whether `labels` must guess, since several integers of the names take equally many values."""
    paths = _normal(names)
    integers = (map(int, _INTEGER.findall(os.path.basename(path))[::-1]) for path in paths)
    counts = sorted(len(set(values)) for values in zip(*integers, strict=False))
    return counts[-2:] == [len(paths)] * 2 and not all(map(_OPENQCD.search, paths))


def require_distinct(found: Mapping[Any, Label], remedy: str = "") -> None:
    """Refuse two names with one label.

    With a `remedy` to suggest for it, two replicas must not have a number in common either.
    """
    seen: dict[Any, Any] = {}
    for name, label in found.items():
        first = seen.setdefault(label.number if remedy else label, name)
        if first != name:
            raise InputError(
                f"{first} and {name} both have the configuration number {label.number}. "
                + (remedy if found[first] != label else "If that is wrong, give --number")
            )
