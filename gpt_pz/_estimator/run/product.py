"""Unbiased estimates of powers of determinants themselves.

The exponential of an unbiased estimate is too large by exp(σ²/2). But if the number of independent
terms z_j is Poisson distributed, the product of the (1 + z_j) has exactly exp(mean of their sum)
as its mean. This is Bhanot and Kennedy's stochastic series, in product form. The terms are taken
about a centre from an earlier round, so they are small and the product is nearly always positive.
"""

import numpy as np

from ..._errors import InputError
from ..result import principal
from ..subtraction.scheme import Data
from ..weight import Weight
from .loop import Run


def weights(run: Run, data: Data, bases: np.ndarray, exponents: np.ndarray) -> list[Weight]:
    """The weights of a completed run, whose outputs must be exponents @ bases.

    Each row of `bases` is a product of determinants whose phase is taken in (-π, π] before it is
    raised to a power.
    """
    problem, state, (_, statistics, planner) = run.problem, run.state, run.scheme
    outputs, bases, gives_phase = (
        problem.outputs,
        problem.reordered(bases),
        run.options.method.gives_phase,
    )
    first = data._replace(groups=data.groups[: state.first_round])
    later, means = data.groups[state.first_round :], planner.fresh_start(first).requests
    centres, terms = statistics.corrections(first, later, means, outputs)
    # Where the trace is known to be real, its estimate's imaginary part is only noise.
    phases = bases @ problem.constants
    if statistics.real:
        centres, terms = centres.real, terms.real
    else:
        phases = phases + statistics.corrections(first, later, means, bases)[0]
    phases = 1j * phases.imag * gives_phase
    wrapped = np.array([principal(phase) for phase in phases])
    real = problem.is_real or not gives_phase
    if real and np.any(exponents[:, abs(wrapped) > np.pi / 2] % 1):
        raise InputError("a determinant is negative, so only whole numbers of flavours are real")
    fixed = outputs @ (problem.constants if gives_phase else problem.constants.real)
    logs = centres + fixed + exponents @ (wrapped - phases) + np.log(1 + 0j + terms).sum(axis=0)
    if real:  # the real part of an unbiased estimate is unbiased too
        logs = logs.real + np.log(np.cos(logs.imag) + 0j)
    errors = np.sqrt(-np.expm1(-np.sum(abs(terms) ** 2, axis=0)))
    run.bias.judge(data, errors)
    rows = zip(logs, outputs @ problem.offsets, errors, run.bias.parts(data).total, strict=True)
    cost, options = (state.done, state.hops, state.seconds), run.options.recorded()
    return [
        Weight(principal(log), float(offset), float(error), float(bias), *cost, options, real)
        for log, offset, error, bias in rows
    ]
