"""Starting GPT, and acting as one program where there are several MPI ranks."""

import os
import sys
from collections.abc import Sequence
from typing import Any, TextIO

from .._backends.gpt.importing import import_gpt
from .._backends.ranks import Ranks
from . import gpt_flags

_gpt: Any = None
_stdout: TextIO | None = None


def _from_launcher(names: Sequence[str], default: int) -> int:
    return next((int(os.environ[n]) for n in names if os.environ.get(n, "").isdigit()), default)


def is_root() -> bool:
    if _gpt:
        return _gpt.rank() == 0
    return _from_launcher(["OMPI_COMM_WORLD_RANK", "PMI_RANK"], 0) == 0


def count() -> int:
    return _gpt.ranks() if _gpt else _from_launcher(["OMPI_COMM_WORLD_SIZE", "PMI_SIZE"], 1)


def stdout() -> TextIO:
    """The real standard output, which GPT and Grid no longer reach."""
    return _stdout or sys.stdout


def start_gpt(flags: Sequence[str]) -> None:
    """Import GPT such that it sees only its own flags, and its log stays out of the results."""
    global _gpt, _stdout
    if "gpt" not in sys.modules:
        sys.argv[1:] = flags  # for good: GPT reads --mpi whenever it makes a grid
        sys.stdout.flush()
        _stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding)
        os.dup2(2 if gpt_flags.want_log(flags) else os.open(os.devnull, os.O_WRONLY), 1)
    _gpt = import_gpt()


def ranks() -> Ranks:
    """The processes that work together: all of the job once GPT runs, and else this one."""
    if not _gpt:
        return Ranks()
    from .._backends.gpt.ranks import WorldRanks

    return WorldRanks()
