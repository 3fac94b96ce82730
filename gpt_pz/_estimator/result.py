"""Results, which carry their errors and their correlations."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._errors import Error
from .jackknife import standard_error
from .methods import METHODS
from .options import FEWEST_NOISES

_Number = int | float | np.integer | np.floating


def with_error(value: float, error: float) -> str:
    """A value as text such as 813.44(15), with two digits of its error in units of the last
    digit."""
    if not (0 < error < 1e12 and math.isfinite(value)):  # beyond that, digits cannot be counted
        return f"{value:.12g}({error:g})"
    decimals = max(0, 1 - math.floor(math.log10(float(f"{error:.1e}"))))
    digits = f"{error:.1f}" if decimals == 1 else f"{error * 10**decimals:.0f}"
    return f"{value:.{decimals}f}({digits})"


def principal(value: complex) -> complex:
    """A complex logarithm with its imaginary part moved into (-π, π]."""
    if abs(value.imag) < math.pi:
        return complex(value)
    return complex(value.real, math.pi - (math.pi - value.imag) % (2 * math.pi))


def import_pyerrors() -> Any:
    try:
        import pyerrors
    except ImportError:
        raise Error("to_pyerrors needs the package pyerrors: pip install pyerrors") from None
    return pyerrors


class Order(NamedTuple):
    """The estimate with the subtraction carried up to `order`, a power of D (0: none)."""

    order: int | str
    value: complex
    error: float
    coefficients: dict
    """The fitted λ by order, or an empty dict where nothing is fitted."""


@dataclass(frozen=True, eq=False)
class Result:
    """A log-determinant, or a sum of multiples of some. It prints as `813.44(15)`."""

    value: complex
    offset: float
    bias: float
    noises: int
    hops: int
    seconds: float
    options: dict
    """The options that repeat the run. A matrix in `subtract` is only named."""
    orders: tuple[Order, ...]
    _deviations: dict[tuple, np.ndarray] = field(repr=False)
    """The jackknife deviation of each noise, for each independent source of noise."""
    _real: bool = field(repr=False)
    """Whether the imaginary part is known to be a multiple of π, or is not known at all."""
    _run: object = field(repr=False)
    """An object that all results of one run share, so that a sum of them counts their cost once."""
    modes: int = 0
    """How many low modes were deflated."""
    route: str = ""
    """The algorithm that was taken, in a few words."""
    solves: int = 0
    """How often the user's inverter or the multigrid was applied to a vector."""

    def _all_deviations(self) -> np.ndarray:
        return np.concatenate(list(self._deviations.values()))

    @property
    def error(self) -> float:
        """The standard error of the real part."""
        return standard_error(self._all_deviations().real)

    @property
    def error_imag(self) -> float:
        """The standard error of the imaginary part, or π if the method gives no phase."""
        if not METHODS[self.options["method"]].gives_phase:
            return math.pi
        return standard_error(self._all_deviations().imag)

    @property
    def samples(self) -> np.ndarray:
        """One number for each noise, such that their mean is `value` and its error is `error`."""
        deviations = self._all_deviations()
        if not len(deviations):
            return np.full(FEWEST_NOISES, self.value)
        scale = math.sqrt(len(deviations) * (len(deviations) - 1))
        parts = [
            scale * part * standard_error(part) / (np.linalg.norm(part) or 1)
            for part in (deviations.real, deviations.imag)
        ]
        return self.value + parts[0] + 1j * parts[1]

    def to_pyerrors(self, name: str = "noise") -> Any:
        """The real part as a `pyerrors.Obs`. Its samples are independent: analyse it with S=0."""
        return import_pyerrors().Obs([self.samples.real], [name])

    def table(self) -> str:
        """The estimate order by order, as in the paper's Table 4."""
        rows = [(str(row.order), with_error(row.value.real, row.error)) for row in self.orders]
        width = max([5, *(len(order) for order, _ in rows)])
        return "\n".join(f"{a:>{width}}  {b}" for a, b in [("order", "estimate"), *rows])

    def __str__(self) -> str:
        text = with_error(self.value.real, self.error)
        imag = self.value.imag
        if self._real:
            return text + (" + πi" if math.cos(imag) < 0 and self.error_imag < 0.3 else "")
        return f"{text} {'-' if imag < 0 else '+'} {with_error(abs(imag), self.error_imag)}i"

    def __repr__(self) -> str:
        return f"<Result {self}, bias {self.bias:.1g}, {self.noises} noises, {self.hops} hops>"

    def __format__(self, specification: str) -> str:
        """A format for numbers, such as .3f, formats `float(self)`. Any other formats the text."""
        numeric = specification.endswith(tuple("eEfFgGn%"))
        return format(float(self) if numeric else str(self), specification)

    def __float__(self) -> float:
        """The real part of the value, which is log |det|."""
        return self.value.real

    def __mul__(self, factor: float) -> "Result":
        if not isinstance(factor, _Number):
            return NotImplemented
        return replace(
            self,
            value=principal(self.value * factor),
            offset=self.offset * factor,
            bias=self.bias * abs(factor),
            orders=(),
            _deviations={key: factor * part for key, part in self._deviations.items()},
            _real=self._real and (factor % 1 == 0 or math.cos(self.value.imag) > 0),
        )

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Result":
        return self * (1 / float(divisor)) if isinstance(divisor, _Number) else NotImplemented

    def __neg__(self) -> "Result":
        return self * -1

    def __add__(self, other: "Result | float") -> "Result":
        if isinstance(other, _Number):
            orders = tuple(row._replace(value=row.value + other) for row in self.orders)
            return replace(self, value=self.value + other, orders=orders)
        if not isinstance(other, Result):
            return NotImplemented
        deviations = dict(self._deviations)
        for key, part in other._deviations.items():
            short, long = sorted([part, deviations.get(key, part[:0])], key=len)
            deviations[key] = long + np.pad(short, (0, len(long) - len(short)))
        apart = self._run is not other._run
        return replace(
            other if other.error_imag == math.pi else self,
            value=principal(self.value + other.value),
            offset=self.offset + other.offset,
            bias=self.bias + other.bias,
            noises=sum(map(len, deviations.values())),
            hops=self.hops + apart * other.hops,
            solves=self.solves + apart * other.solves,
            seconds=self.seconds + apart * other.seconds,
            orders=(),
            _deviations=deviations,
            route=" and ".join(dict.fromkeys([self.route, other.route])),
            _real=self._real and other._real,
            _run=object() if apart else self._run,
        )

    __radd__ = __add__

    def __sub__(self, other: "Result | float") -> "Result":
        return self + -other

    def __rsub__(self, other: float) -> "Result":
        return -self + other


def without_noise(
    value: complex, bias: float, real: bool, hops: int, seconds: float, options: dict, route: str
) -> Result:
    """A result that is exact but for rounding."""
    orders, deviations = (Order("exact", value, 0.0, {}),), {(): np.zeros(0, complex)}
    return Result(
        value, 0.0, bias, 0, hops, seconds, options, orders, deviations, real, object(), 0, route
    )


class Interrupted(KeyboardInterrupt):
    """A run that a signal stopped. It is saved, if it has a checkpoint.

    `results` holds the estimates so far, and is empty if there are too few noises for any.
    """

    def __init__(self, message: str, signal: int, results: list[Result]) -> None:
        super().__init__(message)
        self.signal, self.results = signal, results
