"""gpt-pz combine: the weights that many `reweight` commands printed, as one ensemble."""

from argparse import Namespace
from typing import Any

from .._formats import numbering
from .._formats.files import printable
from .._workflows import joining
from . import batch, console, ensemble, weight_files

_DESCRIPTION = """\
Join what any number of `reweight --json` commands printed, and normalise the weights of all
their files and replicas together. The log of a job that was killed will do as well.
Results for other targets are refused, and missing and doubled configurations are named.

  gpt-pz combine weights/*.json --rwms {replica}.rwms.txt"""


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "combine",
        help="join the weights of many reweight jobs, under one normalisation",
        description=_DESCRIPTION,
    )
    parser.add_argument("files", nargs="+", metavar="JSON", help="what the jobs printed")
    weight_files.add_options(parser)
    parser.set_defaults(run=_run)


def _show_ranges(found: joining.Ensemble) -> None:
    """Print each replica's range, which is all that shows a configuration missing at either end."""
    labels = numbering.labels_if_any(found.weighed, found.patterns)
    replicas, step = joining.chains(labels.values())
    for replica, numbers in replicas.items():
        steps = f" in steps of {step}" * (step > 1)
        console.say(
            f"{printable(replica)} has {len(numbers)} of {numbers[0]} to {numbers[-1]}{steps}"
        )


def _run(args: Namespace) -> int:
    with batch.brief_warnings(""):
        found = joining.join(args.files, weight_files.patterns(args))
        ensemble.left_out(found.faults)
    if not found.weighed:
        return console.REFUSED
    files = weight_files.WeightFiles(args, found.weighed, found.patterns, found.targets)
    files.check(args.files)
    if not args.json:
        _show_ranges(found)
    status = files.write(ensemble.report(args, found), is_whole=not found.faults)
    return console.REFUSED if found.faults else status
