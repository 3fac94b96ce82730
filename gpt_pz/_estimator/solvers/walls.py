"""Our solver for domain walls: CG on their even-odd form S, which can learn the low modes of S."""

import numpy as np

from ..._backends.protocol import Field, Precision, Walls
from ..krylov.eigcg import RitzWindow
from ..krylov.linear import normal_cg, within_one_run
from ..krylov.multishift import DEFAULT_MAXITER
from ..options import Options
from ..problem import Counted, Family

_RESTART = 10
"""At this many times its goal, a solve takes the modes out of its residual once more. Rough modes
have crept back by then, and would stall it: on `b59_8` it would be half as long again."""
_NEW = 1e-3
"""A mode that was found again is dropped if less than this fraction of its image is new."""


class WallSolver:
    """A `Solver` for the whole operator M."""

    def __init__(self, walls: Walls, options: Options, family: Family) -> None:
        precision = Precision.DOUBLE if options.precision == "double" else Precision.SINGLE
        self.reduced = walls.even_odd(precision)
        self._schur = Counted(self.reduced.matrix, family)
        self._fields, self._maxiter = self._schur.fields, 2 * (options.maxiter or DEFAULT_MAXITER)
        self.modes = list[Field]()
        """Vectors V whose images S V are orthonormal, so that S⁻¹ is V (S V)† on those."""

    def coefficients(self, source: Field) -> np.ndarray:
        """(S V)† times a source of S, as [mode, 1]."""
        self._schur.apply_adjoint(gradient := self._fields.new(1), source)
        return self._fields.overlaps(self.modes, gradient)

    def _on_modes(self, source: Field) -> Field:
        """The sum of modes that leaves the least residual of a source of S."""
        return self._fields.rotated(self.modes, self.coefficients(source))[0]

    def _run(self, source: Field, goals: np.ndarray, window: RitzWindow | None = None) -> Field:
        """S⁻¹ source by the modes, and then by CG on what they leave."""
        fields, solver = self._fields, normal_cg(self._schur, self._maxiter, window)
        goals = within_one_run(self._schur, source, goals)
        if not self.modes:
            return solver(source, goals)
        solution = self._on_modes(source)
        fields.add(solution, 1, solver(self._residual(source, solution), goals))
        return solution

    def _residual(self, source: Field, solution: Field) -> Field:
        return self._fields.combination((1, source), (-1, self._schur.image(solution)))

    def __call__(self, field: Field, goals: np.ndarray) -> Field:
        source = self.reduced.source(field)
        solution = self._run(source, goals * (_RESTART if self.modes else 1))
        if self.modes:
            self._fields.add(solution, 1, self._run(self._residual(source, solution), goals))
        return self.reduced.solution(solution, field)

    def learn(self, field: Field, goals: np.ndarray, count: int) -> None:
        """Add up to so many modes from a solve for this field. They also mend those before them."""
        fields, window = self._fields, RitzWindow(self._fields, count)
        self._run(self.reduced.source(field), goals, window)
        for mode in window.modes():
            before = fields.squares(image := self._schur.image(mode))[0]
            for _ in range(2 * bool(self.modes)):
                fields.add(mode, -1, self._on_modes(image))
                image = self._schur.image(mode)
            if (square := fields.squares(image)[0]) > _NEW**2 * before:
                self.modes.append(fields.combination((square**-0.5, mode)))
