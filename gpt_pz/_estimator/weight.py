"""A weight: the estimate of a product of powers of determinants, and not of its logarithm."""

import cmath
import math
from dataclasses import dataclass, field

import numpy as np

from .._errors import Error, InputError, ScatterWarning, warn
from .options import Goal
from .result import with_error

LARGEST_MEANINGFUL_ERROR = 0.5
"""A weight scatters about log-normally. With this relative error 4% of its estimates are more than
four errors too low, with 0.3 under 1%, and with 0.8 a fifth. A lower limit would warn of the errors
at which an average over an ensemble is cheapest, and still sound."""
_WIDEST_ERROR = 1e100
"""A widened error stops here, so that a float can still hold its square."""


def relative_errors(variances: np.ndarray, goal: Goal) -> np.ndarray:
    """The relative error of each weight, from σ² = log(1 + its relative variance).

    It is √(1 - exp(-σ²)), the standard deviation over the root mean square. Where that is too
    large to mean anything, there is a warning. Unless the goal asked for so large an error, it is
    also widened, so that four errors reach the exact weight from an estimate 4σ low in its log.
    """
    errors = np.sqrt(-np.expm1(-variances))
    if errors.max() > LARGEST_MEANINGFUL_ERROR:
        warn(
            f"the logarithm of a weight scatters by {variances.max() ** 0.5:.2g} with {goal}, so "
            "its error bar means nothing: the weight has no bias, but most estimates are far too "
            "small. Ask for an error of 0.3 or less (error=, --error), or for a nearer target",
            ScatterWarning,
        )
    shortfall = np.minimum(variances / 2 + 4 * np.sqrt(variances), np.log1p(4 * _WIDEST_ERROR))
    trusted = errors <= max(LARGEST_MEANINGFUL_ERROR, goal.error or 0)
    return np.where(trusted, errors, np.expm1(shortfall) / 4)


def require_real_powers(exponents: np.ndarray, phases: np.ndarray) -> None:
    """Refuse a fractional power of a real determinant whose phase, in (-π, π], is nearer to π."""
    if np.any(exponents[:, abs(phases) > np.pi / 2] % 1):
        raise InputError("a determinant is negative, so only whole numbers of flavours are real")


@dataclass(frozen=True, eq=False)
class Weight:
    """An unbiased estimate of a product of powers of determinants."""

    log: complex
    """The logarithm of `value`, which cannot overflow. As a logarithm it is biased."""
    offset: float
    """The part of `log` that is only the normalisation of the operators."""
    relative_error: float
    bias: float
    """The estimated systematic error, relative to the value."""
    noises: int
    hops: int
    seconds: float
    options: dict
    _real: bool = field(repr=False)
    modes: int = 0
    """How many low modes were deflated."""
    route: str = ""
    """The algorithm that was taken, in a few words."""
    solves: int = 0
    """How often the user's inverter or the multigrid was applied to a vector."""

    @property
    def is_real(self) -> bool:
        """Whether the weight is known to be real, so that `value` is a float."""
        return self._real

    @property
    def value(self) -> float | complex:
        if not -700 < self.log.real < 700:
            raise Error(
                f"the weight is exp({self.log.real:.6g}), which a float cannot hold. Use its log, "
                f"of which {self.offset:.6g} is the offset from the operators' normalisation"
            )
        value = cmath.exp(self.log)
        return value.real if self._real else value

    @property
    def error(self) -> float:
        return abs(self.value) * self.relative_error

    def __str__(self) -> str:
        exponent = math.floor(self.log.real / math.log(10))
        exponent *= abs(exponent) > 3
        mantissa = cmath.exp(self.log - exponent * math.log(10))
        error = abs(mantissa) * self.relative_error
        text = with_error(mantissa.real, error)
        if not self._real:
            sign = "-" if mantissa.imag < 0 else "+"
            text = f"({text} {sign} {with_error(abs(mantissa.imag), error)}i)"
        return text + (f"e{exponent:+d}" if exponent else "")
