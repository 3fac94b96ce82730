"""What a pilot noise finds out about the spectrum, before any sample is taken."""

from dataclasses import dataclass

import numpy as np

from ...krylov.fallback import Algorithm
from ...krylov.sketch import Sketch
from ...modes.ritz import Recipe
from ...pade import PadeLog


@dataclass(frozen=True, eq=False)
class Pilot:
    inverse: np.ndarray
    """η† (1 - x A)⁻¹ η for each x, or its size. It says how much a rounding error matters."""
    hops: int
    """About how many hops one sample takes."""


@dataclass(frozen=True, eq=False)
class PadePilot(Pilot):
    solver: Algorithm
    """The first one that converged."""
    approximant: PadeLog
    """One that is accurate on the whole spectrum."""
    recurrence: np.ndarray
    """The coefficients of each of Arnoldi's steps, as rows. Other solvers leave none."""
    stable: bool = False
    """Whether the recurrence was tried on another noise and held, so that levels can use it."""
    sketch: Sketch | None = None
    """For light quarks: the polynomials that the levels use in place of `recurrence`."""
    modes: tuple[Recipe | None, ...] = ()
    """The low modes that this family adds to those which are deflated, stage by stage."""


@dataclass(frozen=True, eq=False)
class ModulusPilot(Pilot):
    lowest: np.ndarray
    highest: np.ndarray
    """About the extreme eigenvalues of M† M, for each x."""
