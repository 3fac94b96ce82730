"""Do the error bars cover? Many seeds for each case, against dense determinants.

A pull is (estimate - exact) / error, with both relative to the exact value for a weight. The exit
status is 1 if any case's pulls have a mean beyond 0.15 or a width outside 0.88 to 1.12, limits that
widen as 1 / √seeds below 400 seeds.
"""

import argparse
import json
import sys
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gpt_pz as pz
from gpt_pz import reference
from gpt_pz._su3 import random_links

DIMS, SPREAD = (2, 2, 2, 2), 0.35
"""The random fields of `CASES`. They are tiny, since each case takes hundreds of runs."""
PERIODIC = (1, 1, 1, 1)
"""The boundary phases of all cases."""
SHARES = {"heavy": 0.6, "near-critical": 0.96}
"""κ over the κ at which the spectrum reaches the imaginary axis."""
FEWEST = {"auto": 10, "paper": 20}


class Case(NamedTuple):
    method: str
    quantity: str
    mass: str
    goal: str

    def __str__(self) -> str:
        goal = {"fewest": f"noises={FEWEST[self.method]}"}.get(self.goal, self.goal)
        return f"{self.method}, {self.quantity}, {self.mass}, {goal}"


CASES = [
    Case(method, quantity, mass, goal)
    for method, mass in product(FEWEST, SHARES)
    for quantity, goal in (
        ("log det", "fewest"),
        ("log det", "noises=64"),
        ("log det", "error="),
        ("ratio", "fewest" if mass == "heavy" else "error="),
        ("scan", "error=" if mass == "heavy" else "fewest"),
    )
    if (method, mass, goal) != ("paper", "near-critical", "error=")  # M³R is too slow there
]


class WeightCase(NamedTuple):
    """A one-flavour weight, on a clover field whose lowest eigenvalue is real and stands alone."""

    name: str
    masses: tuple[float, float]
    """The old and the new quark mass, each measured from the mass at which that eigenvalue is 0."""
    error: float
    max_modes: int = 32
    csw: float = 1.9

    def __str__(self) -> str:
        return f"weight, {self.name}, max_modes={self.max_modes}"


WEIGHT_DIMS, WEIGHT_SEED, WEIGHT_SPREAD = (2, 2, 2, 4), 5, 0.45
"""The random field of the weights. Another may lack the lone real eigenvalue that they need."""
WEIGHT_CASES = [
    WeightCase("heavy, no clover term", (1.0, 0.9), 0.02, csw=0.0),
    WeightCase("heavy", (1.0, 0.9), 0.02),
    WeightCase("light, first look", (0.1, 0.09), 0.1),
    WeightCase("light", (0.03, 0.02), 0.02),
    WeightCase("light", (0.03, 0.02), 0.04, max_modes=0),
    WeightCase("up to the change of sign", (0.03, 0.002), 0.05),
    WeightCase("up to the change of sign", (0.03, 0.008), 0.2, max_modes=0),
    WeightCase("across the change of sign", (0.015, -0.015), 0.05),
    WeightCase("across the change of sign", (0.015, -0.015), 0.2, max_modes=0),
]


class TwistedCase(NamedTuple):
    """A twisted-mass weight on `clover_field`. `mass` is the real part of the lowest eigenvalue."""

    kind: str
    mass: float
    mu: float
    error: float
    max_modes: int = 32

    def __str__(self) -> str:
        return f"twisted, {self.kind}, μ={self.mu}, error={self.error}, max_modes={self.max_modes}"


TWISTED_CASES = [
    TwistedCase("rwtm1", 0.5, 0.03, 0.002),
    TwistedCase("rwtm1_eo", 0.03, 0.05, 0.1),
    TwistedCase("rwtm2", 0.03, 0.015, 0.03, max_modes=0),
    TwistedCase("rwtm2_eo", 0.03, 0.05, 0.1),
    TwistedCase("rwtm2_eo", 0.03, 0.15, 0.003),
]


