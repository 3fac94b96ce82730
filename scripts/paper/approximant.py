"""Section 2.1, which needs no gauge field: Table 1 and Figures 1 to 7."""

from pathlib import Path

import numpy as np
from scipy.optimize import brentq

from gpt_pz._estimator.pade import PadeLog

from .report import figure, table

ORDERS = (5, 7, 9, 11)
"""The Padé orders K that the tables and figures compare."""
_REACH = 60
"""The paper compares the approximations on the interval from 1 / 60 to 60."""
_GREEN_TERMS, _GREEN_WIDTHS = 11, (1, 3, 6)
"""The Lorentzians of Figure 7, as many as the poles at K = 11, and their half-widths ε."""
_INTERVAL = np.geomspace(1 / _REACH, _REACH, 2001)


def _error(order: int, z: np.ndarray) -> np.ndarray:
    return np.real(PadeLog(order)(z)) - np.log(z)


def green(z: np.ndarray, width: float) -> np.ndarray:
    """The paper's f_ε: Lorentzians at evenly spaced points, weighted by the logarithm there."""
    points, spacing = np.linspace(1 / _REACH, _REACH, _GREEN_TERMS, retstep=True)
    lorentzians = width / (np.subtract.outer(z, points) ** 2 + width**2)
    return spacing / np.pi * lorentzians @ np.log(points)


def _coefficients() -> None:
    rows = []
    for pade in map(PadeLog, ORDERS):
        rows.append((pade.order, 0, f"{pade.b0:.12g}", ""))
        pairs = enumerate(zip(pade.b, pade.c, strict=True), 1)
        rows += [(pade.order, k, f"{b:.12g}", f"{c:.12g}") for k, (b, c) in pairs]
    table("Table 1: coefficients at z0 = 1", ("K", "k", "b_k", "c_k"), rows)


def _accuracy() -> None:
    rows = []
    for order in ORDERS:
        reach = brentq(lambda z, order=order: abs(_error(order, z)) - 1e-6, 1, _REACH)
        worst = abs(_error(order, _INTERVAL)).max()
        rows.append((f"Padé, K = {order}", f"{worst:.2g}", f"{1 / reach:.2f} to {reach:.1f}"))
    for width in _GREEN_WIDTHS:
        worst = abs(green(_INTERVAL, width) - np.log(_INTERVAL)).max()
        rows.append((f"Green function, ε = {width}", f"{worst:.2g}", ""))
    head = ("approximation", f"largest error on 1/{_REACH} to {_REACH}", "error below 1e-6")
    table("Accuracy of the approximations", head, rows)


def _on_the_real_axis(folder: Path, number: int, reach: float, unit: float) -> None:
    z = np.geomspace(1 / reach, reach, 1000)
    with figure(folder, number, "Padé approximant minus log z, z0 = 1") as axes:
        for order in ORDERS:
            axes.plot(z, _error(order, z) / unit, label=f"K = {order}")
        axes.set(xscale="log", xlabel="z", ylabel=f"ε(z) / {unit:g}", ylim=(-1, 1))


def _on_a_circle(folder: Path, number: int, radius: float, imaginary: bool) -> None:
    part, name = (np.imag, "Im") if imaginary else (np.real, "Re")
    angles = np.linspace(-np.pi, np.pi, 2002)[1:-1]
    z = radius * np.exp(1j * angles)
    with figure(folder, number, f"{name} of the approximant on |z| = {radius}") as axes:
        for order in ORDERS:
            axes.plot(angles / np.pi, part(PadeLog(order)(z)), label=f"K = {order}")
        axes.plot(angles / np.pi, part(np.log(z)), "k:", label="log z")
        if radius == 1 and not imaginary:
            text = "P(1/z) = −P(z), so for every K it is 0\nall the way to the pole at z = −1"
            axes.text(0, 0.4, text, horizontalalignment="center")
        centre, height = (0, 5) if imaginary else (np.log(radius), 1.5)
        axes.set_xticks(np.linspace(-1, 1, 5))
        axes.set(xlabel="arg z / π", ylabel=f"{name} P(z)", ylim=(centre - height, centre + height))


def _green_function(folder: Path) -> None:
    with figure(folder, 7, f"the Green-function approximation, {_GREEN_TERMS} terms") as axes:
        for width in _GREEN_WIDTHS:
            axes.plot(_INTERVAL, green(_INTERVAL, width), label=f"ε = {width}")
        axes.plot(_INTERVAL, np.real(PadeLog(11)(_INTERVAL)), label="Padé, K = 11")
        axes.plot(_INTERVAL, np.log(_INTERVAL), "k:", label="log λ")
        axes.set(xlabel="λ", ylabel="approximation of log λ")


def reproduce(folder: Path) -> None:
    _coefficients()
    _accuracy()
    _on_the_real_axis(folder, 1, reach=15, unit=1e-6)
    _on_the_real_axis(folder, 2, reach=100, unit=1e-3)
    for number, radius in ((3, 1), (5, 10)):
        _on_a_circle(folder, number, radius, imaginary=False)
        _on_a_circle(folder, number + 1, radius, imaginary=True)
    _green_function(folder)
