"""A weight: the estimate of a product of powers of determinants, and not of its logarithm."""

import cmath
import math
from dataclasses import dataclass, field

import numpy as np

from .._errors import Error, InputError
from .result import with_error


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
    """In a few words, the algorithm that was taken."""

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
