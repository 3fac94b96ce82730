"""The solves of a `Pair`: by the user's solver, or for domain walls by even-odd CG."""

from typing import NamedTuple, cast

import numpy as np

from ..._backends.protocol import Field, Pair, Walls
from ..krylov import linear
from ..options import Options
from ..problem import Counted, Family
from .walls import WallSolver

_RUNS = 4
"""CG runs at most this often for one solve. In single precision three reach any residual."""


class Solved(NamedTuple):
    """The solution of M ξ = E η."""

    image: Field
    """R ξ."""
    bulk: Field
    """ξ itself."""
    residual: float
    """The true residual, relative to the source."""


class PairSolver:
    """R M⁻¹ E, with the true residual of each solve checked in double precision."""

    def __init__(self, pair: Pair, options: Options, family: Family) -> None:
        """The `family` counts the solves, and each application of M outside a user's solver."""
        self.pair, self._family = pair, family
        self.own: WallSolver | None = None
        """Our solver, unless the user has given one."""
        if callable(options.inverter):
            self._theirs = pair.solver(options.inverter)
        else:
            self.own = WallSolver(cast(Walls, pair), options, family)

    def _attempt(self, source: Field, goals: np.ndarray) -> Field:
        self._family.count_solve()
        return self.own(source, goals) if self.own else self._theirs(source)

    def __call__(self, field: Field, residual: float, guess: Field = None) -> Solved:
        """Solve for a field to this relative residual, from any `guess` at ξ."""
        matrix, source = Counted(self.pair.inverted, self._family), self.pair.extend(field)
        attempts = linear.users_attempts(self._attempt)
        if self.own:
            attempts = linear.Attempts([self._attempt] * _RUNS, "Raise maxiter or tolerance")
        norm = np.sqrt(matrix.fields.squares(source))
        bulk, left = linear.solve(matrix, source, residual * norm, attempts, guess)
        reached = np.sqrt(matrix.fields.squares(left)[0]) / (norm[0] or 1)
        return Solved(self.pair.restrict(bulk), bulk, float(reached))
