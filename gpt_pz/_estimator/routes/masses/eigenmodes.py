"""The eigenvectors of A that the pilot's own sequences show, which make later sequences shorter."""

from typing import NamedTuple

import numpy as np

from ...._backends.protocol import Field, Matrix
from ...family import Family
from ...krylov.sequence import divide
from ...krylov.sketch import Sketcher
from ...modes.choosing import CHEAP_LEVELS, LONGER, Price, paying
from ...modes.finding import low_ritz_pairs
from ...modes.replay import Recipe, orthonormal
from ...options import Options
from ...sampling.levels.allocation import least_cost
from .schur import Schur
from .sequence import PilotSequence

_DEFLATION_SOLVES = 2.5
"""Modes take about this many solves: a longer sequence, its replay, and one without them."""
_RESOLVED = 0.5
"""A rough mode has a residual below this fraction of its distance from zero. It takes most of its
variance with it, and a later sequence can find what is left."""
_NEW = 1e-3
"""A mode that was found again is dropped if less than this fraction of it is new."""


class Eigenmodes(NamedTuple):
    """The modes of one sequence."""

    right: Recipe
    left: Recipe | None
    """None if γ5 D is Hermitian. d γ5 then turns right modes into the left ones of the conjugate
    eigenvalues, which match them however degenerate they are."""
    values: np.ndarray


class _Adjoint(Matrix):
    def __init__(self, matrix: Matrix) -> None:
        self.fields, self.rounding, self._matrix = matrix.fields, matrix.rounding, matrix

    def apply(self, out: Field, field: Field) -> None:
        self._matrix.apply_adjoint(out, field)


def with_modes(
    family: Family, schur: Schur, source: Field, right: Recipe, left: Recipe | None
) -> Schur:
    """The operator with more modes deflated, from the recipes of its sequence on this source."""
    fields, modes = schur.fields, right.vectors(schur.matrix, source)
    if left:
        return Schur(family, fields.precision, modes, left.vectors(_Adjoint(schur.matrix), source))
    modes = orthonormal(fields, schur.splitting.right if schur.splitting else [], modes, _NEW)
    lefts = [schur.multiplied(schur.blocks.gamma5(mode)) for mode in modes]
    return Schur(family, fields.precision, modes, lefts)


def paying_modes(
    found: PilotSequence, options: Options, slope: float, most: int, rough: bool
) -> Eigenmodes | None:
    """At `most` so many low modes that pay, for outputs whose c_1 is at most `slope`.

    With `rough`, they may be ones that the sequence has only just resolved.
    """
    precision, ranks = found.schur.fields.precision, found.schur.fields.ranks
    length, cost = found.sketch.length, slope**2 * least_cost(found.forecast()[CHEAP_LEVELS:])
    variance = options.goal.variance_for(lambda: cost)
    # Each mode adds a vector operation to a step of the replays, about a twentieth of a hop.
    price = Price(each=length / 20, fixed=_DEFLATION_SOLVES * length)
    if found.converged and cost / variance < price.fixed:
        return None
    sketch = found.sketcher.sketch(
        int(LONGER * length) * (found.sketch.sound is found.sketch)
    ).sound

    def choose() -> tuple[np.ndarray, Recipe]:
        boost = divide(np.sqrt(found.usual_parts(sketch)), abs(sketch.ritz.parts), 1.0)
        low = low_ritz_pairs(sketch, np.ones(1), _RESOLVED * rough)[:most]
        scale = slope**2 * found.spread / variance
        chosen = paying(sketch, boost / (1 - sketch.ritz.values), low, price, scale)
        return sketch.ritz.values[chosen], Recipe.of(sketch, chosen, precision)

    values, right = ranks.on_root(choose)  # eigenvectors need not come out alike on all ranks
    if not len(values):
        return None
    if np.isrealobj(sketch.recurrence):
        return Eigenmodes(right, None, values)
    adjoint = Sketcher(_Adjoint(found.schur.matrix), found.source, False).sketch(sketch.length)

    def match() -> Recipe:
        nearest = abs(np.subtract.outer(values.conj(), adjoint.ritz.values)).argmin(axis=1)
        return Recipe.of(adjoint, nearest, precision)

    return Eigenmodes(right, ranks.on_root(match), values)
