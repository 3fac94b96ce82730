"""The files of `gpt-pz reweight`: --csv, --rwms, --ms1 and --plot."""

import csv
import io
import os
import re
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._errors import InputError
from .._formats import weights as formats
from .._workflows.reweighting import Reweighting
from . import batch, console, outputs, plots


def add_options(group: Any) -> None:
    for name, text in (
        ("--csv", "write a row for each file and target"),
        ("--rwms", "write a line for each configuration: its number, and a weight for each target"),
        ("--ms1", "write the same as openQCD 2.0's ms1.dat, for pyerrors' read_rwms"),
        ("--plot", "draw the weights along the ensemble, as .png, .pdf or .svg"),
    ):
        group.add_argument(name, metavar="FILE", help=text)


def check(args: Namespace) -> None:
    """Refuse now what could not be written after the run."""
    plots.require(args.plot)
    if args.rwms is not None or args.ms1 is not None:
        largest = max(formats.configuration_numbers(args.files))
        if args.ms1 and largest > formats.LARGEST_MS1_NUMBER:
            raise InputError(f"the configuration number {largest} is too large for --ms1")
    outputs.require_writable([args.csv, args.rwms, args.ms1, args.plot], args.files)


def _cell(key: str, value: Any) -> Any:
    """Text stays text: a spreadsheet takes it for a formula if it begins like one."""
    if isinstance(value, list):
        value = ",".join(map(str, value))
    if isinstance(value, str) and re.match(r"[-=+@\s]", value):
        return f"./{value}" if key == "file" else f"'{value}"
    return value


def _csv(records: Sequence[dict[str, Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(records[0])
    for record in records:
        writer.writerow(_cell(key, value) for key, value in record.items())
    return os.fsencode(text.getvalue())


def _rwms(results: Sequence[Reweighting]) -> bytes:
    return formats.rwms(results[0].numbers, np.transpose([result.weights for result in results]))


def _ms1(results: Sequence[Reweighting]) -> bytes:
    logs = np.array([[estimate.log for estimate in result.estimates] for result in results]).T
    if len(negative := np.flatnonzero((np.cos(logs.imag) < 0).any(axis=1))):
        raise InputError(
            f"the weight of {results[0].names[negative[0]]} is negative, and ms1.dat cannot hold "
            "a sign, so it was not written. Use --rwms"
        )
    numbers = results[0].numbers
    if len(set(np.diff(sorted(numbers)))) > 1:
        console.note("warning: the configuration numbers have gaps, which read_rwms does not allow")
    # The logarithms of the normalised weights, also of those that are too small for a float.
    largest = np.log([result.weights.max() for result in results])
    return formats.ms1(numbers, logs.real - logs.real.max(axis=0) + largest)


def write(args: Namespace, results: Sequence[Reweighting], records: Sequence[dict]) -> int:
    """Write each file that was asked for, even if another fails. Gives the exit status."""
    contents: dict[str, Callable[[], bytes]] = {
        args.csv: lambda: _csv(records),
        args.rwms: lambda: _rwms(results),
        args.ms1: lambda: _ms1(results),
    }

    def save(path: str, _: object) -> None:
        if path == args.plot:
            return plots.save(path, lambda: plots.weights(results))
        content = contents[path]()
        outputs.write(path, lambda file: file.write(content))

    return batch.each([path for path in (*contents, args.plot) if path], save)[0]
