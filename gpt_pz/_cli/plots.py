"""The pictures of `--plot`. matplotlib is an optional extra, imported only here and on demand."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._errors import Error, InputError
from .._estimator.result import Result
from .._workflows.density import Density
from .._workflows.reweighting import Reweighting
from . import outputs, processes

_FORMATS = ("png", "pdf", "svg")
_FIRST_COUNT, _POINTS = 5, 400


def _format(path: str) -> str:
    suffix = os.path.splitext(path)[1][1:].lower()
    if suffix not in _FORMATS:
        raise InputError(f"the name of a plot must end in .png, .pdf or .svg, not {path!r}")
    return suffix


def _printable(title: str) -> str:
    """With an escape for each byte of a file's name that is not UTF-8."""
    return os.fsencode(title).decode(errors="backslashreplace")


def figure(width: float, height: float) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise Error("plots need matplotlib: pip install matplotlib") from None
    return Figure(figsize=(width, height), layout="constrained")


def require(path: str | None) -> None:
    """Refuse, before the run, a plot that could not be drawn after it."""
    if path is not None:
        _format(path)
        processes.ranks().on_root(lambda: bool(figure(1, 1)))


def save(path: str, draw: Callable[[], Any]) -> None:
    outputs.write(path, lambda file: draw().savefig(file, format=_format(path), dpi=100))


def running(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Numbers of noises, and the mean and its error after each.

    The default method orders its noises by depth, so they are shuffled, always in the same way.
    """
    centre = samples.mean()
    shuffled = np.random.default_rng(0).permutation(samples - centre)
    first = min(_FIRST_COUNT, len(samples))
    counts = np.unique(np.linspace(first, len(samples), _POINTS).round().astype(int))
    means, squares = (np.cumsum(shuffled**n)[counts - 1] / counts for n in (1, 2))
    return counts, centre + means, np.sqrt(np.maximum(squares - means**2, 0) / (counts - 1))


def _band(axes: Any, x: np.ndarray, y: np.ndarray, error: np.ndarray, label: str) -> None:
    axes.fill_between(x, y - error, y + error, alpha=0.3, linewidth=0, label="± one error")
    axes.plot(x, y, label=label)


def _draw_running(axes: Any, quantity: str, result: Result) -> None:
    _band(axes, *running(result.samples.real), "running estimate")
    value = result.value.real
    axes.axhline(value, color="black", linestyle=":", label=f"final: {result}")
    if value + result.error != value:
        axes.set_ylim(value - 8 * result.error, value + 8 * result.error)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set(xlabel="noises", ylabel=quantity)
    axes.legend(loc="upper right")


def _draw_orders(axes: Any, result: Result) -> None:
    errors = [row.error for row in result.orders]
    axes.plot(errors, "o-")
    axes.set_xticks(range(len(errors)), [str(row.order) for row in result.orders])
    for place, error in enumerate(errors):
        axes.annotate(f"{error:.2g}", (place, error), (3, 5), textcoords="offset points", size=8)
    if min(errors) > 0:
        axes.set_yscale("log")
    axes.margins(0.1)
    axes.set(xlabel="order of subtraction", ylabel="standard error")


def estimates(rows: Sequence[tuple[str, str, Result]]) -> Any:
    """For each title, quantity and result: the running estimate, and the error by order."""
    picture = figure(10, 3.6 * len(rows))
    parts = picture.subfigures(len(rows), squeeze=False)[:, 0]
    for part, (title, quantity, result) in zip(parts, rows, strict=True):
        part.suptitle(_printable(title), parse_math=False)
        left, right = part.subplots(1, 2)
        _draw_running(left, quantity, result)
        _draw_orders(right, result)
    return picture


def weights(results: Sequence[Reweighting]) -> Any:
    """For each target, the weights along the ensemble."""
    picture = figure(8, 0.6 + 2.6 * len(results))
    try:
        places, label = results[0].numbers, "configuration number"
    except InputError:
        places, label = list(range(1, len(results[0].names) + 1)), "place among the files"
    column = picture.subplots(len(results), sharex=True, squeeze=False)[:, 0]
    for axes, result in zip(column, results, strict=True):
        axes.axhline(1, color="black", linestyle=":", linewidth=1)
        axes.errorbar(places, result.weights, result.errors, fmt="o", markersize=3, capsize=2)
        axes.set_title(f"{result}{', collapsed' * result.collapsed}")
        axes.ticklabel_format(useOffset=False)
        axes.set_ylabel("weight / mean")
    column[-1].set_xlabel(label)
    column[-1].xaxis.get_major_locator().set_params(integer=True)
    return picture


def density(title: str, found: Density) -> Any:
    picture = figure(7, 4)
    axes = picture.subplots()
    label = f"half-width {found.width:.3g}, {found.noises} noises"
    _band(axes, found.energies, found.density, found.error, label)
    axes.set_title(_printable(title), parse_math=False)
    axes.set(xlabel="energy", ylabel="density of states", ylim=(0, 1.25 * found.density.max()))
    axes.legend(loc="upper center", ncols=2)
    return picture
