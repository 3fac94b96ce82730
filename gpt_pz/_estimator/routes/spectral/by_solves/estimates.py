"""The low modes of a sequence of Q⁻¹, and the cheap estimates of a sample without them."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from ....._backends.protocol import Field
from ....krylov.sequence import project
from ....noise import Noise
from ....options import Options
from ....solvers.hermitian import Hermitian
from ....solvers.inverse import ByMultigrid
from ....solvers.lanczos import InverseLanczos
from ..function import Function
from .rule import rule


def pilot_source(hermitian: Hermitian, options: Options) -> Field:
    """The source of the pilot's sequence. Its Gaussian noise has a part in every mode."""
    return hermitian.draw(Noise(options.seed, "pilot", "gaussian"), 0)


def cycled(
    hermitian: Hermitian,
    modes: Sequence[Field],
    source: Field,
    factors: np.ndarray,
    power: int,
    adjoint: bool = False,
) -> Field:
    """Bᵖ source without the modes, where B is the multigrid's `summed` steps or their adjoint."""
    multigrid = cast(ByMultigrid, hermitian.inverse).multigrid
    for _ in range(power):
        even = multigrid.summed(hermitian.source(source), factors, adjoint)
        project(hermitian.fields, modes, source := hermitian.completed(even, source))
    return source


def by_first_solves(functions: Sequence[Function], sequence: InverseLanczos, edge: float) -> float:
    """The rule of the last function from a new sequence, after the solves for its leading power."""
    for _ in range(functions[-1].power):
        sequence.step()
    return float(rule(functions[-1:], sequence, np.array([[sequence.norm]]), edge).values[0])
