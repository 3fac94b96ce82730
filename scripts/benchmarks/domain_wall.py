"""Two-flavour mass reweighting of Möbius quarks: ours, and the standard estimator on our solver.

det D(m') / det D(m) squared is the mean of exp(|eta|^2 - |(1 - (m' - m) G(m')) eta|^2) over
Gaussian eta on the walls (arXiv:1011.0892). The best use of n solves is n steps in the mass with
one noise each. That leaves the variance sigma^2 / n in the logarithm, where sigma^2 is
4 (m' - m)^2 Tr R^2 for the Hermitian part R of G. The baseline's time is that of so many solves at
the middle mass, to the residual that ours have. Its set-up is not counted. It is also timed with
the low modes that our pilot teaches the solver, as if they cost nothing. A few modes can carry
Tr R^2, so its part on the largest modes is computed, and only the rest is estimated.

usage: domain_wall.py FILE --mass M --to M2 --error E [--Ls L] [--seeds N] [--targets N]
"""

import json
import sys
import time
from typing import Any

import gpt as g
import numpy as np

import gpt_pz as pz
from gpt_pz._backends.gpt.mobius import mobius
from gpt_pz._estimator.krylov.sequence import project
from gpt_pz._estimator.modes.finding import orthonormal
from gpt_pz._estimator.noise import Noise
from gpt_pz._estimator.options import Options
from gpt_pz._estimator.problem import Family
from gpt_pz._estimator.routes.walls.modes import search
from gpt_pz._estimator.routes.walls.propagator import Propagator

NOISES = 2
"""So many noises estimate the rest of Tr R², and time the solves. Each takes three."""

get = g.default
get.set_verbose("io", False)
U, shape = g.load(sys.argv[1]), (get.get_int("--Ls", 12), 1.8, 1.5, 0.5)
mass, to, error = (get.get_float(flag, None) for flag in ("--mass", "--to", "--error"))


def standard() -> dict:
    options, operator = Options(error=error), mobius(U, mass, shape)
    G = Propagator(Family(operator.at_mass((mass + to) / 2)), options)
    noises = [Noise("baseline", kind="gaussian").draw(G.fields, [n]) for n in range(NOISES)]
    began = time.perf_counter()
    for noise in noises:
        G.solve(noise)
    plain = (time.perf_counter() - began) / NOISES
    search(G, options, 2 * (to - mass), options.max_modes)
    fields, gamma5, seconds = G.fields, G.walls.gamma5, []

    def square(vector: Any) -> float:
        """|R v|², where G† is γ5 G γ5."""
        began = time.perf_counter()
        image, mirrored = (G.solve(own).image for own in (vector, gamma5(vector)))
        seconds.append((time.perf_counter() - began) / 2)
        return fields.squares(fields.combination((0.5, image), (0.5, gamma5(mirrored))))[0]

    basis, rests = orthonormal(fields, [], G.modes), []
    for noise in noises:
        project(fields, basis, noise)
        rests.append(square(noise))
    # A mode has one chirality, so R takes one solve, and a rough one gives its norm.
    images = ((v, G.solve(v, 30).image) for v in basis)
    signs = ((round(fields.overlaps([v], gamma5(v))[0, 0].real), image) for v, image in images)
    low = sum(fields.squares(G.chiral(image, sign))[0] for sign, image in signs)
    variance = 4 * (to - mass) ** 2 * (low + np.mean(rests))
    solves = max(variance / np.log1p(error**2), 1)
    times = {"seconds": solves * plain, "deflated": solves * float(np.mean(seconds))}
    return {"sigma": variance**0.5, "solves": solves} | times


def ours(seed: int, targets: int) -> dict:
    began, ends = time.perf_counter(), np.linspace(mass, to, targets + 1)[1:].tolist()
    estimate = pz.pade_z2(error=error, seed=seed)
    results = pz.reweight([mobius(U, mass, shape)], estimate, mass=mass, to=ends, flavours=2)
    [weight] = results[-1].estimates
    found = {name: getattr(weight, name) for name in ("relative_error", "bias", "solves", "modes")}
    return found | {"log_weight": weight.log.real, "seconds": time.perf_counter() - began}


seeds, targets = range(1, 1 + get.get_int("--seeds", 3)), get.get_int("--targets", 5)
found = {
    "standard": standard(),
    "one": [ours(seed, 1) for seed in seeds],
    "several": [ours(seed, targets) for seed in seeds if targets > 1],
}
if g.rank() == 0:
    print(json.dumps(found), flush=True)
