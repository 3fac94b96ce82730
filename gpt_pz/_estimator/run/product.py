"""Unbiased estimates of powers of determinants themselves.

The exponential of an unbiased estimate is too large by exp(σ²/2). But if the number of independent
terms z_j is Poisson distributed, the product of the (1 + z_j) has exactly exp(mean of their sum)
as its mean. This is Bhanot and Kennedy's stochastic series, in product form. The terms are taken
about a centre from earlier rounds, so they are small and the product is nearly always positive.
Each round estimates a power of the weight in this way, and the powers add up to 1.

Rounds with fixed counts give their mean as the centre, and no terms. They serve only where σ is so
small that dividing by an estimate of exp(σ²/2) leaves nothing that matters.
"""

import numpy as np

from ..result import principal
from ..sampling.scheme import Data
from ..weight import Weight, relative_errors, require_real_powers
from . import draws
from .loop import Run


def weights(run: Run, data: Data) -> list[Weight]:
    """The weights of a completed run."""
    problem, state, statistics = run.setup.problem, run.state, run.setup.scheme.statistics
    outputs = problem.outputs
    exponents = np.eye(len(outputs)) if problem.exponents is None else problem.exponents
    keeps_phase, rounds = run.options.keeps_phase, list(draws.drawn(state, data))
    logs = np.zeros(len(outputs), complex)
    for draw, before, groups in rounds:
        centres, terms = statistics.corrections(before, groups, draw.means, outputs)
        if statistics.real or not keeps_phase:  # the imaginary part is noise, or is not wanted
            centres, terms = centres.real, terms.real
        logs += draw.part * centres + np.log(1 + 0j + draw.part * terms).sum(axis=0)
    phases = problem.bases @ problem.constants
    if not statistics.real:
        draw, before, groups = rounds[-1]
        phases = phases + statistics.corrections(before, groups, draw.means, problem.bases)[0]
    phases = 1j * phases.imag * keeps_phase
    wrapped = np.array([principal(phase) for phase in phases])
    real = problem.is_real or not keeps_phase
    if real:
        require_real_powers(exponents, wrapped.imag)
    fixed = outputs @ (problem.constants if keeps_phase else problem.constants.real)
    logs += fixed + exponents @ (wrapped - phases)
    if real:  # the real part of an unbiased estimate is unbiased too
        logs = logs.real + np.log(np.cos(logs.imag) + 0j)
    variances = draws.final_variances(state, data, statistics, problem, run.options)
    errors = relative_errors(variances, run.options.goal)
    biases = run.bias.judged(data, errors)
    if run.setup.scheme.planner.fixed_counts:  # the variance is known to about a half
        logs, biases = logs - variances / 2, biases + variances / 4
    rows = zip(logs, outputs @ problem.offsets, errors, biases, strict=True)
    cost, options = (state.done, state.hops, state.seconds), run.options.recorded()
    return [
        Weight(
            principal(log),
            float(offset),
            float(error),
            float(bias),
            *cost,
            options,
            real,
            run.setup.modes,
            run.setup.described(data),
            state.solves,
        )
        for log, offset, error, bias in rows
    ]
