"""Starting GPT, and acting as one program where there are several MPI ranks."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn, TextIO

from .._backends.gpt.importing import import_gpt
from .._backends.ranks import Ranks
from . import gpt_flags, gpt_output, launcher

_job: Ranks | None = None
_part: Ranks | None = None
_stdout: TextIO | None = None


def ranks() -> Ranks:
    """The processes that work together now: a sub-grid, all that run GPT, or else this one."""
    return _part or _job or Ranks()


def is_root() -> bool:
    """Whether this process prints: the first of `ranks()`, unless another task has its command."""
    return ranks().index == 0 if _job else not launcher.is_spare()


def start_alone() -> bool:
    """Settle that this process works without MPI. False if it leaves its command to another."""
    global _job
    if not is_root():
        return False
    _job = _job or Ranks()
    return True


def is_parallel() -> bool:
    """Whether other processes may be waiting for this one."""
    return _job is not None and _job.count > 1


@contextmanager
def within(part: Ranks) -> Iterator[None]:
    """Let these ranks act as if they were the whole job."""
    global _part
    _part = part
    try:
        yield
    finally:
        _part = None


def end_job(status: int) -> NoReturn:
    from .._backends.gpt import ranks

    ranks.end_job(status)


def stdout() -> TextIO:
    """The real standard output, which GPT and Grid no longer reach."""
    return _stdout or sys.stdout


def start_gpt(flags: Sequence[str]) -> None:
    """Import GPT such that it sees only its own flags, and its log stays out of the results."""
    global _job, _stdout
    if "gpt" not in sys.modules:
        sys.argv[1:] = flags  # for good: GPT reads --mpi whenever it makes a grid
        sys.stdout.flush()
        _stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding)
        with gpt_output.to_stderr(gpt_flags.want_log(flags)):
            import_gpt()
    else:
        import_gpt()  # which refuses an unrelated package of that name
    from .._backends.gpt.ranks import WorldRanks, end_job_on_failure

    end_job_on_failure()
    _job = WorldRanks()
