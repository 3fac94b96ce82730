"""The paper's Table 8: each trajectory of two-flavour HMC, with its change of Tr log M.

As there, each change is old minus new. Under mpirun, GPT's flags such as --mpi pass through.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import reduce
from math import ceil
from operator import add
from typing import Any, NamedTuple

import gpt as g

import gpt_pz
from gpt_pz._backends.gpt.versions import on_any_numpy

_GAUGE_STEP = 0.75
"""A step of the gauge action is at most this long over the eighth root of the volume. At the fourth
order that leaves the same ΔH on any lattice, which is small beside that of the quarks."""

symplectic = g.algorithms.integrator.symplectic


def add_ensemble_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--start", metavar="FILE", help="gauge file (default: quenched links)")
    parser.add_argument("--dims", default="4.4.4.4", help="the lattice, if there is no file")
    parser.add_argument("--beta", type=float, default=5.6)
    parser.add_argument("--kappa", type=float, default=0.150)
    parser.add_argument("--seed", default="1")


def parse(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Read the arguments, and quieten GPT."""
    for flag in ("--mpi", "--threads", "--shm"):
        parser.add_argument(flag, help="read by GPT")
    parser.add_argument("--dslash-unroll", action="store_true", help="read by GPT")
    for topic in ("io", "random", "cg", "multi_shift_cg", "defect_correcting"):
        g.default.set_verbose(topic, False)
    gpt_pz.register()
    return parser.parse_args()


def wilson(U: list, kappa: float) -> Any:
    isotropic = {"csw_r": 0, "csw_t": 0, "xi_0": 1, "nu": 1, "isAnisotropic": False}
    return g.qcd.fermion.wilson_clover(U, kappa=kappa, boundary_phases=[1, 1, 1, -1], **isotropic)


def gauge_dynamics(U: list, momenta: list, action: Any, steps: int) -> Any:
    force = symplectic.update_p(momenta, lambda: action.gradient(U, U))
    return symplectic.OMF4(steps, force, symplectic.update_q(U, lambda: momenta))


def start(args: argparse.Namespace, rng: Any) -> list:
    """The file's links, or links brought near quenched equilibrium by molecular dynamics."""
    if args.start:
        return g.convert(g.load(args.start), g.double)
    return quenched([int(n) for n in args.dims.split(".")], args.beta, 8, rng)


def quenched(dims: list[int], beta: float, trajectories: int, rng: Any) -> list:
    """Random links after so many trajectories of molecular dynamics with the Wilson action."""
    U = g.qcd.gauge.random(g.grid(dims, g.double), rng)
    momenta = g.group.cartesian(U)
    dynamics = gauge_dynamics(U, momenta, g.qcd.gauge.action.wilson(beta), 2)
    for _ in range(trajectories):
        rng.normal_element(momenta)
        dynamics(1.0)
    return U


class Changes(NamedTuple):
    """The outcome of one trajectory. The changes of the three parts of H are old minus proposed."""

    gauge: float
    pseudofermion: float
    kinetic: float
    accepted: bool


class Quarks(NamedTuple):
    """A quark action for the energy, the same for the force, and their fields."""

    exact: Any
    rough: Any
    fields: list


def our_quarks(U: list, w: Any, flavours: float) -> Quarks:
    action = g.algorithms.determinant.action(w, flavours=flavours)
    return Quarks(action, action, U + action.pseudofermions())


def gpt_quarks(U: list, w: Any, make: Callable[[float], Any]) -> Quarks:
    """One of GPT's even-odd actions, which `make` gives for a relative error of its solves."""
    return Quarks(make(1e-10), make(1e-7), [*U, g.vspincolor(w.F_grid_eo).checkerboard(g.odd)])


def two_flavours(U: list, w: Any, solver: Callable[[float], Any]) -> Quarks:
    """GPT's two-flavour action, with the `solver` for each relative residual."""
    action = g.qcd.pseudofermion.action.two_flavor_evenodd_schur
    return gpt_quarks(U, w, lambda eps: action(w, solver(eps)))


def cg(eps: float) -> Any:
    return g.algorithms.inverter.cg(eps=eps, maxiter=10_000)


def hmc(
    rng: Any,
    U: list,
    action: Any,
    quarks: Sequence[Quarks],
    tau: float,
    steps: int,
    integrator: str = "OMF2",
) -> Callable[..., Changes]:
    """GPT's HMC, with the gauge `action` on an inner time scale.

    It gives a function that takes one trajectory, and keeps that in any case if `thermalising`.
    """
    momenta, kinetic = g.group.cartesian(U), g.qcd.scalar.action.mass_term()
    move = symplectic.update_q(U, lambda: momenta)

    def scheme(name: str, steps: int, force: Callable[[], list], inner: Any) -> Any:
        kick = symplectic.update_p(momenta, force)
        gradient = symplectic.update_p_force_gradient(U, move, momenta, kick, kick)
        return getattr(symplectic, name)(steps, kick, inner, *[gradient] * ("gradient" in name))

    def force() -> list:
        gradients = (own.rough.gradient(own.fields, U) for own in quarks)
        return [g(reduce(add, parts)) for parts in zip(*gradients, strict=True)]

    each = ceil(tau / (2 * steps) / _GAUGE_STEP * U[0].grid.gsites ** (1 / 8))
    inner = scheme("OMF2_force_gradient", each, lambda: action.gradient(U, U), move)
    dynamics = scheme(integrator, steps, force, inner)
    metropolis = g.algorithms.markov.metropolis(rng)

    def trajectory(thermalising: bool = False) -> Changes:
        accept, drawn = metropolis(U), sum(own.exact.draw(own.fields, rng) for own in quarks)
        old = action(U), drawn, kinetic.draw(momenta, rng)
        dynamics(tau)
        new = action(U), sum(own.exact(own.fields) for own in quarks), kinetic(momenta)
        gauge, pseudofermion, energy = (a - b for a, b in zip(old, new, strict=True))
        return Changes(gauge, pseudofermion, energy, thermalising or accept(sum(new), sum(old)))

    return trajectory


@on_any_numpy()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_ensemble_options(parser)
    parser.add_argument("--trajectories", type=int, default=10)
    parser.add_argument("--thermalise", type=int, default=0, help="trajectories before those")
    parser.add_argument("--tau", type=float, default=0.3, help="length of a trajectory")
    parser.add_argument("--steps", type=int, default=3, help="OMF2 steps in a trajectory")
    parser.add_argument("--error", type=float, default=0.25, help="of each change of Tr log M")
    args = parse(parser)

    rng = g.random(args.seed)
    U = start(args, rng)
    w = wilson(U, args.kappa)
    action = g.qcd.gauge.action.wilson(args.beta)
    trajectory = hmc(rng, U, action, [two_flavours(U, w, cg)], args.tau, args.steps)
    for _ in range(args.thermalise):
        trajectory()

    estimate = g.algorithms.determinant.pade_z2(rng, error=args.error)
    monitor, overall = (g.algorithms.determinant.monitor(w, estimate) for _ in range(2))
    row = "{:>8} {:>11} {:>11} {:>11} {:>9} {:>13}".format
    g.message(row("pair", "dU_plaq", "dU_pseudo", "d pi^2", "accepted", "d Tr log M"))
    for i in range(1, args.trajectories + 1):
        changes = trajectory()
        parts = (f"{change:.3f}" for change in changes[:3])
        g.message(row(f"{i},{i + 1}", *parts, "yes" if changes.accepted else "no", -monitor(U)))
    g.message(row(f"1,{args.trajectories + 1}", "", "", "", "", -overall(U)))


if __name__ == "__main__":
    main()
