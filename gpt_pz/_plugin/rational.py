"""g.algorithms.rational.pade_log."""

from typing import Any

import numpy as np

from .._estimator.pade import PadeLog
from .convention import g
from .inverter import multi_shift_mr


class pade_log:
    """log z ≈ b0 + sum_k b[k] / (z + c[k]). Call it on a number, or on an operator to get one.

    `inverter` is any of GPT's multi-shift solvers; by default M³R, near the fields' precision.
    """

    def __init__(self, order: int, z0: complex = 1.0, inverter: Any = None) -> None:
        self._pade, self.inverter = PadeLog(order, z0), inverter
        self.order, self.z0 = order, self._pade.z0
        self.b0, self.b, self.c = self._pade.b0, self._pade.b, self._pade.c

    def __str__(self) -> str:
        terms = [f"+ {b:g} / (x + {c:g})" for b, c in zip(self.b, self.c, strict=True)]
        return "\n".join([f"Padé approximant of log at {self.z0:g}", f"{self.b0:g}", *terms])

    def eval(self, x: Any) -> Any:
        return self._pade(x)

    def __call__(self, mat: Any) -> Any:
        if not callable(mat):
            return self.eval(mat)

        def logarithm(dst: Any, src: Any) -> None:
            eps = np.finfo(src.grid.precision.complex_dtype).eps ** 0.75
            inverter = self.inverter or multi_shift_mr(eps=float(eps))
            inverter.shifts = self.c.tolist()
            solutions = [g.lattice(src) for _ in self.c]
            for solution in solutions:
                solution[:] = 0
            inverter(mat)(solutions, [src])
            g.linear_combination(dst, [g.copy(src), *solutions], [self.b0, *self.b])

        return g.matrix_operator(logarithm, vector_space=getattr(mat, "vector_space", None))
