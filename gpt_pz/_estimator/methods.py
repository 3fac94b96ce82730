"""The methods that `method=` chooses among, and the options that set them apart."""

from dataclasses import dataclass

from .pade import PadeLog


@dataclass(frozen=True)
class Method:
    name: str
    gives_phase: bool = True
    """Whether it gives log det M, and not only log |det M| from M† M."""
    solver: str | None = None
    """The multi-shift solver that it tries first, or None if it has no Padé approximant."""
    wilson_approximant: PadeLog | None = None
    """The approximant that it takes for Wilson operators. None lets the pilot choose."""
    multilevel: bool = False
    """Whether it works on the even sites and by levels, unless `subtract` is given."""
    trace_budget: float = 2e4
    """Unless `subtract` is given, it fits a power of A only if the exact trace takes at most this
    many hops. The default affords all of the paper's powers on its own lattice. "auto" fits only
    where levels have failed, and then spends about as much on traces as levels would."""


METHODS = {
    method.name: method
    for method in (
        Method("auto", solver="arnoldi", multilevel=True, trace_budget=2e3),
        Method("paper", solver="m3r", wilson_approximant=PadeLog(11, 0.1)),
        Method("chebyshev", gives_phase=False),
        Method("lanczos", gives_phase=False),
        Method("exact"),
    )
}
