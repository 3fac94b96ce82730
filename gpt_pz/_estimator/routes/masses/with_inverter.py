"""The pilot of a group of nearby masses that the multigrid or the user's inverter solves for."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...family import Family
from ...noise import Noise
from ...options import Options
from ...sampling.levels.allocation import least_cost
from ...sampling.scheme import Accuracy
from ...solvers.inverse import INVERTER_HOPS, ByMultigrid, Inverse
from .curvature import THOROUGH, Curvature, NotNearby, curvature, reach
from .pilot import MassPilot
from .ratios import ratios_of
from .sample import MassSample, polynomial_guess
from .schur import Schur
from .separation import Finder, small_determinants
from .sequence import PilotSequence, pilot_source

_DEPTH = 64
"""The levels stop here, since a deeper one would cost about half of the user's solve."""
_DEPTH_BEFORE_CYCLES = 4
"""The multigrid takes over after this many levels, where its coarse grid begins to remove more
variance than as many hops do. Half or twice as many cost the same to 3%."""
_TAIL_HOPS = 40
"""The variance that is left to the multigrid costs as much as on one level of this many hops."""
_REACH = 0.1
"""A mode is taken out if it gives δ G an eigenvalue above this, since the series would then need
more than one solve for each digit."""
_WORTH = 8
"""A mode is also taken out if its variance would take this many solves, as finding it does."""
_DEVIATIONS = 2
"""One noise shows the coarse grid's variance only to about |G² η|, so the forecast is raised by so
many times that. Without it, pulls are 1.12 wide where a few modes hold the variance. In a large box
it is a small part of the forecast."""
_LOOKS = 4
"""What a polynomial leaves along the separate modes is one number for each, so it is forecast from
this many more noises. With none, pulls are 1.5 wide where both masses are next to a zero."""
_QUICK_ORDERS = 4
"""A curvature that takes more solves than this is a reason to look for modes first."""


def cost_with_cycles(forecast: np.ndarray) -> float:
    """About the variance times the hops with a multigrid, from the levels' variances without."""
    tail = forecast[_DEPTH_BEFORE_CYCLES:].sum() * _TAIL_HOPS
    return (least_cost(forecast[:_DEPTH_BEFORE_CYCLES]) ** 0.5 + tail**0.5) ** 2


def _least_mode(
    family: Family, slope: float, options: Options, inverse: Inverse, found: Curvature | None
) -> float:
    """The smallest eigenvalue of Q⁻¹ that is worth taking out. G's is about twice as large."""
    by_series = _REACH / (2 * reach(ratios_of(family)))
    if not (found and slope):
        return by_series
    variance = options.goal.variance
    if options.goal.noises:
        variance = slope**2 * found.square / options.goal.noises
    part = _TAIL_HOPS / INVERTER_HOPS if inverse.layout else 1.0
    return min(by_series, np.sqrt(_WORTH * variance / part) / (2 * slope))


def _without_low_modes(
    family: Family,
    slope: float,
    options: Options,
    inverse: Inverse,
    accuracy: Accuracy,
    known: Curvature | None,
) -> tuple[Finder, Curvature]:
    """The modes that pay or that stand in the way of the series, and the curvature without them."""
    finder, ratios = Finder(family, options, inverse, accuracy.precision), ratios_of(family)
    most = options.max_modes * family.hopping.real  # a twisted mass keeps modes away from zero

    def measured(orders: int | None = None) -> Curvature:
        schur, noise = finder.schur, Noise(options.pilot_seed, "pilot")
        halves = [noise.draw(fields, [1]) for fields in schur.blocks.fields]
        return curvature(
            ratios, schur, inverse, halves, accuracy.tolerance, orders=orders, first=THOROUGH
        )

    while sum(search.count for search in finder.searches) < most:
        found, known = known, None
        with suppress(NotNearby):
            found = found or measured(_QUICK_ORDERS)
        least = _least_mode(family, slope, options, inverse, found)
        # No eigenvalue of G is much above the square root of |G² η|.
        if (found and found.second**0.5 < 2 * least) or not finder.search(least, most):
            return finder, found or measured()
    return finder, known or measured()


def _with_cycles(
    family: Family, options: Options, schur: Schur, inverse: ByMultigrid, found: Curvature
) -> MassPilot:
    """The pilot whose levels are a short polynomial, the coarse grid, and the first cycles."""
    sequence, fields = PilotSequence(family, options, schur), schur.fields
    sketch = sequence.converge(_DEPTH_BEFORE_CYCLES)
    series = sketch.resolvent(1.0)
    start = polynomial_guess(schur, sketch, series, sequence.source)[0]
    residual = fields.combination((1, sequence.source), (-1, schur.shifted.image(start)))
    before = family.hops
    solution = inverse(schur, sequence.source, guess=start).vectors
    hops = family.hops - before
    lacking = fields.combination((1, solution), (-1, start))
    fit = inverse.multigrid.fit(residual, lacking, cleared=schur.cleared)
    later = sequence.slope**2 * np.maximum(-np.diff(fit.squares, append=0), 0)
    later[0] += _DEVIATIONS * found.second
    forecast = np.append(sequence.spread * abs(series) ** 2, later)
    rest = max(hops - fit.hops.sum(), fit.hops[-1])
    return MassPilot(sketch, series, forecast, True, rest, stages=fit.hops, factors=fit.factors)


def _before_solves(family: Family, options: Options, schur: Schur, inverse: Inverse) -> MassPilot:
    """The pilot whose levels are a polynomial, after which the user's solver does the rest."""
    sequence, fields = PilotSequence(family, options, schur), schur.fields
    sequence.converge(_DEPTH)
    pilot = sequence.pilot(inverse)

    def along_modes(number: int) -> float:
        source = pilot_source(schur, options, number)
        guess = polynomial_guess(schur, pilot.sketch, pilot.series, source)[0]
        return fields.squares(fields.combination((1, guess), (-1, schur.cleared(guess))))[0]

    if schur.splitting:
        square = np.mean([along_modes(number + 1) for number in range(_LOOKS)])
        pilot.forecast[-1] = max(pilot.forecast[-1], sequence.slope**2 * square)
    return pilot


def survey_with(
    family: Family,
    slope: float,
    options: Options,
    inverse: Inverse,
    accuracy: Accuracy,
    known: Curvature | None,
) -> MassSample:
    """Run the pilot of a family with this solver, for outputs whose c_1 is at most `slope`.

    `known` is the curvature without any modes, if an earlier sequence has given that.
    """
    finder, found = _without_low_modes(family, slope, options, inverse, accuracy, known)
    schur, separated = finder.schur, None
    if finder.searches:
        separated = small_determinants(ratios_of(family), schur, inverse, accuracy.tolerance)
    if isinstance(inverse, ByMultigrid):
        pilot = _with_cycles(family, options, schur, inverse, found)
    else:
        pilot = _before_solves(family, options, schur, inverse)
    searches = tuple(finder.searches)
    pilot = replace(
        pilot, curvature=found, layout=inverse.layout, searches=searches, separated=separated
    )
    return MassSample(family, options, pilot, schur, inverse)
