"""The pilot of a group of nearby masses: its polynomials, its low modes, and its curvature."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._backends.protocol import Field, Matrix, Precision
from ...family import Family
from ...krylov.linear import relative_residual
from ...krylov.sequence import divide
from ...krylov.sketch import LONGEST, Sketch, Sketcher
from ...modes import ritz as modes
from ...modes.ritz import Recipe
from ...noise import Noise
from ...options import Options
from ...sampling.levels.allocation import least_cost
from ...sampling.logarithm import Accuracy
from .curvature import LARGEST_RADIUS, NotNearby, reach
from .inverse import Inverse
from .pilot import MassPilot
from .ratios import MassRatio
from .sample import MassSample
from .schur import Schur

_INVERTER_HOPS = 150
"""A solve by the user's inverter is taken to last as long as this many hops."""
_DEPTH_WITH_INVERTER = 64
_AFTER_POLYNOMIAL = 0.1
"""What a solve takes after the polynomial's guess, as a fraction of that."""
_RESOLVED = 1e-3
"""A Ritz value with a residual below this is an eigenvalue, however close to 1 it is."""
_LOW_MODE = 2.5
"""A low mode has about this many times the variance that its eigenvalue alone would give, since
A is not normal. A real one has twice that, since none of it goes into the imaginary part."""
_MARGIN = 2
"""The pilot's residual is this much below a solve's, so that other noises need few more steps."""
_DEFLATION_SOLVES = 3.5
"""What finding the modes takes, in solves: a longer sequence for A, one for A†, and two replays."""


class _Modes(NamedTuple):
    right: Recipe
    left: Recipe
    values: np.ndarray


class _Adjoint(Matrix):
    def __init__(self, matrix: Matrix) -> None:
        self.fields, self.rounding, self._matrix = matrix.fields, matrix.rounding, matrix

    def apply(self, out: Field, field: Field) -> None:
        self._matrix.apply_adjoint(out, field)


def _source(schur: Schur, options: Options) -> Field:
    """A times the pilot's noise. Since Y is close to a multiple of A, that weights it as Y does."""
    # A noise that modes were taken from has nothing left of their degenerate partners.
    number = 2 if schur.splitting else 0
    return schur.matrix.image(Noise(options.seed, "pilot").draw(schur.fields, [number]))


def _with_modes(family: Family, options: Options, right: Recipe, left: Recipe) -> Schur:
    schur = Schur(family, right.precision)
    source = _source(schur, options)
    found = right.vectors(schur.matrix, source), left.vectors(_Adjoint(schur.matrix), source)
    return Schur(family, right.precision, *found)


def _best_depth(series: np.ndarray, square: float, solve: float) -> tuple[int, float]:
    """How many terms make the cheapest levels, if the rest takes `solve` hops; and that rest."""
    terms = abs(series) ** 2
    rests = np.maximum(square - np.cumsum([0, *terms]), 1e-3 * terms[-1])
    roots = np.cumsum([0, 2 * terms[0] ** 0.5, *terms[1:] ** 0.5])
    depths = np.arange(len(rests))
    costs = (roots + np.sqrt(rests * (solve + depths))) ** 2
    costs[1:] *= 1.1  # a gain that is smaller than this does not repay the levels' other work
    return int(costs.argmin()), float(rests[costs.argmin()])


