"""The folder of an ensemble's checkpoints, in which a run is found again after its file has moved.

Each checkpoint is named after its configuration, and its seed holds that name too. A configuration
without one takes over that of another name with the same last part, if the field is the same.
"""

import hashlib
import os
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import TypeVar

from .._backends.ranks import Ranks
from .._errors import FileError, warn
from .._estimator.run.checkpoint import Unusable, saved_seed

T = TypeVar("T")


def _siblings(old: str, name: str) -> bool:
    """Whether `old` is another file of the same ensemble, such as a job array gives another job."""
    return os.path.lexists(old) and re.sub("[0-9]+", "0", old) == re.sub("[0-9]+", "0", name)


class SavedRuns:
    def __init__(self, folder: str, prefix: str, names: Collection[str]) -> None:
        """Each seed is `prefix` and a name. `names` are those to come, as far as they are known."""
        self._folder, self._prefix, self._names = folder, prefix, set(names)
        self._saved: dict[str, str] | None = None
        """The name in each checkpoint that was there at the start, and is not yet in use."""
        self._warned = False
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
        own = self._path(name)
        if self._saved.pop(own, None) is None:
            others = {p: old for p, old in self._saved.items() if old not in self._names}
            for path, old in others.items():
                if os.path.basename(old) == os.path.basename(name):
                    with suppress(Unusable):
                        result = run(self._prefix + old, path)
                        del self._saved[path]
                        return result
            self._warn_of(name, others.values())
        return run(self._prefix + name, own)

    def _warn_of(self, name: str, others: Collection[str]) -> None:
        """Once, if there are saved runs that are of no use to this or any other job."""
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
