"""The checkpoints of `logdet` and `ratio`, whose names depend on what else the command runs.

A run that has none of its own looks for one that it had under another name: with or without other
files or kappas beside it, or before its file was moved.
"""

import glob
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from .._estimator.result import Interrupted
from .._workflows.saved_runs import Search
from . import console, outputs, processes

T = TypeVar("T")


class Checkpoints:
    def __init__(self, path: str | None) -> None:
        """`path` is the name that --checkpoint gave, if any."""
        self._path = path
        self._search = Search()

    def _candidates(self, own: str, pattern: str) -> list[str]:
        if os.path.lexists(own):
            return []
        assert self._path
        stem, suffix = map(glob.escape, os.path.splitext(self._path))
        found = [*sorted(glob.glob(f"{stem}.{pattern}{suffix}")), self._path]
        return [path for path in found if os.path.isfile(path)]

    def resume(self, tag: str | None, pattern: str, run: Callable[[str | None], T]) -> T:
        """Call `run` with the checkpoint of this tag, or one whose tag fits the glob pattern."""
        if (own := outputs.tagged(self._path, tag)) is None:
            return run(None)
        others = processes.ranks().on_root(lambda: self._candidates(own, pattern))
        return self._search.resume(own, others, run)

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """At an end that all ranks share, say which of the files that were tried were not used."""
        try:
            yield
        except Interrupted:
            self._report()
            raise
        self._report()

    def _report(self) -> None:
        if not self._path:
            return
        search = self._search
        _, found = processes.ranks().on_each(lambda: (search.passed, search.used), tuple)
        for path, why in {path: why for passed, _ in found for path, why in passed.items()}.items():
            if not any(path in used for _, used in found):
                console.note(f"warning: {path} was not used: it {why}")
