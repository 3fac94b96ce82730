"""The cost of an accepted trajectory of unit length: with our action, or with GPT's own.

For two flavours, GPT's is its even-odd action with CG in mixed precision. For one it is RHMC on the
root of S S†, built from GPT's Zolotarev function and multi-shift CG. The gauge force has the inner
time scale. The acceptance is erfc(sqrt(<dH^2> / 8)), and the cost is that of the best number of
steps, for which <dH^2> is scaled by the order of the integrator and the time in proportion.

usage: hmc.py FILE --side ours|gpt --kappa K --flavours 1|2 --outer OMF2 --steps N --inner OMF4
              [--heavy K2] [--beta B] [--trajectories N] [--thermalise N] [--copies X.Y.Z.T]
"""

import json
import resource
import time
from itertools import count
from typing import Any

import gpt as g
import numpy as np
from hmc_monitor import wilson
from scipy.special import erfc

import gpt_pz as pz
from gpt_pz._backends.gpt.versions import on_any_numpy
from gpt_pz._estimator.krylov.powers import fractions

FORCE, ACTION = 1e-7, 1e-10
"""The relative errors of GPT's solves and roots. Ours keep their defaults, which are finer."""
ORDERS = {"OMF2": 2, "OMF4": 4, "OMF2_force_gradient": 4}

get, inv, actions = g.default, g.algorithms.inverter, g.qcd.pseudofermion.action
symplectic = g.algorithms.integrator.symplectic


def mixed(eps: float) -> Any:
    inner = inv.mixed_precision(inv.cg(eps=eps**0.5 / 2, maxiter=9999), g.single, g.double)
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
        self._heat = fractions(0.75, np.prod(bounds), int(np.log(eps) / np.log(rate) / 2) + 1)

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


def quarks(U: list, rng: Any) -> list[tuple[Any, Any, list]]:
    """Each quark action as the one for the energy, the one for the force, and their fields."""
    kappa, flavours = get.get_float("--kappa", 0.15), get.get_int("--flavours", 2)
    light, M = (wilson(U, own) for own in (kappa, get.get_float("--heavy", kappa)))

    def gpts(make: Any) -> tuple[Any, Any, list]:
        return make(ACTION), make(FORCE), [*U, g.vspincolor(M.F_grid_eo).checkerboard(g.odd)]

    if get.get("--side", "ours") == "ours":
        action = g.algorithms.determinant.action(M, flavours=flavours)
        found = [(action, action, U + action.pseudofermions())]
    elif flavours == 2:
        found = [gpts(lambda eps: actions.two_flavor_evenodd_schur(M, mixed(eps)))]
    else:
        bounds = singular_values(M, rng)
        found = [gpts(lambda eps: Rational(M, eps, bounds))]
    if get.has("--heavy"):
        found.append(gpts(lambda eps: actions.two_flavor_ratio_evenodd_schur([light, M], mixed(eps))))
    return found


@on_any_numpy()
def main() -> dict:
    for topic in ("io", "random", "cg", "multi_shift_cg", "defect_correcting"):
        get.set_verbose(topic, False)
    pz.register()
    U, rng = g.convert(g.load(get.get("--file", None)), g.double), g.random("chain")
    gauge, kinetic = g.qcd.gauge.action.wilson(get.get_float("--beta", 5.6)), g.qcd.scalar.action.mass_term()
    momenta, parts = g.group.cartesian(U), quarks(U, rng)

    def integrator(name: str, steps: int, gradient: Any, inner: Any) -> Any:
        force = symplectic.update_p(momenta, gradient)
        if name != "OMF2_force_gradient":
            return getattr(symplectic, name)(steps, force, inner)
        return symplectic.OMF2_force_gradient(steps, force, inner, symplectic.update_p_force_gradient(U, move, momenta, force, force))

    def force() -> list:
        first, *others = (action.gradient(fields, U) for _, action, fields in parts)
        return [g(sum(own[1:], own[0])) for own in zip(first, *others, strict=True)] if others else first

    move, outer, steps = symplectic.update_q(U, lambda: momenta), get.get("--outer", "OMF2"), get.get_int("--steps", 4)
    inner = integrator(get.get("--inner", "OMF4"), get.get_int("--inner-steps", 1), lambda: gauge.gradient(U, U), move)
    dynamics, metropolis = integrator(outer, steps, force, inner), g.algorithms.markov.metropolis(rng)
    rows = []
    for _ in range((skipped := get.get_int("--thermalise", 0)) + get.get_int("--trajectories", 10)):
        began, accept = time.perf_counter(), metropolis(U)
        old = kinetic.draw(momenta, rng) + gauge(U) + sum(a.draw(own, rng) for a, _, own in parts)
        dynamics(1.0)
        new = kinetic(momenta) + gauge(U) + sum(a(own) for a, _, own in parts)
        accepted, seconds = accept(new, old), time.perf_counter() - began
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        rows.append([new - old, accepted, seconds, g.qcd.gauge.plaquette(U), peak])
        g.message("@", rows[-1])
    changes, accepted, seconds, plaquettes, peaks = np.transpose(rows[skipped:])
    scales = np.geomspace(0.3, 3, 200)
    costs = np.median(seconds) * scales / erfc(np.sqrt(np.mean(changes**2) / 8) / scales ** ORDERS[outer])
    return {"cost": costs.min(), "best": steps * scales[costs.argmin()], "seconds": np.median(seconds), "rms": np.mean(changes**2) ** 0.5, "accepted": accepted.mean(), "plaquettes": plaquettes.tolist(), "changes": changes.tolist(), "growth": peaks[-1] - peaks[len(peaks) // 2]}


if __name__ == "__main__":
    if g.rank() == 0:
        print(json.dumps(main()), flush=True)
