"""The systematic error: measuring it, keeping it small, and warning where it is not."""

import warnings
from collections.abc import Sequence

import numpy as np

from ..._errors import BiasWarning, SpectrumError
from ..logarithm.pade_sample import PadeZ2
from ..run.state import Group
from ..subtraction.scheme import Design

_AIM, _SOLVER_LIMIT, _ROUNDING_LIMIT = 1 / 50, 1 / 15, 1 / 15
"""As shares of the statistical error. Together they stay under a fifth of it."""


class Bias:
    def __init__(self, design: Design, outputs: np.ndarray) -> None:
        self._design, self._outputs = design, outputs
        self._state, self._options = design.state, design.options
        self._floor = 16 * np.finfo(float).eps * design.fields.size * abs(outputs).sum(axis=1).max()

    def _rounding(self) -> np.ndarray:
        design = self._design
        sizes = np.concatenate([log.rounding_bias(self._state.single) for log in design.logarithms])
        constants = [abs(d.constant) for system in design.systems for d in system.determinants]
        return abs(self._outputs) @ (sizes + 8 * np.finfo(float).eps * np.array(constants))

    def _measured(self, groups: Sequence[Group]) -> tuple[np.ndarray, np.ndarray]:
        """The Padé error, against a far finer approximant on the same noise, and the solver's."""
        solves = np.concatenate([group.solves[: group.done] for group in groups if group.solved])
        _, approximation, solver = solves.mean(axis=0)
        return abs(self._outputs @ approximation), abs(self._outputs) @ solver.real

    def total(self, groups: Sequence[Group]) -> np.ndarray:
        return sum(self._measured(groups)) + self._rounding()

    def aim(self, error: float | None) -> None:
        """Set the tolerance and the precision of the noises to come."""
        if error is None:
            return
        state, spread = self._state, abs(self._outputs).sum(axis=1).max()
        state.tolerance = min(state.tolerance, max(_AIM * error, self._floor) / (spread or 1))
        too_coarse = state.single and self._rounding().max() > _ROUNDING_LIMIT * error > 0
        if too_coarse and self._options.precision == "auto":
            state.single = False
            state.traces[:] = [{} for _ in state.traces]
            for group in state.groups:
                group.done = 0

    def refine(self, error: float) -> bool:
        """Aim at this error, and say whether noises so far must be measured again to reach it."""
        state, before = self._state, self._state.tolerance
        solver = self._measured(state.groups)[1].max()
        error = min(error, self._options.error or error)
        self.aim(error)
        if (
            solver > _SOLVER_LIMIT * error
            and state.tolerance < before
            and not self._options.tolerance
        ):
            for group in state.groups:
                group.done *= not group.solved
        return state.done < state.planned

    def judge(self, errors: Sequence[float]) -> None:
        """Warn if the bias of an output exceeds its statistical error, and say what to change."""
        options, logarithm = self._options, self._design.logarithms[0]
        parts = np.array([*self._measured(self._state.groups), self._rounding()])
        for error, (pade, solver, rounding) in zip(errors, parts.T, strict=True):
            bias = pade + solver + rounding
            if bias <= max(error, 1e4 * self._floor) or error == 0 == pade:
                continue
            if pade >= max(solver, rounding) and isinstance(logarithm, PadeZ2):
                used, best = logarithm.approximant, logarithm.best
                if used == best and pade > 1e-3:
                    raise SpectrumError("an eigenvalue lies on or next to the branch cut")
                scale = logarithm.system.determinants[0].scale
                advice = (
                    f"the Padé approximant of order {used.order} at z0 = {used.z0 * scale:.3g} is "
                    f"too coarse for this spectrum. Use order={best.order} and "
                    f"z0={best.z0 * scale:.3g}, or method='auto' without either"
                )
            elif solver >= rounding and options.tolerance:
                advice = "the solver stops too early. Lower tolerance, or leave it out"
            else:
                advice = "that is rounding. Use precision='double' and a double-precision operator"
            warnings.warn(
                f"the bias, about {bias:.2g}, exceeds the statistical error {error:.2g}: {advice}",
                BiasWarning,
                stacklevel=4,
            )
            return
