"""Unbiased estimates of powers of determinants themselves.

The exponential of an unbiased estimate is too large by exp(σ²/2). But if the number of independent
terms z_j is Poisson distributed, the product of the (1 + z_j) has exactly exp(mean of their sum)
as its mean. This is Bhanot and Kennedy's stochastic series, in product form. The terms are taken
about a centre from an earlier round, so they are small and the product is nearly always positive.
"""

import cmath
import math
from dataclasses import dataclass, field

import numpy as np

from .._errors import Error, InputError
from .noise import stream_key
from .result import principal, with_error
from .run.collect import is_real
from .run.loop import Run


@dataclass(frozen=True, eq=False)
class Weight:
    """An unbiased estimate of a product of powers of determinants."""

    log: complex
    """The logarithm of `value`, which cannot overflow. It is not an unbiased estimate of any."""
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


def weights(run: Run, bases: np.ndarray, exponents: np.ndarray) -> list[Weight]:
    """The run's outputs must be exponents @ bases. The phase of each base is taken in (-π, π]."""
    state, design, outputs = run.state, run.design, run.outputs
    run.begin()
    first = state.groups[: state.first_round]
    resumed = len(state.groups) > len(first)
    while True:
        if not resumed:
            run.sample()
            design.prepare(first, outputs)
        means, expected = design.next_round(first, outputs, 1.0, afresh=True)
        if resumed or not run.bias.refine(expected):
            break
    if not resumed:
        run.require_affordable(means)
        design.learn()
        rng = np.random.default_rng(stream_key(run.options.seed, "counts"))
        run.schedule([mean._replace(noises=rng.poisson(mean.noises)) for mean in means])
    run.sample()
    run.save()

    later, bases = state.groups[len(first) :], bases[:, run.order]
    constants = np.array([d.constant for d in run.determinants])
    centres, terms = design.corrections(first, later, means, outputs)
    # Where the trace is known to be real, its estimate's imaginary part is only noise.
    phases = bases @ constants
    if design.real:
        centres, terms = centres.real, terms.real
    else:
        phases = phases + design.corrections(first, later, means, bases)[0]
    phases = 1j * phases.imag * (not run.options.modulus_only)
    wrapped = np.array([principal(phase) for phase in phases])
    real = run.options.modulus_only or is_real(run.determinants)
    if real and np.any(exponents[:, abs(wrapped) > np.pi / 2] % 1):
        raise InputError("a determinant is negative, so only whole numbers of flavours are real")
    fixed = outputs @ (constants.real if run.options.modulus_only else constants)
    logs = centres + fixed + exponents @ (wrapped - phases) + np.log(1 + 0j + terms).sum(axis=0)
    if real:  # the real part of an unbiased estimate is unbiased too
        logs = logs.real + np.log(np.cos(logs.imag) + 0j)
    errors = np.sqrt(-np.expm1(-np.sum(abs(terms) ** 2, axis=0)))
    run.bias.judge(errors)
    offsets = outputs @ [d.offset for d in run.determinants]
    cost = state.done, state.hops, state.seconds
    return [
        Weight(
            principal(log),
            float(offset),
            float(error),
            float(bias),
            *cost,
            run.options.recorded(),
            real,
        )
        for log, offset, error, bias in zip(
            logs, offsets, errors, run.bias.total(state.groups), strict=True
        )
    ]
