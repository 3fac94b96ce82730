"""`gpt-pz demo`: three estimates of log det on a random field, beside the exact answer."""

import time
from argparse import Namespace
from typing import Any

from .._backends.numpy.wilson import wilson
from .._estimator.api import pade_z2
from .._su3 import random_links
from . import arguments, console, examples

_DIMS, _KAPPA, _SPREAD, _NOISES = (2, 4, 4, 4), 0.13, 0.4, 50
"""The lattice is small enough for a dense LU, and the noises are few, so the demo takes seconds."""


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "demo",
        help="compare the estimate with the exact answer; needs no file",
        description="Estimate log det(1 - kappa D) on a small random gauge field in three ways,\n"
        "and compare with the exact answer from the dense matrix. It takes a few seconds.",
    )
    arguments.add_seed(parser)
    parser.add_argument(
        "--write",
        metavar="DIR",
        help="also write conf.nersc, conf2.nersc, matrix.mtx, ensemble/ and replicas/, which the "
        "manual's examples use, to this folder; nothing is overwritten",
    )
    parser.set_defaults(run=run)


def run(args: Namespace) -> int:
    from .. import reference

    written = [] if args.write is None else examples.write(args.write)
    U = random_links(_DIMS, seed=0, spread=_SPREAD)
    M = wilson(U, _KAPPA)
    console.say(
        f"log det(1 - kappa D) at kappa = {_KAPPA} on a random {'x'.join(map(str, _DIMS))} "
        f"gauge field: a matrix of {M.shape[0]} rows\n"
    )
    started = time.perf_counter()
    exact = reference.exact_log_det(reference.wilson_matrix(U, _KAPPA)).real
    console.say(f"{'exact, by dense LU':<30}{exact:<14.4f}{time.perf_counter() - started:5.2f} s")
    estimators = {
        "the paper, no subtraction": pade_z2(method="paper", subtract=(), noises=_NOISES),
        "the paper, with subtraction": pade_z2(method="paper", noises=_NOISES),
        "the default method": pade_z2(error=0.02),
    }
    for name, estimate in estimators.items():
        result = estimate.modified(seed=args.seed)(M)
        console.say(
            f"{name:<30}{result:<14}{result.seconds:5.2f} s {result.hops:6} hops   "
            f"{(result.value.real - exact) / result.error:+.1f} errors from exact"
        )
    if written:
        console.say(f"\nThe files for the manual's examples: {', '.join(written)}")
    console.say("\nOn your own field: gpt-pz logdet FILE --kappa K")
    return 0
