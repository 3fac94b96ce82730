"""What the monitor and the Markov step both need of a chain's operator and estimator."""

from typing import Any

from .._backends.gpt.fields import g
from .._backends.gpt.links import moved
from .._backends.gpt.wilson import LatticeWilson, recognise
from .._errors import InputError
from .._estimator.api import pade_z2


def own_operator(w: Any) -> LatticeWilson:
    """`w` as it is now, beyond the reach of whatever updates or suspends it later."""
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


def distance(new: LatticeWilson, old: LatticeWilson) -> float:
    """The root mean square difference of their links."""
    if new.description != old.description:
        raise InputError(f"U gives {new.description}, but w is {old.description}")
    squares = sum(g.norm2(a - moved(b, a)) for a, b in zip(new.U, old.U, strict=True))
    return (squares / (4 * new.grid.gsites)) ** 0.5
