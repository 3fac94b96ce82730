"""Turning the samples of a run into its results."""

import numpy as np

from ..jackknife import standard_error
from ..options import Options
from ..result import Order, Result, principal
from ..routes.route import Setup
from ..sampling.scheme import Data
from .state import State

_SURE_SIGN = np.pi / 10
"""A real determinant's sign is given once its phase has an error below this, which is five errors
from the other sign."""


def collect(setup: Setup, data: Data, state: State, options: Options) -> list[Result]:
    """A result for each output, still without its bias: the estimated traces plus the constants."""
    problem, statistics = setup.problem, setup.scheme.statistics
    stages, run = statistics.stages(data, problem.outputs), object()
    constants, offsets = problem.outputs @ problem.constants, problem.outputs @ problem.offsets
    results = []
    for o, (constant, offset) in enumerate(zip(constants, offsets, strict=True)):
        orders = [
            Order(
                order,
                principal(values[o] + constant),
                standard_error(deviations[:, o].real),
                fits[o],
            )
            for order, (values, deviations), fits in stages
        ]
        deviations = stages[-1].estimate.deviations[:, o]
        real = problem.is_real
        if not options.method.gives_phase:
            orders = [row._replace(value=complex(row.value.real)) for row in orders]
        elif real and not statistics.real:
            # The cut is turned, so the sign has to be read off the estimated phase.
            real = standard_error(deviations.imag) < _SURE_SIGN
            if real:
                phase = np.pi * (round(orders[-1].value.imag / np.pi) % 2)
                orders = [row._replace(value=complex(row.value.real, phase)) for row in orders]
                deviations = deviations.real
        results.append(
            Result(
                value=orders[-1].value,
                offset=float(offset),
                bias=0.0,
                noises=state.done,
                hops=state.hops,
                seconds=state.seconds,
                options=options.recorded(),
                orders=tuple(orders),
                _deviations={(str(options.seed), options.noise): deviations},
                _real=real or not options.method.gives_phase,
                _run=run,
                modes=setup.modes,
                route=setup.described(data),
                solves=state.solves,
            )
        )
    return results
