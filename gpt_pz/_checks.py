"""Checks of the numbers, lists and keywords that users pass in."""

import cmath
import functools
import inspect
import math
from collections.abc import Callable, Collection, Iterable
from numbers import Complex, Integral, Real
from typing import Any, TypeVar, cast

from ._errors import InputError, nearest

Function = TypeVar("Function", bound=Callable)
LARGEST, _SMALLEST = 1e8, 1e-100


def real_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite real number, not {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if real_number(name, value) <= 0:
        raise InputError(f"{name} must be positive, not {value}")
    return float(value)


def coefficient(name: str, value: Any) -> float:
    """A real parameter of an operator or a weight, small enough that its powers are numbers."""
    if abs(real_number(name, value)) > LARGEST:
        raise InputError(f"{name} must be at most {LARGEST:g} in size, not {value:g}")
    return float(value)


def scale(name: str, value: Any) -> float:
    """A positive `coefficient`, such as kappa, whose inverse powers are numbers too."""
    if coefficient(name, positive(name, value)) < _SMALLEST:
        raise InputError(f"{name} must be at least {_SMALLEST:g}, not {value:g}")
    return float(value)


def limit(name: str, value: Any) -> float:
    """A positive number, or infinity for no limit."""
    return math.inf if isinstance(value, Real) and value == math.inf else positive(name, value)


def complex_number(name: str, value: Any) -> complex:
    if isinstance(value, bool) or not isinstance(value, Complex) or not cmath.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return complex(value)


def count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        what = "a positive integer" if least == 1 else f"an integer of at least {least}"
        raise InputError(f"{name} must be {what}, not {value!r}")
    return int(value)


def choice(name: str, value: Any, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"unknown {name} {value!r}; {nearest(str(value), known)}")
    return value


def known_options(given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise InputError(f"unknown option {name!r}; {nearest(str(name), known)}")


def naming_typos(function: Function) -> Function:
    """Let a function refuse a keyword that it does not have with the one that was likely meant."""
    known = inspect.signature(function).parameters.keys() - {"self"}

    @functools.wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        known_options(keywords, known)
        return function(*args, **keywords)

    return cast(Function, checked)


def sequence(name: str, values: Any) -> list:
    """The items of a list, a tuple, an array or the like, of which there must be some."""
    try:
        items = [] if isinstance(values, str) else list(values)
    except TypeError:
        items = []
    if not items:
        raise InputError(f"{name} must be a list of one or more values, not {values!r}")
    return items
