"""The methods that `method=` chooses among, and all that sets them apart."""

from dataclasses import dataclass

from .krylov.fallback import Algorithm
from .pade import PadeLog
from .routes.logarithm.sample import PadeZ2
from .routes.modulus import Chebyshev, Lanczos
from .sampling.logarithm import Logarithm


@dataclass(frozen=True)
class Method:
    name: str
    logarithm: type[Logarithm] | None
    """How it computes the sample of one noise. None factorises the matrix instead."""
    gives_phase: bool = True
    """If not, it works on M† M, and has no Padé approximant and no shifted solves."""
    solver: Algorithm = Algorithm.ARNOLDI
    """The first solver that it tries."""
    wilson_approximant: PadeLog | None = None
    """Its default for Wilson operators. None lets the pilot choose."""
    multilevel: bool = False
    """Whether it works on the even sites and by levels, unless `subtract` is given."""
    trace_budget: float = 2e4
    """By default it fits a power of A only if the exact trace takes at most this many hops."""


METHODS = {
    method.name: method
    for method in (
        Method("auto", PadeZ2, multilevel=True, trace_budget=2e3),
        Method("paper", PadeZ2, solver=Algorithm.M3R, wilson_approximant=PadeLog(11, 0.1)),
        Method("chebyshev", Chebyshev, gives_phase=False),
        Method("lanczos", Lanczos, gives_phase=False),
        Method("exact", None),
    )
}
