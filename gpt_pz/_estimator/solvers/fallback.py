"""The multi-shift solvers in the order in which they are tried, and how long each may take."""

import numpy as np

from ..family import System
from ..logarithm.sample import DEFAULT_MAXITER
from ..options import Options
from .arnoldi import arnoldi
from .idr import induced_dimension_reduction
from .krylov import WINDOW, Krylov
from .m3r import minimal_residual
from .shifts import Solve, Stalled

_SOLVERS = ("m3r", "arnoldi", "idr")
_QUICK_BUDGET, _QUICK_PATIENCE = 1000, 96
_PATIENCE = 1536
"""Unless the user sets maxiter, the last solver is given up after this if it is not gaining."""


def ladder(first: str, single: bool) -> list[tuple[str, bool]]:
    """The attempts to make, as (solver, in single precision). IDR always needs double."""
    attempts = [(name, False) for name in _SOLVERS[_SOLVERS.index(first) :]]
    return [(first, True), *attempts] if single and first != "idr" else attempts


class Solver:
    def __init__(
        self, name: str, krylov: Krylov, system: System, options: Options, expected: int = 0
    ) -> None:
        """`expected` is about how many steps an earlier noise took."""
        self.name, self.krylov = name, krylov
        self._maxiter, self._expected = options.maxiter, expected
        z = 1 / system.xs.max()
        if name == "m3r":
            self._step = minimal_residual(krylov, z, options.relax)
        elif name == "arnoldi":
            self._step = arnoldi(krylov, system.hopping.real)
        else:
            self._step = induced_dimension_reduction(krylov, z)

    def _is_lanczos(self) -> bool:
        """Whether the window is more than enough, so that no other solver can do better."""
        if self.name != "arnoldi" or len(self.krylov.steps) < WINDOW:
            return False
        back = abs(self.krylov.steps[WINDOW - 1].back)
        return bool(np.all(back[-3] < 1e-5 * back[-2]))

    def converge(
        self, solve: Solve, residual: float, tolerance: float = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """See `Solve.converge`. Raises `Stalled` when it is time for the next solver."""
        budget = self._maxiter or DEFAULT_MAXITER
        if self.name != "idr":
            quick = min(budget, _QUICK_BUDGET + 2 * self._expected)
            patience = _QUICK_PATIENCE + 2 * self._expected
            try:
                return solve.converge(self._step, residual, tolerance, quick, patience)
            except Stalled:
                if not self._is_lanczos():
                    raise
        patience = self._maxiter or _PATIENCE + 2 * self._expected
        return solve.converge(self._step, residual, tolerance, budget, patience)
