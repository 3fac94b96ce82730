"""What the user asked for, before any route has been chosen."""

import hashlib
import json
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..._backends.dispatch import as_operators
from ..._backends.protocol import MassiveOperator, Operator
from ..._errors import InputError
from ..options import MULTIGRID, Options
from ..problem import Problem

Timer = Callable[[str], object]
"""A function that is told the name of each phase of a run as that begins."""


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
    """A kind of weight, whose route supplies the determinants from the one matrix."""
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
                "Give one of GPT's solvers as the inverter"
            )
        return operators

    @property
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
