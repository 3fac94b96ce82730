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


def pilot_source(hermitian: Hermitian, options: Options) -> Field:
    """The source of the pilot's sequence. Its Gaussian noise has a part in every mode."""
    return hermitian.draw(Noise(options.pilot_seed, "pilot", "gaussian"), 0)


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


def solved(sequence: InverseLanczos, modes: Sequence[Field], power: int) -> Field:
    """Bᵖ source without the modes, by the first solves of a new sequence on that source.

    Each solve leaves an error in the modes, which the next magnifies beyond all that is wanted.
    """
    image = sequence.powered(power)
    project(sequence.hermitian.fields, modes, image)
    return image
