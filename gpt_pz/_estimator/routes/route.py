"""What the user asked for, and the interface of a route, which is all that a run knows of one."""

import hashlib
import json
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..._backends.dispatch import as_operators
from ..._backends.protocol import MassiveOperator, Operator, Precision, QuarkOperator
from ..._errors import ConvergenceError, InputError
from ..._su3 import NOT_ONE
from ..options import MULTIGRID, Options
from ..problem import Problem
from ..result import Weight, principal, without_noise
from ..sampling.scheme import Scheme

Timer = Callable[[str], object]
"""A function that is told the name of each phase of a run as that begins."""
DERIVATIVE = "derivative"
"""The `kind` of the question for d log det / dm."""
_SINGLE_SITES_WITH_LEVELS, _SINGLE_SITES_WITHOUT = 128, 2048
"""Single precision is taken from this many sites on. On fewer, Python's overhead leaves it no gain.
A full solve for each noise has more of that overhead than levels have."""


def _plain(value: Any) -> Any:
    """A complex number or an array in a form that JSON can hold."""
    return [value.real, value.imag] if isinstance(value, complex) else np.asarray(value).tolist()


def _rounded(number: str) -> float:
    """A number to twelve decimals, which a mass keeps on its way to a kappa and back."""
    return round(float(number), 12) + 0.0  # the sum turns -0.0 into 0.0


@dataclass(frozen=True, eq=False)
class Question:
    """The logarithms bases @ (log det of each determinant), or weights that are made of them.

    The determinants are those of the first matrix at each kappa, then those of the next.
    """

    matrices: Sequence[Any]
    options: Options
    bases: np.ndarray
    exponents: np.ndarray | None = None
    """Each row asks for the weight Π_b exp(logarithm b)^row[b]. None asks for the logarithms."""
    kappas: Sequence[float] | None = None
    """None leaves each matrix its own kappa."""
    kind: object = None
    """A kind of weight or `DERIVATIVE`, whose route supplies the determinants from one matrix."""
    signed: bool = False
    """Whether that weight is a modulus, which is to be given the sign of det M."""
    timer: Timer = lambda phase: None
    started: float = field(default_factory=time.perf_counter, init=False)
    problems: list[Problem] = field(default_factory=list, init=False)
    """The problems that routes have made of it so far."""

    @cached_property
    def operators(self) -> list[Operator]:
        operators = as_operators(list(self.matrices))
        if self.options.has_inverter and operators[0].backend != "gpt":
            raise InputError("inverter is a solver of GPT's, so it needs GPT's operators")
        if self.options.inverter == MULTIGRID and not isinstance(operators[0], MassiveOperator):
            raise InputError(
                f"the multigrid is for operators of Wilson's type, not {operators[0].description}. "
                "Leave inverter out, or give one of GPT's solvers"
            )
        quarks = (operator for operator in operators if isinstance(operator, QuarkOperator))
        if self.kind != DERIVATIVE and not all(operator.is_su3 for operator in quarks):
            raise InputError(f"some links are not in SU(3): {NOT_ONE}")
        return operators

    @property
    def is_weight(self) -> bool:
        return self.exponents is not None

    @cached_property
    def digest(self) -> str:
        """A hash of the operators and of the weights that are asked of them, for the seed.

        Weights that shared their noise would be correlated, and their product biased. The hash is
        the same on any ranks and on both backends, since the numbers in it are rounded.
        """
        operators = [operator.identity(self.kappas) for operator in self.operators]
        parts = operators, self.bases, self.exponents, self.kind
        text = json.dumps(parts, sort_keys=True, default=_plain)
        rounded = json.loads(text, parse_float=_rounded, parse_int=_rounded)
        return "/" + hashlib.sha256(json.dumps(rounded).encode()).hexdigest()[:16]

    @property
    def hops(self) -> float:
        """The hops that all routes have spent on it, including any that gave way."""
        return sum(problem.hops for problem in self.problems)

    @property
    def solves(self) -> int:
        """How often all routes have applied the user's inverter or the multigrid to a vector."""
        return sum(problem.solves for problem in self.problems)


