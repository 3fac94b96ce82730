"""The systematic error: how large it is, what keeps it small, and the warning where it is not."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._backends.protocol import Precision
from ..._errors import BiasWarning, warn
from ..options import Options
from ..problem import Problem
from .scheme import Accuracy, Data

_AIM, _LIMIT = 1 / 50, 1 / 15
"""The solver aims at the first fraction of the statistical error. Samples are taken again if the
solver's or the rounding's error exceeds the second, so that the whole bias stays under a fifth of
the error. The gap between the two lets the error end up smaller than was foreseen."""
_NEGLIGIBLE = 1e-6
"""No warning is given for a smaller bias, as beside an error of 0, unless the goal is finer."""


class Parts(NamedTuple):
    """The three systematic errors of each output."""

    pade: np.ndarray
    """The distance from a far finer approximant, on the same noise."""
    solver: np.ndarray
    rounding: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return self.pade + self.solver + self.rounding


class Samples(ABC):
    """The source of one family's samples, as far as its pilot and its systematic errors go."""

    pilot: Any
    rounding_advice = "that is rounding. Use precision='double' and a double-precision operator"
    """What to tell the user if `rounding_bias` is the largest systematic error."""

    @abstractmethod
    def rounding_bias(self, precision: Precision) -> np.ndarray:
        """How far this precision may move the logarithm of each of the family's determinants."""

    def pade_advice(self, error: float) -> str | None:
        """What to tell the user if this error of a Padé approximant is the largest one."""
        return None


def tolerance_for(error: float | None, problem: Problem) -> float:
    """The error that the solver may leave in one sample, beside this statistical error."""
    return _AIM * (np.inf if error is None else error) / (problem.largest_gain or 1)


class Bias:
    """The systematic errors of a problem's outputs."""

    def __init__(
        self, problem: Problem, samples: Sequence[Samples], options: Options, size: int
    ) -> None:
        """`samples` has those of each family, and `size` is the dimension of A."""
        self._problem, self._samples, self._options = problem, samples, options
        self._floor = 16 * np.finfo(float).eps * size * problem.largest_gain
        """The error that the sums over the lattice leave even in double precision."""

    def _rounding(self, precision: Precision) -> np.ndarray:
        traces = np.concatenate([own.rounding_bias(precision) for own in self._samples])
        constants = 8 * np.finfo(float).eps * abs(self._problem.constants)
        constants += [determinant.constant_error for determinant in self._problem.determinants]
        return abs(self._problem.outputs) @ (traces + constants)

    def parts(self, data: Data) -> Parts:
        _, pade, solver = np.concatenate([g.values for g in data.groups if g.solved]).mean(axis=0)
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
            and self._rounding(precision).max() > _LIMIT * error > 0
        ):
            precision = Precision.DOUBLE
        return Accuracy(precision, tolerance)

    def is_too_coarse(self, data: Data, error: float) -> bool:
        """Whether the solves so far would show beside this error, and may be done more finely."""
        return not self._options.tolerance and self.parts(data).solver.max() > _LIMIT * error

    def exceeds(self, data: Data, errors: Sequence[float] | np.ndarray) -> np.ndarray:
        """Whether the bias of each output matters, and is above its statistical error."""
        parts, errors = self.parts(data), np.array(errors)
        negligible = max(1e4 * self._floor, min(_NEGLIGIBLE, self._options.error or np.inf))
        return (parts.total > np.maximum(errors, negligible)) & ((errors != 0) | (parts.pade != 0))

    def judged(self, data: Data, errors: Sequence[float] | np.ndarray) -> np.ndarray:
        """The bias of each output, with a warning if one exceeds its statistical error."""
        parts = self.parts(data)
        for o in np.flatnonzero(self.exceeds(data, errors))[:1]:
            warn(
                f"the bias, about {parts.total[o]:.2g}, exceeds the statistical error "
                f"{errors[o]:.2g}: {self._advice(*(part[o] for part in parts))}",
                BiasWarning,
            )
        return parts.total

    def _advice(self, pade: float, solver: float, rounding: float) -> str:
        if pade >= max(solver, rounding) and (advice := self._samples[0].pade_advice(pade)):
            return advice
        if solver >= rounding and self._options.tolerance:
            return "the solver stops too early. Lower tolerance, or leave it out"
        return self._samples[0].rounding_advice
