"""Putting a run together: its precision, its pilots, and the scheme that they allow."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ..._backends.protocol import Fields, Precision
from ..family import Family
from ..logarithm.pade_sample import PadeZ2
from ..logarithm.pilot import PadePilot, Pilot
from ..logarithm.sample import Accuracy, Logarithm
from ..noise import Noise
from ..options import Options
from ..problem import Problem
from ..solvers.fallback import Algorithm
from ..subtraction.fitted.control_variates import ControlVariates
from ..subtraction.fitted.planner import FitPlanner
from ..subtraction.fitted.sampler import FitSampler
from ..subtraction.fitted.statistics import FitStatistics
from ..subtraction.multilevel.expansion import Expansion
from ..subtraction.multilevel.planner import LevelPlanner
from ..subtraction.multilevel.polynomials import Polynomials
from ..subtraction.multilevel.sampler import LevelSampler
from ..subtraction.multilevel.statistics import LevelStatistics
from ..subtraction.scheme import Scheme
from .state import State

_SINGLE_SITES_WITH_LEVELS, _SINGLE_SITES_WITHOUT = 128, 2048
"""On fewer sites, Python's overhead leaves single precision no gain."""


def _first_precision(problem: Problem, options: Options) -> Precision:
    hoppings = [family.hopping for family in problem.families]
    enough = _SINGLE_SITES_WITH_LEVELS if options.multilevel else _SINGLE_SITES_WITHOUT
    pays = np.prod(hoppings[0].dims or 0) >= enough
    wanted = options.precision == "single" or (options.precision == "auto" and pays)
    possible = options.method.gives_phase and not options.matrices
    offered = all(hopping.fastest is Precision.SINGLE for hopping in hoppings)
    return Precision.SINGLE if wanted and possible and offered else Precision.DOUBLE


def _pilot(family: Family, options: Options, precision: Precision) -> Pilot:
    pilot = options.method.logarithm(family, options.settings(family.hopping), precision).pilot
    if options.multilevel and pilot.solver is Algorithm.ARNOLDI:
        matrix, noise = family.matrix(precision), Noise(options.seed, "pilot")
        return replace(pilot, stable=Polynomials(pilot.recurrence).is_stable(matrix, noise))
    return pilot


def new_state(problem: Problem, options: Options) -> State:
    """Run the pilots, and give the state of a run that has no samples yet."""
    precision = _first_precision(problem, options)
    pilots = [_pilot(family, options, precision) for family in problem.families]
    return State(pilots, Accuracy(precision), options.goal, [{} for _ in pilots])


def logarithms(problem: Problem, options: Options, state: State) -> list[Logarithm]:
    """The method's logarithm for each family, from the pilots of the state."""
    kind, precision = options.method.logarithm, state.accuracy.precision
    return [
        kind(family, options.settings(family.hopping), precision, pilot)
        for family, pilot in zip(problem.families, state.pilots, strict=True)
    ]


def scheme(
    problem: Problem, options: Options, logarithms: Sequence[Logarithm], fields: Fields
) -> Scheme:
    """Levels if every pilot left a stable recurrence, and else the paper's fit."""
    if all(isinstance(log.pilot, PadePilot) and log.pilot.stable for log in logarithms):
        pade = cast(Sequence[PadeZ2], logarithms)
        expansion = Expansion(problem, pade, fields.size)
        return Scheme(
            LevelSampler(pade, expansion.bases, fields.batch),
            LevelStatistics(expansion),
            LevelPlanner(expansion, problem.outputs, options.goal, fields.batch),
        )
    controls = ControlVariates(problem.families, options)
    statistics = FitStatistics(problem, logarithms, controls)
    return Scheme(
        FitSampler(logarithms, controls, fields.batch),
        statistics,
        FitPlanner(logarithms, controls, statistics, problem.outputs, options.goal),
    )
