"""What the pilot of a group of nearby masses leaves for its samples."""

from dataclasses import dataclass

import numpy as np

from ...krylov.sketch import Sketch
from ...modes.replay import Recipe
from .curvature import Curvature


@dataclass(frozen=True, eq=False)
class MassPilot:
    """What the pilot of a group of nearby masses has found."""

    sketch: Sketch
    series: np.ndarray
    """The coefficients in (1 - A)⁻¹ ≈ Σ series[n] Ψ_n(A). Each term is a level; there may be
    none."""
    forecast: np.ndarray
    """About the variance that each term adds to Tr G, and last that of what the sum lacks."""
    is_solution: bool
    """Whether the series is close enough to the inverse to start a full solve from."""
    hops: float
    """About how many hops a full solve takes."""
    right: Recipe | None = None
    left: Recipe | None = None
    """The recipes for the low modes of A and of A†, if those are deflated."""
    curvature: Curvature | None = None
    """The curvature on a noise of the pilot's own."""

    @property
    def count(self) -> int:
        """How many low modes are deflated."""
        return self.right.count if self.right else 0
