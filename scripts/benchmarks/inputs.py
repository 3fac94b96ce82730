"""The gauge fields of the benchmark, and running one measurement on them."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

_QUENCHED = {
    # This coupling has the plaquette, and about the critical κ, of two flavours at β = 5.6.
    "b56_k150.0": ("8.8.8.12", 5.8, 0),
    "b59_8": ("8.8.8.12", 5.9, 0),
    "b60_16": ("16.16.16.16", 6.0, 0),
    "b57_16": ("16.16.16.16", 5.7, 6),
}
"""The lattice, the β and the stout steps of the field that is made in place of each file."""


def _run(words: list[str], ranks: int, threads: int | None) -> str:
    command = ["mpirun", "-n", str(ranks)] * (ranks > 1) + [sys.executable, "-m", *words]
    command += ["--mpi", f"{ranks}.1.1.1"] * (ranks > 1)
    scripts = Path(__file__).resolve().parent.parent
    paths = [str(scripts), str(scripts.parent), os.environ.get("PYTHONPATH")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
    environment |= {"OMP_NUM_THREADS": str(threads)} if threads else {}
    run = subprocess.run(command, capture_output=True, text=True, env=environment)
    if run.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{run.stderr}")
    return run.stdout


def execute(name: str, *arguments: Any, ranks: int = 1, threads: int | None = None) -> dict:
    """Run a module of this folder in a process of its own, and give the JSON that it prints."""
    lines = _run([f"benchmarks.{name}", *map(str, arguments)], ranks, threads).splitlines()
    return json.loads(next(line for line in lines if line.startswith("{")))


def command_seconds(words: list[str], ranks: int) -> float:
    """The whole time of a `gpt-pz` command, with one thread on each rank."""
    began = time.perf_counter()
    _run(["gpt_pz", *words], ranks, threads=1)
    return time.perf_counter() - began


class Inputs:
    """The benchmark's gauge fields: those in `data`/gauge, or quenched ones made in `scratch`."""

    def __init__(self, data: Path | None, scratch: Path, dims: str | None) -> None:
        """`dims` replaces the lattice of every field that is made."""
        self._data, self._scratch, self._dims = data, scratch, dims

    def field(self, name: str) -> str:
        """The path of a field. One that has to be made is kept for later runs."""
        if self._data:
            path = self._data / "gauge" / f"{name}.nersc"
            if not path.is_file():
                sys.exit(f"{path} is missing. Without --data, the benchmark makes its own fields")
            return str(path)
        dims, beta, steps = _QUENCHED[name]
        dims = self._dims or dims
        path = self._scratch / f"beta{beta}_{dims}.nersc"
        if not path.exists():
            print(f"making {path}", file=sys.stderr, flush=True)
            self._scratch.mkdir(parents=True, exist_ok=True)
            execute("make_field", path, dims, beta, steps)
        return str(path)

    def exact(self) -> dict[str, dict[str, float]]:
        """The dense log det by κ for each of the two-flavour fields, if those are at hand."""
        if not self._data:
            return {}
        files = json.loads((self._data / "gauge" / "exact.json").read_text())["files"]
        return {name: files[f"{name}.nersc"]["log_det"] for name in ("b56_k150.0", "b56_k150.1")}
