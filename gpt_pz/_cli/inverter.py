"""`--inverter`: one of our solvers by its name, or a solver of GPT's from the user's file."""

import runpy
from argparse import Namespace
from functools import cache
from typing import Any

from .._errors import InputError, nearest
from .._estimator.options import KRYLOV, SOLVERS
from . import processes

HELP = (
    "the solver for weights, signs and nearby masses: multigrid, krylov for none, or FILE.py:NAME "
    "for the GPT inverter of that name in your file. By default the multigrid is taken where it "
    "is quicker"
)


def _from_file(path: str, name: str) -> Any:
    try:
        names = runpy.run_path(path)
    except OSError as fault:
        raise InputError(f"--inverter cannot run {path}: {fault}") from None
    except (Exception, SystemExit) as fault:  # the user's own code can fail in any way
        raise InputError(f"--inverter: {path} fails with {type(fault).__name__}: {fault}") from None
    if name not in names:
        known = [n for n, value in names.items() if callable(value) and not n.startswith("_")]
        hint = f"; {nearest(name, known)}" if known else ""
        raise InputError(f"--inverter: {path} defines no {name!r}{hint}")
    if not callable(names[name]):
        kind = type(names[name]).__name__
        raise InputError(f"--inverter: {name} in {path} must be one of GPT's solvers, not a {kind}")
    return names[name]


@cache
def _loaded(path: str, name: str) -> Any:
    """The solver in a file, which all ranks run once and together."""
    return processes.ranks().on_each(lambda: _from_file(path, name), callable)[0]


def chosen(args: Namespace) -> Any:
    """The `inverter` for `pade_z2` that the command line names."""
    if args.inverter in (None, KRYLOV):
        return args.inverter
    path, _, name = args.inverter.rpartition(":")
    if args.inverter not in SOLVERS and not (path and name.isidentifier()):
        raise InputError(
            f"--inverter must be {', '.join(SOLVERS)} or FILE.py:NAME, not {args.inverter!r}"
        )
    if args.backend != "gpt":
        raise InputError(f"--inverter {args.inverter} needs --backend gpt")
    return args.inverter if args.inverter in SOLVERS else _loaded(path, name)
