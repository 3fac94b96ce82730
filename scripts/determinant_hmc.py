"""Simulate S = S_G - n Tr log M by several algorithms, and compare their plaquettes.

action         GPT's HMC with g.algorithms.determinant.action
determinant    g.algorithms.determinant.determinant_hmc
pseudofermion  GPT's two-flavour HMC
dense          plain HMC that accepts on the exact determinant; for tiny lattices and one rank
quenched       plain HMC with no determinant

The chains start from the same links and take their trajectories in turn. Errors count the
autocorrelation, and are not to be trusted in a run shorter than about 50 times tau_int.
"""

import argparse
import json
import time
from collections.abc import Callable
from itertools import combinations
from typing import Any

import gpt as g
import numpy as np
from hmc_monitor import (
    Quarks,
    add_ensemble_options,
    cg,
    gauge_dynamics,
    hmc,
    our_quarks,
    parse,
    start,
    two_flavours,
    wilson,
)

from gpt_pz import reference
from gpt_pz._backends.gpt.versions import on_any_numpy
from gpt_pz._plugin.loops import LoopAction
from gpt_pz._plugin.monitor import own_operator

Step = Callable[[], tuple[bool, int]]
"""A function that takes a trajectory, and gives its acceptance and the weight's sign."""


def determinant(args: argparse.Namespace, rng: Any, U: list, action: Any) -> Step:
    step = g.algorithms.determinant.determinant_hmc(
        rng,
        action,
        wilson(U, args.kappa),
        g.algorithms.determinant.pade_z2(error=args.error),
        flavours=args.flavours,
        tau=args.tau,
        steps=args.steps,
        gauge_steps=args.gauge_steps,
        coefficients=args.coefficients,
    )
    if args.tune:
        g.message(f"--coefficients '{json.dumps(step.tune(U, args.tune))}'")

    def trajectory() -> tuple[bool, int]:
        outcome = step(U)
        return outcome.accepted, outcome.sign

    return trajectory


def _with_quarks(args: argparse.Namespace, rng: Any, U: list, action: Any, quarks: Quarks) -> Step:
    tau = args.pseudofermion_tau or args.tau
    trajectory = hmc(rng, U, action, [quarks], tau, args.pseudofermion_steps)
    return lambda: (trajectory().accepted, 1)


def action(args: argparse.Namespace, rng: Any, U: list, gauge: Any) -> Step:
    return _with_quarks(args, rng, U, gauge, our_quarks(U, wilson(U, args.kappa), args.flavours))


def pseudofermion(args: argparse.Namespace, rng: Any, U: list, action: Any) -> Step:
    return _with_quarks(args, rng, U, action, two_flavours(U, wilson(U, args.kappa), cg))


def _gauge_hmc(
    args: argparse.Namespace, rng: Any, U: list, action: Any, guide: Any, log_weight: Callable
) -> Step:
    """An HMC step with the force of `guide`, which accepts on `action` - Re `log_weight`."""
    momenta, kinetic = g.group.cartesian(U), g.qcd.scalar.action.mass_term()
    dynamics = gauge_dynamics(U, momenta, guide, args.steps * args.gauge_steps)
    metropolis, current = g.algorithms.markov.metropolis(rng), log_weight()

    def trajectory() -> tuple[bool, int]:
        nonlocal current
        accept, old = metropolis(U), kinetic.draw(momenta, rng) + action(U) - current.real
        dynamics(args.tau)
        proposed = log_weight()
        accepted = accept(kinetic(momenta) + action(U) - proposed.real, old)
        current = proposed if accepted else current
        return accepted, round(np.cos(current.imag))

    return trajectory


def dense(args: argparse.Namespace, rng: Any, U: list, action: Any) -> Step:
    dims = U[0].grid.fdimensions
    sites = np.ascontiguousarray(np.indices(dims, np.int32).reshape(4, -1).T)

    def log_weight() -> complex:
        links = np.reshape([link[sites] for link in U], (4, *dims, 3, 3))
        return args.flavours * reference.exact_log_det(reference.wilson_matrix(links, args.kappa))

    loops = LoopAction(own_operator(wilson(U, args.kappa)), {args.kappa: args.flavours}, (2, 4, 6))
    return _gauge_hmc(args, rng, U, action, action + loops, log_weight)


def quenched(args: argparse.Namespace, rng: Any, U: list, action: Any) -> Step:
    return _gauge_hmc(args, rng, U, action, action, complex)


