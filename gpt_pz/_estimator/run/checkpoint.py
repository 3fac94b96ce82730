"""Saving the state of a run, so that no kill and no full disk can lose more than the last stretch.

The file is a NumPy .npz archive; docs/checkpoints.md describes it.
"""

import json
import os
import time
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._backends.ranks import Ranks
from ..._errors import FileError
from ..._formats.writing import write_whole
from ..._version import __version__
from . import layout, migrations
from .state import State

_MAGIC = "gpt-pz checkpoint"
SAVE_SECONDS = 2.0
"""Two saves are at least this far apart, which is all that a kill loses on a quick disk."""
SAVE_FRACTION = 0.02
"""On a slow disk, saving may take about this fraction of the time."""


def _pack(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """A value as JSON can hold it: each array in it is moved to `arrays`, and named in its
    place."""
    if isinstance(value, np.ndarray):
        arrays[name := f"array{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, dict):
        return {key: _pack(item, arrays) for key, item in value.items()}
    if isinstance(value, list):
        return [_pack(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _unpack(value: Any, arrays: Any) -> Any:
    """The value that `_pack` took these arrays out of."""
    if isinstance(value, dict):
        if value.keys() == {"array"}:
            return arrays[value["array"]]
        return {key: _unpack(item, arrays) for key, item in value.items()}
    return [_unpack(item, arrays) for item in value] if isinstance(value, list) else value


class Unusable(FileError):
    """A file that a run cannot resume from."""

    def __init__(self, path: Path, why: str) -> None:
        super().__init__(path, why)
        self.path, self.why = path, why

    def __str__(self) -> str:
        return f"{self.path} {self.why}. It was left untouched; name another checkpoint file"


def saved_seed(path: str) -> int | str | None:
    """The seed of the run in a checkpoint, or None if the file is none."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
            return json.loads(arrays["header"].tobytes())["options"]["seed"]
    except Exception:  # see `Checkpoint._read`
        return None


class Saved(NamedTuple):
    """What a checkpoint holds: the state, and the two parts of the run's `Fingerprint`."""

    state: State
    options: dict[str, Any]
    numbers: np.ndarray


class Checkpoint:
    """The file of one run. Only the first rank touches it, and tells the others what it finds."""

    def __init__(self, path: str, ranks: Ranks) -> None:
        self.path, self._ranks = Path(path), ranks
        self._next_save = time.perf_counter() + SAVE_SECONDS

    @property
    def due(self) -> bool:
        """Whether it is time to save again, by this process's clock."""
        return time.perf_counter() > self._next_save

    @cached_property
    def saved(self) -> Saved | None:
        """What the file held when it was first looked at, or None if there was none."""
        return self._ranks.on_root(self._read)

    def save(self, saved: Saved) -> None:
        began = time.perf_counter()
        self._ranks.on_root(lambda: self._write(saved))
        ended = time.perf_counter()
        self._next_save = ended + max(SAVE_SECONDS, (ended - began) / SAVE_FRACTION)

    def refusal(self, why: str) -> Unusable:
        return Unusable(self.path, why)

    def _read(self) -> Saved | None:
        if not os.path.lexists(self.path):
            return None
        try:
            with open(self.path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].tobytes())
                if header["format"] != _MAGIC:
                    raise ValueError
                if header["version"] not in range(1, migrations.VERSION + 1):
                    raise self.refusal(
                        f"has checkpoint format version {header['version']}, and this gpt-pz reads "
                        f"versions up to {migrations.VERSION}"
                    )
                content = migrations.upgraded(_unpack(header, arrays))
            return Saved(layout.restored(content["state"]), content["options"], content["field"])
        except FileError:
            raise
        except (PermissionError, IsADirectoryError) as error:
            raise self.refusal(f"cannot be read as a checkpoint ({error.strerror})") from None
        except Exception:  # zip, zlib, NumPy and JSON each fail in ways of their own
            raise self.refusal("is not a gpt-pz checkpoint, or is damaged") from None

    def _write(self, saved: Saved) -> None:
        arrays: dict[str, Any] = {}
        state, options, numbers = saved
        content = {"options": options, "field": numbers, "state": layout.stored(state)}
        header = {"format": _MAGIC, "version": migrations.VERSION, "written_by": __version__}
        text = json.dumps(header | _pack(content, arrays))
        arrays["header"] = np.frombuffer(text.encode(), np.uint8)
        write_whole({str(self.path): lambda file: np.savez(file, **arrays)})