class GiveWay(Exception):
    """Raised by a route that leaves its question to the next one in the table."""


class Route(ABC):
    """One way to answer one question."""

    name: ClassVar[str]
    """A checkpoint holds this name, so that its run resumes on the same route."""
    takes_inverter = False
    """Whether it leaves its solves to the `inverter` of the options."""

    def __init__(self, question: Question) -> None:
        self.question = question
        self.options = replace(
            question.options, subject=question.digest if question.is_weight else ""
        )

    @abstractmethod
    def accepts(self) -> bool:
        """Whether the question is of this route's kind. It may still give way later."""

    @abstractmethod
    def answer(self, run: Callable[["SampledRoute"], list]) -> list:
        """A `Result` or a `Weight` for each output. `run` gets them from a route's samples."""

    def without_noise(self, logs: np.ndarray, biases: np.ndarray, real: bool, route: str) -> list:
        """The answers, if their logarithms are known but for these biases."""
        question = self.question
        pairs = zip(map(principal, logs + 0j), biases.tolist(), strict=True)
        seconds = time.perf_counter() - question.started
        spent = round(question.hops), seconds, self.options.recorded()
        if question.is_weight:
            return [
                Weight(log, 0.0, 0.0, bias, 0, *spent, real, route=route) for log, bias in pairs
            ]
        return [without_noise(log, bias, real, *spent, route) for log, bias in pairs]


class SampledRoute(Route):
    """A route that runs a pilot for each family, and then leaves the noises to a `Scheme`."""

    def answer(self, run: Callable[["SampledRoute"], list]) -> list:
        return run(self)

    @abstractmethod
    def _problem(self) -> Problem:
        """The question in terms of this route's determinants. It may raise `GiveWay`."""

    @cached_property
    def problem(self) -> Problem:
        """The route's problem before any deflation. Making its operators can take long."""
        self.question.problems.append(problem := self._problem())
        return problem

    @abstractmethod
    def explore(self) -> Scheme:
        """Run the pilots, and give the scheme that follows from them. It may raise `GiveWay`."""

    def start(self) -> Scheme:
        """`explore`, and again in double precision if the inverter's solves fail in single.

        Next to a zero of the determinant a solution is so long that rounding it spoils it.
        """
        free = self.options.precision == "auto" and self._first_precision is Precision.SINGLE
        if free and self.takes_inverter and self.options.has_inverter:
            with suppress(ConvergenceError):
                return self.explore()
            self._first_precision = Precision.DOUBLE
        return self.explore()

    def foresee(self, hops: float) -> None:
        """Learn that the goal will take this many hops more. It may raise `GiveWay`."""
        return None

    @cached_property
    def _first_precision(self) -> Precision:
        """Single precision where it is allowed, is to be had and pays, and else double."""
        options, hoppings = self.options, [family.hopping for family in self.problem.families]
        enough = _SINGLE_SITES_WITH_LEVELS if options.multilevel else _SINGLE_SITES_WITHOUT
        pays = np.prod(hoppings[0].dims or 0) >= enough
        wanted = options.precision == "single" or (options.precision == "auto" and pays)
        offered = all(hopping.fastest is Precision.SINGLE for hopping in hoppings)
        return Precision.SINGLE if wanted and offered and not options.matrices else Precision.DOUBLE


class EachDeterminant(SampledRoute):
    """A route that estimates each determinant's Tr log(1 - x A) by itself, so that those of a ratio
    have only their noise in common."""

    def _problem(self) -> Problem:
        question, options, determinants = self.question, self.options, []
        for operator in question.operators:
            if options.multilevel:
                operator = operator.even_odd()
            # The user's own z0 and matrices are meant for the matrix as the user gave it.
            if not (options.matrices or options.z0):
                operator = operator.equilibrated()
            determinants += operator.determinants(question.kappas)
        return Problem(determinants, question.bases, question.exponents)