ALGORITHMS = {make.__name__: make for make in (action, determinant, pseudofermion, dense, quenched)}


def analyse(values: np.ndarray, signs: np.ndarray) -> tuple[float, float, float]:
    """The mean weighted with the signs, its error, and the integrated autocorrelation time.

    The autocorrelations are summed up to the first lag that is six times their sum.
    """
    count, mean = len(values), np.average(values, weights=signs)
    deviations = (values - mean) * signs / signs.mean()
    covariances = np.correlate(deviations, deviations, "full")[count - 1 :] / count
    if np.ptp(values) == 0:
        return mean, np.nan, np.nan
    times = np.maximum(np.cumsum(covariances / covariances[0]) - 0.5, 0.5)
    window = int(np.argmax(np.arange(count) >= np.minimum(6 * times, count // 2)))
    # Subtracting the chain's own mean lowers each covariance by the variance of that mean.
    tau = times[window] * (1 + (2 * window + 1) / count)
    return mean, np.sqrt(2 * tau * covariances[0] / count), tau


def report(histories: dict[str, list]) -> None:
    row = "{:<14} {:>9} {:>9} {:>8} {:>11} {:>9} {:>8}".format
    titles = "plaquette", "error", "tau_int", "acceptance", "negative", "seconds"
    g.message(row("algorithm", *titles))
    found = {}
    for name, history in histories.items():
        plaquettes, accepted, signs, seconds = np.transpose(history)
        mean, error, tau = found[name] = analyse(plaquettes, signs)
        figures = f"{mean:.5f}", f"{error:.5f}", f"{tau:.1f}", f"{accepted.mean():.2f}"
        g.message(row(name, *figures, np.count_nonzero(signs < 0), f"{np.median(seconds):.3f}"))
    for a, b in combinations(found, 2):
        pull = (found[a][0] - found[b][0]) / np.hypot(found[a][1], found[b][1])
        g.message(f"{a} - {b} = {pull:.1f} sigma")


@on_any_numpy()
def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_ensemble_options(parser)
    add = parser.add_argument
    add("--algorithms", nargs="+", choices=ALGORITHMS, default=["determinant"])
    add("--flavours", type=float, default=2)
    add("--trajectories", type=int, default=100)
    add("--tune", type=int, default=0, help="trajectories that fit the loops' coefficients, first")
    add("--thermalise", type=int, default=20, help="trajectories that are not measured, next")
    add("--coefficients", type=json.loads, help="as --tune prints them")
    add("--error", type=float, default=0.4, help="relative error of each estimate of det M^n")
    add("--tau", type=float, default=1.0, help="length of a trajectory")
    add("--steps", type=int, default=3, help="leapfrog steps with the force of the loops")
    add("--gauge-steps", type=int, default=1, help="OMF4 steps with the gauge force in each")
    add("--pseudofermion-tau", type=float, help="that with pseudofermions (default: --tau)")
    add("--pseudofermion-steps", type=int, default=4, help="OMF2 steps with pseudofermions")
    add("--log", action="store_true", help="print each trajectory")
    args = parse(parser)
    if args.trajectories < 1:
        parser.error("--trajectories must be positive")
    if "pseudofermion" in args.algorithms and args.flavours != 2:
        parser.error("the pseudofermion chain has two flavours")
    if "dense" in args.algorithms and g.ranks() > 1:
        parser.error("the dense chain runs on one rank")

    first, gauge = start(args, g.random(args.seed)), g.qcd.gauge.action.wilson(args.beta)
    links = {name: g.copy(first) for name in args.algorithms}
    steps = {
        name: ALGORITHMS[name](args, g.random(f"{args.seed} {name}"), U, gauge)
        for name, U in links.items()
    }
    histories: dict[str, list] = {name: [] for name in steps}
    for i in range(-args.thermalise, args.trajectories):
        for name, step in steps.items():
            began = time.perf_counter()
            outcome = step()
            seconds, plaquette = time.perf_counter() - began, g.qcd.gauge.plaquette(links[name])
            if args.log:
                verdict = "accepted" if outcome[0] else "rejected"
                g.message(f"{name} {i} {plaquette:.8f} {verdict} {outcome[1]:+d}")
            if i >= 0:
                histories[name].append([plaquette, *outcome, seconds])
    report(histories)


if __name__ == "__main__":
    main()
