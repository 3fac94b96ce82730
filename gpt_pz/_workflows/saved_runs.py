"""Finding the checkpoint of a run again, after its file has moved or has other files beside it."""

import hashlib
import os
import re
from collections.abc import Callable, Collection, Iterable
from typing import TypeVar

from .._backends.ranks import Ranks
from .._errors import FileError, warn
from .._estimator.run.checkpoint import Unusable, saved_seed

T = TypeVar("T")


def _siblings(old: str, name: str) -> bool:
    """Whether `old` is another file of the same ensemble, such as a job array gives another job."""
    return os.path.lexists(old) and re.sub("[0-9]+", "0", old) == re.sub("[0-9]+", "0", name)


class Search:
    """Finding the checkpoints that runs have saved under other names, each for one run only."""

    def __init__(self) -> None:
        self.used: set[str] = set()
        self.passed: dict[str, str] = {}
        """The files that a run which started afresh could not use, and why."""

    def resume(self, own: str, others: Iterable[str], run: Callable[[str], T]) -> T:
        """Call `run` with the first of the `others` that it can resume from, or else with `own`."""
        passed = {}
        for path in (other for other in others if other not in self.used):
            try:
                self.used.add(path)
                return run(path)
            except Unusable as refusal:
                self.used.remove(path)
                passed[path] = refusal.why
        self.passed |= passed
        self.used.add(own)
        return run(own)


class SavedRuns:
    """The folder of an ensemble's checkpoints.

    Each is named after its configuration, and its seed holds that name too. A configuration
    without one takes over that of another name with the same last part, if the field is the same.
    """

    def __init__(self, folder: str, prefix: str, names: Collection[str]) -> None:
        """Each seed is `prefix` and a name. `names` are those to come, as far as they are known."""
        self._folder, self._prefix, self._names = folder, prefix, set(names)
        self._saved: dict[str, str] | None = None
        """The configuration's name in each checkpoint that was there at the start."""
        self._search, self._warned = Search(), False
        try:
            os.makedirs(folder, exist_ok=True)
        except OSError as error:
            raise FileError(
                f"cannot use {folder} as the folder of the checkpoints: {error.strerror}"
            ) from None

    def _path(self, name: str) -> str:
        digest = hashlib.sha256(os.fsencode(name)).hexdigest()
        return os.path.join(self._folder, f"{digest[:16]}.npz")

    def _list(self) -> dict[str, str]:
        try:
            files = sorted(name for name in os.listdir(self._folder) if name.endswith(".npz"))
        except OSError as error:
            raise FileError(f"cannot list {self._folder}: {error.strerror}") from None
        paths = [os.path.join(self._folder, name) for name in files]
        return {path: str(saved_seed(path)).removeprefix(self._prefix) for path in paths}

    def resume(self, name: str, ranks: Ranks, run: Callable[[str, str], T]) -> T:
        """Call `run` with the seed and the checkpoint of this configuration."""
        if self._saved is None:
            self._saved = ranks.on_root(self._list)
        own, taken = self._path(name), self._search.used
        saved = {} if own in self._saved else self._saved
        others = {p: old for p, old in saved.items() if old not in self._names and p not in taken}

        def with_its_seed(path: str) -> T:
            if path == own:
                self._warn_of(name, others.values())
            return run(self._prefix + others.get(path, name), path)

        alike = [p for p, old in others.items() if os.path.basename(old) == os.path.basename(name)]
        return self._search.resume(own, alike, with_its_seed)

    def _warn_of(self, name: str, others: Collection[str]) -> None:
        """Warn, once, that a configuration starts afresh while saved runs are of no use to any
        job."""
        later = {os.path.basename(n) for n in self._names} - {os.path.basename(name)}
        unused = [
            old for old in others if os.path.basename(old) not in later and not _siblings(old, name)
        ]
        if unused and not self._warned:
            self._warned = True
            warn(
                f"{name} starts afresh. {len(unused)} saved runs in {self._folder} are not used, "
                f"such as that of {unused[0]}: their name, field or options are others",
                RuntimeWarning,
            )
