"""Putting a run together: its problem, precision and pilots, and the scheme that they allow."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ..._backends.protocol import Fields, Form, Precision
from ..._errors import ConvergenceError, SpectrumError
from ..family import Family
from ..krylov.fallback import Algorithm
from ..krylov.polynomials import Polynomials
from ..krylov.sequence import WINDOW
from ..options import Options
from ..problem import Problem
from ..routes.logarithm import light
from ..routes.logarithm.levels import LogExpansion, LogSampler
from ..routes.logarithm.pilot import PadePilot, Pilot
from ..routes.logarithm.sample import PadeZ2
from ..routes.masses import survey as masses
from ..routes.masses.curvature import NotNearby
from ..routes.masses.levels import MassExpansion, MassSampler
from ..routes.masses.pilot import MassPilot
from ..routes.masses.sample import MassSample
from ..routes.question import Question
from ..routes.quotient import QuotientSampler
from ..routes.spectral.sample import TwistedExpansion, TwistedSampler
from ..routes.spectral.survey import Survey, TwistedPilot
from ..sampling.bias import Bias, Rounded, tolerance_for
from ..sampling.fitted.control_variates import ControlVariates
from ..sampling.fitted.planner import FitPlanner
from ..sampling.fitted.sampler import FitSampler
from ..sampling.fitted.statistics import FitStatistics
from ..sampling.levels.expansion import Expansion
from ..sampling.levels.planner import LevelPlanner
from ..sampling.levels.statistics import LevelStatistics
from ..sampling.logarithm import Accuracy, Settings, pilot_noise
from ..sampling.scheme import Data, Sampler, Scheme
from .state import AnyPilot, State

_SINGLE_SITES_WITH_LEVELS, _SINGLE_SITES_WITHOUT = 128, 2048
"""On fewer sites, Python's overhead leaves single precision no gain."""
_HEAVY_STEPS, _HEAVY_ORDER = 256, 64
"""Quarks count as light if the pilot needs more steps, or a higher Padé order, than this."""
_QUOTIENT_TOLERANCE = 1e-4
"""A quotient's error is often far below its goal, and solving its noises again would be dear."""


class Setup(NamedTuple):
    """All that a run works with besides its state."""

    problem: Problem
    scheme: Scheme
    bias: Bias
    fields: Fields
    modes: int
    """How many low modes are deflated."""
    route: str

    def described(self, data: Data) -> str:
        """The route in a few words, with the exact traces that these data have."""
        exact = max(data.powers, default=0) * self.problem.families[0].hopping.form.steps
        traces = f", exact to order {exact}" * bool(exact)
        return self.route + f", {self.modes} modes deflated" * bool(self.modes) + traces


def _first_precision(problem: Problem, options: Options) -> Precision:
    hoppings = [family.hopping for family in problem.families]
    enough = _SINGLE_SITES_WITH_LEVELS if options.multilevel else _SINGLE_SITES_WITHOUT
    pays = np.prod(hoppings[0].dims or 0) >= enough
    wanted = options.precision == "single" or (options.precision == "auto" and pays)
    possible = options.method.gives_phase and not options.matrices
    offered = all(hopping.fastest is Precision.SINGLE for hopping in hoppings)
    return Precision.SINGLE if wanted and possible and offered else Precision.DOUBLE


def _pilot(family: Family, options: Options, settings: Settings, precision: Precision) -> Pilot:
    assert options.method.logarithm
    pilot = options.method.logarithm(family, settings, precision).pilot
    if options.multilevel and pilot.solver is Algorithm.ARNOLDI:
        if family.hopping.solves and len(pilot.recurrence) <= WINDOW:
            return replace(pilot, stable=True)  # so few steps are not worth as many solves again
        matrix, noise = family.matrix(precision), pilot_noise(options.seed, family.hopping)
        return replace(pilot, stable=Polynomials(pilot.recurrence).is_stable(matrix, noise))
    return pilot


def _heavy_pilots(problem: Problem, options: Options, precision: Precision) -> list[Pilot] | None:
    """The pilots, if the windowed Arnoldi iteration serves every family well."""
    pilots: list[Pilot] = []
    for family in problem.families:
        steps = min(options.maxiter or _HEAVY_STEPS, _HEAVY_STEPS)
        settings = replace(options.settings(family.hopping), maxiter=steps, tries=1)
        try:
            pilot = cast(PadePilot, _pilot(family, options, settings, precision))
        except (ConvergenceError, SpectrumError):
            return None
        pade = pilot.approximant
        if not pilot.stable or not (
            options.z0 or (isinstance(pade.z0, float) and pade.order <= _HEAVY_ORDER)
        ):
            return None
        pilots.append(pilot)
    return pilots


def _explore(
    problem: Problem, options: Options, precision: Precision
) -> tuple[Problem, Sequence[Pilot]]:
    """The pilots of the logarithms, and the problem with any modes that they deflate."""
    if all(family.hopping.form is Form.EVEN_ODD for family in problem.families):
        pilots = _heavy_pilots(problem, options, precision)
        return (problem, pilots) if pilots else light.survey(problem, options, precision)
    return problem, [
        _pilot(f, options, options.settings(f.hopping), precision) for f in problem.families
    ]


def _with_levels(
    expansion: Expansion, sampler: Sampler, options: Options, fields: Fields
) -> Scheme:
    planner = LevelPlanner(expansion, expansion.problem.outputs, options.goal, fields.batch)
    return Scheme(sampler, LevelStatistics(expansion), planner)


