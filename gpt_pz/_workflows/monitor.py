"""The change of Tr log M along a Markov chain (paper, Table 8)."""

from collections.abc import Sequence
from typing import Any

from .._backends.gpt.links import plaquette
from .._backends.gpt.wilson import LatticeWilson
from .._errors import warn
from .._estimator.options import Options
from .._estimator.result import Result, without_noise
from .chain import (
    SAME_LINKS,
    Smear,
    checked_smear,
    distance,
    own_operator,
    require_estimator,
    smeared,
)

_SMOOTHER = 1.25
"""Links count as smeared if 1 - plaquette is smaller by this factor. A larger factor would miss
mild smearing, and one nearer to 1 would take the change in a trajectory for smearing."""


def _is_smoother(one: Sequence[Any], other: Sequence[Any]) -> bool:
    """Whether the first links look like a smeared version of the others. Unit links do not."""
    return SAME_LINKS < _SMOOTHER * (1 - plaquette(one)) < 1 - plaquette(other)


class Monitor:
    def __init__(self, w: Any, estimate: Any, smear: Smear = None) -> None:
        self._previous: LatticeWilson = own_operator(w)
        self._estimate, self._smear = require_estimator(estimate), checked_smear(smear)
        self._user: tuple[Any, list] | None = w, list(w.U)
        """Until the first call: the user's operator, and the very fields that it was made on."""
        self._runs = 0

    def _start(self, U: Sequence[Any], thin: LatticeWilson, current: LatticeWilson) -> None:
        """Prepare the first step, from the operator that the monitor was made with to the links U.

        If that operator had unsmeared links and there is a `smear`, they are smeared now. If it had
        smeared links and there is none, the user is warned. `thin` is the operator on U itself, and
        `current` the one on U after any smearing.
        """
        assert self._user
        (w, fields), start = self._user, self._previous
        on_chain = fields[0] is U[0] or distance(thin, start) < SAME_LINKS
        if self._smear is None:
            known = [w.U] * (w.U[0] is not U[0]) + [start.U] * (not on_chain)
            if any(_is_smoother(links, U) for links in known):
                warn(
                    "the links of w are much smoother than those that the monitor is given. If the "
                    "chain smears them, pass smear=, or these are determinants of the thin links",
                    RuntimeWarning,
                )
            return
        if not on_chain and _is_smoother(current.U, start.U) and not _is_smoother(start.U, U):
            on_chain = True
            warn("the links of w look thin, so the monitor starts by smearing them", RuntimeWarning)
        if on_chain:
            self._previous = smeared(start, self._smear)

    def __call__(self, U: Sequence[Any]) -> Result:
        """log det M(U) - log det M(the links of the call before)."""
        thin = self._previous.on(U)
        current = smeared(thin, self._smear)
        if self._user:
            self._start(U, thin, current)
            self._user = None
        del thin
        if distance(current, self._previous) == 0:
            options = Options.checked(self._estimate.options).recorded()
            return without_noise(0j, 0.0, True, 0, 0.0, options, "equal links")
        # One seed for all would correlate the errors of different trajectories.
        seed = f"{self._estimate.next_seed()}/trajectory {self._runs}"
        result = self._estimate.modified(seed=seed).ratio(current, self._previous)
        self._previous, self._runs = current, self._runs + 1
        return result
