"""Saving the state of a run, so that no kill and no full disk can lose more than the last stretch.

The file is a NumPy .npz archive; docs/checkpoints.md describes it.
"""

import contextlib
import json
import os
import pickle
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..._backends.protocol import Fields
from ..._errors import FileError
from ..._version import __version__
from .state import Group, State

_MAGIC, _VERSION = "gpt-pz checkpoint", 1


def _pack(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """`value` as JSON, with each array moved to `arrays` and named in its place."""
    if isinstance(value, np.ndarray):
        arrays[name := f"array{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, dict):
        return {key: _pack(item, arrays) for key, item in value.items()}
    if isinstance(value, list):
        return [_pack(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _unpack(value: Any, arrays: Any) -> Any:
    if isinstance(value, dict):
        if value.keys() == {"array"}:
            return arrays[value["array"]]
        return {key: _unpack(item, arrays) for key, item in value.items()}
    return [_unpack(item, arrays) for item in value] if isinstance(value, list) else value


def _stored(state: State) -> dict:
    stored = asdict(state)
    stored["tolerance"] = state.tolerance if np.isfinite(state.tolerance) else None
    stored["traces"] = [
        {"powers": list(known), "values": np.array(list(known.values()), complex)}
        for known in state.traces
    ]
    for group in stored["groups"]:
        for name in ("moments", "solves"):
            group[name] = group[name][: group["done"]]
    return stored


def _restored(stored: dict) -> State:
    state = State(**stored)
    state.tolerance = stored["tolerance"] or np.inf
    state.traces = [dict(zip(t["powers"], t["values"], strict=True)) for t in stored["traces"]]
    state.groups = [Group(**group) for group in stored["groups"]]
    for group in state.groups:
        room = [(0, group.count - group.done), (0, 0), (0, 0)]
        group.moments, group.solves = np.pad(group.moments, room), np.pad(group.solves, room)
    return state


class Checkpoint:
    """Only the root process touches the file. What it finds, or fails at, all processes share."""

    def __init__(
        self, path: str, fields: Fields, options: dict, field: np.ndarray, precision: np.ndarray
    ) -> None:
        """`field` is the fingerprint of the operators, which rounding may move by `precision`."""
        self.path, self._fields = Path(path), fields
        self._options, self._field, self._precision = options, field, precision

    def _together(self, action: Callable[[], Any]) -> Any:
        outcome = None
        if self._fields.is_root:
            try:
                outcome = action()
            except FileError as error:
                outcome = error
        outcome = pickle.loads(self._fields.broadcast(pickle.dumps(outcome)))
        if isinstance(outcome, FileError):
            raise outcome
        return outcome

    def load(self) -> State | None:
        return self._together(self._read)

    def save(self, state: State) -> None:
        self._together(lambda: self._write(state))

    def _refusal(self, why: str) -> FileError:
        return FileError(f"{self.path} {why}. It was left untouched; name another checkpoint file")

    def _read(self) -> State | None:
        if not os.path.lexists(self.path):
            return None
        try:
            with open(self.path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].tobytes())
                if header["format"] != _MAGIC:
                    raise ValueError
                if header["version"] != _VERSION:
                    raise self._refusal(
                        f"has checkpoint format version {header['version']}, and this gpt-pz reads "
                        f"only version {_VERSION}"
                    )
                content = _unpack(header, arrays)
            options, field, state = (
                content["options"],
                content["field"],
                _restored(content["state"]),
            )
        except FileError:
            raise
        except (PermissionError, IsADirectoryError) as error:
            raise self._refusal(f"cannot be read as a checkpoint ({error.strerror})") from None
        except Exception:  # zip, zlib, NumPy and JSON each fail in ways of their own
            raise self._refusal("is not a gpt-pz checkpoint, or is damaged") from None
        for name, value in self._options.items():
            if options.get(name) != value:
                raise self._refusal(
                    f"is the checkpoint of another run: its {name} is {options.get(name)!r}, "
                    f"not {value!r}"
                )
        if field.shape != self._field.shape or np.any(abs(field - self._field) > self._precision):
            raise self._refusal(
                "is the checkpoint of another run: its gauge field, operator or kappa differs"
            )
        return state

    def _write(self, state: State) -> None:
        arrays: dict[str, Any] = {}
        content = {"options": self._options, "field": self._field, "state": _stored(state)}
        header = {"format": _MAGIC, "version": _VERSION, "written_by": __version__}
        text = json.dumps(header | _pack(content, arrays))
        target = self.path.resolve()
        partial = target.with_name(target.name + ".partial")
        try:
            with open(partial, "wb") as file:
                np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, target)
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            kept = "; the last good one is kept" if target.exists() else ""
            raise FileError(
                f"cannot write the checkpoint {self.path}: {error.strerror or error}{kept}"
            ) from None
