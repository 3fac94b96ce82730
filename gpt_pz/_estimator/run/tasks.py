"""From the user's operators to results or weights, by one run."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..._errors import ConvergenceError, LimitError, SpectrumError
from ..meter import Foreseen, is_dry
from ..options import Options
from ..result import Result
from ..routes.exact.answers import Factorised
from ..routes.exact.detour import Quicker
from ..routes.question import Operators, Question
from ..sampling.scheme import Data
from ..weight import Weight
from . import product
from .draws import PoissonRounds
from .loop import Run
from .rounds import Rounds, UntilGoal
from .signals import deferred
from .signs import with_signs

T = TypeVar("T")
Timer = Callable[[str], object]
"""It is told the name of each phase of a run as that begins."""


def _answer(
    question: Question,
    options: Options,
    rounds: type[Rounds],
    timer: Timer,
    estimated: Callable[[Run, Data], T],
    exact: Callable[[Factorised], T],
    started: float,
) -> T:
    """From the run, or from the factorisation if that is asked for or the run gives way to it."""
    if options.method.logarithm or question.twisted:
        try:
            stoppable = question.ranks.any(bool(options.checkpoint or options.progress))
            with deferred(stoppable) as signals, question.running():
                run = Run(question, options, rounds, signals if stoppable else None, started)
                timer("traces and noises")
                return estimated(run, run.complete())
        except Quicker:
            pass
        except (ConvergenceError, LimitError, SpectrumError):
            if not question.detour or question.detour.seconds is None:
                raise
    timer("factorisation")
    if is_dry(options):
        raise Foreseen(question.factorisation_forecast(started))
    return exact(question.factorised(started))


def _judged(run: Run, data: Data) -> list[Result]:
    results = run.results(data)
    run.setup.bias.judge(data, [result.error for result in results])
    return results


def log_dets(
    operators: Operators, outputs: Any, options: Options, timer: Timer = lambda phase: None
) -> list[Result]:
    """For each row of `outputs`, the sum over d of row[d] · log det d."""
    started, rows = time.perf_counter(), np.array(outputs, float)
    timer("set-up and pilot")
    question = Question(operators, rows, None, options)
    exact = partial(Factorised.results, outputs=rows)
    return _answer(question, options, UntilGoal, timer, _judged, exact, started)


def weights(
    operators: Operators, bases: np.ndarray, exponents: np.ndarray, options: Options, timer: Timer
) -> list[Weight]:
    """For each row of `exponents`, the product over b of (Π_d det d ^ bases[b, d]) ^ row[b]."""
    started = time.perf_counter()
    timer("set-up and pilot")
    question = Question(operators, bases, exponents, options)
    exact = partial(Factorised.weights, bases=bases, exponents=exponents)
    found = _answer(question, options, PoissonRounds, timer, product.weights, exact, started)
    if options.method.gives_phase or options.modulus:
        return found
    real = question.each_determinant.is_real
    del question, exact  # and with them the operators, before the next run makes its own
    return with_signs(found, exponents, real, partial(log_dets, operators, bases), options)
