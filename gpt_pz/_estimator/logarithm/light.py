"""The pilot for light quarks, on which the windowed Arnoldi iteration is slow or stalls.

A sketch gives the polynomials of the levels, and shows the low modes. Those that have crossed zero
are deflated, and others if that pays. All families are deflated with the same modes, so that their
noise still cancels in a ratio.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._backends.protocol import Field, Precision
from ..deflation import modes
from ..deflation.modes import Recipe
from ..deflation.projection import ProjectedHopping, orthonormal
from ..family import Family
from ..noise import Noise
from ..options import Options
from ..problem import Problem
from ..solvers.fallback import DEFAULT_MAXITER, Algorithm
from ..solvers.sketch import LONGEST, Sketch, Sketcher
from .pade_sample import PadeZ2
from .pilot import PadePilot

_RESIDUAL = 1e-4
_CONSTANT_ERROR = 1e-2
"""The error that the small determinant may have, over that of the goal, or of 0.01."""


def _source(family: Family, options: Options, precision: Precision) -> Field:
    return Noise(options.seed, "pilot").draw(family.matrix(precision).fields, [0])


def _sketch(family: Family, options: Options, precision: Precision) -> tuple[Sketcher, Sketch]:
    source = _source(family, options, precision)
    sketcher = Sketcher(family.matrix(precision), source, family.hopping.real)
    return sketcher, sketcher.converged(family.xs, _RESIDUAL, options.maxiter or LONGEST)[0]


def _chosen(
    problem: Problem,
    family: Family,
    sketch: Sketch,
    stretches: np.ndarray,
    options: Options,
    precision: Precision,
) -> np.ndarray:
    """The Ritz pairs of a family to deflate.

    `stretches` says how large the x A of each determinant is beside this family's A.
    """
    candidates = modes.usable(sketch, family.xs, precision)
    crossed = (1 - family.xs.max() * sketch.ritz.values[candidates]).real < 0
    candidates = np.concatenate([candidates[crossed], candidates[~crossed]])[: options.max_modes]
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(np.log(1 - np.outer(stretches, sketch.ritz.values)))
    function = max(problem.outputs @ logs, key=lambda values: abs(values[candidates]).sum())
    size, costs = family.matrix(precision).fields.size, family.hopping.costs
    cost = size * len(problem.families) * modes.level_cost(sketch, function, candidates[:0])
    variance = options.goal.variance_for(cost)

    def work(chosen: np.ndarray) -> float:
        solves = sketch.length * (len(chosen) * len(problem.determinants) + 3 * bool(len(chosen)))
        levels = size * len(problem.families) * modes.level_cost(sketch, function, chosen)
        return solves + levels / variance * (1 + 1.5 * costs.dot * len(chosen))

    return candidates[: modes.best_count(sketch, candidates, int(crossed.sum()), work)]


def _recipes(
    problem: Problem,
    sketchers: Sequence[tuple[Sketcher, Sketch]],
    options: Options,
    precision: Precision,
) -> list[Recipe | None]:
    """The modes of each family that pay."""
    sizes = [float(np.linalg.norm(sketch.hessenberg[:, 0])) for _, sketch in sketchers]
    stretches = np.concatenate(
        [f.xs * size for f, size in zip(problem.families, sizes, strict=True)]
    )
    recipes: list[Recipe | None] = []
    for family, (sketcher, solved), size in zip(problem.families, sketchers, sizes, strict=True):
        sketch = sketcher.sketch(int(modes.LONGER * solved.length))

        def choose(
            family: Family = family, sketch: Sketch = sketch, size: float = size
        ) -> Recipe | None:
            chosen = _chosen(problem, family, sketch, stretches / size, options, precision)
            return Recipe.of(sketch, chosen, family.offered(precision)) if len(chosen) else None

        # Eigenvectors need not come out alike on all ranks.
        recipes.append(family.matrix(precision).fields.ranks.on_root(choose))
    return recipes


def deflated(problem: Problem, recipes: Sequence[Recipe | None], options: Options) -> Problem:
    """The same problem with the modes of all recipes projected out of every family's A."""
    if not any(recipes):
        return problem
    basis: list[Field] = []
    for family, recipe in zip(problem.families, recipes, strict=True):
        if recipe:
            source = _source(family, options, recipe.precision)
            found = recipe.vectors(family.matrix(recipe.precision), source)
            basis = orthonormal(family.matrix().fields, [*basis, *found])[: options.max_modes]
    tolerance = _CONSTANT_ERROR * min(options.error or 0.01, 0.1)
    determinants = []
    for family in problem.families:
        hopping = ProjectedHopping(family, basis)
        for whole in family.determinants:
            determinants.append(
                hopping.determinant(whole, tolerance, options.maxiter or DEFAULT_MAXITER)
            )
    return Problem(determinants, problem.bases, problem.exponents)


def mode_count(problem: Problem) -> int:
    """How many modes `deflated` has projected out."""
    hopping = problem.families[0].hopping
    return len(hopping.basis) if isinstance(hopping, ProjectedHopping) else 0


def survey(
    problem: Problem, options: Options, precision: Precision
) -> tuple[Problem, list[PadePilot]]:
    """The problem, deflated if that pays, and a pilot with a sketch for each of its families."""
    sketchers = [_sketch(family, options, precision) for family in problem.families]
    recipes: list[Recipe | None] = [None] * len(sketchers)
    if options.max_modes and not options.z0:  # the user's branch cut is meant for all the spectrum
        recipes = _recipes(problem, sketchers, options, precision)
    if any(recipes):
        del sketchers
        problem = deflated(problem, recipes, options)
        sketchers = [_sketch(family, options, precision) for family in problem.families]
    pilots = []
    for family, (_, sketch), recipe in zip(problem.families, sketchers, recipes, strict=True):
        settings, before = (
            replace(options.settings(family.hopping), solver=Algorithm.IDR),
            family.hops,
        )
        pilot = PadeZ2(family, settings, precision).pilot
        pilots.append(replace(pilot, hops=int(family.hops - before), sketch=sketch, modes=recipe))
    return problem, pilots
