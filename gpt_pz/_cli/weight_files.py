"""The files of `reweight` and `combine`: --csv, --rwms, --ms1 and --plot."""

import csv
import io
import os
import re
from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._errors import InputError
from .._formats import numbering
from .._formats import weights as formats
from .._formats.numbering import Label
from .._formats.writing import Content, is_stream
from .._workflows.reweighting import FEWEST_CONFIGURATIONS, Reweighting
from .._workflows.targets import Target
from . import batch, console, outputs, plots, processes
from .outputs import Kind
from .records import Record

_REPLICA = "{replica}"


class Table(NamedTuple):
    """The normalised weights of an ensemble."""

    results: Sequence[Reweighting]
    """The weights of all gauge files, as one `Reweighting` for each target."""
    records: Sequence[Record]
    """The records of those weights, as JSON prints them: one for each target and gauge file."""


Part = dict[int, Label | None]
"""The configurations that go into one file: the label of each, by its place in the results."""
Files = Callable[[Table, dict[str, Part]], dict[str, Content]]
"""A function that gives the content of an output's files by path, from the part of each."""


def _pattern(text: str) -> str:
    try:
        return numbering.checked_pattern(text)
    except InputError as error:
        raise ArgumentTypeError(str(error)) from None


def add_options(parser: Any) -> None:
    group = parser.section(f"output (with {_REPLICA} in its name, each replica gets a file)")
    group.add_argument("--json", action="store_true", help="a line of JSON for each weight")
    for name, text in (
        ("--csv", "write a row for each file and target"),
        ("--rwms", "write a line for each configuration: its number, and a weight for each target"),
        ("--ms1", "write openQCD 2.0's ms1.dat, and beside it the signs of rational weights"),
        ("--plot", "draw the weights along the ensemble, as .png, .pdf or .svg"),
    ):
        group.add_argument(name, metavar="FILE", help=text)
    group.add_argument(
        "--number",
        type=_pattern,
        metavar="REGEX",
        help=r"its one group finds the configuration's number in a file's path, as in 'conf_(\d+)' "
        "(default: the number that varies among the files)",
    )


def _cell(key: str, value: Any) -> Any:
    """A value as a CSV cell. Text that a spreadsheet would take for a formula gets a prefix."""
    if isinstance(value, list):
        value = ",".join(map(str, value))
    if isinstance(value, str) and re.match(r"[-=+@\s]", value):
        return f"./{value}" if key == "file" else f"'{value}"
    return value


def _csv(table: Table, part: Part) -> bytes:
    names = {table.results[0].names[place] for place in part}
    records = [record for record in table.records if record["file"] in names]
    keys = {key: None for record in records for key in record if key not in ("options", "field")}
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(keys)
    writer.writerows([_cell(key, record.get(key)) for key in keys] for record in records)
    return os.fsencode(text.getvalue())


def _is_csv(file: BinaryIO) -> bool:
    header = rb"file,kappa,(to,flavours|(twisted_mass|rational),kind),weight,error,log,sign,"
    return bool(re.match(header, file.read(100)))


def _numbers(part: Part) -> list[int]:
    return [label.number for label in part.values() if label]


def _rwms(table: Table, part: Part) -> bytes:
    weights = np.transpose([result.weights for result in table.results])
    return formats.rwms(_numbers(part), weights[list(part)])


def _ms1(table: Table, part: Part) -> bytes:
    """The content of an ms1.dat. Only mass weights are normalised, since they would overflow."""
    results, places, numbers = table.results, list(part), _numbers(part)
    logs = np.array([[estimate.log for estimate in result.estimates] for result in results]).T
    unsigned = [not result.rational for result in results]  # the others have a file of signs
    if len(negative := np.flatnonzero((np.cos(logs.imag) < 0)[:, unsigned].any(axis=1))):
        raise InputError(
            f"the weight of {results[0].names[negative[0]]} is negative, and ms1.dat cannot hold "
            "a sign, so it was not written. Use --rwms"
        )
    if len(set(np.diff(sorted(numbers)))) > 1:
        console.note("warning: the configuration numbers have gaps, which read_rwms does not allow")
    logs = logs.real
    if not results[0].kind:  # from the logarithms, since a weight may be too small for a float
        logs = logs - logs.max(axis=0) + np.log([result.weights.max() for result in results])
    return formats.ms1(numbers, logs[places])


def _signs_path(path: str) -> str:
    return path.removesuffix(".dat") + ".signs"


def _signs(table: Table) -> np.ndarray:
    """The sign of each configuration's whole weight."""
    phases = [[estimate.log.imag for estimate in result.estimates] for result in table.results]
    return np.cos(np.sum(phases, axis=0))


def _ms1_files(table: Table, parts: dict[str, Part]) -> dict[str, Content]:
    """Each ms1.dat by its path, and beside it the signs if there is a rational weight."""
    files: dict[str, Content] = {path: _ms1(table, part) for path, part in parts.items()}
    if any(result.rational for result in table.results):
        for path, part in parts.items():
            if not is_stream(path):
                files[_signs_path(path)] = formats.signs(_numbers(part), _signs(table)[list(part)])
    return files


