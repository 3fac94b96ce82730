"""The baseline for twisted-mass weights: openQCD's estimator of rwtm2_eo, on GPT's own CG.

The weight is the mean of exp(-r) over Gaussian eta on the even sites, with
r = mu^4 eta^dag (X (X + 2 mu^2))^-1 eta and X the square of the Schur complement (Luescher and
Schaefer, arXiv:1206.2809). A relative error e takes cost / e^2 seconds. Each source takes two
solves, in single precision at a loose residual, and set-up is not counted, which favours it.

usage: stock_twisted.py FILE --kappa K --mu MU [--csw C] [--noises N]
"""

import json
import sys
import time
from typing import Any

import gpt as g
import numpy as np

kappa, mu = g.default.get_float("--kappa", None), g.default.get_float("--mu", None)
csw, noises = g.default.get_float("--csw", 0.0), g.default.get_int("--noises", 24)
for name in ("io", "random", "cg"):
    g.default.set_verbose(name, False)

w = g.qcd.fermion.wilson_clover(
    g.convert(g.load(sys.argv[1]), g.single),
    kappa=kappa,
    csw_r=csw,
    csw_t=csw,
    xi_0=1,
    nu=1,
    isAnisotropic=False,
    boundary_phases=[1, 1, 1, -1],
)
one, other, half = (g.vspincolor(w.F_grid_eo) for _ in range(3))


def complement(hop: Any, dst: Any, src: Any) -> None:
    hop(one, src)
    w.Mooee.inv_mat(other, one)
    hop(one, other)
    w.Mooee.mat(other, src)
    g.axpy(dst, -1.0, one, other)


def shifted(shift: float) -> Any:
    def multiply(dst: Any, src: Any) -> None:
        complement(w.Meooe.mat, half, src)
        complement(w.Meooe.adj_mat, dst, half)
        g.axpy(dst, shift, src, dst)

    return g.matrix_operator(multiply)


solver = g.algorithms.inverter.cg(eps=1e-3, maxiter=100_000)
rng = g.random("baseline", "vectorized_ranlux24_24_64")

samples, seconds, iterations = [], [], []
for _ in range(noises):
    eta = rng.cnormal(g.vspincolor(w.F_grid_eo).checkerboard(g.even), sigma=0.5**0.5)
    start, solutions = time.perf_counter(), []
    for shift in (0.0, 2 * mu**2):
        solutions.append(g(solver(shifted(shift)) * eta))
        iterations.append(len(solver.history))
    samples.append(np.exp(-(mu**4) * g.inner_product(*solutions).real))
    seconds.append(time.perf_counter() - start)

sigma, per_noise = float(np.std(samples, ddof=1) / np.mean(samples)), float(np.median(seconds))
if g.rank() == 0:
    print(
        json.dumps(
            {
                "noises": noises,
                "log_weight": float(np.log(np.mean(samples))),
                "sigma": sigma,
                "hops_per_noise": 4 * float(np.mean(iterations)),
                "seconds_per_noise": per_noise,
                "cost": sigma**2 * per_noise,
            }
        ),
        flush=True,
    )
