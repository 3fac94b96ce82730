"""GPT's processes and threads: the ranks of a grid and of the job, and ending a failed job."""

import ctypes
import os
import sys
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from threadpoolctl import ThreadpoolController

from ..._errors import Error
from ..ranks import Ranks
from . import import_gpt

g = import_gpt()


class GridRanks(Ranks):
    def __init__(self, grid: Any) -> None:
        end_job_on_failure()
        self.grid, self.index, self.count = grid, grid.processor, grid.Nprocessors

    def _broadcast(self, sender: int, data: bytes) -> bytes:
        length = int(self.grid.globalsum(float(len(data) * (self.index == sender))))
        buffer = np.frombuffer(data.ljust(length)[:length], np.uint8).copy()
        self.grid.broadcast(sender, buffer)
        return buffer.tobytes()

    def any(self, flag: bool) -> bool:
        return self.grid.globalsum(float(flag)) > 0


class WorldRanks(Ranks):
    def __init__(self) -> None:
        self.index, self.count = g.rank(), g.ranks()

    def _broadcast(self, sender: int, data: bytes) -> bytes:
        return g.broadcast(sender, data)


def linked() -> ctypes.CDLL:
    """GPT's compiled part, with Grid and the MPI library that it uses."""
    return ctypes.CDLL(sys.modules["cgpt"].__file__)


def end_job(status: int) -> NoReturn:
    """End all ranks from this one. An ordinary exit would wait for the others in Grid's barrier."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    # GPT has no call for this, and a launcher need not end the job for one rank that has gone.
    with suppress(OSError, AttributeError, ValueError):
        library = linked()
        if hasattr(library, "ompi_mpi_comm_world"):
            world: Any = ctypes.byref(ctypes.c_char.in_dll(library, "ompi_mpi_comm_world"))
        else:
            world = 0x44000000  # in MPICH and all that follow it
        library.MPI_Abort(world, status)
    os._exit(status)


@cache
def end_job_on_failure() -> None:
    """Install a hook by which an uncaught exception on one rank ends the whole MPI job."""
    usual = sys.excepthook

    def hook(*failure: Any) -> None:
        try:
            usual(*failure)
        finally:
            end_job(1)

    if g.ranks() > 1:
        sys.excepthook = hook


@cache
def _pools() -> Any:
    # A library that uses OpenMP shares Grid's threads, and limiting it would limit Grid.
    return ThreadpoolController().select(threading_layer="pthreads")


def one_blas_thread() -> AbstractContextManager:
    """A block with BLAS on one thread, since its idle ones spin and slow small hops severalfold."""
    return _pools().limit(limits=1)


def _buffers(maps: Path) -> set[tuple[str, ...]]:
    """The inode and the name of each of Grid's buffers in a process's list of maps, on Linux."""
    with suppress(OSError):
        shared = (line for line in maps.read_text(errors="replace").split("\n") if " rw-s " in line)
        return {tuple(line.split()[4:6]) for line in shared if "/Grid_" in line}
    return set()


def require_own_buffers(ranks: Ranks, alone: bool = False) -> None:
    """Refuse a job whose ranks do not share the same buffers, which makes every hop wrong.

    Grid names them by the user and the node alone, so two jobs that start on one node at the same
    moment can open each other's. If the ranks should be `alone` in holding them, as a whole job is
    when it starts, that is checked too.
    """
    own = _buffers(Path("/proc/self/maps"))
    processes = Path("/proc").glob("[0-9]*/maps") if alone else ()
    holders = sum(bool(own & _buffers(maps)) for maps in processes)
    each = ranks.on_each(lambda: own, set)[1]
    found = set().union(*each)
    mixed = len(found) > len({name for _, name in found})
    if ranks.any(mixed or holders > sum(bool(own & other) for other in each)):
        raise Error(
            "some ranks have the shared memory of another job of Grid, which started on their node "
            "at the same moment. Start this job again, or build Grid with --enable-shm=shmget"
        )


def running(ranks: Ranks) -> AbstractContextManager:
    """The block within which a run works on these ranks, once they are checked."""
    require_own_buffers(ranks)
    return one_blas_thread()
