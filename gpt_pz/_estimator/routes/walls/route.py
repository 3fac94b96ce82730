"""The route for the masses of one Möbius operator."""

from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np

from ...._backends.protocol import DomainWall, Mass, Precision
from ...._errors import InputError
from ...meter import Forecast, Foreseen, is_dry, peak_bytes
from ...problem import Problem
from ...sampling.bias import tolerance_for
from ...sampling.scheme import Accuracy
from ..masses.ratios import derivative_problem, mass_problem
from ..route import DERIVATIVE, GiveWay, SampledRoute
from .levels import WallLevels, WallSample

_EQUAL = "equal masses"
"""The `route` of weights that are all 1."""


class WallMasses(SampledRoute):
    """Weights and ratios between positive masses, and the derivative at one.

    Two operators that the series cannot take are left to the route for any pair.
    """

    name, takes_inverter = "walls", True

    def accepts(self) -> bool:
        question = self.question
        is_asked = len(question.operators) == 2 or (question.kappas and question.is_weight)
        return (
            isinstance(question.operators[0], DomainWall)
            and self.options.chooses_route
            and (question.kind == DERIVATIVE or bool(is_asked and not question.kind))
        )

    def _refusal(self, cause: str) -> Exception:
        return GiveWay() if len(self.question.operators) > 1 else InputError(cause)

    @cached_property
    def _masses(self) -> list[Mass]:
        """The masses of the question, if the series can take them."""
        first, *others = operators = cast(list[DomainWall], self.question.operators)
        if not all(map(first.differs_in_mass_only, others)):
            raise GiveWay
        for obstacle in filter(None, (operator.obstacle for operator in operators)):
            raise self._refusal(f"this Möbius operator serves only in a pair, since {obstacle}")
        masses = [mass for op in operators for mass in op.masses(self.question.kappas)]
        if (lightest := min(masses).value) <= 0:
            raise self._refusal(f"the Möbius masses must be positive, not {lightest:g}")
        return masses

    @property
    def _rows(self) -> np.ndarray:
        """The exponent of each mass in each output."""
        bases, exponents = self.question.bases, self.question.exponents
        return bases if exponents is None else exponents @ bases

    def answer(self, run: Callable[[SampledRoute], list]) -> list:
        values = [mass.value for mass in self._masses]
        if np.any(self._rows @ np.equal.outer(values, values)):
            return run(self)
        first, *others = cast(list[DomainWall], self.question.operators)
        first.at_mass(values[0], others)  # which checks the user's operators
        if is_dry(self.options):
            raise Foreseen(Forecast(_EQUAL, 0, 0, peak_bytes(first.ranks, 0), np.inf))
        zeros = np.zeros(len(self._rows))
        return self.without_noise(zeros, zeros, True, _EQUAL)

    def _problem(self) -> Problem:
        operators = cast(list[DomainWall], self.question.operators)
        if self.question.kind:
            return derivative_problem(operators[0], self.question.kappas)
        if not (problem := mass_problem(operators, self._masses, self._rows, None)):
            raise self._refusal(
                "a Möbius weight must be a product of ratios between masses that are less than 0.5 "
                "apart, so the exponents of each quark must add up to 0"
            )
        return problem

    def explore(self) -> WallLevels:
        problem, options, samples = self.problem, self.options, list[WallSample]()
        tolerance = tolerance_for(options.error, problem)
        for family in problem.families:
            # The lightest masses come first, and take the modes that they need.
            left = options.max_modes - sum(len(own.propagator.modes) for own in samples)
            samples.append(WallSample(family, options, problem.columns(family), tolerance, left))
        accuracy = Accuracy(Precision.DOUBLE, tolerance)
        return WallLevels(problem, samples, accuracy, self.question.is_weight)
