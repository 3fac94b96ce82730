"""Turning a pilot, which is a dataclass, into what a checkpoint can hold, and back."""

from dataclasses import fields, is_dataclass
from enum import Enum
from types import UnionType
from typing import Any, get_args, get_origin

import numpy as np


def stored(value: Any) -> Any:
    """A dataclass as a dict of its fields, a tuple as a list, and a member of an enum by name."""
    if is_dataclass(value):
        return {field.name: stored(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, tuple):
        return list(map(stored, value))
    if isinstance(value, Enum):
        return value.name.lower()
    return np.array(value) if isinstance(value, complex) else value


def restored(kind: Any, value: Any) -> Any:
    """The object of the type `kind` that `stored` turned into `value`.

    A field that an earlier version did not store takes its default.
    """
    if value is None:
        return None
    if get_origin(kind) is UnionType:  # some type, or None
        return restored(get_args(kind)[0], value)
    if get_origin(kind) is tuple:
        return tuple(restored(get_args(kind)[0], item) for item in value)
    if hasattr(kind, "__dataclass_fields__"):
        present = (field for field in fields(kind) if field.name in value)
        return kind(**{field.name: restored(field.type, value[field.name]) for field in present})
    if issubclass(kind, Enum):
        return kind[value.upper()]
    return complex(value) if kind is complex else value