class _Survey:
    """One sequence on the pilot's noise, and the levels that follow from it."""

    def __init__(
        self,
        family: Family,
        options: Options,
        schur: Schur,
        inverse: Inverse,
        deflated: Iterable[complex] = (),
    ) -> None:
        """`deflated` has the eigenvalues of the modes that `schur` takes out."""
        self._deflated = deflated
        self.schur, fields = schur, schur.fields
        self._source = source = schur.deflated(_source(schur, options))
        self._slope = abs(schur.diagonal_trace) / fields.size  # 2 / d, so that Y ≈ this times A
        self._spread = self._slope**2 * fields.squares(source)[0]
        self.sketcher = Sketcher(schur.matrix, source, family.hopping.real)
        own = options.inverter is None
        limit = (options.maxiter or LONGEST) if own else _DEPTH_WITH_INVERTER
        residual = (options.tolerance or relative_residual(fields.size)) / _MARGIN
        sketch, converged = self.sketcher.converged(np.ones(1), residual, limit)
        self.sketch, self._inverse, self._family = sketch, inverse, family
        self._series, self._residual = sketch.resolvent(1.0), residual
        self._converged, self._own = converged, own

    def radius(self, shift: float) -> float:
        """About the largest eigenvalue of shift · G that the sequence has resolved."""
        values, _, residuals, _ = self.sketch.ritz
        distances = np.maximum(abs(1 - values), 1e-12)
        resolved = residuals < np.maximum(distances, _RESOLVED)
        return shift * self._slope * np.max((abs(values) / distances)[resolved], initial=0)

    def _usual_parts(self, sketch: Sketch) -> np.ndarray:
        """The square of each Ritz vector's part in a noise, with no low mode below its due.

        The pilot's own noise may happen to have little of the one mode that matters.
        """
        values, _, residuals, parts = sketch.ritz
        distances = abs(1 - values)
        low = (residuals < distances / 2) & (distances < 0.5)
        for value in self._deflated:
            low &= abs(values - value) > np.maximum(residuals, abs(1 - value) / 10)
        due = low * _LOW_MODE * np.where(abs(values.imag) < residuals, 2, 1)
        return np.maximum(abs(parts) ** 2, due * self._slope**2 / self._spread)

    def _forecast(self) -> np.ndarray:
        """The variance of η† Y series[n] Ψ_n(A) η for each n."""
        values, vectors, _, parts = self.sketch.ritz
        lacking = (self._usual_parts(self.sketch) - abs(parts) ** 2) / abs(1 - values) ** 2
        return self._spread * (abs(self._series) ** 2 + abs(vectors) ** 2 @ lacking)

    def pilot(self) -> MassPilot:
        """If the sequence has not converged, a full solve shows which of its terms are of use."""
        if self._converged:
            forecast = self._forecast()
            forecast = np.append(forecast, self._residual**2 * forecast.sum())
            hops = _AFTER_POLYNOMIAL * self.sketch.length if self._own else _INVERTER_HOPS
            return MassPilot(self.sketch, self._series, forecast, self._own, hops)
        before = self._family.hops
        solution = self._inverse(self.schur, self._source).vectors
        hops = self._family.hops - before if self._own else _INVERTER_HOPS
        series, square = self.sketcher.expansion(solution)
        depth, rest = _best_depth(series, square, hops)
        sketch = self.sketcher.sketch(0).shortened(max(depth - 1, 0))
        forecast = self._spread * np.append(abs(series[:depth]) ** 2, rest)
        return MassPilot(sketch, series[:depth], forecast, False, hops)

    def modes(self, options: Options, slope: float) -> _Modes | None:
        """The low modes of A and A† that pay, for outputs whose c_1 is at most `slope`."""
        precision, ranks = self.schur.fields.precision, self.schur.fields.ranks
        length, factor = self.sketch.length, slope**2 * self._spread
        cost = slope**2 * least_cost(self._forecast()[2:])
        variance = options.goal.variance_for(cost)
        if self._converged and cost / variance < _DEFLATION_SOLVES * length:
            return None
        sketch = self.sketcher.sketch(int(modes.LONGER * length))

        def choose() -> tuple[np.ndarray, Recipe]:
            boost = divide(np.sqrt(self._usual_parts(sketch)), abs(sketch.ritz.parts), 1.0)
            function = boost / (1 - sketch.ritz.values)

            def work(chosen: np.ndarray) -> float:
                levels = factor * modes.level_cost(sketch, function, chosen) / variance
                if not len(chosen):
                    return levels
                # Each mode adds two vector operations to a noise, and to a step of the replays.
                solves = _DEFLATION_SOLVES + len(chosen) / 20
                return levels * (1 + len(chosen) / 50) + solves * length

            candidates = modes.usable(sketch, np.ones(1), precision)[: options.max_modes]
            chosen = candidates[: modes.best_count(sketch, candidates, 0, work)]
            return sketch.ritz.values[chosen], Recipe.of(sketch, chosen, precision)

        values, right = ranks.on_root(choose)  # eigenvectors need not come out alike on all ranks
        if not len(values):
            return None
        real = np.isrealobj(sketch.recurrence)
        adjoint = Sketcher(_Adjoint(self.schur.matrix), self._source, real).sketch(sketch.length)

        def match() -> Recipe:
            nearest = abs(np.subtract.outer(values.conj(), adjoint.ritz.values)).argmin(axis=1)
            return Recipe.of(adjoint, nearest, precision)

        return _Modes(right, ranks.on_root(match), values)


def _cost(pilot: MassPilot) -> float:
    rest = pilot.forecast[-1] * (pilot.hops + len(pilot.series))
    return (least_cost(pilot.forecast[2:-1]) ** 0.5 + rest**0.5) ** 2


def survey(family: Family, outputs: np.ndarray, options: Options, accuracy: Accuracy) -> MassSample:
    """Run the pilot. `outputs` has a column for each ratio of the family.

    Raises `NotNearby` if a low mode is within reach of the masses.
    """
    ratios = [ratio for ratio in family.determinants if isinstance(ratio, MassRatio)]
    inverse = Inverse(family, options)
    found = _Survey(family, options, Schur(family, accuracy.precision), inverse)
    if found.radius(reach(ratios)) > LARGEST_RADIUS:
        raise NotNearby("a low mode is too close to zero for a series in the masses")
    recipes = None
    if options.max_modes and options.inverter is None:
        recipes = found.modes(options, abs(outputs @ [ratio.slope for ratio in ratios]).max())
    pilot, schur = found.pilot(), found.schur
    del found
    if recipes:
        right, left, values = recipes
        found = _Survey(family, options, _with_modes(family, options, right, left), inverse, values)
        # Modes of a degenerate eigenvalue may not match their left partners, and then do harm.
        if _cost(other := found.pilot()) < _cost(pilot):
            pilot, schur = replace(other, right=right, left=left), found.schur
    sample = MassSample(family, options, pilot, schur, inverse)
    pilot = replace(pilot, curvature=sample.curvature(Noise(options.seed, "pilot"), [1], accuracy))
    return MassSample(family, options, pilot, schur, inverse)


def restored(
    family: Family, options: Options, pilot: MassPilot, precision: Precision
) -> MassSample:
    """The samples of an earlier run's pilot. Its low modes are made again."""
    if pilot.right and pilot.left:
        schur = _with_modes(family, options, pilot.right, pilot.left)
    else:
        schur = Schur(family, precision)
    return MassSample(family, options, pilot, schur, Inverse(family, options))
