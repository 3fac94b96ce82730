"""A three-level multigrid for S = 1 - A, and its set-up, which all masses on a gauge field share.

A cycle is a coarse-grid correction and then a smoother. The coarse solve is likewise made of the
third level and a smoother.

Both smoothers are fixed polynomials. So a cycle is linear, which lets it serve as a level in a box
of any size: if its steps followed the noise, a small change of one would move a sample in
proportion to the volume.
"""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from math import prod
from typing import NamedTuple, cast

import numpy as np

from ..._backends.coarse import CoarseGrid, Coarsener, NoCoarseGrid
from ..._backends.general import Shifted
from ..._backends.protocol import BlockHopping, Field, Fields, Matrix
from ..krylov.linear import ONE_RUN
from ..krylov.roots import gmres_roots, relaxed
from ..krylov.sequence import divide, project
from ..noise import Noise
from ..options import Options
from ..problem import Counted, Family
from .even_odd import EvenOdd

_VECTORS, _SMALL_BLOCK = 20, 128
"""The coarse grid is made of the first number of vectors, which take half the cycles of ten. Blocks
with fewer sites than the second number have half as many, or a hop on the coarse grid would take
longer than one on the lattice."""
_FILTER, _COARSE_FILTER = 32, 12
"""Each vector is an earlier one times the GMRES polynomial of the first degree. A degree of 24
makes a solve a tenth longer, and one of 16 a third. The second degree makes the third level's
vectors. Each degree takes 8 hops, and 8 leave three times the error of 16 in a mode near zero."""
_NOISES = 2
"""The vectors come from this many noises, since one may have little of a low mode. Four make no
better coarse grid."""
_SMOOTHER = 6
"""The degree of the smoother. From 4 to 12 a solve takes the same time, and more cycles are more
global sums."""
_SOLVED = 3e-3
"""For a heavy quark, each polynomial ends at this residual, or it would leave only rounding."""
_LINKS = 25
"""Making the coarse operator takes about this many hops for each vector."""
SETUP_HOPS = _SMOOTHER + (1 + _NOISES) * _FILTER + _VECTORS * (_FILTER + _LINKS)
_COARSE_RESIDUALS, _COARSE_DEGREE = (1e-2, 0.2), 400
"""One polynomial solves, to the first residual, for what the third level leaves of a noise. That
brings out the low modes which it lacks. The coarse smoother leaves the second residual of this
solution: half of it saves hardly a cycle, and twice it adds a sixth to them. The degree is limited,
since finding a polynomial takes the square of it in inner products."""
_DIRECTIONS = 12
"""GCR keeps this many directions, of two fields each. Most solves take no more cycles."""
_MOST_CYCLES = 100
"""One solve ends after this many cycles, which is several times what a sound set-up takes."""
_MOST_STEPS, _ENOUGH = 8, 5e-3
"""A `fit` has at most this many steps, since it holds them all, and ends when this fraction of the
solution's square is left. More steps would only be the rest of a solve under another name."""
_TRANSFER = 0.12
"""Going to the coarse grid and back takes about this many hops for each vector."""
_COARSE_SITE, _COARSE_CALLS = 0.22, 1500
"""A hop on the coarse grid of n vectors takes as long as one on a fine lattice that has the first
number times n² sites for each of its own, and the second number more for Python's overhead."""


class Setup(NamedTuple):
    """The coarse grid of one gauge field, which serves all masses."""

    block: tuple[int, ...]
    vectors: int
    mass: float
    """The mass at which it was made."""
    grid: CoarseGrid
    smoother: np.ndarray
    """The roots of the smoother's polynomial."""


def _coarsener(family: Family) -> Coarsener:
    if not (coarsener := cast(BlockHopping, family.hopping).coarsener):
        raise NoCoarseGrid("only GPT's operators have a coarse grid")
    return coarsener


def setup_hops(family: Family, options: Options) -> float:
    """The most hops that `set_up` would take."""
    # The key takes sums over the links.
    return 0.0 if options.setups and _coarsener(family).key in options.setups else SETUP_HOPS


def _noise(fields: Fields, number: int = 0) -> Field:
    """A noise that follows from no seed, so that a resumed run gets the same multigrid."""
    return Noise(0, "multigrid").draw(fields, [number])


