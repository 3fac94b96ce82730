"""The real weight that some flavours of quarks give to a gauge field."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backends.protocol import MassiveOperator, Operator
from .._errors import InputError
from .._estimator.api import pade_z2
from .._estimator.weight import Weight


def require_doublets(flavours: Any) -> None:
    """Refuse numbers of twisted-mass flavours that cannot be paired as μ and -μ."""
    if np.any(np.asarray(flavours) % 2):
        raise InputError(
            "the determinant of one twisted-mass flavour is complex, so it gives no weight. "
            "A doublet has a real one: give an even number of flavours"
        )


def flavour_weights(
    estimate: pade_z2, operator: Operator, kappas: Sequence[float], exponents: Any
) -> list[Weight]:
    """The weight Πᵢ det M(kappas[i])^row[i] for each row of `exponents`, which counts flavours.

    Flavours with a twisted mass come in doublets, and each has det M(μ) det M(-μ) = |det M|².
    """
    doublets = isinstance(operator, MassiveOperator) and operator.has_twisted_mass
    if doublets:
        require_doublets(exponents)
    return estimate.weights(operator, kappas, exponents, modulus=doublets)
