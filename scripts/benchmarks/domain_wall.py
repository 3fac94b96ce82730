"""One-flavour mass reweighting of Möbius fermions: ours and the standard estimator, on one solver.

det D(m') / det D(m) is the mean of exp(-eta^dag (D(m')^-1 D(m) - 1) eta) over Gaussian eta on the
five-dimensional lattice, with one solve for each. The same estimator with its noise on the walls
alone is measured too. Their set-up is not counted, and the solver is GPT's even-odd CG in mixed
precision. A relative error e takes cost / e^2 seconds.

usage: domain_wall.py FILE --mass M --to M2 --error E [--Ls L] [--noises N] [--seed S]
"""

import json
import sys
import time
from typing import Any

import gpt as g
import numpy as np

import gpt_pz as pz

get = g.default
for name in ("io", "random", "cg", "defect_correcting"):
    get.set_verbose(name, False)

U = g.load(sys.argv[1])
params = {"M5": 1.8, "b": 1.5, "c": 0.5, "boundary_phases": [1, 1, 1, -1]}
old, new = (
    g.qcd.fermion.mobius(U, params, Ls=get.get_int("--Ls", 8), mass=get.get_float(flag, None))
    for flag in ("--mass", "--to")
)
inv, even_odd = g.algorithms.inverter, g.qcd.fermion.preconditioner.eo2_ne()
inner = inv.preconditioned(even_odd, inv.cg(eps=1e-6, maxiter=10_000))
solver = inv.mixed_precision(inner, g.single, g.double)
inverse, rng = solver(new), g.random("baseline", "vectorized_ranlux24_24_64")
shift = old.params["mass"] - new.params["mass"]


def solve(source: Any) -> Any:
    solution = g(0 * source)
    inverse(solution, source)
    return solution


def whole(eta: Any) -> float:
    return g.inner_product(eta, solve(g(old * eta - new * eta))).real


def walls(eta: Any) -> float:
    solution = solve(g(new.ImportPhysicalFermionSource * eta))
    return shift * g.inner_product(eta, new.ExportPhysicalFermionSolution * solution).real


def standard(exponent: Any, grid: Any) -> dict:
    samples, seconds = [], []
    for _ in range(get.get_int("--noises", 40)):
        eta = rng.cnormal(g.vspincolor(grid), sigma=0.5**0.5)
        start = time.perf_counter()
        samples.append(-exponent(eta))
        seconds.append(time.perf_counter() - start)
    sigma, per_noise = float(np.std(samples, ddof=1)), float(np.median(seconds))
    return {"sigma": sigma, "seconds_per_noise": per_noise, "cost": sigma**2 * per_noise}


found = {"whole": standard(whole, new.F_grid), "walls": standard(walls, new.U_grid)}
error, seed = get.get_float("--error", None), get.get_int("--seed", 1)
weight = pz.pade_z2(error=error, seed=seed, inverter=solver).weight(new, old)
found["ours"] = {
    "log_weight": weight.log.real,
    "error": weight.relative_error,
    "bias": weight.bias,
    "solves": weight.hops,
    "seconds": weight.seconds,
}
if g.rank() == 0:
    print(json.dumps(found), flush=True)
