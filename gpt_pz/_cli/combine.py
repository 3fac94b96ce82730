"""gpt-pz combine: the weights that many `reweight` commands printed, as one ensemble."""

import math
from argparse import Namespace
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

from .._errors import FileError, InputError
from .._estimator.weight import LARGEST_MEANINGFUL_ERROR
from .._formats import numbering
from .._formats.numbering import Label
from .._workflows.targets import Target
from . import batch, console, ensemble, records, weight_files
from .records import Record

_DESCRIPTION = """\
Join what any number of `reweight --json` commands printed, and normalise the weights of all
their files and replicas together. The log of a job that was killed will do as well.
Results for other targets are refused, and missing and doubled configurations are named.

  gpt-pz combine weights/*.json --rwms {replica}.rwms.txt"""

_Source = tuple[str, Record]
"""The path of a job's output, and one record that was read from it."""


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "combine",
        help="join the weights of many reweight jobs, under one normalisation",
        description=_DESCRIPTION,
    )
    parser.add_argument("files", nargs="+", metavar="JSON", help="what the jobs printed")
    weight_files.add_options(parser)
    parser.set_defaults(run=_run)


def _read(paths: Sequence[str]) -> tuple[set[str], list[_Source]]:
    """The files that are at fault, and all records that can be read, from those files too."""
    sources: list[_Source] = []

    def read(path: str, _: object) -> None:
        faults, before = list[str](), len(sources)
        sources.extend((path, record) for record in records.read(path, faults.append))
        if faults:
            raise FileError(faults[0] + f", and {len(faults) - 1} more are bad" * (len(faults) > 1))
        if len(sources) == before:
            raise FileError("it holds no weight from `reweight --json`. Has its job failed?")

    outcome = batch.each(paths, read)
    return {path for place, path in enumerate(paths) if place not in outcome.values}, sources


def _require_one_action(sources: Sequence[_Source]) -> None:
    first, wanted = sources[0][0], records.action(sources[0][1])
    for path, record in sources:
        for option, value in records.action(record).items():
            if value != wanted[option]:
                raise InputError(
                    f"{path} and {first} are results of different runs: one has {option} "
                    f"{_spelled(value)}, and the other {_spelled(wanted[option])}"
                )


def _spelled(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or "left out"
    return " ".join(f"{v:.10g}" for v in (value if isinstance(value, tuple | list) else [value]))


def _common_targets(found: Mapping[str, Mapping[Target, _Source]]) -> list[Target]:
    """The targets that all files have weights for, in the order of the output's columns."""
    (one, targets), *others = found.items()
    for name, own in others:
        if own.keys() != targets.keys():
            raise InputError(
                f"these are results for different targets: {_described(name, own)}, and "
                + _described(one, targets)
            )
    if all(list(own) == list(targets) for _, own in others):
        return list(targets)
    ordered = sorted(targets, key=lambda t: (t.factor or 0, t.kappa, t.twisted_mass or 0, str(t)))
    order = "; ".join(map(str, ordered))
    console.note(f"warning: the jobs list their targets in different orders. Here it is {order}")
    return ordered


def _by_file(sources: Sequence[_Source], damaged: set[str]) -> tuple[int, ensemble.Weighed]:
    """The exit status, and each file's records. Of two for one target, the first counts.

    A file is left out if it has lost a target in one of the `damaged` outputs.
    """
    found: dict[str, dict[Target, _Source]] = {}
    again, faults = dict[str, None](), dict[str, str]()
    for path, record in sources:
        name, target = record["file"], records.target(record)
        first, kept = found.setdefault(name, {}).setdefault(target, (path, record))
        if any(kept[key] != record[key] for key in ("log", "sign")):
            faults[name] = f"{name} is doubled: {path} has another result for it than {first}"
        elif kept is not record:
            again[name] = None
    most = max(map(len, found.values()))
    for name, own in list(found.items()):
        if len(own) < most and any(path in damaged for path, _ in own.values()):
            faults[name] = f"{name} lacks the weight for a target"
            del found[name]
    targets = _common_targets(found)
    if again:
        names = " ".join(again)
        console.note(f"warning: these are doubled with one result, and count once: {names}")
    ensemble.left_out(faults)
    weighed = {name: [own[target][1] for target in targets] for name, own in found.items()}
    return console.REFUSED * bool(faults or damaged), weighed


def _described(name: str, own: Mapping[Target, _Source]) -> str:
    """In words, the targets that a gauge file has weights for, and the outputs that hold them."""
    paths = dict.fromkeys(path for path, _ in own.values())
    return f"{name} in {' '.join(paths)} has {'; '.join(map(str, own))}"


def _recorded_pattern(sources: Sequence[_Source]) -> str | None:
    """The --number that the jobs were given, if any."""
    patterns = {str(p) for _, record in sources if (p := record["options"].get("number"))}
    if len(patterns) > 1:
        raise InputError("the jobs had different values of --number, so give it here")
    return numbering.checked_pattern(patterns.pop()) if patterns else None


def _gaps(numbers: Sequence[int], step: int) -> Iterator[str]:
    for low, high in pairwise(numbers):
        if high > low + step:
            yield str(low + step) + f" to {high - step}" * (high > low + 2 * step)


def _survey(labels: Collection[Label], as_json: bool) -> None:
    """Warn of the gaps in each replica's numbers, and print its range unless the output is JSON.

    The range is all that shows a configuration missing at either end.
    """
    replicas: dict[str, list[int]] = {}
    for replica, number in sorted(set(labels)):
        replicas.setdefault(replica, []).append(number)
    step = math.gcd(*(b - a for numbers in replicas.values() for a, b in pairwise(numbers)))
    for replica, numbers in replicas.items():
        name = replica or "the ensemble"
        if not as_json:
            steps = f" in steps of {step}" * (step > 1)
            console.say(f"{name} has {len(numbers)} of {numbers[0]} to {numbers[-1]}{steps}")
        if gaps := ", ".join(_gaps(numbers, step)):
            console.note(f"warning: these configurations of {name} are missing: {gaps}")


def _run(args: Namespace) -> int:
    damaged, sources = _read(args.files)
    if not sources:
        return console.REFUSED
    _require_one_action(sources)
    status, weighed = _by_file(sources, damaged)
    args.number = args.number or _recorded_pattern(sources)
    misfits = ensemble.misfits(weighed, args.number)
    weighed = {name: own for name, own in weighed.items() if name not in misfits}
    if labels := numbering.labels_if_any(weighed, args.number):
        if not all(records.field(own[0]) for own in weighed.values()):
            numbering.require_distinct(labels)  # nothing else shows that two paths are one file
        weighed = {name: weighed[name] for name in sorted(weighed, key=labels.__getitem__)}
    weight_files.check(args, weighed, args.files, [records.target(r) for _, r in sources])
    _survey(labels.values(), args.json)
    for name, own in weighed.items():
        if max(record["relative_error"] for record in own) > LARGEST_MEANINGFUL_ERROR:
            console.note(
                f"warning: the error bar of {name} is too large to mean anything. Weigh it again "
                "with --error 0.3 or less"
            )
    written = weight_files.write(args, ensemble.report(args, weighed), weighed)
    return max(status, console.REFUSED * bool(misfits), written)
