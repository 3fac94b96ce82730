"""The replica and the number of each configuration, from the paths of an ensemble's files.

Paths that differ in anything but their number belong to different replicas. Where the number or
the replica is in doubt, the names are refused, since a wrong chain has a wrong autocorrelation.
"""

import os
import re
import string
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from .._errors import InputError

FEWEST_CONFIGURATIONS = 5
"""The fewest configurations of a replica over which pyerrors takes an average."""
_OPENQCD = re.compile(r"(?:(?:^|[0-9/])n(?=[0-9]+$)|n(?=[0-9]+_b0$)|r[0-9]+n)([0-9]+)[^/]*$")
"""The number in a name such as H101r000n120 or X450r001n7.lime, even if only the replica varies."""
_INTEGER, _REPLICA_FOLDER = re.compile("[0-9]+"), re.compile("(?:.*[0-9_])?r[0-9]+")
_STREAM = re.compile("(?<![a-z])(r|rep|replica|run|s|stream)[-_.]?$", re.I)
"""The words after which an integer counts streams, and not configurations."""
_GAP = "\0"
"""What stands for the number in a path. No path can hold it."""

_Span = tuple[int, int]
_Column = Sequence[_Span]
"""Where one integer is in each of the paths."""


class Label(NamedTuple):
    """The place of a configuration in its ensemble."""

    replica: str
    number: int


class Patterns(NamedTuple):
    """The user's regular expressions, whose one group finds the number or the replica in a path."""

    number: str | None = None
    replica: str | None = None

    @classmethod
    def checked(cls, number: Any, replica: Any) -> "Patterns":
        return cls(*(None if text is None else checked_pattern(text) for text in (number, replica)))


def checked_pattern(pattern: str) -> str:
    """Check that the pattern is a regular expression with one group."""
    try:
        groups = re.compile(pattern).groups
    except (re.error, TypeError) as error:
        raise InputError(f"{pattern!r} is not a regular expression: {error}") from None
    if groups != 1:
        raise InputError(rf"{pattern!r} needs one group round what it finds, as in 'conf_(\d+)'")
    return pattern


def _matched(path: str, pattern: str, what: str, form: str) -> _Span:
    """Where the pattern's group is in the path. Its text must fit the expression `form`."""
    found = re.search(pattern, path)
    if not found or found[1] is None or not re.fullmatch(form, found[1], re.S):
        raise InputError(f"{pattern!r} finds no {what} in {path}")
    return found.span(1)


def _doubt(paths: Sequence[str], what: str) -> InputError:
    return InputError(
        f"the {what} of {' and '.join(dict.fromkeys([paths[0], paths[-1]]))} is in doubt. Say "
        r"where it is by --replica or --number, as in --replica '_s(\d+)' --number 'conf_(\d+)'"
    )


def _integers(path: str, start: int, stop: int) -> list[_Span]:
    """Where the integers are that may be the number, in a stretch of the path, the last first."""
    found = _INTEGER.finditer(path, start, stop)
    return [each.span() for each in found if not _STREAM.search(path, 0, each.start())][::-1]


def _values(paths: Sequence[str], column: _Column) -> tuple[int, ...]:
    return tuple(int(path[a:b]) for path, (a, b) in zip(paths, column, strict=True))


def _varying(paths: Sequence[str], columns: Iterable[_Column]) -> _Column | None:
    """The column that counts the configurations, or None if none varies.

    Of several that vary, it must look like a chain beside streams: it has more values than any
    other and enough for an average, and it counts higher.
    """
    found = {_values(paths, column): column for column in list(columns)[::-1]}
    sizes = {values: (len(set(values)), max(values)) for values in found if len(set(values)) > 1}
    if not sizes:
        return None
    *others, best = sorted(sizes, key=sizes.__getitem__)
    count, highest = sizes[best]
    for other_count, other_highest in map(sizes.__getitem__, others):
        if count < max(FEWEST_CONFIGURATIONS, other_count + 1) or highest <= other_highest:
            raise _doubt(paths, "number or the replica")
    return found[best]


def _numbers(paths: Sequence[str]) -> _Column:
    """Where the configuration's number is in each path."""
    if all(ends := list(map(_OPENQCD.search, paths))):
        return [end.span(1) for end in ends if end]
    cuts = {path: path.rfind("/") + 1 for path in paths}
    in_names = [_integers(path, cuts[path], len(path)) for path in paths]
    if all(in_names) and len(set(map(len, in_names))) > 1:
        raise _doubt(paths, "number or the replica")
    columns = list(zip(*in_names, strict=False))
    if varying := _varying(paths, columns):
        return varying
    folders = [re.search("(?:^|/)([0-9]+)/[^/]*$", path) for path in paths]
    numbered = [folder.span(1) for folder in folders if folder] if all(folders) else None
    set_off = [column for column in columns if re.search("(^|[-_./])$", paths[0][: column[0][0]])]
    if len({path[cuts[path] :] for path in paths}) == 1:
        in_folders = (_integers(path, 0, cuts[path]) for path in paths)
        if varying := _varying(paths, zip(*in_folders, strict=False)):
            if columns and (set_off or list(varying) != numbered):  # as in a1/conf.8 and a2/conf.8
                raise _doubt(paths, "number or the replica")
            return varying
    if not columns and not numbered:
        bare = next(path for path, found in zip(paths, in_names, strict=True) if not found)
        raise InputError(f"the name {bare} has no configuration number in it; give --number")
    if numbered and not set_off:
        return numbered
    if len(choices := set_off or columns) > 1:
        raise _doubt(paths, "number")
    return choices[0]


