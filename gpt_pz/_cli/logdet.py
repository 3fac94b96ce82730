"""`gpt-pz logdet`."""

from argparse import Namespace
from typing import Any

from . import arguments, batch, estimates, operators, outputs

_DESCRIPTION = """\
Estimate log det(1 - kappa D) on each gauge file (NERSC, ILDG, SciDAC, MILC,
openQCD, .npy), or log det of each matrix (Matrix Market, .npz, .npy).
Several kappas share their solves. A bad file is reported, the others still run, and
the exit status is 2. SIGTERM and Ctrl-C print the result so far."""
_EPILOG = f"""\
With several files, each gets its own --checkpoint, --plot and --samples file:
run.npz becomes run.NAME-HASH.npz, from the name and the full path of the input.
{arguments.GPT_HELP}

examples:
  gpt-pz logdet conf.nersc --kappa 0.148 0.150 --error 0.05
  gpt-pz logdet matrix.mtx --noises 100 --json
  mpirun -n 2 gpt-pz logdet conf.nersc --kappa 0.15 --backend gpt --mpi 2.1.1.1"""


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "logdet",
        help="log det of the Wilson matrix on gauge files, or of any matrix",
        usage="%(prog)s FILE [FILE ...] [--kappa K [K ...]] [--error E | --noises L] [options]",
        description=_DESCRIPTION,
        epilog=_EPILOG,
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help="gauge or matrix files")
    estimates.add_options(parser)
    parser.set_defaults(run=run)


def run(args: Namespace) -> int:
    estimates.check(args, args.files)

    def work(file: str) -> None:
        make, tag = operators.load(file, args), outputs.file_tag(file, args.files)
        lines, stop = estimates.measure(args, [file], [make], args.kappa or [None], tag)
        estimates.report(lines, args)
        estimates.finish(lines, args, tag, stop)

    return batch.each(args.files, work)
