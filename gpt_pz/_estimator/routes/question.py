"""What the user asked for, and the problems that it may be turned into."""

import time
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._backends.dispatch import as_operators
from ..._backends.protocol import MassiveOperator
from ..._errors import InputError
from ..meter import Forecast, peak_bytes
from ..options import Options
from ..problem import Problem
from .exact.answers import Factorised, exact_plan
from .exact.detour import Detour
from .masses.ratios import mass_problem
from .quotient import quotient_problem
from .twisted import Twist, twisted_problem


class Operators(NamedTuple):
    """The determinants of a run: those of the first matrix at each kappa, then of the next."""

    matrices: Sequence[Any]
    kappas: Sequence[float] | None = None
    """None leaves each matrix its own."""
    twist: Twist | None = None
    """With it, the determinants are instead the twisted-mass factors of the one matrix."""


class Question:
    """The outputs exponents @ bases of the logarithms of some determinants. See `Problem`.

    A problem is set up only when it is asked for, since making operators can take long.
    """

    def __init__(
        self,
        operators: Operators,
        bases: np.ndarray,
        exponents: np.ndarray | None,
        options: Options,
    ) -> None:
        self._operators, self._kappas = as_operators(list(operators.matrices)), operators.kappas
        self._bases, self._exponents, self._options = bases, exponents, options
        self._twist, self._made = operators.twist, list[Problem]()
        self.ranks, self.running = self._operators[0].ranks, self._operators[0].running
        if options.inverter is not None and self._operators[0].backend != "gpt":
            raise InputError("inverter is a solver of GPT's, so it needs GPT's operators")

    @property
    def hops(self) -> float:
        """What has been spent on any of its problems."""
        return sum(problem.hops for problem in self._made)

    @cached_property
    def detour(self) -> Detour | None:
        """What may turn the run to a factorisation, if the user has left that choice open."""
        arrays, options = [operator.array for operator in self._operators], self._options
        free = options.expands_in_mass and options.error and not self._twist and not self._kappas
        return Detour(arrays) if free and all(array is not None for array in arrays) else None

    def factorised(self, started: float) -> Factorised:
        """The exact answer, for a run that began at this time."""
        return Factorised(self._operators, self._kappas, self._options, started, round(self.hops))

    def factorisation_forecast(self, started: float) -> Forecast:
        """What `factorised` would take."""
        route, costs = exact_plan(self._operators, self._kappas)
        seconds = time.perf_counter() - started + sum(cost.seconds for cost in costs)
        memory = peak_bytes(self.ranks, max(cost.bytes for cost in costs))
        return Forecast(route, self.hops, seconds, memory, np.inf)

    @cached_property
    def twisted(self) -> Problem | None:
        """With the factors of twisted-mass weights, if those are asked for. No other will do."""
        if not self._twist:
            return None
        if not self._options.expands_in_mass:
            raise InputError(
                "a twisted-mass weight needs method='auto' without subtract, order or z0"
            )
        self._made.append(twisted_problem(self._operators[0], self._kappas, self._twist))
        return self._made[-1]

    @cached_property
    def each_determinant(self) -> Problem:
        """With Tr log(1 - x A) for each determinant, or for a quotient by the user's solver."""
        options, determinants = self._options, []
        first, *others = self._operators
        if (
            options.inverter is not None
            and others
            and (pair := first.over(others[0], options.inverter))
        ):
            self._made.append(quotient_problem(pair, self._exponents, options))
            return self._made[-1]
        for operator in self._operators:
            if options.multilevel:
                operator = operator.even_odd()
            # The user's own z0 and matrices are meant for the matrix as the user gave it.
            if not (options.matrices or options.z0):
                operator = operator.equilibrated()
            determinants += operator.determinants(self._kappas)
        self._made.append(Problem(determinants, self._bases, self._exponents))
        for family in self._made[-1].families:
            family.watch = self.detour.spent if self.detour else None
        return self._made[-1]

    @cached_property
    def nearby_masses(self) -> Problem | None:
        """With a series in the difference of the masses, if all outputs are ratios of such."""
        operators = [op for op in self._operators if isinstance(op, MassiveOperator)]
        if (
            not self._options.expands_in_mass
            or len(operators) < len(self._operators)
            or not all(map(operators[0].differs_in_mass_only, operators[1:]))
        ):
            return None
        masses = [mass for operator in operators for mass in operator.masses(self._kappas)]
        problem = mass_problem(operators, masses, self._bases, self._exponents)
        if not problem and self._exponents is not None:
            problem = mass_problem(operators, masses, self._exponents @ self._bases, None)
            # A fractional power of a complex determinant depends on that determinant's own phase.
            phased = problem and not problem.is_real and self._options.keeps_phase
            if phased and np.any(self._exponents % 1):
                return None
        self._made += [problem] if problem else []
        return problem

    @property
    def prefers_masses(self) -> bool:
        """Whether to try `nearby_masses`. Plain Wilson quarks have one sequence without it."""
        first = self._operators[0]
        plain = isinstance(first, MassiveOperator) and first.is_plain
        return self._options.inverter is not None or not plain
