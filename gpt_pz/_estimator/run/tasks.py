"""Answering a question, by the first route that accepts it and does not give way."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from ..._errors import warn
from ..meter import Foreseen, peak_bytes
from ..options import Options
from ..real_modes.sign import Sign
from ..routes.question import Question
from ..routes.route import GiveWay, SampledRoute
from ..routes.table import ROUTES
from . import product, signs
from .checkpoint import Checkpoint
from .draws import PoissonRounds
from .loop import Run
from .rounds import UntilGoal
from .signals import deferred


def _by_a_route(question: Question) -> list:
    options, first = question.options, question.operators[0]
    routes = [route for kind in ROUTES if (route := kind(question)).accepts()]
    checkpoint = Checkpoint(options.checkpoint, first.ranks) if options.checkpoint else None
    stoppable = first.ranks.any(bool(options.checkpoint or options.progress))

    def sampled(route: SampledRoute) -> list:
        saved = checkpoint.saved if checkpoint else None
        if saved and route.name != saved.state.route in (later.name for later in routes):
            raise GiveWay
        if options.has_inverter and not route.takes_inverter:
            warn(
                "inverter is not used: it serves twisted-mass weights and nearby masses on one "
                "gauge field, and this run takes each determinant by itself",
                UserWarning,
            )
        rounds = UntilGoal if question.exponents is None else PoissonRounds
        run = Run(route, rounds, checkpoint, signals if stoppable else None)
        question.timer("traces and noises")
        data = run.complete()
        return run.results(data) if rounds is UntilGoal else product.weights(run, data)

    with deferred(stoppable) as signals, first.running():
        while True:
            with suppress(GiveWay):  # the last route for any question never does
                return routes.pop(0).answer(sampled)


def _log_dets(question: Question, options: Options) -> list:
    """The logarithms that a question's weights are made of, by these options."""
    return _by_a_route(replace(question, options=options, exponents=None, kind=None))


def sign(question: Question) -> Sign:
    """The sign of the one determinant of a question."""
    question.timer("sign")
    return signs.sign(question, partial(_log_dets, question))


def _signed(question: Question) -> list:
    try:
        [modulus] = _by_a_route(question)
    except Foreseen as end:
        forecast = end.forecast
    else:
        return [signs.with_sign(modulus, sign(question))]
    found = sign(question)  # a dry run takes it whole, since it is the shorter part
    raise Foreseen(
        forecast._replace(
            hops=forecast.hops + found.hops,
            seconds=forecast.seconds + found.seconds,
            bytes=max(forecast.bytes, peak_bytes(question.operators[0].ranks, 0)),
        )
    )


def answer(question: Question) -> list:
    """A `Result` for each logarithm that the question asks for, or a `Weight` for each weight."""
    question.timer("set-up and pilot")
    if question.signed:
        return _signed(question)
    found, options = _by_a_route(question), question.options
    if question.exponents is None or options.method.gives_phase or options.modulus:
        return found
    real = question.problems[-1].is_real
    return signs.with_signs(found, question.exponents, real, partial(_log_dets, question), options)
