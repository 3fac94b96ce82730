"""gpt-pz reweight: the weights that carry an ensemble to other masses, and openQCD's weights."""

import os
import signal
from argparse import ArgumentTypeError, Namespace
from collections.abc import Sequence
from functools import partial
from typing import Any

from .._errors import InputError
from .._estimator.api import pade_z2
from .._estimator.options import DEFAULT_ERROR
from .._estimator.result import Interrupted
from .._estimator.routes.twisted import DEFAULT_KIND, KINDS
from .._estimator.run.signals import deferred
from .._workflows import membership
from .._workflows.flavours import require_doublets
from .._workflows.reweighting import Reweighter
from .._workflows.targets import Targets, part
from . import (
    arguments,
    console,
    dry_run,
    ensemble,
    from_openqcd,
    operators,
    processes,
    records,
    sub_grids,
    weight_files,
)
from .finished import Finished
from .progress import Progress

_DESCRIPTION = """\
Give each gauge file its weight, the product over the masses of
(det M at the target / det M at --kappa)^flavours with M = 1 - kappa D, without bias and
normalised to a mean of 1 over the files of this command. All targets and masses share one
solve per noise. With --twisted-mass or --rational it gives those weights of openQCD
instead, and with --openqcd all that an input file of ms1 asks for, with their sign.
To share an ensemble among jobs, give each --json and join them with `gpt-pz combine`.

  gpt-pz reweight conf.* --kappa 0.150 --to 0.1502 0.1505 --flavours 2
  gpt-pz reweight conf.* --kappa 0.150 0.140 --flavours 2 1 --to 0.1502,0.141
  gpt-pz reweight H101r*n* --kappa 0.137 --csw 1.9 --twisted-mass 0.001
  gpt-pz reweight H101r*n* --openqcd ms1.in --ms1 {replica}.ms1.dat"""


def _target(text: str) -> list[float]:
    try:
        return [arguments.positive(word) for word in text.split(",")]
    except ArgumentTypeError:
        raise ArgumentTypeError(f"{text!r} is not a kappa, or several joined by commas") from None


def _rational(text: str) -> tuple[int, float, float]:
    try:
        degree, low, high = text.split(",")
        return int(degree), float(low), float(high)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not DEGREE,RA,RB, such as 9,0.03,6.1") from None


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
            metavar=metavar,
            help=text,
        )
    group.add_argument(
        "--kind",
        choices=KINDS,
        help=f"of twisted-mass weight, as in openQCD (default {DEFAULT_KIND})",
    )
    group.add_argument(
        "--rational",
        type=_rational,
        metavar="DEGREE,RA,RB",
        help="in their place too: the signed weight for Zolotarev's function on this range",
    )
    group.add_argument(
        "--openqcd",
        metavar="INPUT",
        help="take the operator and all reweighting factors from this input file of ms1",
    )
    arguments.add_operator(
        group, mu="twisted mass of the operator; each two flavours are a doublet"
    )
    arguments.add_estimator(
        parser,
        error_help=f"relative error of each weight (default {DEFAULT_ERROR})",
        checkpoint="FOLDER",
        checkpoint_help="save each file's run here; the same command resumes, also with more files",
    )
    sub_grids.add_option(parser.section("several files"))
    weight_files.add_options(parser)
    parser.set_defaults(run=_run)


def _require_distinct(files: Sequence[str]) -> None:
    seen = set()
    for file in files:
        if (path := os.path.realpath(file)) in seen:
            raise InputError(f"{file} is given twice, so it would count twice")
        seen.add(path)


def _targets(args: Namespace) -> Targets:
    if args.openqcd is not None:
        return from_openqcd.apply(args)
    if not args.kappa:
        raise InputError(
            "--kappa is required, unless --openqcd gives it (see gpt-pz reweight --help)"
        )
    wanted = args.kappa, args.to, args.flavours, args.twisted_mass, args.kind, args.rational
    return Targets.of(part(*wanted))


def _checked_files(args: Namespace, wanted: Targets) -> list[str]:
    """Refuse all that can be refused before the run, and give the files that belong together."""
    operators.check(args)
    if args.mu and args.twisted_mass:
        raise InputError("--twisted-mass adds the twisted mass itself, so leave --mu out")
    if args.mu and args.rational:
        raise InputError("a rational weight is that of one flavour without a twisted mass (--mu)")
    if args.mu:
        require_doublets(args.flavours)
    _require_distinct(args.files)
    strangers = ensemble.left_out(membership.strangers(operators.lattices(args.files, args)))
    files = [file for file in args.files if file not in strangers]
    inputs = [*args.files, *filter(None, [args.checkpoint, args.openqcd])]
    weight_files.check(args, list(map(os.path.normpath, files)), inputs, wanted.each)
    return files


def _obey(signals: list[int]) -> None:
    """Stop on all ranks if any has had a signal, which a run would heed only after its pilot."""
    if number := max(processes.ranks().on_each(lambda: max(signals, default=0), int)[1]):
        raise Interrupted(f"stopped by {signal.Signals(number).name}", number, [])


def _conclude(args: Namespace, names: Sequence[str], done: dict[int, Any], stopped: bool) -> int:
    """Print the weights of the finished files, write them unless stopped, and give the status."""
    weighed = {names[place]: own for place, own in done.items()}
    misfits = ensemble.misfits(weighed, args.number)
    weighed = {name: own for name, own in weighed.items() if name not in misfits}
    if short := len(weighed) < len(args.files):
        console.note(f"warning: the weights cover only {len(weighed)} of {len(args.files)} files")
    table = ensemble.report(args, weighed)
    if stopped:  # a part of the ensemble must not replace an earlier whole
        return 0
    written = weight_files.write(args, table, [name for name in names if name not in misfits])
    return written or console.REFUSED * short


def _run(args: Namespace) -> int:
    checkpoint = None if args.dry_run else args.checkpoint
    estimate = pade_z2(**arguments.estimator_options(args), checkpoint=checkpoint)
    wanted = _targets(args)
    files = _checked_files(args, wanted)
    names = list(map(os.path.normpath, files))
    reweighter, _ = processes.ranks().on_each(lambda: Reweighter(estimate, wanted, names), bool)

    def weigh(file: str, progress: Progress) -> Any:
        name, operator = os.path.normpath(file), operators.load(file, args)(args.kappa[0])
        _obey(signals)
        run = partial(reweighter.weigh, name, operator, progress=progress)
        if args.dry_run:
            about = {"file": file, "kappa": records.unwrapped(args.kappa)}
            return dry_run.plan(args, about, progress, run)
        pairs, field = zip(wanted.each, run(), strict=True), operator.field
        found = [records.make(name, field, target, weight, args) for target, weight in pairs]
        if len(files) > 1:
            finished.add(found)
        return found

    with deferred(True) as signals:
        with Finished() as finished:
            status, done, stop = sub_grids.each_file(args, files, weigh)
            if args.dry_run and not stop:
                dry_run.total(args, done.values())
            elif done and not args.dry_run:
                status = _conclude(args, names, done, bool(stop))
        if stop:
            signals.clear()
            raise stop
    return status or console.REFUSED * (len(files) < len(args.files))
