"""What `logdet` and `ratio` share: their options, one run of the estimator, and its report."""

import signal
import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from tokenize import TokenError
from typing import Any, BinaryIO, cast

import numpy as np

from .._estimator.api import pade_z2
from .._estimator.meter import Forecast
from .._estimator.methods import METHODS
from .._estimator.result import Interrupted, Result
from .._version import __version__
from . import arguments, console, dry_run, operators, outputs, plots
from .progress import Progress

_RECORDED = ("error", "error_imag", "bias", "noises", "hops", "solves", "seconds")
_CHECKPOINT = outputs.Kind("--checkpoint", lambda file: file.read(2) == b"PK")
"""Any zip archive passes for a checkpoint, since the run itself says why it cannot resume one."""


@dataclass(frozen=True)
class Line:
    """One result of a command, without GPT's normalisation."""

    files: Sequence[str]
    kappa: float | None
    result: Result
    partial: bool

    @property
    def title(self) -> str:
        return " / ".join(self.files) + (f"  kappa {self.kappa}" if self.kappa else "")

    @property
    def quantity(self) -> str:
        modulus = not METHODS[self.result.options["method"]].gives_phase
        name = "det" if len(self.files) == 1 else "det ratio"
        return f"log |{name}|" if modulus else f"log {name}"


def add_options(parser: Any) -> None:
    group = parser.section("the operator")
    arguments.add_kappas(group)
    arguments.add_operator(group)
    arguments.add_estimator(parser)
    group = parser.section("output")
    group.add_argument("--json", action="store_true", help="one line of JSON for each result")
    group.add_argument(
        "--table", action="store_true", help="also give the estimate at each order of subtraction"
    )
    group.add_argument(
        "--plot",
        metavar="FILE",
        help="draw the running estimate and the error by order, as .png, .pdf or .svg",
    )
    group.add_argument(
        "--samples",
        metavar="FILE",
        help="save a complex array [kappa, noise] as .npy, whose means are the estimates",
    )


def _samples(args: Namespace) -> outputs.Kind:
    """The output kind of --samples: a complex array that is wide, or has a row for each kappa."""

    def recognises(file: BinaryIO) -> bool:
        try:
            version = np.lib.format.read_magic(file)
            (rows, columns), transposed, dtype = np.lib.format.read_array_header_1_0(file)
        except (ValueError, SyntaxError, TokenError):
            return False
        shaped = rows < columns or rows == len(args.kappa or ())
        return version == (1, 0) and dtype.name == "complex128" and not transposed and shaped

    return outputs.Kind("--samples", recognises)


def check(args: Namespace, files: Sequence[str], tags: Iterable[str | None]) -> None:
    """Refuse bad options and outputs before a file is read. `tags` mark each run's outputs."""
    arguments.estimator_options(args)
    operators.check(args)
    plots.require(args.plot)
    kinds = [(args.plot, plots.KIND), (args.samples, _samples(args))]
    # The names as given count too, since one of them may be the first file of a wildcard.
    paths = [
        (outputs.tagged(path, t), k) for t in dict.fromkeys([None, *tags]) for path, k in kinds
    ]
    outputs.require_writable([(args.checkpoint, _CHECKPOINT), *paths], files)


def _reworded(stop: Interrupted, checkpoint: str | None) -> Interrupted:
    """The interruption `stop` without its numbers, which are for GPT's M / 2κ and not for M."""
    when = "before its goal" if stop.results else "before it had an estimate"
    saved = f"; saved in {checkpoint}" if checkpoint else ""
    message = f"the run was stopped by {signal.Signals(stop.signal).name} {when}{saved}"
    return Interrupted(message, stop.signal, [])


def measure(
    args: Namespace,
    files: Sequence[str],
    makers: Sequence[Callable],
    kappas: Sequence[float | None],
    progress: Progress,
    checkpoint: str | None,
) -> tuple[list[Line], Interrupted | None]:
    """Estimate the log det ratio of two files, or log det of one file at each kappa.

    Returns the results, and the interruption if a signal cut the run short.
    """
    started, stop = time.perf_counter(), None
    matrices = [make(kappas[0]) for make in makers]
    set_up = time.perf_counter() - started
    estimate = pade_z2(
        **arguments.estimator_options(args), checkpoint=checkpoint, progress=progress
    )
    try:
        if len(matrices) == 2:
            results = [estimate.ratio(*matrices)]
        elif len(kappas) > 1:
            results = estimate.scan(matrices[0], cast(list[float], kappas))
        else:
            results = [estimate(matrices[0])]
    except Interrupted as interruption:
        results, stop = interruption.results, _reworded(interruption, checkpoint)
    results = [replace(r - r.offset, offset=0.0, seconds=r.seconds + set_up) for r in results]
    pairs = zip(kappas, results, strict=False)  # an early signal leaves no results
    return [Line(files, kappa, result, stop is not None) for kappa, result in pairs], stop


def plan(
    args: Namespace,
    files: Sequence[str],
    makers: Sequence[Callable],
    kappas: Sequence[float | None],
    progress: Progress,
) -> Forecast:
    """Print and return the forecast of what `measure` would cost with these arguments."""
    about = dict(zip(("file", "file2"), files, strict=False))

    def run() -> None:
        if stop := measure(args, files, makers, kappas, progress, None)[1]:
            raise stop

    return dry_run.plan(
        args, about | {"kappa": kappas[0] if len(kappas) == 1 else kappas}, progress, run
    )


def _text(line: Line, args: Namespace) -> str:
    result = line.result
    text = (
        f"{line.title}  {line.quantity} = {result}{'  PARTIAL' * line.partial}  (bias "
        f"{result.bias:.1g}, {result.noises} noises, {result.hops} hops, {result.seconds:.2f} s)"
        f"  by {result.route}"
    )
    return f"{text}\n{result.table()}" if args.table else text


def _record(line: Line, args: Namespace) -> dict[str, Any]:
    result, limit = line.result, "inf" if args.max_hops == np.inf else args.max_hops
    record = {
        **dict(zip(("file", "file2"), line.files, strict=False)),
        "kappa": line.kappa,
        "value": result.value.real,
        "imag": result.value.imag,
        **{name: getattr(result, name) for name in _RECORDED},
        "partial": line.partial,
        "method": result.options["method"],
        "route": result.route,
        "backend": args.backend,
        "seed": result.options["seed"],
        "version": __version__,
        "options": {**result.options, "max_hops": limit, **operators.recorded(args)},
    }
    if args.table:
        record["orders"] = [
            {"order": row.order, "value": row.value.real, "error": row.error}
            for row in result.orders
        ]
    return record


def report(lines: Sequence[Line], args: Namespace) -> None:
    for line in lines:
        if args.json:
            console.say_json(_record(line, args))
        else:
            console.say(_text(line, args))


def _save(lines: Sequence[Line], args: Namespace, tag: str | None) -> None:
    samples, plot = outputs.tagged(args.samples, tag), outputs.tagged(args.plot, tag)
    if lines and samples:
        array = np.array([line.result.samples for line in lines])
        outputs.write(_samples(args), {samples: lambda file: np.save(file, array)})
    if lines and plot:
        rows = [(line.title, line.quantity, line.result) for line in lines]
        plots.save(plot, lambda: plots.estimates(rows))


def finish(
    lines: Sequence[Line], args: Namespace, tag: str | None, stop: Interrupted | None
) -> None:
    """Write the samples and the plot of one run. Then, even if that fails, raise any `stop`."""
    try:
        _save(lines, args, tag)
    finally:
        if stop:
            raise stop
