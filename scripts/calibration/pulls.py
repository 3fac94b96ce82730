"""Judging pulls, which are deviations from the exact answer over their errors."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.special import erfc

from .runs import Run

CHANCE = 3
"""A figure may be this many of its standard errors from that of honest Gaussian errors."""


def of(runs: Sequence[Run]) -> np.ndarray:
    return np.array([run.deviation / run.error for run in runs])


def cover(pulls: np.ndarray) -> bool:
    """Whether the mean and the width agree with 0 and 1. Their errors are 1 / √n and 1 / √2n."""
    allowed = CHANCE / np.sqrt(len(pulls))
    return bool(abs(pulls.mean()) <= allowed and abs(pulls.std(ddof=1) - 1) <= allowed / np.sqrt(2))


def bias(runs: Sequence[Run]) -> tuple[float, float]:
    """The mean relative deviation of some weights, and its standard error."""
    deviations = np.array([run.deviation for run in runs])
    return deviations.mean(), deviations.std(ddof=1) / np.sqrt(len(runs))


def tails(pulls: np.ndarray) -> str:
    """The share of the pulls beyond 3 and beyond 4, beside a Gaussian's."""
    return f"Of {len(pulls)} pulls, " + " and ".join(
        f"{np.mean(abs(pulls) > n):.2%} are beyond {n} (a Gaussian has {erfc(n / 2**0.5):.3%})"
        for n in (3, 4)
    )


def plot(table: dict[str, np.ndarray], path: Path) -> None:
    """Draw the mean and the width of each case's pulls, and all pulls beside a Gaussian."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 2 + 0.22 * len(table)), layout="constrained")
    means, widths, shapes = figure.subplots(1, 3, width_ratios=[1, 1, 1.3])
    rows, found = np.arange(len(table)), list(table.values())
    errors = np.array([len(pulls) for pulls in found]) ** -0.5
    for axes, title, values, honest in (
        (means, "mean", [pulls.mean() for pulls in found], 0),
        (widths, "width", [pulls.std(ddof=1) for pulls in found], 1),
    ):
        axes.axvline(honest, color="tab:green")
        axes.errorbar(values, rows, xerr=errors / np.sqrt(1 + honest), fmt="o", markersize=3)
        axes.set(xlabel=f"{title} of the pulls", ylim=(len(table), -1), yticks=[])
    means.set_yticks(rows, list(table), fontsize=8)
    together = np.concatenate(found)
    reach = max(5, np.ceil(abs(together).max()))
    edges = np.linspace(-reach, reach, 49)
    shapes.hist(together, edges.tolist(), density=True, log=True, label="all cases")
    shapes.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), label="unit Gaussian")
    shapes.set(xlabel="pull", ylabel="density", ylim=(1e-4, 1))
    shapes.legend()
    figure.savefig(path, dpi=90)
