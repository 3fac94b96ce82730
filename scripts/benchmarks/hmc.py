"""The time for an accepted trajectory of unit length: with GPT's own quark action, and with ours.

For two flavours, GPT's is its even-odd action with CG in mixed precision. For one it is RHMC on the
root of S S†, built from GPT's Zolotarev function and multi-shift CG. With --heavy, both sides have
GPT's Hasenbusch ratio, and differ in the heavy end. Each side takes its best integrator and number
of steps. The acceptance is the mean of 2 / (1 + exp |dH|). By detailed balance that equals the
fraction that is accepted, and it has far less noise.
"""

import argparse
import json
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from operator import itemgetter
from typing import Any, NamedTuple

import gpt as g
import numpy as np
from hmc_monitor import (
    Quarks,
    add_ensemble_options,
    cg,
    gpt_quarks,
    hmc,
    our_quarks,
    parse,
    start,
    two_flavours,
    wilson,
)
from scipy.special import expit

import gpt_pz as pz
from gpt_pz._backends.gpt.versions import on_any_numpy
from gpt_pz._estimator.krylov.powers import fractions

FORCES = {"OMF2": 2, "OMF2_force_gradient": 3, "OMF4": 5}
"""The number of forces that each of GPT's integrators takes for a step."""
MOST_STEPS = 30
"""The search ends before so many steps, which is several times what any case here takes."""
HOPELESS = 0.25
"""A chain is given up if its acceptance so far is below this. The best ones have 0.65 or more."""

inv, actions = g.algorithms.inverter, g.qcd.pseudofermion.action


class Plan(NamedTuple):
    """A way to take a trajectory, and the number of the quarks' forces that it needs."""

    forces: int
    steps: int
    integrator: str


def mixed(eps: float) -> Any:
    inner = inv.mixed_precision(cg(eps**0.5 / 2), g.single, g.double)
    return inv.defect_correcting(inner, eps=eps, maxiter=9)


class Rational(actions.two_flavor_evenodd_schur):  # type: ignore[name-defined]
    """The action φ† (S S†)^(-1/2) φ, to the error eps for singular values between two bounds."""

    def __init__(self, M: Any, eps: float, bounds: tuple[float, float]) -> None:
        super().__init__(M, inv.multi_shift_cg(eps=eps, maxiter=9999))
        rational, x = g.algorithms.rational, np.geomspace(*bounds, 500) ** 2
        for order in count(2):
            own = rational.zolotarev_inverse_square_root(*bounds, order)
            self._root = rational.rational_function(own.zeros, own.poles, own.norm, self.inverter)
            if abs(self._root.eval(x) * x**0.5 - 1).max() < eps:
                break
        rate = np.diff(np.sqrt(bounds))[0] / np.sqrt(bounds).sum()
        self._heat = fractions(0.75, bounds[0] * bounds[1], int(np.log(eps) / np.log(rate) / 2) + 1)

    def __call__(self, fields: list) -> float:
        M, _, phi = self._updated(fields)
        return g.inner_product(phi, self._root(self.operator.MMdag(M)) * phi).real

    def draw(self, fields: list, rng: Any) -> float:
        M, _, phi = self._updated(fields)
        eta, normal = rng.cnormal(g.lattice(phi), sigma=0.5**0.5), self.operator.MMdag(M)
        weights, self.inverter.shifts = self._heat
        self.inverter(normal)(parts := [g.lattice(phi) for _ in weights], eta)
        g.linear_combination(total := g.lattice(phi), parts, weights)
        phi @= normal * total
        return g.norm2(eta)

    def gradient(self, fields: list, dfields: list) -> list:
        M, U, phi = self._updated(fields)
        force, operator = self._allocate_force(U), self.operator
        parts = self._root.partial_fractions(operator.MMdag(M))(phi)
        for weight, chi in zip(self._root.norm * self._root.r, parts, strict=True):
            psi = g(operator.Mdag(M) * chi)
            self._accumulate(force, operator.Mderiv(M)(chi, psi), -weight)
            self._accumulate(force, operator.MderivDag(M)(psi, chi), -weight)
        return g.qcd.gauge.project.traceless_hermitian(force)


