"""Answering a question, by the first route that accepts it and does not give way."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from ..._errors import warn
from ..meter import Forecast, Foreseen, peak_bytes
from ..options import Options
from ..real_modes.sign import Sign
from ..routes.question import Question
from ..routes.route import GiveWay, SampledRoute
from ..routes.table import ROUTES
from ..weight import Weight
from . import product, signs
from .checkpoint import Checkpoint
from .draws import PoissonRounds
from .loop import Run
from .rounds import UntilGoal
from .signals import deferred


def _by_a_route(question: Question) -> list:
    options, first = question.options, question.operators[0]
    checkpoint = Checkpoint(options.checkpoint, first.ranks) if options.checkpoint else None
    subject = ""
    if question.exponents is not None:
        subject = (
            checkpoint.saved.state.subject if checkpoint and checkpoint.saved else question.digest
        )
    routes = [route for kind in ROUTES if (route := kind(question, subject)).accepts()]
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


def _signed(question: Question, moduli: list) -> list:
    """The answers to a question from those of its route, which for some weights lack the sign."""
    options = question.options
    if question.signed:
        return [signs.with_sign(moduli[0], sign(question))]
    if question.exponents is None or options.method.gives_phase or options.modulus:
        return moduli
    real = question.problems[-1].is_real
    return signs.with_signs(moduli, question.exponents, real, partial(_log_dets, question), options)


def _with_sign_search(question: Question, forecast: Forecast) -> Forecast:
    """A forecast with the cost of any search for a sign. That is short, so it is taken whole."""
    free = Weight(0j, 0.0, 0.0, 0.0, 0, 0, 0.0, {}, True)
    count = 1 if question.exponents is None else len(question.exponents)
    search = _signed(question, [free] * count)[0]
    return forecast._replace(
        hops=forecast.hops + search.hops,
        seconds=forecast.seconds + search.seconds,
        bytes=max(forecast.bytes, peak_bytes(question.operators[0].ranks, 0)),
    )


def answer(question: Question) -> list:
    """A `Result` for each logarithm that the question asks for, or a `Weight` for each weight."""
    question.timer("set-up and pilot")
    try:
        found = _by_a_route(question)
    except Foreseen as end:
        forecast = end.forecast
    else:
        return _signed(question, found)
    raise Foreseen(_with_sign_search(question, forecast))
