"""From the samples of a run to its results."""

from collections.abc import Sequence

import numpy as np

from ..._backends.protocol import Determinant
from ..errors.jackknife import standard_error
from ..result import Order, Result, principal
from ..subtraction.scheme import Design

_SURE_SIGN = np.pi / 10
"""With at most this error in its phase, a real determinant has its sign by five errors."""


def is_real(determinants: Sequence[Determinant]) -> bool:
    """Whether they are all known to be real, though not that they are positive."""
    return all(
        d.hopping.real and abs(np.sin(complex(d.constant).imag)) < 1e-9 for d in determinants
    )


def collect(
    design: Design, determinants: Sequence[Determinant], outputs: np.ndarray, biases: np.ndarray
) -> list[Result]:
    options, state, run = design.options, design.state, object()
    stages = design.stages(state.groups, outputs)
    constants = outputs @ [d.constant for d in determinants]
    offsets = outputs @ [d.offset for d in determinants]
    results = []
    for o, (constant, offset, bias) in enumerate(zip(constants, offsets, biases, strict=True)):
        orders = [
            Order(
                order, principal(values[o] + constant), standard_error(shares[:, o].real), fits[o]
            )
            for order, (values, shares), fits in stages
        ]
        deviations = stages[-1].estimate.deviations[:, o]
        real = is_real(determinants)
        if options.modulus_only:
            orders = [row._replace(value=complex(row.value.real)) for row in orders]
        elif real and not design.real:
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
                bias=float(bias),
                noises=state.done,
                hops=state.hops,
                seconds=state.seconds,
                options=options.recorded(),
                orders=tuple(orders),
                _deviations={(str(options.seed), options.noise): deviations},
                _real=real or options.modulus_only,
                _run=run,
            )
        )
    return results