def clover_field(csw: float, masses: Sequence[float]) -> tuple[np.ndarray, list[float]]:
    """The links for the weights, and the kappas at which min Re λ of M / 2κ equals each mass."""
    U = random_links(WEIGHT_DIMS, WEIGHT_SEED, WEIGHT_SPREAD)
    massless = 4 * reference.wilson_matrix(U, 1 / 8, PERIODIC, csw=csw).toarray()
    lowest = np.linalg.eigvals(massless).real.min()
    return U, [0.5 / (4 + mass - lowest) for mass in masses]


def relative_pulls(
    case: WeightCase | TwistedCase, seeds: int, run: Callable[[pz.pade_z2], pz.Weight], exact: float
) -> list[float]:
    estimate = pz.pade_z2(error=case.error, max_modes=case.max_modes)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pz.BiasWarning)
        found = [run(estimate.modified(seed=f"{case} {seed}")) for seed in range(seeds)]
    missed = sum(weight.relative_error > case.error for weight in found)
    deflated = sum(weight.modes > 0 for weight in found)
    print(f"{case}: {missed} runs missed the goal, and {deflated} deflated", file=sys.stderr)
    return [(weight.value.real / exact - 1) / weight.relative_error for weight in found]


def twisted_pulls(case: TwistedCase, seeds: int) -> list[float]:
    U, [kappa] = clover_field(1.9, [case.mass])
    D = reference.wilson_matrix(U, kappa, PERIODIC, csw=1.9).toarray() / (2 * kappa)
    if case.kind.endswith("_eo"):  # the inverse of the Schur complement is a block of the inverse
        even = np.repeat(np.indices(WEIGHT_DIMS).sum(axis=0) % 2 == 0, 12)
        D = np.linalg.inv(np.linalg.inv(D)[even][:, even])
    X, square = np.linalg.svd(D, compute_uv=False) ** 2, case.mu**2
    second = (X + 2 * square) / (X + square) if "rwtm2" in case.kind else 1
    M, exact = pz.wilson(U, kappa, PERIODIC, csw=1.9), float(np.prod(second * X / (X + square)))
    return relative_pulls(
        case, seeds, lambda e: e.twisted_mass_weight(M, case.mu, case.kind), exact
    )


def weight_pulls(case: WeightCase, seeds: int) -> list[float]:
    U, kappas = clover_field(case.csw, case.masses)
    old, new = (
        reference.exact_log_det(reference.wilson_matrix(U, kappa, PERIODIC, csw=case.csw))
        for kappa in kappas
    )
    operators = [pz.wilson(U, kappa, PERIODIC, csw=case.csw) for kappa in reversed(kappas)]
    return relative_pulls(case, seeds, lambda e: e.weight(*operators), np.exp(new - old).real)


@cache
def problem(quantity: str, mass: str) -> tuple[Callable[[pz.pade_z2], pz.Result], float]:
    """A function that estimates this quantity with a given `pade_z2`, and the exact value."""
    fields = [random_links(DIMS, seed, SPREAD) for seed in (1, 2)]
    hoppings = [reference.hopping_matrix(U, PERIODIC).toarray() for U in fields]
    kappa = SHARES[mass] / max(np.linalg.eigvals(D).real.max() for D in hoppings)
    heavier = 0.97 * kappa
    first, second = (pz.wilson(U, kappa, PERIODIC) for U in fields)

    def exact(field: int, kappa: float) -> float:
        return reference.exact_log_det(reference.wilson_matrix(fields[field], kappa, PERIODIC)).real

    def difference(estimate: pz.pade_z2) -> pz.Result:
        low, high = estimate.scan(first, [heavier, kappa])
        return high - low

    return {
        "log det": (lambda estimate: estimate(first), exact(0, kappa)),
        "ratio": (lambda e: e.ratio(first, second), exact(0, kappa) - exact(1, kappa)),
        "scan": (difference, exact(0, kappa) - exact(0, heavier)),
    }[quantity]


