"""Measure the speed of gpt-pz against standard estimators on GPT's own solvers, and openQCD.

The measure is cost = error² × seconds, set-up included. Each run is a process of its own, and the
baseline runs in turn with ours. Run it on an idle machine. It prints a Markdown table.
It needs GPT. Without --data it makes quenched fields of its own, and keeps them for later runs.
"""

import argparse
import json
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from benchmarks.ensemble import KAPPAS, RealBox, Rows
from benchmarks.inputs import Inputs, command_seconds, execute

from gpt_pz._cli.launcher.gpt_flags import KERNEL

HEAVY = "b56_k150.0"
"""The name of the gauge field with the paper's parameters."""
WEIGHTS = [
    ("b60_16", 1.769, [0.1342, 0.1343], 0.1),
    ("b60_16", 1.769, [0.1350, 0.13505], 0.05),
    ("b59_8", 1.8, [0.1342, 0.1345], 0.05),
    (HEAVY, 0.0, [0.150, 0.1505], 0.05),
]
"""The field, csw, the two κ and the relative error of each one-flavour weight."""
MOBIUS = [(0.04, 0.035), (0.01, 0.009)]
"""The two masses of each Möbius weight."""
HMC = [
    ("Two flavours", HEAVY, "--kappa 0.150"),
    ("Two flavours", HEAVY, "--kappa 0.155 --thermalise 6"),
    ("One flavour", HEAVY, "--kappa 0.150 --flavours 1 --thermalise 3"),
    ("One flavour", HEAVY, "--kappa 0.155 --flavours 1 --thermalise 3"),
    ("Two flavours", HEAVY, "--kappa 0.150 --heavy 0.140"),
    ("Two flavours", HEAVY, "--kappa 0.155 --heavy 0.145 --thermalise 6"),
    ("Two flavours", "b60_16", "--kappa 0.150 --thermalise 30 --trajectories 5 --fewest 10 6"),
]
"""The quarks, the first field and the flags of each comparison of chains. The large lattice begins
with one force more than the small one needs."""
PLANS = [
    ("gpt", 0.15, 0, 0.15),
    ("gpt", 0.15, 0, 0.05),
    ("gpt", 0.154, 0, 0.15),
    ("gpt", 0.16, 0, 0.3),
    ("gpt", 0.162, 0, 0.3),
    ("gpt", 0.135, 1, 0.3),
    ("numpy", 0.15, 0, 0.15),
]
"""The backend, κ, csw and error of each log det on the heavy field whose dry run is checked."""
GROWTH = [
    (0.1255, None, None),
    (0.1265, None, None),
    (0.1269, None, 0.004),
    (0.1265, [16, 16, 16, 32], 0.004),
]
"""The κ and the lattice of each case that shows how the work grows, and the error of its
twisted-mass weight if both weights are run."""


def cost(run: dict) -> float:
    return run["error"] ** 2 * run["seconds"]


def _foreseen(plan: dict, run: dict) -> str:
    return (
        f"time {plan['seconds'] / run['seconds']:.2f}, hops {plan['hops'] / run['hops']:.2f}, "
        f"memory {plan['bytes'] / 2**20 / run['peak']:.2f}; {run['seconds']:.3g} s"
    )


