"""The route for functions of D† D. A kind of weight is a subclass that supplies the functions."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from ...._backends.protocol import MassiveOperator, Precision
from ...._errors import InputError, SpectrumError
from ...options import Options
from ...problem import Problem
from ...sampling.levels.statistics import LevelStatistics
from ...sampling.scheme import Accuracy, Scheme
from ..route import SampledRoute, Setup
from .function import Function
from .sample import SpectralExpansion, SpectralPlanner, SpectralSampler
from .survey import SpectralPilot, Survey


class Spectral(SampledRoute):
    """One weight for each `Function` of one Wilson operator, all from the same sequences."""

    name, pilot_type = "spectral", SpectralPilot
    kind: ClassVar[type]
    """The type of `Question.kind` that it answers."""
    subject: ClassVar[str]
    """What a refusal calls such a weight."""

    @abstractmethod
    def functions(self, operator: MassiveOperator, mass: float) -> Sequence[Function]:
        """The function of each weight, all on one `operator.dirac` at this mass."""

    def accepts(self) -> bool:
        return isinstance(self.question.kind, self.kind)

    def _problem(self) -> Problem:
        question, subject = self.question, self.subject
        [operator] = question.operators
        if not self.options.chooses_route:
            raise InputError(f"{subject} needs method='auto' without subtract, order or z0")
        if not isinstance(operator, MassiveOperator):
            raise InputError(
                f"{subject} needs a Wilson or clover operator, not {operator.description}"
            )
        if operator.has_twisted_mass:
            raise InputError(f"for {subject}, the operator must have no twisted mass of its own")
        [mass] = operator.masses(question.kappas)
        return Problem(self.functions(operator, mass.value), question.bases, question.exponents)

    def explore(self, precision: Precision | None = None) -> Setup:
        precision = precision or self._first_precision
        survey = Survey(self.problem.families[0], self.options, precision)
        try:
            pilot = survey.pilot()
        except SpectrumError:  # double precision may still resolve the lowest mode
            if precision is Precision.DOUBLE:
                raise
            return self.explore(Precision.DOUBLE)
        return self._setup(survey, pilot, self.options)

    def resume(
        self, saved: Sequence[SpectralPilot], precision: Precision, options: Options
    ) -> Setup:
        [pilot] = saved
        return self._setup(
            Survey(self.problem.families[0], options, pilot.precision), pilot, options
        )

    def _setup(self, survey: Survey, pilot: SpectralPilot, options: Options) -> Setup:
        problem = self.problem
        sampler = SpectralSampler(problem.families[0], options, pilot, survey.modes(pilot))
        expansion = SpectralExpansion(problem, pilot)
        planner = SpectralPlanner(expansion, options.goal, sampler.fields.batch)
        scheme = Scheme(sampler, LevelStatistics(expansion), planner)
        accuracy = Accuracy(pilot.precision)
        return Setup(problem, scheme, [sampler], accuracy, pilot.count, "Gauss quadrature")
