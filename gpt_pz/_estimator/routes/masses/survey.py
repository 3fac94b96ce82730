"""The pilot of a group of nearby masses: its solver, its levels, its modes and its curvature."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...._backends.protocol import Precision
from ...._errors import ConvergenceError
from ...family import Family
from ...krylov.sketch import LONGEST
from ...modes.choosing import CHEAP_LEVELS
from ...noise import Noise
from ...options import Options
from ...sampling.levels.allocation import least_cost
from ...sampling.scheme import Accuracy
from ...solvers import inverse as solvers
from ...solvers.inverse import INVERTER_HOPS, Krylov
from .curvature import LARGEST_RADIUS, NotNearby, reach
from .eigenmodes import Eigenmodes, outlook, paying_modes, with_modes
from .pilot import MassPilot
from .ratios import ratios_of
from .sample import MassSample
from .schur import Schur
from .separation import Finder
from .sequence import PilotSequence, pilot_source
from .with_inverter import cost_with_cycles, survey_with

_MOST_PASSES = 3
"""Modes are taken from at most this many sequences. The second finds those of which the first noise
had little, and a third is rare."""
_FIXED_SOLVES = 4
"""The curvature and the first round take about this many solves, whatever the goal. With modes
deflated, ours are about half as long. The multigrid needs twice as many, with its own pilot."""
_REAL_PART = 0.6
"""The levels take about this fraction of the hops that their norms forecast, since only the real
part of a sample counts."""


def _cost(pilot: MassPilot) -> float:
    """The variance times the hops that a pilot forecasts for its levels and full solves."""
    rest = pilot.forecast[-1] * (pilot.hops + len(pilot.series))
    return (least_cost(pilot.forecast[CHEAP_LEVELS:-1]) ** 0.5 + rest**0.5) ** 2


def _multigrid_pays(found: PilotSequence, slope: float, options: Options, price: float) -> bool:
    """Whether a multigrid with this price makes the run shorter. It carries the sequence on.

    Only the whole sequence shows whether a few modes hold the variance, as they do in a small box.
    """
    found.converge(INVERTER_HOPS)
    if found.length() > LONGEST:
        return True
    length = found.converge(LONGEST).length
    if not found.converged:
        return True
    forecast = slope**2 * found.forecast()[CHEAP_LEVELS:]
    variance = options.goal.variance_for(partial(least_cost, forecast))
    theirs = price + 2 * _FIXED_SOLVES * INVERTER_HOPS
    theirs += _REAL_PART * cost_with_cycles(forecast) / variance
    if theirs > _FIXED_SOLVES * length + _REAL_PART * least_cost(forecast) / variance:
        return False  # even without modes, whose choice takes an eigenproblem
    if found.is_rough:
        return True  # what rough modes leave is a matter of luck, and up to four times the forecast
    modes, levels = outlook(found, options, slope)
    return theirs < modes + _FIXED_SOLVES * length / (1 + bool(modes)) + _REAL_PART * levels


def _deflated(
    family: Family, found: PilotSequence, slope: float, options: Options, inverse: Krylov
) -> tuple[MassPilot, Schur]:
    """The cheapest pilot and its operator, as one sequence after another gives up its modes."""
    passes, pilots = list[Eigenmodes](), list[tuple[MassPilot, Schur]]()
    rough = found.is_rough
    while True:
        room, modes = options.max_modes - sum(own.right.count for own in passes), None
        if room and len(passes) < (_MOST_PASSES if rough and family.hopping.real else 1):
            modes = paying_modes(found, options, slope, room, rough)
        if found.converged or not modes:  # any other sequence would take a long solve to judge
            pilot, rights = found.pilot(inverse), tuple(own.right for own in passes)
            if passes:
                pilot = replace(pilot, right=rights[0], left=passes[0].left, more=rights[1:])
            pilots = [min([*pilots, (pilot, found.schur)], key=lambda pair: _cost(pair[0]))]
        if not modes:
            return pilots[0]
        passes.append(modes)
        schur = with_modes(family, found.schur, found.source, modes.right, modes.left)
        values = np.concatenate([own.values for own in passes])
        found.restart(schur, len(passes), values)
        found.converge(options.maxiter or LONGEST)


def _by_own_solves(
    family: Family, found: PilotSequence, slope: float, options: Options, accuracy: Accuracy
) -> MassSample:
    """The pilot that BiCGStab serves, from a sequence that may have begun."""
    inverse = Krylov(family, options)
    found.converge(options.maxiter or LONGEST)
    if found.radius(reach(ratios_of(family))) > LARGEST_RADIUS:
        raise NotNearby("a low mode is too close to zero for a series in the masses")
    pilot, schur = _deflated(family, found, slope, options, inverse)
    sample = MassSample(family, options, pilot, schur, inverse)
    curvature = found.bounded_curvature(accuracy.tolerance)
    curvature = curvature or sample.curvature(Noise(options.pilot_seed, "pilot"), [1], accuracy)
    sample.pilot = replace(pilot, curvature=curvature)
    return sample


def survey(family: Family, outputs: np.ndarray, options: Options, accuracy: Accuracy) -> MassSample:
    """Run the pilot of a family, and give its samples. `outputs` has a column for each ratio.

    It raises `NotNearby` if the series in the masses cannot be made to converge.
    """
    slope = abs(outputs @ [ratio.slope for ratio in ratios_of(family)]).max()
    inverse, curvature = solvers.asked_for(family, options), None
    try:
        if isinstance(inverse, Krylov):
            found = PilotSequence(family, options, Schur(family, accuracy.precision))
            price = solvers.multigrid_price(family, options)
            if price == np.inf or not _multigrid_pays(found, slope, options, price):
                return _by_own_solves(family, found, slope, options, accuracy)
            curvature = found.bounded_curvature(accuracy.tolerance)
            del found
            inverse = solvers.new_multigrid(family, options)
        return survey_with(family, slope, options, inverse, accuracy, curvature)
    except ConvergenceError as failure:
        if callable(options.inverter):  # the user must hear that their solver fails
            raise
        raise NotNearby(*failure.args) from None  # the middle mass alone may be singular


def restored(
    family: Family, options: Options, pilot: MassPilot, precision: Precision
) -> MassSample:
    """The samples of an earlier run's pilot. Its coarse grid and its low modes are made again."""
    inverse = solvers.resumed(family, options, pilot.layout)
    schur = Schur(family, pilot.right.precision if pilot.right else precision)
    if pilot.right:
        for number, right in enumerate([pilot.right, *pilot.more]):
            schur = with_modes(
                family, schur, pilot_source(schur, options, number), right, pilot.left
            )
    elif pilot.searches:
        schur = Finder(family, options, inverse, precision).repeat(pilot.searches)
    return MassSample(family, options, pilot, schur, inverse)