def singular_values(M: Any, rng: Any) -> tuple[float, float]:
    """Bounds on those of S along a short chain, from powers of S S† and of its inverse."""
    normal, bounds = actions.schur_differentiable_operator.MMdag_evenodd.MMdag(M), []
    for matrix, power in ((mixed(1e-4)(normal), -0.5), (normal, 0.5)):
        vector = rng.cnormal(g.vspincolor(M.F_grid_eo))
        for _ in range(20):
            vector = g(matrix * vector / g.norm2(vector) ** 0.5)
        bounds.append(g.norm2(vector) ** (power / 2))
    return bounds[0] / 2, bounds[1] * 1.1


def gpts(U: list, M: Any, flavours: int) -> Quarks:
    if flavours == 2:
        return two_flavours(U, M, mixed)
    bounds = singular_values(M, g.random("bounds"))
    return gpt_quarks(U, M, lambda eps: Rational(M, eps, bounds))


def measure(
    args: argparse.Namespace, rng: Any, first: list, side: Callable, plan: Plan, best: float
) -> dict:
    """A chain from the `first` links, with the quarks that `side` makes.

    It is given up if it accepts too little, or if a trajectory takes longer than the `best` cost.
    """
    U = g.copy(first)
    quarks = [side(U, heavy := wilson(U, args.heavy or args.kappa), args.flavours)]
    if args.heavy:
        pair, ratio = [wilson(U, args.kappa), heavy], actions.two_flavor_ratio_evenodd_schur
        quarks.append(gpt_quarks(U, heavy, lambda eps: ratio(pair, mixed(eps))))
    trajectory = hmc(rng, U, g.qcd.gauge.action.wilson(args.beta), quarks, 1, *plan[1:])
    chances, times = list[float](), list[float]()
    for _ in range(args.trajectories):
        began, change = time.perf_counter(), np.inf
        with suppress(pz.SpectrumError):  # as on the rough links that too long a step leaves
            change = sum(trajectory()[:3])
        chances.append(2 * expit(-abs(change)))
        times.append(time.perf_counter() - began)
        if np.mean(chances) < HOPELESS or min(times) > best:
            break
    seconds, acceptance = np.median(times), np.mean(chances)
    found = plan._asdict() | {"seconds": seconds, "acceptance": acceptance}
    found["cost"] = seconds / acceptance if len(times) == args.trajectories else np.inf
    g.message(side.__name__, found)
    return found


def tuned(args: argparse.Namespace, rng: Any, first: list, side: Callable, fewest: int) -> dict:
    """The cheapest chain. An integrator gains steps until it could not pay if all were kept."""
    plans = (
        Plan(each * steps + 1, steps, name)
        for name, each in FORCES.items()
        for steps in range(1, MOST_STEPS)
    )
    best, too_slow = {"cost": np.inf}, set()
    for plan in sorted(plans):
        if plan.forces >= fewest and plan.integrator not in too_slow:
            run = measure(args, rng, first, side, plan, best["cost"])
            best = min(best, run, key=itemgetter("cost"))
            if run["seconds"] > best["cost"]:
                too_slow.add(plan.integrator)
    return best


@on_any_numpy()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_ensemble_options(parser)
    add = parser.add_argument
    add("--flavours", type=int, choices=(1, 2), default=2)
    add("--heavy", type=float, help="the kappa of a Hasenbusch mass, for two flavours")
    add("--trajectories", type=int, default=10, help="for each integrator and number of steps")
    add("--thermalise", type=int, default=0, help="trajectories before those, which are all kept")
    add("--fewest", type=int, nargs=2, default=[0, 0], help="forces to try, for GPT's and ours")
    args = parse(parser)
    U = start(args, rng := g.random(args.seed))
    quarks = our_quarks(U, wilson(U, args.kappa), args.flavours)
    trajectory = hmc(rng, U, g.qcd.gauge.action.wilson(args.beta), [quarks], 1, 3)
    for _ in range(args.thermalise):
        trajectory(thermalising=True)
    sides = zip((gpts, our_quarks), args.fewest, strict=True)
    found = [tuned(args, rng, U, *side) for side in sides]
    if g.rank() == 0:
        print(json.dumps(dict(zip(("gpt", "ours"), found, strict=True))), flush=True)


if __name__ == "__main__":
    main()
