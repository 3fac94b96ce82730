"""From the user's operators to results or weights, by one run."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..._backends.dispatch import as_operators
from ..options import Options
from ..problem import Problem
from ..result import Result
from ..subtraction.scheme import Data
from ..weight import Weight
from . import product
from .loop import Run
from .rounds import PoissonRound, Rounds, UntilGoal
from .signals import deferred

Timer = Callable[[str], object]
"""It is told the name of each phase of a run as that begins."""


class Operators(NamedTuple):
    """The determinants of a run: those of the first matrix at each kappa, then of the next."""

    matrices: Sequence[Any]
    kappas: Sequence[float] | None = None
    """None leaves each matrix its own."""


def _problem(operators: Operators, outputs: np.ndarray, options: Options) -> Problem:
    determinants = []
    for operator in as_operators(list(operators.matrices)):
        if options.multilevel:
            operator = operator.even_odd()
        # The user's own z0 and matrices are meant for the matrix as the user gave it.
        if not (options.matrices or options.z0):
            operator = operator.equilibrated()
        determinants += operator.determinants(operators.kappas)
    return Problem(determinants, outputs)


@contextmanager
def _completed(
    operators: Operators, outputs: np.ndarray, options: Options, rounds: type[Rounds], timer: Timer
) -> Iterator[tuple[Run, Data]]:
    started = time.perf_counter()
    with deferred(bool(options.checkpoint or options.progress)) as signals:
        timer("set-up and pilot")
        run = Run(_problem(operators, outputs, options), options, rounds, signals, started)
        timer("traces and noises")
        yield run, run.complete()


def log_dets(
    operators: Operators, outputs: Any, options: Options, timer: Timer = lambda phase: None
) -> list[Result]:
    """For each row of `outputs`, the sum over d of row[d] · log det d."""
    with _completed(operators, np.array(outputs, float), options, UntilGoal, timer) as (run, data):
        results = run.results(data)
        run.bias.judge(data, [result.error for result in results])
    return results


def weights(
    operators: Operators, bases: np.ndarray, exponents: np.ndarray, options: Options, timer: Timer
) -> list[Weight]:
    """For each row of `exponents`, the product over b of (Π_d det d ^ bases[b, d]) ^ row[b]."""
    with _completed(operators, exponents @ bases, options, PoissonRound, timer) as (run, data):
        return product.weights(run, data, bases, exponents)
