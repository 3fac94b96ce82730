"""The Padé-Z2 sample, η† P(M) η = b0 η† η + sum_k b_k η† (M + c_k)⁻¹ η (paper, Eq. 6)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...._backends.protocol import Precision
from ...._errors import ConvergenceError, SpectrumError
from ...krylov.fallback import Algorithm, Solver, attempts
from ...krylov.sequence import WINDOW, Krylov
from ...krylov.shifts import Fractions, Solve, Stalled
from ...noise import Noise
from ...pade import PadeLog
from ...sampling.logarithm import LONGEST_RESIDUAL, Accuracy, Logarithm, longest_residual
from . import branch_cut
from .pilot import PadePilot

_RESIDUAL = 1e-4
_SINGULAR = 1e7


class PadeZ2(Logarithm[PadePilot]):
    """The pilot finds a solver that converges and an approximant that suits the spectrum."""

    def _start(self, noise: Noise, indices: Sequence[int], precision: Precision) -> Krylov:
        matrix = self.family.matrix(precision)
        krylov = Krylov(matrix, noise.draw(matrix.fields, indices))
        krylov.measure()
        return krylov

    def _solver(self, algorithm: Algorithm, krylov: Krylov, expected: int = 0) -> Solver:
        settings = self.settings
        return Solver(algorithm, krylov, self.family, settings.maxiter, settings.relax, expected)

    def _residual(self, krylov: Krylov, longest: float = LONGEST_RESIDUAL) -> float:
        """The relative residual at which a solve may end."""
        residual = min(_RESIDUAL, longest / np.sqrt(krylov.fields.size))
        # A single-precision operator of the user's has no double precision to fall back on.
        last_resort = krylov.fields.precision is Precision.DOUBLE
        return max(residual, 300 * krylov.matrix.rounding * last_resort)

    def _no_ray(self) -> str:
        wilson = " (kappa is at or past its critical value)" if self.family.hopping.dims else ""
        return (
            "no ray from the origin is free of eigenvalues, so the logarithm has no place for its "
            f"branch cut{wilson}. method='lanczos' needs no ray, and gives |det|"
        )

    def _explore(self, noise: Noise, precision: Precision) -> PadePilot:
        for algorithm, tried in attempts(self.settings.solver, precision)[: self.settings.tries]:
            try:
                return self._survey(
                    self._solver(algorithm, self._start(noise, [self.settings.pilot_noise], tried))
                )
            except Stalled as stalled:
                cause = str(stalled)
        raise ConvergenceError(
            f"the solver did not converge: {cause}. Either the matrix is singular or nearly so (a "
            f"larger maxiter may help), or {self._no_ray()}"
        )

    def _survey(self, solver: Solver) -> PadePilot:
        """Solve M ξ = η, and find an approximant from the same Krylov sequence."""
        krylov, xs, z0 = solver.krylov, self.family.xs, self._given_z0()
        solve = Solve(krylov, Fractions.resolvents(1 / xs))
        residual = self._residual(krylov, longest_residual(self.family.hopping))
        inverse = solver.converge(solve, residual)[0][:, 0] / xs
        if abs(inverse).max() > _SINGULAR * krylov.fields.size:
            raise SpectrumError("the matrix is singular to working precision")
        recurrence = np.zeros(
            (len(krylov.steps) * (solver.algorithm is Algorithm.ARNOLDI), WINDOW + 1), complex
        )
        for row, step in zip(recurrence, krylov.steps, strict=False):
            row[WINDOW - len(step.back) :] = *step.back[:, 0], step.gain[0]

        # An unfinished solve can put a spurious eigenvalue near the cut, so look again if need be.
        for tighter in (1, 1e-2, 1e-4, 1e-6):
            try:
                solver.converge(solve, residual * tighter)
            except Stalled:
                if krylov.fields.precision is Precision.SINGLE:
                    raise
                break
            best = (
                branch_cut.along(krylov, xs, z0 / abs(z0))
                if z0
                else branch_cut.anywhere(krylov, xs)
            )
            if best:
                return PadePilot(inverse, int(self.family.hops), solver.algorithm, best, recurrence)
        if z0 and (free := branch_cut.anywhere(krylov, xs)):
            wilson = ": kappa is past its critical value" * bool(self.family.hopping.dims)
            raise SpectrumError(
                "eigenvalues lie on or next to the branch cut, the ray opposite to z0 = "
                f"{z0 * self.family.determinants[0].scale:.3g}{wilson}. Use method='auto' without "
                f"z0, which turns the cut into a gap, or a z0 of angle {np.angle(free.z0):.2f}"
            )
        raise SpectrumError(f"the matrix is nearly singular, or {self._no_ray()}")

    def _given_z0(self) -> complex | None:
        """The z0 of the settings, as it applies to 1 - x A."""
        z0 = self.settings.z0
        return z0 and z0 / self.family.determinants[0].scale

    @cached_property
    def approximant(self) -> PadeLog:
        """The one that the samples use: the pilot's, but for an order or a z0 that was given."""
        best = self.pilot.approximant
        z0 = self._given_z0() or best.z0
        # The rate of convergence falls as the square root of the distance from the best z0.
        distance = max(abs(z0 / best.z0), abs(best.z0 / z0))
        return PadeLog(self.settings.order or min(4096, round(best.order * np.sqrt(distance))), z0)

    @property
    def real(self) -> bool:
        return self.family.hopping.real and isinstance(self.approximant.z0, float)

    @cached_property
    def _fractions(self) -> Fractions:
        """The approximant, and a far finer one to measure its error by."""
        best = self.pilot.approximant
        finer = PadeLog(best.order * 3 // 2, best.z0)
        return Fractions.logarithms([self.approximant, finer], self.family.xs)

    def series(self, power: int) -> np.ndarray:
        pade = self.approximant
        return self.family.xs**power * np.sum(pade.b * (1 / (1 + pade.c)) ** (power + 1))

    def sample(
        self, indices: Sequence[int], accuracy: Accuracy, begun: Krylov | None = None
    ) -> np.ndarray:
        """With `begun`, that Arnoldi sequence on these noises is carried on, if it can be."""
        given = self.settings.tolerance
        for algorithm, precision in attempts(self.pilot.solver, accuracy.precision):
            krylov, begun = begun or self._start(self.noise, indices, precision), None
            solver = self._solver(algorithm, krylov, self.pilot.hops)
            goal = (given, np.inf) if given else (self._residual(krylov), accuracy.tolerance)
            try:
                values, errors = solver.converge(Solve(krylov, self._fractions), *goal)
            except Stalled as stalled:
                cause = str(stalled)
                del krylov, solver
            else:
                used, finer = np.split(values, 2)
                return np.array([used, used - finer, errors[: len(used)]])
        wilson = ", or move away from the critical kappa" * bool(self.family.hopping.dims)
        raise ConvergenceError(
            f"the solve for noise {indices[0]} did not converge: {cause}. Raise maxiter or "
            f"tolerance{wilson}"
        )