def pulls(case: Case | WeightCase | TwistedCase, seeds: int) -> list[float]:
    if isinstance(case, TwistedCase):
        return twisted_pulls(case, seeds)
    if isinstance(case, WeightCase):
        return weight_pulls(case, seeds)
    run, exact = problem(case.quantity, case.mass)
    # The paper's order 11 at z0 = 0.1 is biased by more than these errors, and warns of it.
    options: dict = {"order": 24, "z0": 0.3} if case.method == "paper" else {}
    options["method"] = case.method
    if case.goal == "error=":
        # A target that stops most runs soon after their first look, when luck matters most.
        sized, _ = problem(case.quantity.replace("scan", "log det"), case.mass)
        options["error"] = sized(pz.pade_z2(seed="size", noises=256, **options)).error * 2
    else:
        options["noises"] = FEWEST[case.method] if case.goal == "fewest" else 64
    with warnings.catch_warnings():
        warnings.simplefilter("error", pz.BiasWarning)
        results = [run(pz.pade_z2(seed=f"{case} {seed}", **options)) for seed in range(seeds)]
    return [(result.value.real - exact) / result.error for result in results]


def covers(found: list[float]) -> bool:
    slack = max(1, 400 / len(found)) ** 0.5
    mean, width = float(np.mean(found)), float(np.std(found, ddof=1))
    return abs(mean) <= 0.15 * slack and abs(width - 1) <= 0.12 * slack


def plot(table: dict[str, list[float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 2 + 0.22 * len(table)), layout="constrained")
    means, widths, shapes = figure.subplots(1, 3, width_ratios=[1, 1, 1.3])
    rows = np.arange(len(table))
    found = np.array(list(table.values()))
    spread = found.std(axis=1, ddof=1)
    for axes, title, values, errors, limits in (
        (means, "mean", found.mean(axis=1), spread / np.sqrt(found.shape[1]), (-0.15, 0.15)),
        (widths, "width", spread, (found**2).std(1) / (2 * np.sqrt(found.shape[1])), (0.88, 1.12)),
    ):
        axes.axvspan(*limits, color="tab:green", alpha=0.15)
        axes.errorbar(values, rows, xerr=errors, fmt="o", markersize=3)
        axes.set(xlabel=f"{title} of the pulls", ylim=(len(table), -1), yticks=[])
    means.set_yticks(rows, list(table), fontsize=8)
    edges = np.linspace(-5, 5, 41)
    shapes.hist(found.ravel(), edges.tolist(), density=True, log=True, label="all cases")
    shapes.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), label="unit Gaussian")
    shapes.set(xlabel="pull", ylabel="density", ylim=(1e-4, 1))
    shapes.legend()
    figure.savefig(path, dpi=90)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=400)
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    parser.add_argument("--jobs", type=int, default=1, help="processes to use")
    parser.add_argument("--plot", type=Path, help="write the picture to this file")
    parser.add_argument("--json", type=Path, help="keep the pulls in this file, and resume from it")
    args = parser.parse_args()
    every: list[Case | WeightCase | TwistedCase] = [*CASES, *WEIGHT_CASES, *TWISTED_CASES]
    cases = [case for case in every if args.only in str(case)]
    if not cases:
        parser.error(f"no case has {args.only!r} in its name")
    saved = json.loads(args.json.read_text()) if args.json and args.json.exists() else {}
    table = {}
    print("| case | mean | width |\n|---|---|---|")
    with ProcessPoolExecutor(args.jobs) as pool:
        missing = [case for case in cases if len(saved.get(str(case), [])) != args.seeds]
        computed = pool.map(pulls, missing, [args.seeds] * len(missing))
        for case in cases:
            found = table[str(case)] = next(computed) if case in missing else saved[str(case)]
            row = f"| {case} | {np.mean(found):+.2f} | {np.std(found, ddof=1):.2f} |"
            print(row + ("" if covers(found) else " outside the limits"), flush=True)
            if args.json:
                args.json.write_text(json.dumps(saved | table))
    if args.plot:
        plot(table, args.plot)
    return 0 if all(map(covers, table.values())) else 1


if __name__ == "__main__":
    sys.exit(main())
