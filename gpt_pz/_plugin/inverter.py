"""g.algorithms.inverter.multi_shift_mr."""

from collections.abc import Callable
from typing import Any

from .. import _checks as checks
from .._backends.gpt.fields import LatticeFields
from .._backends.protocol import Matrix
from .._errors import InputError
from .._estimator.krylov import m3r
from .._estimator.options import checked_relax
from .convention import g, params_convention


class _Function(Matrix):
    """A function (dst, src) as a `Matrix`, since GPT's solvers get those as often as operators."""

    def __init__(self, function: Callable, like: Any) -> None:
        self.fields = LatticeFields(like.grid, like.otype, like.checkerboard())
        self.rounding = self.fields.precision.roundoff
        self._function = function

    def apply(self, out: Any, field: Any) -> None:
        self._function(out, field)


class multi_shift_mr(g.algorithms.base_iterative):  # type: ignore[name-defined]
    """M³R: solves (mat + shift) psi = src for all shifts, each to a true relative residual `eps`.

    `relax` between 1 and 2 over-relaxes. `restartlen` and `checkres` are accepted so that it can
    stand in for `multi_shift_fom`, and have no effect: it never restarts, and always checks.
    """

    @params_convention(
        eps=1e-12, maxiter=10_000, shifts=[], relax=1.0, restartlen=None, checkres=True
    )
    def __init__(self, params: dict) -> None:
        super().__init__()
        self.params = params
        self.eps = checks.positive("eps", params["eps"])
        self.maxiter = checks.count("maxiter", params["maxiter"])
        self.relax = checked_relax(params["relax"])
        self.shifts = params["shifts"]

    def __call__(self, mat: Any) -> Any:
        vector_space = None
        if isinstance(mat, g.matrix_operator):
            mat, vector_space = mat.specialized_singlet_callable(), mat.vector_space
        shifts = [
            checks.complex_number("a shift", s) for s in checks.sequence("shifts", self.shifts)
        ]

        @self.timed_function
        def inverse(psi: list, src: list, timer: Any) -> None:
            if len(psi) != len(shifts) * len(src):
                raise InputError(f"{len(shifts) * len(src)} solutions are needed, not {len(psi)}")
            timer("solve")
            for index, source in enumerate(src):
                self.converged = False
                # Solutions are shift-major, and one of them may be the source itself.
                taken = m3r.solve(
                    _Function(mat, source),
                    g.copy(source),
                    shifts,
                    psi[index :: len(src)],
                    self.eps,
                    self.maxiter,
                    self.relax,
                    lambda iteration, square: self.log_convergence(iteration, square, self.eps**2),
                )
                self.converged = True
                self.log(f"converged in {taken} iterations")

        return g.matrix_operator(
            mat=inverse, vector_space=vector_space, accept_list=lambda src: len(shifts) * len(src)
        )
