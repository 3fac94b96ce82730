"""Which of the processes that a launcher has started this is, before MPI can be asked."""

import os
from collections.abc import Sequence

# Slurm is last, since an mpirun inside its job leaves each rank the variables of its node.
_RANK = (
    *("OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK"),
    *("PALS_RANKID", "ALPS_APP_PE", "SLURM_PROCID"),
)
_SIZE = (
    *("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE"),
    *("PALS_LOCAL_SIZE", "SLURM_STEP_NUM_TASKS"),
)


def _first(names: Sequence[str], default: int) -> int:
    if os.environ.get("GPT_PZ_ALONE"):
        return default
    return next((int(os.environ[n]) for n in names if os.environ.get(n, "").isdigit()), default)


def rank() -> int:
    return _first(_RANK, 0)


def has_company() -> bool:
    """Whether it is known to have started others. PMIx alone does not tell its first rank."""
    # A batch script is one process, though it has the SLURM_NTASKS of its whole job.
    in_script = "SLURM_JOB_ID" in os.environ and "SLURM_STEP_ID" not in os.environ
    return rank() > 0 or _first([*_SIZE, *["SLURM_NTASKS"] * (not in_script)], 1) > 1
