"""The propagator G of a domain-wall quark at one mass, and the part of it that its modes have."""

from collections.abc import Iterator
from itertools import chain
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from ...._backends.protocol import Field, Inverted, Walls
from ...krylov.linear import relative_residual
from ...modes.finding import orthonormal
from ...options import Options
from ...problem import Family
from ...solvers.inverse import INVERTER_HOPS
from ...solvers.pairs import PairSolver, Solved
from ...solvers.walls import WallSolver

_TIGHTER = 2
"""A solve that is too coarse is carried on to this much less than its error seems to need, since
that error does not fall in step with the residual."""
_MOST_RESTARTS = 4
"""A solve is carried on at most this often. Each time gains a digit or more, until rounding ends
that."""
_NEW = 1e-3
"""A vector whose chiral part is new by less than this fraction would add only rounding to N."""


class Propagator:
    """G by solves, and a matrix N = Σ λ u u† of low rank that is close to R on its modes."""

    def __init__(self, family: Family, options: Options) -> None:
        self.walls = cast(Walls, cast(Inverted, family.hopping).pair)
        self.fields, self.mass = self.walls.fields, self.walls.mass
        self.residual = options.tolerance or relative_residual(self.fields.size)
        """The relative residual of a sample's solves."""
        self.modes, self._values = list[Field](), np.zeros(0)
        self._family, self._is_free = family, not options.tolerance
        self._solver = PairSolver(self.walls, options, family)
        self.learns = self._solver.own is not None
        """Whether the solver is ours, which can `learn`."""

    @property
    def hops(self) -> float:
        """The mean time of the solves so far, in hops."""
        return self._family.hops / self._family.solves if self.learns else INVERTER_HOPS

    def solve(self, field: Field, looser: float = 1.0) -> Solved:
        """Solve to so many times the usual residual, unless the user has set a tolerance."""
        return self._solver(field, min(self.residual * (looser if self._is_free else 1), 0.1))

    def _defect(self, noise: Field, solved: Solved) -> float:
        """About the error that a solve leaves in Re η† G η, which is its defect in the Ward
        identity.

        A solve that has not yet found a low mode has a small residual, but a large defect.
        """
        value, square = self.fields.overlaps([noise, solved.image], solved.image)[:, 0].real
        midpoint = self.fields.squares(self.walls.midpoint(solved.bulk))[0]
        return abs(value - self.mass * square - midpoint)

    def refined(self, noise: Field, solved: Solved, allowed: float) -> tuple[Solved, float]:
        """A solve carried on until Re η† G η has the `allowed` error, and the error that it has."""
        error = self._defect(noise, solved)
        for _ in range(_MOST_RESTARTS * self._is_free):
            if error <= allowed:
                break
            residual = solved.residual * allowed / error / _TIGHTER
            solved = self._solver(noise, residual, solved.bulk)
            error = self._defect(noise, solved)
        return solved, error

    def chiral(self, field: Field, sign: int) -> Field:
        """The part of a field on which γ5 has this sign."""
        return self.fields.combination((0.5, field), (sign / 2, self.walls.gamma5(field)))

    def _ward_form(self, solver: WallSolver) -> Iterator[tuple[list[Field], np.ndarray]]:
        """For each chirality, a basis and the matrix that the solver's modes give R in it.

        By the Ward identity, η† R η is a sum of squares of the solution. Unlike the Hermitian part
        of the modes' G, that is small wherever R is, however rough they are.
        """
        fields, walls, solution = self.fields, self.walls, solver.reduced.solution
        parts = [walls.midpoint(solution(mode)) for mode in solver.modes]
        squares, parts = fields.table(parts, parts), []
        parts += [walls.restrict(solution(mode)) for mode in solver.modes]
        squares += self.mass * fields.table(parts, parts)
        for sign in (1, -1):
            basis = orthonormal(fields, [], (self.chiral(part, sign) for part in parts), _NEW)
            sources = map(solver.reduced.source, map(walls.extend, basis))
            factors = np.hstack(list(map(solver.coefficients, sources)))
            yield basis, factors.conj().T @ squares @ factors

    def learn(self, noise: Field, count: int) -> float:
        """Let a solve for this noise find so many more modes of the solver, and make N anew from
        all of those. It gives about the variance that this has removed."""
        solver, fields, source = self._solver.own, self.fields, self.walls.extend(noise)
        assert solver
        norm, self.modes = np.sqrt(self.walls.inverted.fields.squares(source)), []
        self._family.count_solve()
        solver.learn(source, relative_residual(fields.size) * norm, count)
        bases, matrices = zip(*self._ward_form(solver), strict=True)
        values, columns = fields.ranks.on_root(lambda: np.linalg.eigh(block_diag(*matrices)))
        largest, before = slice(-1, -1 - len(solver.modes), -1), self._values
        self._values = values[largest]
        self.modes = fields.rotated([*chain(*bases)], columns[:, largest])
        return float(
            np.sum((self._values - np.pad(before, (0, len(self.modes) - len(before)))) ** 2)
        )

    def add_mode(self, value: float, mode: Field) -> None:
        """Add λ u u† to N, for a mode u of unit length."""
        self.modes.append(mode)
        self._values = np.append(self._values, value)

    def take_modes(self, image: Field, field: Field) -> None:
        """Subtract N times a field from an `image`."""
        if self.modes:
            parts = self.fields.overlaps(self.modes, field)
            self.fields.add_span(image, self.modes, -self._values[:, None] * parts)

    def control(self, noise: Field) -> float:
        """η† N η - Tr N, whose mean over the noises is 0."""
        if not self.modes:
            return 0.0
        return float(self._values @ (abs(self.fields.overlaps(self.modes, noise)[:, 0]) ** 2 - 1))