def _without_numbers(paths: Sequence[str], numbers: _Column) -> list[str]:
    """The paths with a `_GAP` for their number, also where all repeat it, as 10/conf.10 does."""
    values, columns = _values(paths, numbers), [numbers]
    if len(set(values)) > 1 and max(values) >= FEWEST_CONFIGURATIONS:  # or it may be chance
        others = zip(*(_integers(path, 0, len(path)) for path in paths), strict=False)
        columns += [column for column in others if _values(paths, column) == values]
    found = []
    for path, spans in zip(paths, zip(*columns, strict=True), strict=True):
        for start, stop in sorted(set(spans), reverse=True):
            path = path[:start] + _GAP + path[stop:]
        found.append(path)
    return found


def _replicas(streams: Mapping[str, str], is_openqcd: bool) -> dict[str, str]:
    """The shortest names that tell the replicas apart, by their paths with a `_GAP`.

    `streams` has one real path for each. A name is the file's before the number, or the folder's,
    or else all that the paths do not have in common.
    """
    stems, folders = list[str](), list[str]()
    for stream in streams:
        *_, folder, name = f"/{stream.partition(_GAP)[0]}".split("/")
        stems.append(name.removesuffix("n").rstrip("._-") or folder)
        folders.append(folder)
    shared = os.path.commonprefix(list(streams)).partition(_GAP)[0].rfind("/") + 1
    ending = os.path.commonprefix([stream[::-1] for stream in streams])[::-1]
    extension = "".join(ending.rpartition(_GAP)[2].partition(".")[1:])
    rests = [stream[shared:].removesuffix(extension) for stream in streams]
    choices = [stems, folders, [re.sub("[_./\0]+", "_", rest).strip("_") for rest in rests]]
    if is_openqcd:  # the name is that of the run, so another folder may or may not be another run
        choices = [stems]
    elif all(map(_REPLICA_FOLDER.fullmatch, folders)):
        choices.insert(0, folders)
    # One folder may have been named by a relative path and by an absolute one.
    tails = {stream[n + 1 :] for stream in streams for n, c in enumerate(stream) if c == "/"}
    for names in choices if tails.isdisjoint(streams) else ():
        if len(set(names)) == len(streams) and (all(names) or len(streams) == 1):
            return dict(zip(streams, names, strict=True))
    raise _doubt(list(streams.values()), "replica")


def _normal(names: Iterable[Any]) -> list[str]:
    return [os.path.normpath(str(name)).replace(os.sep, "/") for name in names]


def labels(names: Collection[Any], patterns: Patterns) -> dict[Any, Label]:
    """The replica and the number of each configuration, by its name. Two names may get the same."""
    paths, replicas = _normal(names), None
    visible = paths
    if patterns.replica:
        spans = [_matched(path, patterns.replica, "replica", ".*") for path in paths]
        pairs = list(zip(paths, spans, strict=True))
        replicas = [path[a:b].replace("/", "_") for path, (a, b) in pairs]
        visible = [
            path[:a] + _INTEGER.sub(lambda n: "r" * len(n[0]), path[a:b]) + path[b:]
            for path, (a, b) in pairs
        ]
    is_openqcd = all(map(_OPENQCD.search, paths))
    if patterns.number:
        numbers: _Column = [
            _matched(p, patterns.number, "configuration number", "[0-9]+") for p in paths
        ]
    else:
        numbers = _numbers(paths if is_openqcd else visible)
    if replicas is None:
        streams = _without_numbers(paths, numbers)
        found = _replicas(dict(zip(streams, paths, strict=True)), is_openqcd)
        replicas = [found[stream] for stream in streams]
    return dict(zip(names, map(Label, replicas, _values(paths, numbers)), strict=True))


def labels_if_any(names: Collection[Any], patterns: Patterns) -> dict[Any, Label]:
    """The `labels`, or none if the names do not show them."""
    try:
        return labels(names, patterns) if names else {}
    except InputError:
        return {}


def other_replicas(found: Mapping[Any, Label]) -> list[str]:
    """The replicas that lie beside these files, and that none of them belongs to.

    They are known by their names: H101r001n1 beside H101r000n1, or a folder r1 beside r0.
    """
    own, others = {label.replica for label in found.values()}, set()
    for folder in {os.path.dirname(path) or "." for path in _normal(found)}:
        outer = os.path.dirname(folder) or "." if os.path.basename(folder) in own else folder
        with suppress(OSError):
            runs = (re.fullmatch("(.*r[0-9]+)(?:n[0-9]+)?", entry) for entry in os.listdir(outer))
            others |= {run[1] for run in runs if run}
    ensembles = {replica.rstrip(string.digits) for replica in own}
    return sorted(other for other in others - own if other.rstrip(string.digits) in ensembles)


def require_distinct(found: Mapping[Any, Label]) -> None:
    """Refuse two names with one label."""
    seen: dict[Label, Any] = {}
    for name, label in found.items():
        if (first := seen.setdefault(label, name)) != name:
            raise InputError(
                f"{first} and {name} both have the configuration number {label.number}. If that "
                "is wrong, give --number or --replica"
            )