def _setup(
    problem: Problem,
    scheme: Scheme,
    samples: Sequence[Rounded],
    options: Options,
    fields: Fields,
    modes: int,
    route: str,
) -> Setup:
    return Setup(
        problem, scheme, Bias(problem, samples, options, fields.size), fields, modes, route
    )


def _for_logarithms(problem: Problem, options: Options, state: State) -> Setup:
    """Levels if every pilot left polynomials for them, and else the paper's fit."""
    precision, kind = state.accuracy.precision, options.method.logarithm
    assert kind
    fields = problem.families[0].matrix(precision).fields
    logarithms = [
        kind(family, options.settings(family.hopping), precision, pilot)
        for family, pilot in zip(problem.families, state.pilots, strict=True)
    ]
    if all(isinstance(p, PadePilot) and (p.stable or p.sketch) for p in state.pilots):
        pade = cast(Sequence[PadeZ2], logarithms)
        expansion = LogExpansion(problem, pade, fields.size)
        sampler = LogSampler(pade, expansion.bases, fields)
        route = "levels on a sketch" if expansion.orthonormal else "levels"
        if problem.families[0].hopping.solves:
            sampler, route = QuotientSampler(pade[0], expansion, fields), "levels of the quotient"
        scheme = _with_levels(expansion, sampler, options, fields)
    else:
        controls = ControlVariates(problem.families, options)
        statistics = FitStatistics(problem, logarithms, controls)
        planner = FitPlanner(logarithms, controls, statistics, problem.outputs, options.goal)
        scheme = Scheme(FitSampler(logarithms, controls, fields.batch), statistics, planner)
        route = "a full solve for each noise"
    return _setup(problem, scheme, logarithms, options, fields, light.mode_count(problem), route)


def _for_masses(
    problem: Problem, samples: Sequence[MassSample], options: Options, state: State
) -> Setup:
    fields = problem.families[0].matrix(state.accuracy.precision).fields
    scheme = _with_levels(
        MassExpansion(problem, samples, tolerance_for(options.error or np.inf, problem)),
        MassSampler(samples, fields),
        options,
        fields,
    )
    modes = sum(sample.pilot.right.count for sample in samples if sample.pilot.right)
    return _setup(problem, scheme, samples, options, fields, modes, "a series in the mass")


def _for_twist(problem: Problem, options: Options, survey: Survey, pilot: TwistedPilot) -> Setup:
    [family] = problem.families
    fields = family.matrix(pilot.precision).fields
    sampler = TwistedSampler(family, options, pilot, survey.modes(pilot))
    scheme = _with_levels(TwistedExpansion(problem, pilot), sampler, options, fields)
    return _setup(problem, scheme, [sampler], options, fields, pilot.count, "Gauss quadrature")


def _start_twisted(problem: Problem, options: Options, precision: Precision) -> tuple[Setup, State]:
    survey = Survey(problem.families[0], options, precision)
    try:
        pilot = survey.pilot()
    except SpectrumError:
        if precision is Precision.DOUBLE:
            raise
        return _start_twisted(problem, options, Precision.DOUBLE)
    return _for_twist(problem, options, survey, pilot), _new_state([pilot], precision, options)


def _new_state(pilots: Sequence[AnyPilot], precision: Precision, options: Options) -> State:
    return State(pilots, Accuracy(precision), options.goal, [{} for _ in pilots])


def start(question: Question, options: Options) -> tuple[Setup, State]:
    """Run the pilots, and give a run that has no samples yet."""
    if problem := question.twisted:
        return _start_twisted(problem, options, _first_precision(problem, options))
    if question.prefers_masses and (problem := question.nearby_masses):
        precision = _first_precision(problem, options)
        accuracy = Accuracy(precision, tolerance_for(options.error or np.inf, problem))
        # Where our own solver fails, the middle mass may be singular though the others are not.
        with suppress(ConvergenceError if options.inverter is None else NotNearby):
            samples: list[MassSample] = []
            for family in problem.families:
                # The lightest masses come first, and take the modes that they need.
                left = options.max_modes - sum(
                    s.pilot.right.count for s in samples if s.pilot.right
                )
                bounded = replace(options, max_modes=left)
                samples.append(masses.survey(family, problem.columns(family), bounded, accuracy))
            state = _new_state([sample.pilot for sample in samples], precision, options)
            return _for_masses(problem, samples, options, state), state
    precision = _first_precision(question.each_determinant, options)
    problem, pilots = _explore(question.each_determinant, options, precision)
    state = _new_state(pilots, precision, options)
    if problem.families[0].hopping.solves:
        state.refine(Accuracy(precision, _QUOTIENT_TOLERANCE))
    return _for_logarithms(problem, options, state), state


def problem_of(question: Question, state: State) -> Problem | None:
    """The problem that a state's pilots were run on, if the question has one of that kind."""
    if question.twisted:
        return question.twisted
    if isinstance(state.pilots[0], MassPilot):
        return question.nearby_masses
    return question.each_determinant


def resume(problem: Problem, options: Options, state: State) -> Setup:
    """The setup of a saved run. Its low modes are made again from their recipes."""
    if isinstance(first := state.pilots[0], TwistedPilot):
        survey = Survey(problem.families[0], options, first.precision)
        return _for_twist(problem, options, survey, first)
    if isinstance(state.pilots[0], MassPilot):
        pairs = zip(problem.families, cast(Sequence[MassPilot], state.pilots), strict=True)
        samples = [
            masses.restored(f, options, pilot, state.accuracy.precision) for f, pilot in pairs
        ]
        return _for_masses(problem, samples, options, state)
    pilots = [pilot for pilot in state.pilots if isinstance(pilot, PadePilot)]
    return _for_logarithms(light.deflated(problem, pilots, options), options, state)
