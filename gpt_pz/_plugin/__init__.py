"""The algorithm objects that `register()` adds to GPT."""

import sys
from types import ModuleType

from .._backends.gpt import import_gpt


def register() -> None:
    """Import GPT and add the Padé-Z2 algorithms and the exponential clover operator to it.

    Like the import of GPT, it is for all ranks of the job. Calling it again is harmless.
    """
    algorithms = (g := import_gpt()).algorithms
    from .._backends.gpt.clover import exponential_clover
    from .._backends.gpt.ranks import end_job_on_failure
    from .action import action
    from .determinant import hopping_subtraction, pade_z2, private_grid
    from .hmc import determinant_hmc
    from .monitor import monitor
    from .solvers import multi_shift_mr, pade_log

    end_job_on_failure()
    private_grid()  # now, since later the ranks may be on different sub-grids
    if not hasattr(algorithms, "determinant"):
        name = f"{algorithms.__name__}.determinant"
        algorithms.determinant = sys.modules[name] = ModuleType(name, "Added by gpt_pz.")
    for algorithm in (pade_z2, hopping_subtraction, monitor, action, determinant_hmc):
        setattr(algorithms.determinant, algorithm.__name__, algorithm)
    algorithms.inverter.multi_shift_mr = multi_shift_mr
    algorithms.rational.pade_log = pade_log
    g.qcd.fermion.exponential_clover = exponential_clover
