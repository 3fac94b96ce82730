"""Whether new files of weights would lose anything of the earlier ones, or not fit beside them."""

import glob
import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import BinaryIO

import numpy as np

from .._errors import InputError
from .._formats.weights import Rows
from .._formats.writing import writing
from .outputs import holds_something

REPLICA = "{replica}"
"""What stands for each replica's name in the path of an output."""
Reader = Callable[[BinaryIO], Rows | None]
"""A function that gives the rows of an earlier output, or None for a foreign file."""


def rows_in(path: str, read: Reader) -> Rows:
    """The rows of the earlier output at this path. Any other file has none."""
    if not holds_something(path):
        return []
    with writing(path), open(path, "rb") as file:
        return read(file) or []


def require_covered(path: str, read: Reader, numbers: Collection[int]) -> None:
    """Refuse to replace a file by one that lacks some of its configurations."""
    earlier = [number for number, _ in rows_in(path, read)]
    if lost := Counter(earlier) - Counter(numbers):
        raise InputError(
            f"{path} is kept and no file is written, since {lost.total()} of its {len(earlier)} "
            f"configurations would be lost, such as {min(lost)}. Give all of them, or delete it"
        )


def _are_alike(one: str, other: str) -> bool:
    """Whether two names differ only in their last digits or their last letter, as replicas' do."""
    return len({re.sub("([0-9]+|.)$", "", name, count=1) for name in (one, other)}) == 1


def require_all_replicas(pattern: str, paths: Mapping[str, str], read: Reader) -> None:
    """Refuse to normalise some replicas anew beside the earlier file of another.

    `paths` has the file of each replica by its name, which is `pattern` with that name in it. A
    file that fits the pattern is another replica's if its name is like theirs, or if their earlier
    files do not have a mean weight of 1 by themselves.
    """
    weights = np.array([weight for path in paths.values() for _, weight in rows_in(path, read)])
    shared = len(weights) and not np.isclose([weights.mean(), abs(weights).mean()], 1, 1e-9).any()
    first, *rest = map(re.escape, pattern.split(REPLICA))
    naming = re.compile(first + "(?P<name>.*)" + "(?P=name)".join(rest), re.S)
    for path in sorted(glob.glob("*".join(map(glob.escape, pattern.split(REPLICA))))):
        if not (found := naming.fullmatch(path)) or (name := found["name"]) in paths:
            continue
        if (shared or any(_are_alike(name, own) for own in paths)) and rows_in(path, read):
            raise InputError(
                f"no file is written, since {path} would stay beside weights with another "
                f"normalisation. Give the replica {name} too, or move that file away"
            )


def as_pattern(path: str, replicas: Collection[str]) -> str:
    """The path of an output with `REPLICA` in it, also if the user spelled one replica's name."""
    folder, name = os.path.split(path)
    if REPLICA in path or len(replicas) != 1 or not name.startswith(f"{min(replicas)}."):
        return path
    return os.path.join(folder, REPLICA + name.removeprefix(min(replicas)))
