"""What the monitor and the Markov step both need of a chain's operator and estimator."""

from collections.abc import Callable, Sequence
from typing import Any

from .._backends.gpt.fields import g
from .._backends.gpt.links import moved
from .._backends.gpt.wilson import LatticeWilson, recognise
from .._errors import InputError
from .._estimator.api import pade_z2
from .exponential import working_exponential

Smear = Callable[[list], Sequence[Any]] | None
"""A function that smears a chain's links into those of its operator, or None for no smearing."""
SAME_LINKS = 1e-6
"""Links within this `distance` are the same but for rounding to single precision."""


def own_operator(w: Any) -> LatticeWilson:
    """The operator `w` on a copy of its links, so that later changes to `w` do not reach it."""
    operator = w if isinstance(w, LatticeWilson) else recognise(w)
    if operator is None:
        raise InputError(
            f"w must be GPT's wilson_clover or wilson_twisted_mass operator, not {type(w).__name__}"
        )
    return operator.on(operator.U)


def require_estimator(estimate: Any) -> pade_z2:
    if not isinstance(estimate, pade_z2):
        raise InputError(f"estimate must be made by pade_z2, not {type(estimate).__name__}")
    if estimate.options["checkpoint"]:
        raise InputError("a checkpoint holds one run, so it cannot serve every trajectory")
    return estimate


def checked_smear(smear: Any) -> Smear:
    if smear is not None and not callable(smear):
        raise InputError(f"smear must be a function of the links, such as GPT's stout: {smear!r}")
    return smear


def smeared(operator: LatticeWilson, smear: Smear) -> LatticeWilson:
    """The operator moved to smear(U), where U are its links. It is unchanged if `smear` is None."""
    if smear is None:
        return operator
    with working_exponential():
        links = smear(g.copy(operator.U))
    if not isinstance(links, list | tuple) or not all(isinstance(u, g.lattice) for u in links):
        raise InputError(f"smear must return the list of smeared links, not {type(links).__name__}")
    return operator.on(links)


def distance(new: LatticeWilson, old: LatticeWilson) -> float:
    """The root mean square of ‖U_new − U_old‖ over the links of two operators."""
    if new.description != old.description:
        raise InputError(f"U gives {new.description}, but w is {old.description}")
    squares = sum(g.norm2(a - moved(b, a)) for a, b in zip(new.U, old.U, strict=True))
    return (squares / (4 * new.grid.gsites)) ** 0.5
