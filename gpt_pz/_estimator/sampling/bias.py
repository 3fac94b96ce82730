"""The systematic error: how large it is, what keeps it small, and the warning where it is not."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..._backends.protocol import Precision
from ..._errors import BiasWarning, SpectrumError, warn
from ..options import Options
from ..problem import Problem
from ..routes.logarithm.sample import PadeZ2
from .logarithm import Accuracy
from .scheme import Data

_AIM, _SOLVER_LIMIT, _ROUNDING_LIMIT = 1 / 50, 1 / 15, 1 / 15
"""As fractions of the statistical error. Together they stay under a fifth of it."""
_NEGLIGIBLE = 1e-6
"""No warning is given for less, as beside an error of 0, unless the goal is finer still."""


class Parts(NamedTuple):
    """The three systematic errors of each output."""

    pade: np.ndarray
    """The distance from a far finer approximant, on the same noise."""
    solver: np.ndarray
    rounding: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return self.pade + self.solver + self.rounding


class Rounded(Protocol):
    """The samples of a family."""

    def rounding_bias(self, precision: Precision) -> np.ndarray:
        """How far this precision may move the trace, for each determinant."""


def tolerance_for(error: float, problem: Problem) -> float:
    """The error that the solver may leave in one sample, beside this statistical error."""
    return _AIM * error / (abs(problem.outputs).sum(axis=1).max() or 1)


class Bias:
    """The systematic errors of a problem's outputs."""

    def __init__(
        self, problem: Problem, logarithms: Sequence[Rounded], options: Options, size: int
    ) -> None:
        """`size` is the dimension of A."""
        self._problem, self._logarithms, self._options = problem, logarithms, options
        self._floor = 16 * np.finfo(float).eps * size * abs(problem.outputs).sum(axis=1).max()
        """What double precision itself leaves."""

    def _rounding(self, precision: Precision) -> np.ndarray:
        traces = np.concatenate([log.rounding_bias(precision) for log in self._logarithms])
        constants = 8 * np.finfo(float).eps * abs(self._problem.constants)
        return abs(self._problem.outputs) @ (traces + constants)

    def parts(self, data: Data) -> Parts:
        solves = np.concatenate([group.solves for group in data.groups if group.solved])
        _, pade, solver = solves.mean(axis=0)
        outputs = self._problem.outputs
        return Parts(
            abs(outputs @ pade), abs(outputs) @ solver.real, self._rounding(data.precision)
        )

    def accuracy_for(self, error: float, present: Accuracy) -> Accuracy:
        """The accuracy that samples need beside this statistical error, and at least `present`."""
        precision, tolerance = present
        tolerance = min(tolerance, tolerance_for(max(error, self._floor / _AIM), self._problem))
        if (
            precision is Precision.SINGLE
            and self._options.precision == "auto"
            and self._rounding(precision).max() > _ROUNDING_LIMIT * error > 0
        ):
            precision = Precision.DOUBLE
        return Accuracy(precision, tolerance)

    def solves_too_coarse(self, data: Data, error: float) -> bool:
        """Whether the solves so far would show beside this error, and may be done more finely."""
        return not self._options.tolerance and self.parts(data).solver.max() > _SOLVER_LIMIT * error

    def judge(self, data: Data, errors: Sequence[float] | np.ndarray) -> None:
        """Warn if the bias of an output exceeds its statistical error, and say what to change."""
        negligible = min(_NEGLIGIBLE, self._options.error or np.inf)
        for error, pade, solver, rounding in zip(errors, *self.parts(data), strict=True):
            bias = pade + solver + rounding
            if bias > max(error, 1e4 * self._floor, negligible) and not error == 0 == pade:
                return warn(
                    f"the bias, about {bias:.2g}, exceeds the statistical error {error:.2g}: "
                    + self._advice(pade, solver, rounding),
                    BiasWarning,
                )

    def _advice(self, pade: float, solver: float, rounding: float) -> str:
        logarithm = self._logarithms[0]
        if pade >= max(solver, rounding) and isinstance(logarithm, PadeZ2):
            used, best = logarithm.approximant, logarithm.pilot.approximant
            if used == best and pade > 1e-3:
                raise SpectrumError("an eigenvalue lies on or next to the branch cut")
            scale = logarithm.family.determinants[0].scale
            return (
                f"the Padé approximant of order {used.order} at z0 = {used.z0 * scale:.3g} is "
                f"too coarse for this spectrum. Use order={best.order} and "
                f"z0={best.z0 * scale:.3g}, or method='auto' without either"
            )
        if solver >= rounding and self._options.tolerance:
            return "the solver stops too early. Lower tolerance, or leave it out"
        if self._problem.families[0].hopping.solves:
            return "the inverter stops too early. Lower its eps, on operators in double precision"
        return "that is rounding. Use precision='double' and a double-precision operator"
