"""From the user's operators to results or weights, by one run."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..options import Options
from ..result import Result
from ..subtraction.scheme import Data
from ..weight import Weight
from . import product
from .draws import PoissonRounds
from .loop import Run
from .question import Operators, Question
from .rounds import UntilGoal
from .signals import deferred

Timer = Callable[[str], object]
"""It is told the name of each phase of a run as that begins."""


@contextmanager
def _completed(
    operators: Operators,
    bases: np.ndarray,
    exponents: np.ndarray | None,
    options: Options,
    timer: Timer,
) -> Iterator[tuple[Run, Data]]:
    started = time.perf_counter()
    with deferred(bool(options.checkpoint or options.progress)) as signals:
        timer("set-up and pilot")
        rounds = UntilGoal if exponents is None else PoissonRounds
        question = Question(operators, bases, exponents, options)
        with question.running():
            run = Run(question, options, rounds, signals, started)
            timer("traces and noises")
            yield run, run.complete()


def log_dets(
    operators: Operators, outputs: Any, options: Options, timer: Timer = lambda phase: None
) -> list[Result]:
    """For each row of `outputs`, the sum over d of row[d] · log det d."""
    with _completed(operators, np.array(outputs, float), None, options, timer) as (run, data):
        results = run.results(data)
        run.setup.bias.judge(data, [result.error for result in results])
    return results


def weights(
    operators: Operators, bases: np.ndarray, exponents: np.ndarray, options: Options, timer: Timer
) -> list[Weight]:
    """For each row of `exponents`, the product over b of (Π_d det d ^ bases[b, d]) ^ row[b]."""
    with _completed(operators, bases, exponents, options, timer) as (run, data):
        return product.weights(run, data)