class Benchmark:
    """The measurements. Each public method but `plot` is a section, and yields table rows."""

    def __init__(self, inputs: Inputs, repeats: int, ms1: Path | None) -> None:
        self._inputs, self._seeds, self._ms1 = inputs, range(1, repeats + 1), ms1
        self._stock: dict[float, list[dict]] = {}
        self._points: dict[str, list[tuple[float, float]]] = {}

    def _ours(self, ranks: int = 1, threads: int | None = None, **job: Any) -> dict:
        job = {"file": self._inputs.field(HEAVY)} | job
        return execute("job", json.dumps(job), ranks=ranks, threads=threads)

    def _baseline(self, kappa: float) -> dict:
        """Run the baseline. The first run at a kappa is long, to fix σ; each gives a time."""
        runs = self._stock.setdefault(kappa, [])
        noises = 12 if runs else 100
        file = self._inputs.field(HEAVY)
        runs.append(execute("stock_gpt", file, "--kappa", kappa, "--noises", noises))
        return runs[-1] | {"cost": runs[0]["sigma"] ** 2 * runs[-1]["seconds_per_noise"]}

    def _race(self, label: str, error: float, kappa: float = 0.15, **job: Any) -> Rows:
        pairs = [
            (
                self._baseline(kappa),
                self._ours(kappas=[kappa], options={"error": error, "seed": seed}, **job),
            )
            for seed in self._seeds
        ]
        ratios = [stock["cost"] / error**2 / run["seconds"] for stock, run in pairs]
        runs = [run for _, run in pairs]
        if kappa == 0.15:
            self._points.setdefault(label, []).extend((r["seconds"], r["error"]) for r in runs)
        yield (
            f"{label}, κ = {kappa}, error {error}: baseline's time / ours",
            f"{median(ratios):.0f} ({min(ratios):.0f} to {max(ratios):.0f}); "
            f"{median(r['seconds'] for r in runs):.2g} s, "
            f"error² × hops {median(r['error'] ** 2 * r['hops'] for r in runs):.0f}, "
            f"exact to D^{runs[0]['order']}",
        )

    def _real_box(self) -> RealBox:
        return RealBox(self._inputs.field("b57_16"), self._seeds, self._ms1)

    def ensemble(self) -> Rows:
        for kappa in KAPPAS:
            yield from self._real_box().twisted(kappa)
            yield from self._real_box().mass(kappa)

    def rational(self) -> Rows:
        yield from self._real_box().rational()

    def growth(self) -> Rows:
        for case in GROWTH:
            yield from self._real_box().growth(*case)

    def weights(self) -> Rows:
        for name, csw, kappas, error in WEIGHTS:
            file = self._inputs.field(name)
            stock = execute(
                "stock_reweight", file, "--kappa", kappas[0], "--to", kappas[1], "--csw", csw
            )
            job = {"file": file, "csw": csw, "kappas": kappas, "weight": True, "watch": True}
            runs = [self._ours(**job, options={"error": error, "seed": s}) for s in self._seeds]  # type: ignore[arg-type]
            seconds, theirs = [run["seconds"] for run in runs], stock["cost"] / error**2
            spread = stock["sigma"] / stock["noises"] ** 0.5
            ours = np.mean([run["log_weight"] for run in runs])
            yield (
                f"Weight, {name}, {kappas[0]} → {kappas[1]}, error {error}: baseline's time / ours",
                f"{theirs / median(seconds):.1f} ({theirs / max(seconds):.1f} to "
                f"{theirs / min(seconds):.1f}); {median(seconds):.2g} s against {theirs:.3g} s, "
                f"{median(run['hops'] for run in runs):.0f} hops, "
                f"{max(run['modes'] for run in runs)} modes, "
                f"{median(run['kernel'] / run['seconds'] for run in runs):.0%} in Grid's operator, "
                f"{max(run['megabytes'] for run in runs):.0f} MB; "
                f"log {ours:.3f} ± {max(run['error'] for run in runs) / len(runs) ** 0.5:.3f} "
                f"against {stock['log_weight']:.3f} ± {spread:.3f}",
            )

    def twisted(self) -> Rows:
        file, kappa, mu, csw = self._inputs.field("b60_16"), 0.1348, 0.01, 1.769
        stock = execute("stock_twisted", file, "--kappa", kappa, "--mu", mu, "--csw", csw)
        yield (
            f"rwtm2_eo, b60_16, κ = {kappa}, μ = {mu}: the baseline",
            f"σ = {stock['sigma']:.2g}, {stock['hops_per_noise']:.0f} hops and "
            f"{stock['seconds_per_noise']:.1f} s per source; "
            f"log {stock['log_weight']:.4f} ± {stock['sigma'] / stock['noises'] ** 0.5:.4f}",
        )
        job: dict = {"file": file, "kappas": [kappa], "csw": csw, "twisted_mass": mu}
        for error, seed in product((0.01, 0.0005), self._seeds):
            run = self._ours(**job, options={"error": error, "seed": seed})
            yield (
                f"The same, error {error}, seed {seed}: baseline cost / ours",
                f"{stock['cost'] / cost(run):.0f}; {run['seconds']:.0f} s, {run['hops']} hops, "
                f"{run['modes']} modes; log {run['log_weight']:.5f} ± {run['error']:.5f}",
            )

    def mobius(self) -> Rows:
        for mass, to in MOBIUS:
            flags = "--mass", mass, "--to", to, "--error", 0.05, "--seeds", len(self._seeds), KERNEL
            found = execute("domain_wall", self._inputs.field("b59_8"), *flags)
            stock = found.pop("standard")
            one, five = (
                {key: median(run[key] for run in runs) for key in runs[0]}
                for runs in found.values()
            )
            yield (
                f"Möbius, b59_8, two flavours, {mass} → {to}, error 0.05: baseline's time / ours",
                f"{stock['seconds'] / one['seconds']:.1f}; {stock['seconds']:.0f} s, "
                f"{stock['solves']:.0f} solves and σ = {stock['sigma']:.2g} against "
                f"{one['seconds']:.0f} s, {one['solves']:.0f} solves, {one['modes']:.0f} modes and "
                f"an error of {one['relative_error']:.2g}",
            )
            yield (
                "The same if the baseline is given our low modes",
                f"{stock['deflated'] / one['seconds']:.1f}",
            )
            yield "Five targets / the farthest alone", f"{five['seconds'] / one['seconds']:.2f}"

    def hmc(self) -> Rows:
        for label, name, flags in HMC:
            sides = execute("hmc", "--start", self._inputs.field(name), *flags.split(), KERNEL)
            form = "{steps} × {integrator}, {seconds:.2g} s, acceptance {acceptance:.2f}"
            each = " against ".join(map(form.format_map, sides.values()))
            yield (
                f"HMC, {name}. {label}, {flags}: GPT's time / ours",
                f"{sides['gpt']['cost'] / sides['ours']['cost']:.1f}; {each}",
            )

    def derivative(self) -> Rows:
        yield from self._real_box().derivative(KAPPAS[0])

    def critical(self) -> Rows:
        for kappa in (0.160, 0.162):
            run = self._ours(kappas=[kappa], options={"error": 0.3})
            yield (
                f"log det near the critical κ: {kappa}, error 0.3",
                f"{run['seconds']:.2g} s, {run['hops']} hops, {run['modes']} modes; "
                f"{run['values'][0]:.2f} ± {run['error']:.2f}",
            )
        if self._inputs.exact():
            job = {"file": self._inputs.field("exceptional_4448"), "csw": 1.9, "weight": True}
            for kappas in ([0.1330, 0.1342], [0.1352, 0.1364]):
                run = self._ours(**job, kappas=kappas, options={"error": 0.05})  # type: ignore[arg-type]
                yield (
                    f"Weight, exceptional_4448, {kappas[0]} → {kappas[1]}, error 0.05",
                    f"sign {run['sign']:+.0f}, {run['seconds']:.2g} s, {run['hops']} hops",
                )

    def speed(self) -> Rows:
        yield from self._race("GPT", 0.15)
        yield from self._race("GPT", 0.05)
        yield from self._race("GPT", 0.15, kappa=0.154)
        yield from self._race("NumPy", 0.15, backend="numpy")
        for kappa, runs in self._stock.items():
            seconds = median(run["seconds_per_noise"] for run in runs)
            yield (
                f"Baseline, κ = {kappa}",
                f"σ = {runs[0]['sigma']:.2f}, {runs[0]['hops_per_noise']:.0f} hops and "
                f"{seconds:.2f} s per noise",
            )

    def paper(self) -> Rows:
        stock, run = self._baseline(0.15), self._ours(options={"method": "paper", "noises": 400})
        self._points["GPT, the paper's method"] = [(run["seconds"], run["error"])]
        share = (
            run["seconds"]
            / run["noises"]
            / median([stock["seconds_per_noise"], self._baseline(0.15)["seconds_per_noise"]])
        )
        yield (
            "The paper's method, 400 noises: time per noise / baseline's",
            f"{share:.2f}; {run['values'][0]:.2f} ± {run['error']:.2f}",
        )

    def kernel(self) -> Rows:
        run = self._ours(dims=[16] * 4, options={"error": 0.15}, watch=True)
        yield (
            "Share of the time in Grid's hopping kernel, 16³×16, error 0.15",
            f"{run['kernel'] / run['seconds']:.0%}, and {run['stencil'] / run['seconds']:.0%} in "
            f"its stencil kernel for the loops; {run['seconds']:.0f} s",
        )

    def scan(self) -> Rows:
        kappas, ratios = np.linspace(0.141, 0.15, 10).tolist(), []
        for seed in self._seeds:
            alone, ten = (self._ours(kappas=k, options={"seed": seed}) for k in ([0.15], kappas))
            ratios.append(ten["seconds"] / alone["seconds"])
        yield "Scan over ten κ / the largest alone, in time", f"{median(ratios):.2f}"
        run = self._ours(kappas=kappas, watch=True, vectors=True)
        yield "Fermion vectors held in that scan", str(run["vectors"])

    def ratios(self) -> Rows:
        # Each of two separate runs needs the error over √2, so twice the time of one.
        apart = 4 * cost(self._ours(options={"error": 0.1}))
        others: dict[str, str | float] = {f"links {step} apart": step for step in (0.03, 0.003)}
        if "b56_k150.1" in self._inputs.exact():
            others["two fields one trajectory apart"] = self._inputs.field("b56_k150.1")
        for label, other in others.items():
            error = 0.14 if isinstance(other, str) else 4 * other**0.8 / 3
            run = self._ours(other=other, options={"error": error})
            yield f"Ratio of {label}: cost / that of two separate runs", f"{cost(run) / apart:.2g}"

    def volume(self) -> Rows:
        runs = [self._ours(dims=dims, options={"noises": 600}) for dims in (None, [8, 8, 40, 24])]
        times, memories = ([run[key] for run in runs] for key in ("seconds", "megabytes"))
        yield (
            "Ten times the volume: time per noise, and memory",
            f"× {times[1] / times[0]:.1f}, × {memories[1] / memories[0]:.1f} "
            f"({memories[0]:.0f} and {memories[1]:.0f} MB)",
        )

    def ranks(self) -> Rows:
        job = {"dims": [16, 8, 8, 12], "options": {"error": 0.15}, "watch": True, "threads": 1}
        one, two = (self._ours(ranks=n, **job) for n in (1, 2))  # type: ignore[arg-type]
        yield (
            "Two ranks / one, a thread each, 16×8×8×12: speed",
            f"{one['seconds'] / two['seconds']:.2f}; the values differ by "
            f"{abs(one['values'][0] - two['values'][0]):.0e}",
        )
        yield (
            "Global sums per noise in that run, set-up included",
            f"{two['sums'] / two['noises']:.2f}, or one for {two['hops'] / two['sums']:.0f} hops",
        )

    def host(self) -> Rows:
        job: dict = {"file": self._inputs.field("b60_16"), "options": {"error": 0.15}}
        plan, run = self._ours(**job, dry=True), self._ours(**job, host=True)
        seconds, serial = run["seconds"], run["serial"] + run["noise"] + run["sites"]
        yield (
            "Serial host work, b60_16, κ = 0.15, error 0.15: share of the run",
            f"{serial / seconds:.2%}, of which noise {run['noise'] / seconds:.2%}; "
            f"with Python's own time {1 - run['threaded'] / seconds:.2%}; "
            f"{seconds:.0f} s, {run['hops']} hops, {run['noises']} noises",
        )
        yield "Its dry run / the real one", _foreseen(plan, run)

    def memory(self) -> Rows:
        job: dict = {"file": self._inputs.field("b60_16"), "csw": 1.769, "options": {"noises": 10}}
        two, twelve = (
            self._ours(**job, kappas=[0.1 + 0.001 * i for i in range(n)])["peak"] for n in (2, 12)
        )
        yield (
            "Clover scan, b60_16: peak memory for twelve κ / for two",
            f"{twelve / two:.2f}; {twelve:.0f} and {two:.0f} MB",
        )

    def sub_grids(self) -> Rows:
        files, ratios = [self._inputs.field(HEAVY)] * 12, []
        for _ in self._seeds:
            line = ["logdet", *files, "--kappa", "0.15", "--backend", "gpt"]
            one = command_seconds(line, ranks=1)
            ratios.append(one / command_seconds([*line, "--mpi_split", "1.1.1.1"], ranks=2))
        yield (
            "Twelve files of 8³×12 on two sub-grids / on one rank, a thread each: speed",
            f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f}); {one:.0f} s on one",
        )

    def plans(self) -> Rows:
        jobs: dict[str, dict] = {
            f"weight, {name}, κ = {kappas[0]}, error {error}": {
                **{"file": self._inputs.field(name), "csw": csw, "kappas": kappas, "weight": True},
                "options": {"error": error},
            }
            for name, csw, kappas, error in WEIGHTS
        }
        for backend, kappa, csw, error in PLANS:
            job: dict = {
                "backend": backend,
                "kappas": [kappa],
                "csw": csw,
                "options": {"error": error},
            }
            jobs[f"log det, {backend}, κ = {kappa}, csw = {csw}, error {error}"] = job
        for label, job in jobs.items():
            for seed in self._seeds:
                job["options"]["seed"] = seed
                plan, run = self._ours(**job, dry=True), self._ours(**job)
                yield f"Dry run / real run: {label}, seed {seed}", _foreseen(plan, run)

    def accuracy(self) -> Rows:
        for seed, (name, exact) in enumerate(self._inputs.exact().items()):
            file = self._inputs.field(name)
            run = self._ours(file=file, kappas=[0.15, 0.154], options={"error": 0.02, "seed": seed})
            for given, value, error in zip(exact, run["values"], run["errors"], strict=True):
                yield (
                    f"{name}, κ = {given}",
                    f"{value:.3f} ± {error:.3f}, exact {exact[given]:.3f}; "
                    f"bias ≤ {run['bias']:.0e}",
                )
        dims, kappa = [16, 16, 16, 32], 0.11
        run = self._ours(dims=dims, free=True, kappas=[kappa], options={"error": 0.1})
        p = np.ix_(*[2 * np.pi * (np.arange(n) + 0.5 * (mu == 3)) / n for mu, n in enumerate(dims)])
        squares = (1 - 2 * kappa * sum(map(np.cos, p))) ** 2 + sum(
            (2 * kappa * np.sin(q)) ** 2 for q in p
        )
        yield (
            f"Free field, 16³×32, single precision, κ = {kappa}",
            f"{run['values'][0]:.3f} ± {run['error']:.3f}, "
            f"exact {6 * np.log(squares).sum():.3f}; bias {run['bias']:.0e}",
        )

    def others(self) -> Rows:
        clover = {"csw": 1.0, "kappas": [0.135]}
        plain = self._ours(**clover, options={"noises": 60, "subtract": []})  # type: ignore[arg-type]
        fast = self._ours(**clover, options={"error": 0.3})  # type: ignore[arg-type]
        yield (
            "Clover, csw = 1, κ = 0.135: unimproved cost / ours",
            f"{cost(plain) / cost(fast):.0f}",
        )
        for method in ("chebyshev", "lanczos"):
            run = self._ours(options={"method": method, "noises": 60})
            yield (
                f"{method}: error without / with subtraction",
                f"{run['unimproved'] / run['error']:.1f}; "
                f"{run['values'][0]:.1f} ± {run['error']:.1f}",
            )

    def imate(self) -> Rows:
        if not find_spec("imate"):
            yield "imate", "not installed"
            return
        theirs = self._ours(backend="imate", options={"noises": 24, "degree": 60})
        ours = self._ours(backend="numpy")
        self._points["imate"] = [(theirs["seconds"], theirs["error"])]
        yield (
            "imate's cost / that of the NumPy backend",
            f"{cost(theirs) / cost(ours):.0f}; {theirs['values'][0]:.0f} ± "
            f"{theirs['error']:.0f} in {theirs['seconds']:.0f} s",
        )

    def plot(self, path: Path) -> None:
        """Draw error against time, from the sections that have run."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 4.5), layout="constrained")
        axes, points = figure.subplots(), dict(self._points)
        if stock := self._stock.get(0.15):
            seconds = median(run["seconds_per_noise"] for run in stock) * stock[0]["noises"]
            points["baseline"] = [(seconds, stock[0]["sigma"] / stock[0]["noises"] ** 0.5)]
        for label, found in points.items():
            times, errors = np.transpose(found)
            [line] = axes.loglog(times, errors, "o", label=label)
            later = np.array([times[errors.argmin()], 1e4])
            axes.loglog(
                later, errors.min() * np.sqrt(later[0] / later), ":", color=line.get_color()
            )
        axes.set(
            xlabel="seconds, set-up included", ylabel="standard error of log det", xlim=(0.5, 1e4)
        )
        axes.set_title("8³×12, κ = 0.150: measured runs, continued as 1 / √time")
        axes.legend()
        figure.savefig(path, dpi=100)


def main() -> None:
    sections = [name for name in vars(Benchmark) if name[0] != "_" and name != "plot"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data",
        type=Path,
        help="a folder with gauge/NAME.nersc for the fields that docs/performance.md names, and "
        "gauge/exact.json",
    )
    parser.add_argument(
        "--fields", type=Path, default="benchmark-fields", help="where to keep the fields it makes"
    )
    parser.add_argument(
        "--ms1",
        type=Path,
        help="openQCD's ms1, compiled for 16⁴ on two ranks; without it, its times are left out",
    )
    parser.add_argument("--dims", metavar="X.Y.Z.T", help="make them of this size, for a trial")
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--repeats", type=int, default=3, help="seeds for each timed comparison")
    parser.add_argument("--plot", type=Path, help="write error against time to this file")
    args = parser.parse_args()
    if args.data and not (args.data / "gauge" / "exact.json").is_file():
        parser.error(f"{args.data} does not hold the gauge files; see --data")
    if args.ms1 and not args.ms1.is_file():
        parser.error(f"--ms1 {args.ms1} is no file")
    if not find_spec("cgpt"):
        parser.error("the benchmark needs GPT; see https://github.com/lehner/gpt")
    benchmark = Benchmark(Inputs(args.data, args.fields, args.dims), args.repeats, args.ms1)
    print("| Measure | Result |\n|---|---|")
    for section in args.only:
        for measure, result in getattr(benchmark, section)():
            print(f"| {measure} | {result} |", flush=True)
    if args.plot:
        benchmark.plot(args.plot)


if __name__ == "__main__":
    main()
