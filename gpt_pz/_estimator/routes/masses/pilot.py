"""What the pilot of a group of nearby masses leaves for its samples."""

from dataclasses import dataclass, field

import numpy as np

from ...krylov.sketch import Sketch
from ...modes.replay import Recipe
from ...solvers.coarsening import Layout
from .curvature import Curvature


@dataclass(frozen=True)
class Search:
    """A Lanczos sequence of Q⁻¹ with `length` solves. Its `count` largest Ritz pairs are modes."""

    length: int
    count: int


@dataclass(frozen=True, eq=False)
class MassPilot:
    """What the pilot of a group of nearby masses has found."""

    sketch: Sketch
    series: np.ndarray
    """The coefficients in (1 - A)⁻¹ ≈ Σ series[n] Ψ_n(A). Each term is a level; there may be
    none."""
    forecast: np.ndarray
    """About the variance that each level adds to Tr G, and last that of what their sum lacks."""
    is_solution: bool
    """Whether the series is close enough to the inverse to start a full solve from."""
    hops: float
    """About how many hops a full solve takes after the levels."""
    right: Recipe | None = None
    left: Recipe | None = None
    """The recipes for the low modes of A and of A†, as in `Eigenmodes`, if those are deflated."""
    more: tuple[Recipe, ...] = ()
    """The recipes for more modes of A, from later sequences."""
    curvature: Curvature | None = None
    """The curvature on a noise of the pilot's own."""
    layout: Layout | None = None
    """The multigrid's coarse grid, if that takes the solves."""
    stages: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """The hops of each step of the multigrid that is a level. These follow the series."""
    factors: np.ndarray | None = None
    """The factors of those steps, as in a `Fit`."""
    searches: tuple[Search, ...] = ()
    """How the solver has found the modes that have a determinant of their own."""
    separated: np.ndarray | None = None
    """The `small_determinants` of those modes."""

    @property
    def count(self) -> int:
        """How many low modes are deflated."""
        return sum(own.count for own in (self.right, *self.more, *self.searches) if own)

    @property
    def depth(self) -> int:
        """The number of levels."""
        return len(self.series) + len(self.stages)
