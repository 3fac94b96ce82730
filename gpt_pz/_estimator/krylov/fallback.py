"""The multi-shift solvers in the order in which they are tried, and how long each may take."""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..._backends.protocol import Precision
from ..family import Family
from ..noise import Noise
from ..options import Options
from .arnoldi import arnoldi
from .idr import induced_dimension_reduction
from .m3r import minimal_residual
from .sequence import WINDOW, Krylov
from .shifts import Solve, Stalled

DEFAULT_MAXITER = 10_000
"""The iterations of one solve unless the user sets them: several times what the lightest benchmark
takes."""
_QUICK_BUDGET, _QUICK_PATIENCE = 1000, 96
"""M³R and Arnoldi get at most the first number of steps, and are given up after the second if they
are not gaining. Where they work at all they gain steadily, and IDR is there for the rest."""
_PATIENCE = 1536
"""Unless the user sets maxiter, the last solver is given up after this many steps if it is not
gaining. IDR can stall for hundreds of steps and still converge, and a larger value only delays a
refusal."""


class Algorithm(Enum):
    """The multi-shift solvers. Each takes over when the one before it stalls."""

    M3R = "m3r"
    ARNOLDI = "arnoldi"
    IDR = "idr"


class Attempt(NamedTuple):
    """One try at a multi-shift solve."""

    algorithm: Algorithm
    precision: Precision

    def start(self, family: Family, noise: Noise, indices: Sequence[int]) -> Krylov:
        """A new sequence of the family's matrix, on the noises with these numbers."""
        matrix = family.matrix(self.precision)
        krylov = Krylov(matrix, noise.draw(matrix.fields, indices))
        krylov.measure()
        return krylov


def attempts(first: Algorithm, precision: Precision) -> list[Attempt]:
    """What to try in turn. Only the first attempt is in single precision, and never one by IDR."""
    algorithms = list(Algorithm)
    in_double = [
        Attempt(later, Precision.DOUBLE) for later in algorithms[algorithms.index(first) :]
    ]
    if precision is Precision.SINGLE and first is not Algorithm.IDR:
        return [Attempt(first, precision), *in_double]
    return in_double


class Solver:
    """One algorithm at work on a Krylov sequence of a family's matrix."""

    def __init__(
        self,
        algorithm: Algorithm,
        krylov: Krylov,
        family: Family,
        options: Options,
        expected: int = 0,
    ) -> None:
        """An earlier noise took about `expected` steps, and this one is given that much more
        time."""
        self.algorithm, self.krylov = algorithm, krylov
        self._maxiter, self._expected = options.maxiter, expected
        z = 1 / family.xs.max()
        if algorithm is Algorithm.M3R:
            self._step = minimal_residual(krylov, z, options.relax)
        elif algorithm is Algorithm.ARNOLDI:
            self._step = arnoldi(krylov, family.hopping.real)
        else:
            self._step = induced_dimension_reduction(krylov, z)

    def _is_lanczos(self) -> bool:
        """Whether Arnoldi's recurrence has three terms, as for a Hermitian matrix, and so is
        optimal."""
        if self.algorithm is not Algorithm.ARNOLDI or len(self.krylov.steps) < WINDOW:
            return False
        back = abs(self.krylov.steps[WINDOW - 1].back)
        return bool(np.all(back[-3] < 1e-5 * back[-2]))

    def converge(
        self, solve: Solve, residual: float, tolerance: float = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values of a solve and their errors, at this relative residual and absolute tolerance.

        It raises `Stalled` when it is time for the next solver.
        """
        budget = self._maxiter or DEFAULT_MAXITER
        if self.algorithm is not Algorithm.IDR:
            quick = min(budget, _QUICK_BUDGET + 2 * self._expected)
            patience = _QUICK_PATIENCE + 2 * self._expected
            try:
                return solve.converge(self._step, residual, tolerance, quick, patience)
            except Stalled:
                if not self._is_lanczos():
                    raise
        patience = self._maxiter or _PATIENCE + 2 * self._expected
        return solve.converge(self._step, residual, tolerance, budget, patience)
