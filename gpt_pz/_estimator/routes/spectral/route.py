"""The route for functions of D† D. A kind of weight is a subclass that supplies the functions."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from math import prod
from typing import ClassVar, cast

from ...._backends.protocol import Form, MassiveOperator, Precision
from ...._errors import ConvergenceError, InputError, SpectrumError, warn
from ...family import Family
from ...options import Options
from ...problem import Problem
from ...sampling.scheme import Accuracy
from ...solvers import inverse as solvers
from ...solvers.even_odd import EvenOdd
from ...solvers.hermitian import Hermitian, WholeHermitian
from ..route import SampledRoute, Setup
from . import levels
from .by_solves.sample import SolvesSampler
from .by_solves.survey import SolvesSurvey
from .function import Function
from .pilot import SpectralPilot
from .sample import QuadratureSampler, SpectralSampler
from .survey import Survey

_FEWEST_SITES = 2**12
"""On a smaller lattice a sequence of X is short at any mass, since it soon has all low modes."""


class Spectral(SampledRoute):
    """One weight for each `Function` of one Wilson operator, all from the same sequences."""

    name, pilot_type, takes_inverter = "spectral", SpectralPilot, True
    kind: ClassVar[type]
    """The type of `Question.kind` that it answers."""
    subject: ClassVar[str]
    """What a refusal calls such a weight."""
    by_solves: ClassVar[bool] = True
    """Whether its functions fall like a power of X, so that solves can give them."""

    @abstractmethod
    def functions(self, operator: MassiveOperator, mass: float) -> Sequence[Function]:
        """The function of each weight, all on one `operator.dirac` at this mass."""

    def review(self, pilot: SpectralPilot) -> None:
        """Warn of anything in the pilot's spectrum that the user should know."""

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

    @property
    def _functions(self) -> Sequence[Function]:
        return cast(Sequence[Function], self.problem.determinants)

    def _solving_family(self) -> Family:
        """The operator in its even-odd form, whose work counts as that of the problem."""
        operator = cast(MassiveOperator, self.question.operators[0])
        hopping = operator.at_mass(operator.masses(self.question.kappas)[0].value)
        assert hopping  # GPT's lattices have even extents
        return self.problem.families[0].helper(hopping)

    def _hermitian(
        self, family: Family, inverse: solvers.Inverse
    ) -> Callable[[Precision], Hermitian]:
        """The function that gives Q⁻¹ in a precision, by this solver."""
        whole = self.problem.families[0].hopping.form is Form.FULL
        kind = WholeHermitian if whole else Hermitian
        return cache(lambda precision: kind(EvenOdd(family, precision), inverse))

    def _by_solves(self) -> Setup | None:
        """The setup on sequences of Q⁻¹, or None if those of X are quicker."""
        family, options = self._solving_family(), self.options
        first = self._hermitian(family, solvers.asked_for(family, options))(self._first_precision)
        survey = SolvesSurvey(self.problem, family, options, first)
        if not (pilot := survey.pilot()):
            return None
        hermitian = self._hermitian(family, first.inverse)
        sampler = SolvesSampler(self._functions, options, pilot, hermitian, survey.sequence)
        return self._setup(sampler, options, f"Gauss quadrature, by {first.inverse.name}")

    def _on_x(self, survey: Survey, pilot: SpectralPilot, options: Options) -> Setup:
        sampler = QuadratureSampler(self.problem.families[0], options, pilot, survey.modes(pilot))
        return self._setup(sampler, options, "Gauss quadrature")

    def explore(self) -> Setup:
        family, operator = self.problem.families[0], self.question.operators[0]
        large = prod(family.hopping.dims or [0]) >= _FEWEST_SITES
        if self.by_solves and self.options.has_inverter:
            if setup := self._by_solves():
                return setup
            warn(
                "inverter is not used, since too many modes lie below the twisted mass, or one "
                "lies next to zero",
                UserWarning,
            )
        # NumPy applies a matrix to many noises at once, which the sequences of X make use of.
        elif self.by_solves and operator.backend == "gpt" and large:
            with suppress(ConvergenceError):  # the sequence of X tells a singular matrix
                if setup := self._by_solves():
                    return setup
        if self._first_precision is Precision.SINGLE:
            with suppress(SpectrumError):  # double precision may still resolve the lowest mode
                survey = Survey(family, self.options, Precision.SINGLE)
                return self._on_x(survey, survey.pilot(), self.options)
        survey = Survey(family, self.options, Precision.DOUBLE)
        return self._on_x(survey, survey.pilot(), self.options)

    def resume(
        self, saved: Sequence[SpectralPilot], precision: Precision, options: Options
    ) -> Setup:
        [pilot] = saved
        if not pilot.stages:
            if self.by_solves and options.has_inverter:
                warn("inverter is not used, since the checkpoint's run began without", UserWarning)
            survey = Survey(self.problem.families[0], options, pilot.precision)
            return self._on_x(survey, pilot, options)
        inverse = solvers.resumed(family := self._solving_family(), options, pilot.stages.layout)
        sampler = SolvesSampler(self._functions, options, pilot, self._hermitian(family, inverse))
        return self._setup(sampler, options, f"Gauss quadrature, by {inverse.name}")

    def _setup(self, sampler: SpectralSampler, options: Options, algorithm: str) -> Setup:
        self.review(pilot := sampler.pilot)
        batch = self.problem.families[0].matrix(pilot.precision).fields.batch
        scheme = levels.scheme(self.problem, pilot, sampler, options.goal, batch)
        accuracy = Accuracy(pilot.precision)
        return Setup(self.problem, scheme, [sampler], accuracy, pilot.count, algorithm)