def _low_vectors(matrix: Matrix, count: int, degree: int) -> Iterator[Field]:
    """An orthonormal basis of the Krylov space of a filter F, from F² times a few noises on.

    F is the GMRES polynomial of 1 - A with this degree, and each vector takes one F. They make as
    good a coarse grid as F² on as many noises does.
    """
    fields, basis = matrix.fields, list[Field]()
    roots = gmres_roots(Shifted(matrix, 1.0), _noise(fields), degree, _SOLVED)
    filtered = partial(relaxed, matrix, roots)
    for n in range(count):
        before = filtered(_noise(fields, n + 1)) if n < _NOISES else basis[-_NOISES]
        project(fields, basis, vector := filtered(before), 2)
        basis.append(fields.combination((fields.squares(vector) ** -0.5, vector)))
    while basis:
        yield basis.pop(0)


def set_up(family: Family, options: Options) -> Setup:
    """The set-up that the estimator holds for this gauge field, or else a new one in its place.

    It may raise `NoCoarseGrid`.
    """
    key = (coarsener := _coarsener(family)).key
    if key not in options.setups:
        block = coarsener.block
        coarsener.require(count := _VECTORS if prod(block) >= _SMALL_BLOCK else _VECTORS // 2)
        options.setups.clear()
        fine = EvenOdd(family, family.hopping.fastest)
        smoother = gmres_roots(fine.shifted, _noise(fine.fields), _SMOOTHER, _SOLVED)
        grid = coarsener.coarsen(map(fine.extended, _low_vectors(fine.matrix, count, _FILTER)))
        family.spend(count * _LINKS)
        options.setups[key] = Setup(block, count, coarsener.mass, grid, smoother)
    return options.setups[key]


def _residual(matrix: Matrix, guess: Field, source: Field) -> Field:
    """source - (1 - A) guess."""
    return matrix.fields.combination((1, source), (-1, guess), (1, matrix.image(guess)))


class Cycle(NamedTuple):
    """The hops that the two halves of a cycle take. The defaults are usual ones, on 16⁴."""

    coarse: float = 5.5
    smoother: float = _SMOOTHER + 1
    in_a_solve: int = 5
    """The cycles that the last solve has taken."""

    @property
    def whole(self) -> float:
        return self.coarse + self.smoother

    def steps(self, count: int) -> float:
        """The hops of the first so many `steps` of the multigrid."""
        return count * self.whole - self.smoother

    @property
    def solve(self) -> float:
        """About the hops of a whole solve."""
        return self.in_a_solve * self.whole


class FittedCycles(NamedTuple):
    """The best sums of the first `steps` of the multigrid, as one known solution shows them."""

    factors: np.ndarray
    """Row k has the factor of each step in the best sum of the steps 0 to k."""
    squares: np.ndarray
    """The square of the solution, and then that of what each sum leaves of it."""
    hops: np.ndarray
    """What each step takes."""


class Multigrid:
    """The multigrid at the mass of a family. It works in the lowest precision that there is.

    All its work counts as hops of that family, the coarse grid's by a fixed model of its time.
    """

    def __init__(self, family: Family, setup: Setup) -> None:
        """Make the coarse operator for this mass, which may raise `NoCoarseGrid`."""
        hopping, self._family, self._setup = cast(BlockHopping, family.hopping), family, setup
        assert hopping.coarsener and hopping.dims
        self._fine = EvenOdd(family, hopping.fastest)
        self.fields = self._fine.fields
        self._coarse = setup.grid.operator(hopping.coarsener.mass - setup.mass)
        rate = _COARSE_SITE * setup.vectors**2 / prod(setup.block)
        rate += _COARSE_CALLS / prod(hopping.dims)
        self._matrix = matrix = Counted(self._coarse.matrix, family, min(rate, 1.0))
        self._third = self._coarse.third_level(_low_vectors(matrix, setup.vectors, _COARSE_FILTER))
        source = _noise(matrix.fields)
        source = _residual(matrix, self._third(source), source)
        for residual in _COARSE_RESIDUALS:
            self._roots = gmres_roots(Shifted(matrix, 1.0), source, _COARSE_DEGREE, residual)
            source = relaxed(matrix, self._roots, matrix.fields.combination((0, source)), source)
        coarse = _TRANSFER * setup.vectors + matrix.rate * (len(self._roots) + 2)
        self.hops = Cycle(coarse, len(setup.smoother) + 1)

    def _coarse_solve(self, source: Field) -> Field:
        """The third level, a polynomial, and the third level again, which keeps the symmetry."""
        solution = relaxed(self._matrix, self._roots, self._third(source), source)
        self._matrix.fields.add(solution, 1, self._third(_residual(self._matrix, solution, source)))
        return solution

    def _correction(self, residual: Field) -> Field:
        """The coarse grid's estimate of S⁻¹ times a field: the even sites of P (P† D P)⁻¹ P† d."""
        self._family.spend(_TRANSFER * self._setup.vectors)
        return self._coarse.inverse(self._fine.multiplied(residual), self._coarse_solve)

    def _smoothed(self, residual: Field, correction: Field) -> Field:
        return relaxed(self._fine.matrix, self._setup.smoother, correction, residual)

    def steps(self, source: Field) -> Iterator[Field]:
        """The coarse grid's estimate of S⁻¹ source, and then what each cycle adds to it.

        Each sum of the first steps begins and ends on the coarse grid. So any real combination of
        them gives an estimate of Q⁻¹ that is Hermitian, as that is.
        """
        fields, residual = self.fields, self.fields.converted(source)
        yield (correction := self._correction(residual))
        while True:
            smoothed, before = self._smoothed(residual, correction), correction
            residual = _residual(self._fine.matrix, smoothed, residual)
            correction = self._correction(residual)
            yield fields.combination((1, smoothed), (-1, before), (1, correction))

    def summed(self, source: Field, factors: np.ndarray) -> Field:
        """The sum of the first `steps` of a source, each times its factor."""
        return self.fields.combination(*zip(factors, self.steps(source), strict=False))

    def fit(
        self,
        source: Field,
        solution: Field,
        most: int = _MOST_STEPS,
        cleared: Callable[[Field], Field] = lambda step: step,
    ) -> FittedCycles:
        """The sums of at `most` so many steps that best fit this solution of S ξ = source.

        Only the part of each that `cleared` leaves has to fit.
        """
        fields, steps = self.fields, list[Field]()
        solution, factors = fields.converted(cleared(solution)), np.zeros((most, most))
        squares = [fields.squares(solution)[0]]
        for step in islice(self.steps(source), most):
            steps.append(fields.converted(cleared(step)))
            table = fields.table(steps, [*steps, solution]).real
            row = factors[len(steps) - 1, : len(steps)]
            row[:] = fields.ranks.on_root(partial(_least_squares, table))
            left = fields.combination((1, solution), *zip(-row, steps, strict=True))
            squares.append(fields.squares(left)[0])
            if squares[-1] <= _ENOUGH * squares[0]:
                break
        hops = np.append(self.hops.coarse, np.full(len(steps) - 1, self.hops.whole))
        return FittedCycles(factors[: len(steps), : len(steps)], np.array(squares), hops)

    def solve(self, source: Field, residual: float) -> Field:
        """S⁻¹ source by GCR on the cycles, to this relative residual or as far as they get.

        The images of its steps are orthonormal, and each cycle takes one global sum.
        """
        fields = self.fields
        steps, images = (deque[Field](maxlen=_DIRECTIONS) for _ in range(2))
        solution, left = (fields.combination((f, fields.converted(source))) for f in (0, 1))
        floor = ONE_RUN * self._fine.matrix.rounding
        goal = max(residual, floor) ** 2 * fields.squares(left)[0]
        for cycle in range(_MOST_CYCLES):
            self.hops = self.hops._replace(in_a_solve=cycle + 1)
            image = self._fine.shifted.image(step := self._smoothed(left, self._correction(left)))
            pairs = [(other, image) for other in (*images, image, left)] + [(left, left)]
            *parts, square, overlap, before = fields.summed_dots(pairs)[:, 0]
            if not (new := square.real - np.sum(np.abs(parts) ** 2)) > floor * square.real:
                break
            factors, part = np.append(np.negative(parts), 1) / new**0.5, overlap.conj() / new**0.5
            for kept, last in ((steps, step), (images, image)):
                kept.append(fields.combination(*zip(factors, [*kept, last], strict=True)))
            fields.add(solution, part, steps[-1])
            fields.add(left, -part, images[-1])
            if not before.real - abs(part) ** 2 > goal:
                break
        return solution


def _least_squares(table: np.ndarray) -> np.ndarray:
    """The best factors, from the steps' inner products with each other and last with the goal."""
    scales = divide(1.0, np.sqrt(table.diagonal()), 0.0)
    gram = scales[:, None] * table[:, :-1] * scales
    return scales * np.linalg.lstsq(gram, scales * table[:, -1], rcond=1e-6)[0]
