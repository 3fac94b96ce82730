"""The full solves at the middle mass, by our own solvers or by the user's."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np

from ...._backends.protocol import BlockHopping, Field
from ...._errors import ConvergenceError
from ...family import Family
from ...krylov import linear
from ...krylov.fallback import DEFAULT_MAXITER
from ...krylov.sketch import LONGEST
from ...options import Options
from .curvature import NotNearby
from .schur import Schur

_INVERTER_HOPS, _DEPTH_WITH_INVERTER = 150, 64
"""For planning, a solve by the user's inverter lasts as long as the first number of hops, since no
choice may follow a clock. It is about a multigrid's time. The levels stop at the second number,
since a deeper one would cost about half of such a solve."""


class Inverse(ABC):
    """The solver of S ξ = b for whole vectors, with the true residual checked."""

    depth: int
    """The most levels that the pilot's sequence may give."""
    most_modes: int
    """The most low modes that may be deflated."""
    takes_guess: bool
    """Whether a solve is shorter if it starts from the polynomial of the levels."""
    gives_way_on: type[Exception]
    """The failure of a pilot after which each determinant is tried by itself."""

    def __init__(self, family: Family, options: Options) -> None:
        self._family, self._options = family, options

    @abstractmethod
    def _attempts(self, schur: Schur) -> linear.Attempts: ...

    def hops(self, own: float) -> float:
        """About how long a solve takes in hops, if our own solver would take `own`."""
        return own

    def __call__(
        self, schur: Schur, source: Field, tighter: float = 1.0, guess: Field = None
    ) -> linear.Solution:
        """Solve S ξ = source to `tighter` times the usual residual, or to the user's tolerance."""
        fields = schur.fields
        residual = self._options.tolerance or tighter * linear.relative_residual(fields.size)
        goals = residual * np.sqrt(fields.squares(source))
        return linear.solve(schur.shifted, source, goals, self._attempts(schur), guess)


class _Own(Inverse):
    """The solves by BiCGStab, from the polynomial's guess and with the modes deflated."""

    takes_guess = True
    gives_way_on = ConvergenceError  # the middle mass may be singular though the others are not

    def __init__(self, family: Family, options: Options) -> None:
        super().__init__(family, options)
        self.depth, self.most_modes = options.maxiter or LONGEST, options.max_modes

    def _attempts(self, schur: Schur) -> linear.Attempts:
        own = linear.own_attempts(schur.shifted, self._options.maxiter or DEFAULT_MAXITER)
        if schur.splitting:
            return own._replace(solvers=list(map(schur.splitting.around, own.solvers)))
        return own


class _Users(Inverse):
    """The solves by the user's inverter, which is left to deal with the low modes itself."""

    depth, most_modes, takes_guess, gives_way_on = _DEPTH_WITH_INVERTER, 0, False, NotNearby

    @cached_property
    def _solver(self) -> Callable[[Field], Field]:
        return cast(BlockHopping, self._family.hopping).solver(self._options.inverter)

    def _attempts(self, schur: Schur) -> linear.Attempts:
        return linear.users_attempts(self._solver)

    def hops(self, own: float) -> float:
        return _INVERTER_HOPS


def inverse_for(family: Family, options: Options) -> Inverse:
    """The user's solver if the options have one, and else our own."""
    return (_Own if options.inverter is None else _Users)(family, options)
