"""`--mpi_split`: each sub-grid works through its share of the files, and the first rank reports."""

import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from .._errors import InputError
from .._estimator.result import Interrupted
from .._estimator.run.signals import deferred
from . import arguments, batch, console, processes
from .progress import Progress

T = TypeVar("T")
_ECHO_SECONDS = 60.0
"""Once a command has run so long, results that must wait for their place also go to stderr."""


def add_option(parser: Any) -> None:
    parser.add_argument(
        "--mpi_split",
        type=arguments.extents,
        metavar="X.Y.Z.T",
        help="with --backend gpt: share the files out among sub-grids, each of this MPI layout",
    )


class _Share(NamedTuple):
    """What one sub-grid has done. The keys are places in the list of files."""

    status: int
    values: dict[int, Any]
    lines: dict[int, list[str]]
    stop: tuple[str, int] | None


def _work_through(files: list[str], places: range, work: Callable[[str, Progress], Any]) -> _Share:
    lines, started = dict[int, list[str]](), time.perf_counter()
    turns = iter(places)

    def held(file: str, progress: Progress) -> Any:
        with console.held() as found:
            lines[next(turns)] = found
            value = work(file, progress)
        if time.perf_counter() - started > _ECHO_SECONDS:
            for line in found:
                console.note(f"done: {line}")
        return value

    try:
        status, values = batch.each([files[place] for place in places], held)
    except Interrupted as stop:
        return _Share(0, {}, lines, (str(stop), stop.signal))
    return _Share(status, {places[turn]: value for turn, value in values.items()}, lines, None)


def each_file(args: Namespace, work: Callable[[str, Progress], T]) -> tuple[int, dict[int, T]]:
    """`batch.each` on the command's files. What the work returns must be fit to pickle."""
    if not args.mpi_split:
        return batch.each(args.files, work)
    if args.backend != "gpt":
        raise InputError("--mpi_split needs --backend gpt")
    from .._backends.gpt.grids import split_job

    part = split_job(args.mpi_split)
    places = range(part.grid.srank, len(args.files), part.grid.sranks)
    # A sub-grid that has finished must outlast a signal, or the results of all would be lost.
    with deferred(True) as signals:
        with processes.within(part):
            own = _work_through(args.files, places, work)
        gathered = processes.ranks().on_each(lambda: None if part.index else own, lambda s: s)[1]
        shares = [share for share in gathered if share]
        for _, lines in sorted(item for share in shares for item in share.lines.items()):
            for line in lines:
                console.say(line)
        signals.clear()
    if stops := [share.stop for share in shares if share.stop]:
        raise Interrupted(stops[0][0], stops[0][1], [])
    values = dict(sorted(item for share in shares for item in share.values.items()))
    return max(share.status for share in shares), values
