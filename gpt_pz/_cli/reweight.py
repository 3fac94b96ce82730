"""gpt-pz reweight: the weights that carry an ensemble to other masses, or to no twisted mass."""

import math
import os
from argparse import ArgumentTypeError, Namespace
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from .._errors import InputError
from .._estimator.api import pade_z2
from .._estimator.options import DEFAULT_ERROR, Options
from .._estimator.result import with_error
from .._estimator.twisted.factors import DEFAULT_KIND, KINDS
from .._version import __version__
from .._workflows.reweighting import Reweighter, Reweighting
from .._workflows.targets import targets
from . import arguments, batch, console, dry_run, operators, processes, sub_grids, weight_files
from .progress import Progress

_DESCRIPTION = """\
Give each gauge file its weight, the product over the masses of
(det M at the target / det M at --kappa)^flavours with M = 1 - kappa D, without bias and
normalised to a mean of 1. All targets and masses share one solve per noise.
With --twisted-mass it gives openQCD's twisted-mass weights instead.

  gpt-pz reweight conf.* --kappa 0.150 --to 0.1502 0.1505 --flavours 2
  gpt-pz reweight conf.* --kappa 0.150 0.140 --flavours 2 1 --to 0.1502,0.141
  gpt-pz reweight run1n* --kappa 0.137 --csw 1.9 --twisted-mass 0.001 --ms1 run1.ms1.dat"""


def _target(text: str) -> list[float]:
    try:
        return [arguments.positive(word) for word in text.split(",")]
    except ArgumentTypeError:
        raise ArgumentTypeError(f"{text!r} is not a kappa, or several joined by commas") from None


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "reweight",
        help="weights that carry an ensemble to other masses, or undo its twisted mass",
        description=_DESCRIPTION,
        epilog=arguments.GPT_HELP,
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help="the gauge files of the ensemble")
    group = parser.section("the operator")
    for name, kind, metavar, text in (
        ("--kappa", arguments.positive, "K0", "the ensemble's kappa, one for each mass"),
        ("--to", _target, "K", "the targets; with several masses, each is like 0.151,0.142"),
        ("--flavours", arguments.number, "N", "how many flavours have each mass; any real number"),
        ("--twisted-mass", arguments.positive, "MU", "in place of --to and --flavours"),
    ):
        group.add_argument(
            name,
            type=kind,
            nargs="+",
            action="extend",
            required=name == "--kappa",
            metavar=metavar,
            help=text,
        )
    group.add_argument(
        "--kind",
        choices=KINDS,
        help=f"of twisted-mass weight, as in openQCD (default {DEFAULT_KIND})",
    )
    arguments.add_operator(group, twisted=False)
    arguments.add_estimator(
        parser,
        error_help=f"relative error of each weight (default {DEFAULT_ERROR})",
        checkpoint="FOLDER",
        checkpoint_help="save each file's run here; the same command resumes, also with more files",
    )
    sub_grids.add_option(parser.section("several files"))
    group = parser.section("output")
    group.add_argument("--json", action="store_true", help="a line of JSON for each weight")
    weight_files.add_options(group)
    parser.set_defaults(mu=0.0, run=_run)


def _unwrapped(values: Sequence[float]) -> float | list[float]:
    return values[0] if len(values) == 1 else list(values)


def _records(result: Reweighting, args: Namespace) -> Iterator[dict[str, Any]]:
    if result.kind:
        target: dict[str, Any] = {"twisted_mass": result.twisted_mass, "kind": result.kind}
    else:
        target = {"to": _unwrapped(result.kappa), "flavours": _unwrapped(args.flavours)}
    for i, estimate in enumerate(result.estimates):
        yield {
            "file": result.names[i],
            "kappa": _unwrapped(args.kappa),
            **target,
            "weight": float(result.weights[i]),
            "error": float(result.errors[i]),
            "log": estimate.log.real,
            "sign": round(math.cos(estimate.log.imag)),
            "relative_error": estimate.relative_error,
            "bias": estimate.bias,
            "effective_size": result.effective_size,
            "collapsed": result.collapsed,
            "noises": estimate.noises,
            "hops": estimate.hops,
            "seconds": estimate.seconds,
            "method": estimate.options["method"],
            "backend": args.backend,
            "seed": args.seed,
            "version": __version__,
            "route": estimate.route,
        }


def _text(result: Reweighting) -> str:
    width = max(map(len, result.names))
    rows = zip(result.names, result.weights, result.errors, strict=True)
    lines = [f"  {name:{width}}  {with_error(weight, error)}" for name, weight, error in rows]
    return "\n".join([str(result), *lines])


def _require_distinct(files: Sequence[str]) -> None:
    seen = set()
    for file in files:
        if (path := os.path.realpath(file)) in seen:
            raise InputError(f"{file} is given twice, so it would count twice")
        seen.add(path)


def _run(args: Namespace) -> int:
    checkpoint = None if args.dry_run else args.checkpoint
    estimate = pade_z2(**arguments.estimator_options(args), checkpoint=checkpoint)
    wanted = targets(args.kappa, args.to, args.flavours, args.twisted_mass, args.kind)
    operators.check(args)
    _require_distinct(args.files)
    weight_files.check(args)
    names = [os.path.normpath(file) for file in args.files]
    reweighter, _ = processes.ranks().on_each(lambda: Reweighter(estimate, wanted, names), bool)
    recorded = Options.checked(estimate.options).recorded() | operators.recorded(args)

    def weigh(file: str, progress: Progress) -> Any:
        operator = operators.load(file, args)(args.kappa[0])
        run = partial(reweighter.weigh, os.path.normpath(file), operator, progress=progress)
        if args.dry_run:
            return dry_run.plan(
                args, {"file": file, "kappa": _unwrapped(args.kappa)}, progress, run
            )
        return run()

    status, done = sub_grids.each_file(args, weigh)
    if args.dry_run:
        dry_run.total(args, done.values())
    if args.dry_run or not done:
        return status
    if status:
        console.note(f"warning: the weights cover only {len(done)} of {len(args.files)} files")
    with batch.brief_warnings(""):
        results = reweighter.results({names[place]: weights for place, weights in done.items()})
        records = [record for result in results for record in _records(result, args)]
        if args.json:
            for record in records:
                console.say_json(record | {"options": recorded})
        else:
            console.say("\n".join(map(_text, results)))
    return weight_files.write(args, results, records) or status
