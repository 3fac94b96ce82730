"""The route for ratios between nearby masses of one Wilson operator."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...._backends.protocol import MassiveOperator, Precision
from ...options import Options
from ...problem import Problem
from ...sampling.bias import tolerance_for
from ...sampling.levels.planner import level_scheme
from ...sampling.scheme import Accuracy
from ...solvers.inverse import Krylov
from ..route import GiveWay, SampledRoute, Setup
from .curvature import NotNearby
from .levels import MassExpansion, MassSampler
from .pilot import MassPilot
from .ratios import mass_problem
from .sample import MassSample
from .survey import restored, survey


class NearbyMasses(SampledRoute):
    """A series in the difference of the masses, if every output is a ratio between nearby ones."""

    name, pilot_type, takes_inverter = "masses", MassPilot, True

    @property
    def _operators(self) -> list[MassiveOperator]:
        return [op for op in self.question.operators if isinstance(op, MassiveOperator)]

    def accepts(self) -> bool:
        massive = len(self._operators) == len(self.question.operators)
        return massive and not self.question.kind and self.options.chooses_route

    def _problem(self) -> Problem:
        (first, *others), question = self._operators, self.question
        if not all(map(first.differs_in_mass_only, others)):
            raise GiveWay
        masses = [mass for op in self._operators for mass in op.masses(question.kappas)]
        bases, exponents = question.bases, question.exponents
        problem = mass_problem(self._operators, masses, bases, exponents)
        if not problem and exponents is not None:
            problem = mass_problem(self._operators, masses, exponents @ bases, None)
            # A fractional power of a complex determinant depends on that determinant's own phase.
            phased = problem and not problem.is_real and self.options.keeps_phase
            if phased and np.any(exponents % 1):
                raise GiveWay
        if not problem:
            raise GiveWay
        return problem

    def explore(self) -> Setup:
        options, samples = self.options, list[MassSample]()
        if self._operators[0].is_plain and not options.has_inverter:
            raise GiveWay  # all its masses share a sequence of the logarithm already
        precision = self._first_precision
        accuracy = Accuracy(precision, tolerance_for(options.error, self.problem))
        for family in self.problem.families:
            # The lightest masses come first, and take the modes that they need.
            left = replace(
                options, max_modes=options.max_modes - sum(s.pilot.count for s in samples)
            )
            try:
                samples.append(survey(family, self.problem.columns(family), left, accuracy))
            except NotNearby:
                raise GiveWay from None
        return self._setup(samples, precision, options)

    def resume(self, saved: Sequence[MassPilot], precision: Precision, options: Options) -> Setup:
        pairs = zip(self.problem.families, saved, strict=True)
        return self._setup(
            [restored(f, options, p, precision) for f, p in pairs], precision, options
        )

    def _setup(
        self, samples: Sequence[MassSample], precision: Precision, options: Options
    ) -> Setup:
        problem, fields = self.problem, self.problem.families[0].matrix(precision).fields
        tolerance = tolerance_for(options.error, problem)
        expansion = MassExpansion(problem, samples, tolerance, self.question.exponents is not None)
        scheme = level_scheme(expansion, MassSampler(samples, fields), options.goal, fields)
        modes = sum(sample.pilot.count for sample in samples)
        separated = np.concatenate([sample.separated for sample in samples])
        if np.any(abs(np.sin(separated.imag)) > 1e-9):
            raise GiveWay  # a fractional power of a negative ratio, which the next route judges
        algorithm = ", by ".join(
            [
                "a series in the mass",
                *{s.inverse.name: 0 for s in samples if not isinstance(s.inverse, Krylov)},
            ]
        )
        return Setup(
            problem.plus(separated), scheme, samples, Accuracy(precision), modes, algorithm
        )
