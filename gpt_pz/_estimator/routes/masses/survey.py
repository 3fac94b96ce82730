"""The pilot of a group of nearby masses: its polynomials, its low modes, and its curvature."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._backends.protocol import Field, Matrix, Precision
from ...family import Family
from ...krylov.linear import relative_residual
from ...krylov.sequence import divide
from ...krylov.sketch import Sketch, Sketcher
from ...modes.choosing import CHEAP_LEVELS, LONGER, Price, paying
from ...modes.finding import LOW, low_ritz_pairs
from ...modes.replay import Recipe
from ...noise import Noise
from ...options import Options
from ...sampling.levels.allocation import least_cost
from ...sampling.scheme import Accuracy
from .curvature import LARGEST_RADIUS, NotNearby, reach
from .inverse import Inverse, inverse_for
from .pilot import MassPilot
from .ratios import MassRatio
from .sample import MassSample
from .schur import Schur

_RESOLVED = 1e-3
"""A Ritz value with a residual below this counts as an eigenvalue, however close to 1 it is.
Otherwise a mode that crosses zero is noticed only by the series, at twice the hops."""
_LOW_MODE = 2.5
"""A low mode is forecast to have this many times the variance that its eigenvalue alone would give,
since A is not normal. A real one has twice that, since none of it goes into the imaginary part. A
lower forecast saves 15% of the hops, at the risk of too small an error."""
_MARGIN = 2
"""The pilot's residual is this many times below a solve's, so that its polynomial nearly solves for
other noises too. Without the margin, runs take 8% more hops."""
_DEFLATION_SOLVES = 3.5
"""Finding modes takes about this many solves: a longer sequence for A, one for A†, two replays."""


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
    """The source of the pilot: A times its noise, since the moments have a Y, which is nearly ∝
    A."""
    # A noise that modes were taken from has nothing left of their degenerate partners.
    number = 2 if schur.splitting else 0
    return schur.matrix.image(Noise(options.seed, "pilot").draw(schur.fields, [number]))


def _with_modes(plain: Schur, options: Options, right: Recipe, left: Recipe) -> Schur:
    """The operator with the modes of these recipes deflated, from the one without any."""
    source = _source(plain, options)
    found = right.vectors(plain.matrix, source), left.vectors(_Adjoint(plain.matrix), source)
    return plain.with_modes(*found)


def _best_depth(series: np.ndarray, square: float, solve: float) -> tuple[int, float]:
    """The number of terms of a series that makes the cheapest levels, and the square that they
    leave.

    `square` is that of the whole solution, and a full solve takes `solve` hops.
    """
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
        self._residual = (options.tolerance or relative_residual(fields.size)) / _MARGIN
        self._inverse, self._family = inverse, family
        self.sketch, self._converged = self.sketcher.converged(
            np.ones(1), self._residual, inverse.depth
        )
        self._series = self.sketch.resolvent(1.0)

    def radius(self, shift: float) -> float:
        """About the largest eigenvalue of shift · G that the sequence has resolved."""
        values, _, residuals, _ = self.sketch.ritz
        distances = np.maximum(abs(1 - values), 1e-12)
        resolved = residuals < np.maximum(distances, _RESOLVED)
        return shift * self._slope * np.max((abs(values) / distances)[resolved], initial=0)

    def _usual_parts(self, sketch: Sketch) -> np.ndarray:
        """The square of each Ritz vector's part in a typical noise.

        It is that in the pilot's own noise, but raised for any low mode of which that has little.
        """
        values, _, residuals, parts = sketch.ritz
        distances = abs(1 - values)
        low = (residuals < distances / 2) & (distances < LOW)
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
        """The pilot from this sequence. If that has not converged, a full solve shows which terms
        pay."""
        if self._converged:
            forecast = self._forecast()
            forecast = np.append(forecast, self._residual**2 * forecast.sum())
            hops = self._inverse.hops(0.0)  # the polynomial leaves our solver next to nothing
            return MassPilot(self.sketch, self._series, forecast, self._inverse.takes_guess, hops)
        before = self._family.hops
        solution = self._inverse(self.schur, self._source).vectors
        hops = self._inverse.hops(self._family.hops - before)
        series, square = self.sketcher.expansion(solution)
        depth, rest = _best_depth(series, square, hops)
        sketch = self.sketcher.sketch(0).shortened(max(depth - 1, 0))
        forecast = self._spread * np.append(abs(series[:depth]) ** 2, rest)
        return MassPilot(sketch, series[:depth], forecast, False, hops)

    def modes(self, options: Options, slope: float) -> _Modes | None:
        """The low modes of A and A† that pay, for outputs whose c_1 is at most `slope`."""
        precision, ranks = self.schur.fields.precision, self.schur.fields.ranks
        length, cost = self.sketch.length, slope**2 * least_cost(self._forecast()[CHEAP_LEVELS:])
        variance = options.goal.variance_for(lambda: cost)
        # Each mode adds a vector operation to a step of the replays, about a twentieth of a hop.
        price = Price(each=length / 20, fixed=_DEFLATION_SOLVES * length)
        if self._converged and cost / variance < price.fixed:
            return None
        sketch = self.sketcher.sketch(int(LONGER * length))

        def choose() -> tuple[np.ndarray, Recipe]:
            boost = divide(np.sqrt(self._usual_parts(sketch)), abs(sketch.ritz.parts), 1.0)
            low = low_ritz_pairs(sketch, np.ones(1))[: self._inverse.most_modes]
            scale = slope**2 * self._spread / variance
            chosen = paying(sketch, boost / (1 - sketch.ritz.values), low, price, scale)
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
    """The variance times the hops that a pilot forecasts for its levels and full solves."""
    rest = pilot.forecast[-1] * (pilot.hops + len(pilot.series))
    return (least_cost(pilot.forecast[CHEAP_LEVELS:-1]) ** 0.5 + rest**0.5) ** 2


def survey(
    family: Family, outputs: np.ndarray, options: Options, inverse: Inverse, accuracy: Accuracy
) -> MassSample:
    """Run the pilot of a family, and give its samples. `outputs` has a column for each of its
    ratios.

    It raises `NotNearby` if a low mode is within reach of the masses.
    """
    ratios = [ratio for ratio in family.determinants if isinstance(ratio, MassRatio)]
    found = _Survey(family, options, Schur(family, accuracy.precision), inverse)
    if found.radius(reach(ratios)) > LARGEST_RADIUS:
        raise NotNearby("a low mode is too close to zero for a series in the masses")
    recipes = None
    if inverse.most_modes:
        recipes = found.modes(options, abs(outputs @ [ratio.slope for ratio in ratios]).max())
    pilot, schur = found.pilot(), found.schur
    del found
    if recipes:
        right, left, values = recipes
        found = _Survey(family, options, _with_modes(schur, options, right, left), inverse, values)
        # Modes of a degenerate eigenvalue may not match their left partners, and then do harm.
        if _cost(other := found.pilot()) < _cost(pilot):
            pilot, schur = replace(other, right=right, left=left), found.schur
    sample = MassSample(family, options, pilot, schur, inverse)
    curvature = sample.curvature(Noise(options.seed, "pilot"), [1], accuracy)
    sample.pilot = replace(pilot, curvature=curvature)
    return sample


def restored(
    family: Family, options: Options, pilot: MassPilot, precision: Precision
) -> MassSample:
    """The samples of an earlier run's pilot. Its low modes are made again."""
    schur = Schur(family, pilot.right.precision if pilot.right else precision)
    if pilot.right and pilot.left:
        schur = _with_modes(schur, options, pilot.right, pilot.left)
    return MassSample(family, options, pilot, schur, inverse_for(family, options))
