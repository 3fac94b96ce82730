"""The three solvers of S ξ = b, and the choice among them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import ClassVar, cast

import numpy as np

from ..._backends.coarse import NoCoarseGrid
from ..._backends.protocol import BlockHopping, Field
from ..._errors import InputError, warn
from ..family import Family
from ..krylov import linear
from ..krylov.fallback import DEFAULT_MAXITER
from ..options import KRYLOV, MULTIGRID, Options
from .coarsening import SETUP_HOPS, Layout, layout_for, set_up, shared_setup
from .even_odd import EvenOdd
from .multigrid import Multigrid

INVERTER_HOPS = 150
"""For planning, a solve by a multigrid, ours or the user's, lasts as long as this many hops, since
no choice may follow a clock. On 16⁴, ours takes 110 to 280."""
LONG_SOLVE = 200
"""A solve of ours that is not done after this many hops is left to the multigrid, if there can be
one. The solves of the shortest run then repay its set-up."""
_FEWEST_SITES = 2**14
"""No multigrid is taken unasked on a smaller lattice, where Python's overhead on the coarse grid
leaves it no gain."""


class Inverse(ABC):
    """The solver of S ξ = b for whole vectors, with the true residual checked."""

    name: ClassVar[str]
    """The words for it in the `route` of a result."""
    layout: Layout | None = None

    def __init__(self, family: Family, options: Options) -> None:
        self._family, self._options = family, options

    @abstractmethod
    def _attempts(self, even_odd: EvenOdd) -> linear.Attempts: ...

    def residual(self, size: int, factor: float = 1.0) -> float:
        """`factor` times the usual relative residual in this dimension, or the user's tolerance."""
        return self._options.tolerance or factor * linear.relative_residual(size)

    def to_residual(self, residual: float) -> "Inverse":
        """This solver with a relative residual of its own, whatever the user's tolerance."""
        other = copy(self)
        other._options = replace(self._options, tolerance=residual)
        return other

    def __call__(
        self, even_odd: EvenOdd, source: Field, factor: float = 1.0, guess: Field = None
    ) -> linear.Solution:
        """Solve S ξ = source to the `residual` for this factor."""
        fields = even_odd.fields
        goals = self.residual(fields.size, factor) * np.sqrt(fields.squares(source))
        return linear.solve(even_odd.shifted, source, goals, self._attempts(even_odd), guess)

    @property
    def spent(self) -> float:
        """The time that its family has taken so far, in hops."""
        return self._family.hops


def _own_attempts(even_odd: EvenOdd, options: Options) -> linear.Attempts:
    """BiCGStab and its fallback, with any modes of the operator deflated."""
    own = linear.own_attempts(even_odd.shifted, options.maxiter or DEFAULT_MAXITER)
    if even_odd.splitting:
        return own._replace(solvers=list(map(even_odd.splitting.around, own.solvers)))
    return own


class Krylov(Inverse):
    """The solves by BiCGStab."""

    name = "BiCGStab"

    def _attempts(self, even_odd: EvenOdd) -> linear.Attempts:
        return _own_attempts(even_odd, self._options)


class ByMultigrid(Inverse):
    """The solves by our multigrid. Should that stall, BiCGStab finishes them."""

    name = "the multigrid"
    layout: Layout

    def __init__(self, family: Family, options: Options, layout: Layout) -> None:
        super().__init__(family, options)
        self.layout, self.multigrid = layout, Multigrid(family, set_up(family, options, layout))

    def _attempts(self, even_odd: EvenOdd) -> linear.Attempts:
        def attempt(source: Field, goals: np.ndarray) -> Field:
            self._family.count_solve()
            residual = goals[0] / np.sqrt(even_odd.fields.squares(source)[0])
            return even_odd.fields.converted(self.multigrid.solve(source, residual))

        own = _own_attempts(even_odd, self._options)
        return own._replace(solvers=[*linear.users_attempts(attempt).solvers, *own.solvers])


class Users(Inverse):
    """The solves by the user's inverter, which has an accuracy of its own."""

    name = "the inverter"

    @cached_property
    def _solver(self) -> Callable[[Field], Field]:
        return cast(BlockHopping, self._family.hopping).solver(self._options.inverter)

    def _attempts(self, even_odd: EvenOdd) -> linear.Attempts:
        def attempt(source: Field, goals: np.ndarray) -> Field:
            self._family.count_solve()
            return self._solver(source)

        return linear.users_attempts(attempt)

    @property
    def spent(self) -> float:
        return self._family.hops + INVERTER_HOPS * self._family.solves


def asked_for(family: Family, options: Options) -> Inverse:
    """The solver that the options name. It is BiCGStab if they name none that there can be."""
    if callable(options.inverter):
        return Users(family, options)
    if options.inverter == MULTIGRID:
        try:
            return new_multigrid(family, options)
        except NoCoarseGrid as reason:
            warn(f"there is no multigrid, since {reason}. BiCGStab is used", RuntimeWarning)
    return Krylov(family, options)


def multigrid_price(family: Family, options: Options) -> float:
    """The hops of the multigrid's set-up, or infinity if the run may not take it unasked."""
    if options.inverter is None and prod(family.hopping.dims or [0]) >= _FEWEST_SITES:
        with suppress(NoCoarseGrid):
            layout_for(family, options)
            return 0.0 if shared_setup(family, options) else SETUP_HOPS
    return np.inf


def new_multigrid(family: Family, options: Options) -> ByMultigrid:
    """The multigrid on the estimator's set-up, or else on a new one. It may raise
    `NoCoarseGrid`."""
    return ByMultigrid(family, options, layout_for(family, options))


def resumed(family: Family, options: Options, layout: Layout | None) -> Inverse:
    """The solver of a resumed run. If that has a `layout`, its levels need this coarse grid."""
    if not layout:
        return asked_for(family, options)
    if options.inverter == KRYLOV or callable(options.inverter):
        warn(
            "inverter is not used, since the checkpoint's run began with the multigrid", UserWarning
        )
    try:
        return ByMultigrid(family, options, layout)
    except NoCoarseGrid as reason:
        raise InputError(
            f"the run in {options.checkpoint} needs its multigrid, but {reason}. Resume it with "
            "the GPT and the ranks that it began with, or name another checkpoint file"
        ) from None
