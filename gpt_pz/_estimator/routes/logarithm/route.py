"""The route of the Padé-Z2 method: by levels where the pilots allow them, and else by the fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

from ...._backends.protocol import Fields, Form, Precision
from ...._errors import ConvergenceError, LimitError, SpectrumError
from ...family import Family
from ...krylov.fallback import Algorithm, Attempt, attempts
from ...krylov.polynomials import Polynomials
from ...noise import Noise
from ...options import Options
from ...problem import Problem
from ...sampling.levels.planner import level_scheme
from ...sampling.logarithm import Caution
from ...sampling.scheme import FIRST_ROUND, Accuracy
from ..determinants import EachDeterminant
from ..exact.detour import Detour
from ..route import GiveWay, SampledRoute, Setup
from . import light
from .branch_cut import PLAIN_ORDER
from .levels import LogExpansion, LogSampler, RecurrenceExpansion, SketchExpansion
from .pilot import PadePilot, explore
from .sample import PadeZ2

_HEAVY_STEPS = 256
"""Quarks count as light, and get a sketch and modes, if Arnoldi needs more steps than this. Those
steps are then lost: twice as many cost a weight across a change of sign 20% more hops."""


class PadeLogarithms(EachDeterminant):
    """Each determinant by a Padé approximant, unless a general matrix is quicker to factorise."""

    name, pilot_type = "logarithm", PadePilot
    sample_type = PadeZ2

    def accepts(self) -> bool:
        return not self.question.kind and self.options.method.solver is not None

    @cached_property
    def _detour(self) -> Detour | None:
        """What watches for a factorisation being quicker, if the user has left that choice open."""
        arrays = [operator.array for operator in self.question.operators]
        free = self.options.chooses_route and self.options.error and not self.question.kappas
        return Detour(arrays) if free and all(array is not None for array in arrays) else None

    def _problem(self) -> Problem:
        problem = super()._problem()
        for family in problem.families:
            family.watch = self._detour.spent if self._detour else None
        return problem

    def foresee(self, hops: float) -> None:
        if self._detour:
            self._detour.planned(hops)

    def answer(self, run: Callable[[SampledRoute], list]) -> list:
        try:
            return run(self)
        except (ConvergenceError, LimitError, SpectrumError):
            if self._detour and self._detour.seconds is not None:
                raise GiveWay from None
            raise

    @property
    def _caution(self) -> Caution:
        return Caution.of(self.problem.families[0].hopping)

    def _is_stable(self, family: Family, pilot: PadePilot, precision: Precision) -> bool:
        """Whether the pilot's recurrence also holds another noise in check."""
        noise = Noise(self.options.pilot_seed, "pilot", self._caution.noise)
        return Polynomials(pilot.recurrence).is_stable(family.matrix(precision), noise)

    def _pilot(self, family: Family, options: Options, tried: list[Attempt]) -> PadePilot:
        pilot = explore(family, options, tried, self._caution)
        if options.multilevel and pilot.solver is Algorithm.ARNOLDI:
            return replace(pilot, stable=self._is_stable(family, pilot, tried[0].precision))
        return pilot

    def _heavy_pilots(self, first: Attempt) -> list[PadePilot] | None:
        """The pilots, if the windowed Arnoldi iteration soon serves every family well."""
        steps = min(self.options.maxiter or _HEAVY_STEPS, _HEAVY_STEPS)
        options, pilots = replace(self.options, maxiter=steps), []
        for family in self.problem.families:
            try:
                pilot = self._pilot(family, options, [first])
            except (ConvergenceError, SpectrumError):
                return None
            pade = pilot.approximant
            usual_cut = isinstance(pade.z0, float) and pade.order <= PLAIN_ORDER
            if not (pilot.stable and (options.z0 or usual_cut)):
                return None
            pilots.append(pilot)
        return pilots

    def explore(self) -> Setup:
        problem, options, precision = self.problem, self.options, self._first_precision
        tried = attempts(Algorithm(options.method.solver), precision)
        if any(family.hopping.form is not Form.EVEN_ODD for family in problem.families):
            pilots = [self._pilot(family, options, tried) for family in problem.families]
        elif not (pilots := self._heavy_pilots(tried[0]) or []):
            problem, pilots = light.survey(problem, options, precision)
        return self._setup(problem, pilots, precision, options)

    def resume(self, saved: Sequence[PadePilot], precision: Precision, options: Options) -> Setup:
        return self._setup(light.deflated(self.problem, saved, options), saved, precision, options)

    def _setup(
        self, problem: Problem, pilots: Sequence[PadePilot], precision: Precision, options: Options
    ) -> Setup:
        """The setup for levels if every pilot has left polynomials for them, and else the fit."""
        pairs = zip(problem.families, pilots, strict=True)
        samples = [self.sample_type(family, options, pilot) for family, pilot in pairs]
        accuracy, modes = Accuracy(precision), light.mode_count(problem)
        if not all(pilot.stable or pilot.sketch for pilot in pilots):
            return self._fitted(problem, samples, accuracy, modes)
        fields = problem.families[0].matrix(precision).fields
        expansion, sampler, words = self._levels(problem, samples, fields)
        scheme = level_scheme(expansion, sampler, options.goal, fields)
        return Setup(problem, scheme, samples, accuracy, modes, words)

    def _levels(
        self, problem: Problem, samples: Sequence[PadeZ2], fields: Fields
    ) -> tuple[LogExpansion, LogSampler, str]:
        """The expansion in the pilots' polynomials, its sampler, and a few words for them."""
        expansion: LogExpansion
        if samples[0].pilot.sketch:
            expansion, words = SketchExpansion(problem, samples, fields.size), "levels on a sketch"
        else:
            first = FIRST_ROUND, self._caution.solves
            expansion, words = RecurrenceExpansion(problem, samples, fields.size, first), "levels"
        return expansion, LogSampler(samples, expansion.bases, fields), words
