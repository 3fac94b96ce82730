"""The Padé-Z2 sample, η† P(M) η = b0 η† η + sum_k b_k η† (M + c_k)⁻¹ η (paper, section 2)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._errors import ConvergenceError, SpectrumError
from ..noise import Noise
from ..solvers.fallback import Solver, ladder
from ..solvers.krylov import WINDOW, Krylov
from ..solvers.shifts import Fractions, Solve, Stalled
from . import branch_cut
from .pade import PadeLog
from .sample import Accuracy, Logarithm

_PAPER_ORDER, _PAPER_Z0 = 11, 0.1
_RESIDUAL = 1e-4
_LONGEST_RESIDUAL = 0.02
"""Noise has a part of order 1 along each eigenvector, so a residual this short hides none."""
_SINGULAR = 1e7


class PadeZ2(Logarithm):
    """The pilot finds a solver that converges and an approximant that suits the spectrum."""

    def _start(self, noise: Noise, indices: Sequence[int], single: bool) -> Krylov:
        matrix = self.system.matrix(single)
        krylov = Krylov(matrix, noise.draw(matrix.fields, indices))
        krylov.measure()
        return krylov

    def _residual(self, krylov: Krylov) -> float:
        residual = min(_RESIDUAL, _LONGEST_RESIDUAL / np.sqrt(krylov.fields.size))
        # A single-precision operator of the user's has no double precision to fall back on.
        return max(residual, 300 * krylov.matrix.rounding * (krylov.fields.dtype == complex))

    def _no_ray(self) -> str:
        wilson = " (kappa is at or past its critical value)" if self.system.hopping.dims else ""
        return (
            "no ray from the origin is free of eigenvalues, so the logarithm has no place for its "
            f"branch cut{wilson}. method='lanczos' needs no ray, and gives |det|"
        )

    def _explore(self, noise: Noise, single: bool) -> dict:
        for name, low in ladder("m3r" if self.options.method == "paper" else "arnoldi", single):
            try:
                return self._survey(
                    Solver(name, self._start(noise, [0], low), self.system, self.options)
                )
            except Stalled as stalled:
                cause = str(stalled)
        raise ConvergenceError(
            f"the solver did not converge: {cause}. Either the matrix is singular or nearly so (a "
            f"larger maxiter may help), or {self._no_ray()}"
        )

    def _survey(self, solver: Solver) -> dict:
        krylov, xs, z0 = solver.krylov, self.system.xs, self._given_z0()
        solve, residual = Solve(krylov, Fractions.resolvents(1 / xs)), self._residual(krylov)
        inverse = solver.converge(solve, residual)[0][:, 0] / xs
        if abs(inverse).max() > _SINGULAR * krylov.fields.size:
            raise SpectrumError("the matrix is singular to working precision")
        recurrence = np.zeros((len(krylov.steps) * (solver.name == "arnoldi"), WINDOW + 1), complex)
        for row, step in zip(recurrence, krylov.steps, strict=False):
            row[WINDOW - len(step.back) :] = *step.back[:, 0], step.gain[0]
        pilot = {"solver": solver.name, "inverse": inverse, "recurrence": recurrence}

        # An unfinished solve can put a spurious eigenvalue near the cut, so look again if need be.
        for tighter in (1, 1e-2, 1e-4, 1e-6):
            try:
                solver.converge(solve, residual * tighter)
            except Stalled:
                if krylov.fields.dtype != complex:
                    raise
                break
            best = (
                branch_cut.along(krylov, xs, z0 / abs(z0))
                if z0
                else branch_cut.anywhere(krylov, xs)
            )
            if best:
                return pilot | {"order": best.order, "z0": np.array(best.z0, complex)}
        if z0 and (free := branch_cut.anywhere(krylov, xs)):
            wilson = ": kappa is past its critical value" * bool(self.system.hopping.dims)
            raise SpectrumError(
                "eigenvalues lie on or next to the branch cut, the ray opposite to z0 = "
                f"{z0 * self.system.determinants[0].scale:.3g}{wilson}. Use method='auto' without "
                f"z0, which turns the cut into a gap, or a z0 of angle {np.angle(free.z0):.2f}"
            )
        raise SpectrumError(f"the matrix is nearly singular, or {self._no_ray()}")

    def _paper_defaults(self) -> bool:
        return self.options.method == "paper" and self.system.hopping.dims is not None

    def _given_z0(self) -> complex | None:
        z0 = self.options.z0 or (_PAPER_Z0 if self._paper_defaults() else None)
        return z0 and z0 / self.system.determinants[0].scale

    @cached_property
    def best(self) -> PadeLog:
        return PadeLog(self.pilot["order"], complex(self.pilot["z0"]))

    @cached_property
    def approximant(self) -> PadeLog:
        order = self.options.order or (_PAPER_ORDER if self._paper_defaults() else None)
        z0 = self._given_z0() or self.best.z0
        # The rate of convergence falls as the square root of the distance from the best z0.
        distance = max(abs(z0 / self.best.z0), abs(self.best.z0 / z0))
        return PadeLog(order or min(4096, round(self.best.order * np.sqrt(distance))), z0)

    @property
    def real(self) -> bool:
        return self.system.hopping.real and isinstance(self.approximant.z0, float)

    @cached_property
    def _fractions(self) -> Fractions:
        finer = PadeLog(self.best.order * 3 // 2, self.best.z0)
        return Fractions.logarithms([self.approximant, finer], self.system.xs)

    def series(self, power: int) -> np.ndarray:
        pade = self.approximant
        return self.system.xs**power * np.sum(pade.b * (1 / (1 + pade.c)) ** (power + 1))

    def sample(
        self, indices: Sequence[int], accuracy: Accuracy, begun: Krylov | None = None
    ) -> np.ndarray:
        """With `begun`, that Arnoldi sequence on these noises is carried on, if it can be."""
        given = self.options.tolerance
        for name, single in ladder(self.pilot["solver"], accuracy.single):
            krylov, begun = begun or self._start(self.noise, indices, single), None
            solver = Solver(name, krylov, self.system, self.options, self.pilot["hops"])
            goal = (given, np.inf) if given else (self._residual(krylov), accuracy.tolerance)
            try:
                values, errors = solver.converge(Solve(krylov, self._fractions), *goal)
            except Stalled as stalled:
                cause = str(stalled)
                del krylov, solver
            else:
                used, finer = np.split(values, 2)
                return np.array([used, used - finer, errors[: len(used)]])
        raise ConvergenceError(
            f"the solve for noise {indices[0]} did not converge: {cause}. Raise maxiter or "
            "tolerance, or move away from the critical kappa"
        )