def _warn_of_signs(table: Table, parts: dict[str, Part]) -> None:
    for path, part in parts.items():
        if names := [table.results[0].names[p] for p in part if _signs(table)[p] < 0]:
            beside = "" if is_stream(path) else f", which are in {_signs_path(path)}"
            console.note(
                f"warning: {path} holds only moduli, as openQCD's does, but the weight is NEGATIVE "
                f"on {' '.join(names)}. Multiply the weights by their signs{beside}"
            )


def _each(content: Callable[[Table, Part], Content]) -> Files:
    return lambda table, parts: {path: content(table, part) for path, part in parts.items()}


class _Output(NamedTuple):
    kind: Kind
    files: Files
    numbered: bool
    """Whether the output tells the configurations apart by their numbers alone."""


def _wanted(args: Namespace) -> list[tuple[str, _Output]]:
    """The outputs that were asked for, each after its path, which may contain {replica}."""

    def picture(table: Table, part: Part) -> Content:
        return plots.content(args.plot, partial(plots.weights, table.results, part))

    offered = (
        (args.csv, _Output(Kind("--csv", _is_csv), _each(_csv), False)),
        (args.rwms, _Output(Kind("--rwms", formats.is_rwms), _each(_rwms), True)),
        (args.ms1, _Output(Kind("--ms1", formats.is_own_ms1_or_signs), _ms1_files, True)),
        (args.plot, _Output(plots.KIND, _each(picture), False)),
    )
    return [(name, output) for name, output in offered if name is not None]


def _labels(args: Namespace, names: Collection[str]) -> dict[str, Label]:
    """The label of each file. Names without numbers are refused only if an output needs them."""
    if args.number or any(o.numbered or _REPLICA in name for name, o in _wanted(args)):
        return numbering.labels(names, args.number)
    return numbering.labels_if_any(names)


def _parts(path: str, labels: Sequence[Label | None]) -> dict[str, Part]:
    """Share out the configurations among the files that the output `path` stands for.

    `labels` has each configuration's replica and number, or None if its name shows neither. The
    keys of the result are `path` with each replica's name in place of {replica}.
    """
    parts: dict[str, Part] = {}
    for place, label in enumerate(labels):
        own = path.replace(_REPLICA, label.replica) if label else path
        parts.setdefault(own, {})[place] = label
    return parts


def _require_numbers(path: str, output: _Output, labels: dict[str, Label]) -> None:
    """Refuse names whose replicas and numbers would not be told apart in this output."""
    option = output.kind.option
    if _REPLICA in path and (nameless := [n for n, label in labels.items() if not label.replica]):
        raise InputError(f"{nameless[0]} has no name before its number to put in for {_REPLICA}")
    if output.numbered:
        remedy = f"For a file for each replica, put {_REPLICA} in the name of {option}"
        numbering.require_distinct(labels, remedy * (_REPLICA not in path))
        largest = max(label.number for label in labels.values())
        if option == "--ms1" and largest > formats.LARGEST_MS1_NUMBER:
            raise InputError(f"the configuration number {largest} is too large for --ms1")


def check(
    args: Namespace, names: Collection[str], inputs: Sequence[str], targets: Sequence[Target]
) -> None:
    """Refuse now the outputs that could not be written for the gauge files of these names."""
    plots.require(args.plot)
    labels, paths = _labels(args, names), []
    for path, output in _wanted(args):
        _require_numbers(path, output, labels)
        own = list(_parts(path, list(map(labels.get, names))))
        if output.files is _ms1_files and any(target.rational for target in targets):
            own += [_signs_path(each) for each in own if not is_stream(each)]
        paths += [(each, output.kind) for each in own]
    outputs.require_writable(paths, inputs)
    if not args.number and numbering.is_guess(names) and any(o.numbered for _, o in _wanted(args)):
        name, label = next(iter(labels.items()))
        console.note(
            f"warning: {name} is taken to be configuration {label.number}, the last number in its "
            "name. If that is wrong, give --number"
        )


def _warn_of_a_part(args: Namespace, result: Reweighting) -> None:
    """Warn if outputs are normalised over very few files, or without a replica in their folder."""
    paths = [path for path in (args.csv, args.rwms, not result.kind and args.ms1) if path]
    if not paths or not processes.is_root():
        return
    if (count := len(result.names)) < FEWEST_CONFIGURATIONS:
        fault = f"over only {count} configuration{'s' * (count > 1)}"
    elif others := numbering.other_replicas(result.names):
        fault = f"without the replica {others[0]}"
    else:
        return
    console.note(
        f"warning: the weights in {' and '.join(paths)} are normalised {fault}, so they cannot be "
        "joined with others. Give one command all files, or give each job --json and join what "
        "they print with `gpt-pz combine`"
    )


def write(args: Namespace, table: Table, names: Collection[str]) -> int:
    """Write each output of the weights, even if another fails, and give the exit status.

    The configuration numbers come from all the file `names`, even those that have no weight. The
    replicas of one output are divided by a common mean weight, so all are written or none.
    """
    labels, wanted = _labels(args, names), {o.kind.option: (p, o) for p, o in _wanted(args)}
    _warn_of_a_part(args, table.results[0])

    def save(option: str, _: object) -> None:
        path, output = wanted[option]
        _require_numbers(path, output, labels)
        parts = _parts(path, list(map(labels.get, table.results[0].names)))
        outputs.write(output.kind, output.files(table, parts))
        if output.files is _ms1_files:
            _warn_of_signs(table, parts)

    return batch.each(list(wanted), save).exit_status()
