"""The full solves at the middle mass, by the user's solver or by our own."""

from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np

from ...._backends.protocol import BlockHopping, Field
from ...family import Family
from ...krylov import linear
from ...krylov.fallback import DEFAULT_MAXITER
from ...options import Options
from .schur import Schur


class Inverse:
    """S⁻¹ on whole vectors, with the true residual checked."""

    def __init__(self, family: Family, options: Options) -> None:
        self._hopping, self._options = cast(BlockHopping, family.hopping), options

    @cached_property
    def _users(self) -> Callable[[Field], Field]:
        return self._hopping.solver(self._options.inverter)

    def __call__(
        self, schur: Schur, source: Field, tighter: float = 1.0, guess: Field = None
    ) -> linear.Solution:
        """The residual is `tighter` times the usual one, unless the user has set it."""
        options, fields = self._options, schur.fields
        residual = options.tolerance or tighter * linear.relative_residual(fields.size)
        goals = residual * np.sqrt(fields.squares(source))
        if options.inverter is not None:
            return linear.by_inverter(schur.shifted, source, goals, self._users, guess)
        attempts = linear.own_attempts(schur.shifted, options.maxiter or DEFAULT_MAXITER)
        if schur.splitting:
            attempts = [schur.splitting.around(attempt) for attempt in attempts]
        return linear.solve(schur.shifted, source, goals, attempts, guess)
