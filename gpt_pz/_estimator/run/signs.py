"""The signs of weights whose method gives only the modulus of a determinant."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._errors import ConvergenceError, LimitError, SpectrumError, warn
from ..options import FEWEST_NOISES, Options
from ..result import Result, principal
from ..weight import Weight, require_real_powers

LogDets = Callable[[Options], list[Result]]
"""Estimates, with these options, the logarithms that a weight raises to its exponents."""

_GOALS = ({"noises": FEWEST_NOISES}, {"error": 0.1})
"""The shortest run gives a sign, unless it has to turn the branch cut. The phase then has noise
like that of the modulus, and an error of 0.1 puts it well below the π / 10 that a sign needs."""


def _signed_logarithms(log_dets: LogDets, options: Options) -> list[Result] | None:
    """The results of the default method, or None if it cannot tell the sign of each."""
    shared = {"seed": options.seed, "maxiter": options.maxiter, "max_hops": options.max_hops}
    with suppress(ConvergenceError, LimitError, SpectrumError):
        for goal in _GOALS:
            results = log_dets(Options.checked(shared | goal))
            if all(result.error_imag == 0 for result in results):
                return results
    return None


def with_signs(
    moduli: Sequence[Weight], exponents: np.ndarray, real: bool, log_dets: LogDets, options: Options
) -> list[Weight]:
    """The weights that have these moduli, with their signs from a short run of the default method.

    `real` says whether the determinants are known to be real. If they are not, or no sign is to be
    had, the moduli are returned with a warning.
    """
    if real and not np.any(exponents % 2):
        return list(moduli)
    started = time.perf_counter()
    if not real or not (results := _signed_logarithms(log_dets, options)):
        warn(
            f"this is only the modulus of the weight: method {options.method.name!r} gives no "
            f"{'sign, and the default method found none' if real else 'phase'}. "
            "If the modulus is what you want, say so with modulus=True",
            RuntimeWarning,
        )
        return [replace(weight, route=f"{weight.route}, modulus only") for weight in moduli]
    phases = np.array([result.value.imag for result in results])
    require_real_powers(exponents, phases)
    return [
        replace(
            weight,
            log=principal(weight.log + 1j * np.pi * (flips % 2)),
            hops=weight.hops + results[0].hops,
            seconds=weight.seconds + time.perf_counter() - started,
        )
        for weight, flips in zip(moduli, exponents @ (np.cos(phases) < 0), strict=True)
    ]
