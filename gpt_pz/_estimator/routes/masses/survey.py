"""The pilot of a group of nearby masses: its solver, its levels, its low modes and its curvature."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._backends.protocol import Field, Matrix, Precision
from ...._errors import ConvergenceError
from ...family import Family
from ...krylov.sequence import divide
from ...krylov.sketch import LONGEST, Sketcher
from ...modes.choosing import CHEAP_LEVELS, LONGER, Price, paying
from ...modes.finding import low_ritz_pairs
from ...modes.replay import Recipe
from ...noise import Noise
from ...options import Options
from ...sampling.levels.allocation import least_cost
from ...sampling.scheme import Accuracy
from ...solvers import inverse as solvers
from ...solvers.inverse import INVERTER_HOPS, Krylov
from .curvature import LARGEST_RADIUS, NotNearby, reach
from .pilot import MassPilot
from .ratios import ratios_of
from .sample import MassSample
from .schur import Schur
from .separation import Finder
from .sequence import PilotSequence, pilot_source
from .with_inverter import cost_with_cycles, survey_with

_DEFLATION_SOLVES = 3.5
"""Finding modes takes about this many solves: a longer sequence for A, one for A†, two replays."""
_LOOK = 48
"""The pilot weighs the multigrid after every so many steps but the first. Until a sequence has
converged it shows too little variance, so an early look errs towards going on."""
_FIXED_SOLVES = 5
"""The pilot, the curvature and the first round take about this many solves, whatever the goal."""


class _Modes(NamedTuple):
    right: Recipe
    left: Recipe
    values: np.ndarray


class _Adjoint(Matrix):
    def __init__(self, matrix: Matrix) -> None:
        self.fields, self.rounding, self._matrix = matrix.fields, matrix.rounding, matrix

    def apply(self, out: Field, field: Field) -> None:
        self._matrix.apply_adjoint(out, field)


def _with_modes(
    family: Family, options: Options, plain: Schur, right: Recipe, left: Recipe
) -> Schur:
    """The operator with the modes of these recipes deflated, from the one without any."""
    source = pilot_source(plain, options)
    found = right.vectors(plain.matrix, source), left.vectors(_Adjoint(plain.matrix), source)
    return Schur(family, plain.fields.precision, *found)


def _paying_modes(found: PilotSequence, options: Options, slope: float) -> _Modes | None:
    """The low modes of A and A† that pay, for outputs whose c_1 is at most `slope`."""
    precision, ranks = found.schur.fields.precision, found.schur.fields.ranks
    length, cost = found.sketch.length, slope**2 * least_cost(found.forecast()[CHEAP_LEVELS:])
    variance = options.goal.variance_for(lambda: cost)
    # Each mode adds a vector operation to a step of the replays, about a twentieth of a hop.
    price = Price(each=length / 20, fixed=_DEFLATION_SOLVES * length)
    if found.converged and cost / variance < price.fixed:
        return None
    sketch = found.sketcher.sketch(int(LONGER * length))

    def choose() -> tuple[np.ndarray, Recipe]:
        boost = divide(np.sqrt(found.usual_parts(sketch)), abs(sketch.ritz.parts), 1.0)
        low = low_ritz_pairs(sketch, np.ones(1))[: options.max_modes]
        scale = slope**2 * found.spread / variance
        chosen = paying(sketch, boost / (1 - sketch.ritz.values), low, price, scale)
        return sketch.ritz.values[chosen], Recipe.of(sketch, chosen, precision)

    values, right = ranks.on_root(choose)  # eigenvectors need not come out alike on all ranks
    if not len(values):
        return None
    real = np.isrealobj(sketch.recurrence)
    adjoint = Sketcher(_Adjoint(found.schur.matrix), found.source, real).sketch(sketch.length)

    def match() -> Recipe:
        nearest = abs(np.subtract.outer(values.conj(), adjoint.ritz.values)).argmin(axis=1)
        return Recipe.of(adjoint, nearest, precision)

    return _Modes(right, ranks.on_root(match), values)


def _cost(pilot: MassPilot) -> float:
    """The variance times the hops that a pilot forecasts for its levels and full solves."""
    rest = pilot.forecast[-1] * (pilot.hops + len(pilot.series))
    return (least_cost(pilot.forecast[CHEAP_LEVELS:-1]) ** 0.5 + rest**0.5) ** 2


def _multigrid_pays(found: PilotSequence, slope: float, options: Options, price: float) -> bool:
    """Whether a multigrid with this price makes the run shorter. It carries the sequence on."""
    for depth in range(2 * _LOOK, LONGEST + 1, _LOOK):
        found.converge(depth)
        forecast, length = slope**2 * found.forecast()[CHEAP_LEVELS:], found.length()
        variance = options.goal.variance_for(partial(least_cost, forecast))
        gain = (least_cost(forecast) - cost_with_cycles(forecast)) / variance
        if gain + _FIXED_SOLVES * (length - INVERTER_HOPS) - found.sketch.length > price:
            return True
        if found.converged:
            break
    return not found.converged


def _by_own_solves(
    family: Family, slope: float, options: Options, accuracy: Accuracy
) -> MassSample | None:
    """The pilot that BiCGStab serves, or None where the multigrid would be quicker."""
    inverse, depth = Krylov(family, options), options.maxiter or LONGEST
    found = PilotSequence(family, options, Schur(family, accuracy.precision))
    price = solvers.multigrid_price(family, options)
    if price < np.inf and _multigrid_pays(found, slope, options, price):
        return None
    found.converge(depth)
    if found.radius(reach(ratios_of(family))) > LARGEST_RADIUS:
        raise NotNearby("a low mode is too close to zero for a series in the masses")
    recipes = _paying_modes(found, options, slope) if options.max_modes else None
    pilot, schur = found.pilot(inverse), found.schur
    del found
    if recipes:
        right, left, values = recipes
        found = PilotSequence(
            family, options, _with_modes(family, options, schur, right, left), values
        )
        found.converge(depth)
        # Modes of a degenerate eigenvalue may not match their left partners, and then do harm.
        if _cost(other := found.pilot(inverse)) < _cost(pilot):
            pilot, schur = replace(other, right=right, left=left), found.schur
    sample = MassSample(family, options, pilot, schur, inverse)
    curvature = sample.curvature(Noise(options.seed, "pilot"), [1], accuracy)
    sample.pilot = replace(pilot, curvature=curvature)
    return sample


def survey(family: Family, outputs: np.ndarray, options: Options, accuracy: Accuracy) -> MassSample:
    """Run the pilot of a family, and give its samples. `outputs` has a column for each ratio.

    It raises `NotNearby` if the series in the masses cannot be made to converge.
    """
    slope = abs(outputs @ [ratio.slope for ratio in ratios_of(family)]).max()
    inverse = solvers.asked_for(family, options)
    if type(inverse) is Krylov:
        try:
            if sample := _by_own_solves(family, slope, options, accuracy):
                return sample
        except ConvergenceError as failure:  # the middle mass may be singular, and no other
            raise NotNearby(*failure.args) from None
        inverse = solvers.new_multigrid(family, options)
    return survey_with(family, slope, options, inverse, accuracy)


def restored(
    family: Family, options: Options, pilot: MassPilot, precision: Precision
) -> MassSample:
    """The samples of an earlier run's pilot. Its coarse grid and its low modes are made again."""
    inverse = solvers.resumed(family, options, pilot.layout)
    schur = Schur(family, pilot.right.precision if pilot.right else precision)
    if pilot.right and pilot.left:
        schur = _with_modes(family, options, schur, pilot.right, pilot.left)
    elif pilot.searches:
        schur = Finder(family, options, inverse, precision).repeat(pilot.searches)
    return MassSample(family, options, pilot, schur, inverse)
