"""The baseline for a real ensemble: openQCD's own `ms1`, with its deflated solver."""

import re
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import gpt_pz as pz
from gpt_pz._formats import openqcd

RANKS = 2
"""The binary must have been compiled for this many ranks, and for the lattice of the field."""


def twisted(mu: float) -> dict[str, dict]:
    """The sections for RWTM2_EO. Its solver has the parameters that were quickest on 16⁴."""
    return {"Reweighting factor 0": {"rwfact": "RWTM2_EO", "mu": mu, "isp": 0}}


def rational(degree: int, low: float, high: float) -> dict[str, dict]:
    """The sections for RWRAT, with all poles in one multi-shift CG."""
    return {
        "Reweighting factor 0": {"rwfact": "RWRAT", "irp": 0, "np": degree, "isp": 1},
        "Rational 0": {"degree": degree, "range": f"{low} {high}"},
        # The weight is a difference of sums over all rows, so it needs so small a residue.
        "Solver 1": {"solver": "MSCG", "nmx": 4096, "istop": 0, "res": 1e-8},
    }


def _input(folder: str, kappa: float, csw: float, factor: dict[str, dict], sources: int) -> str:
    sections: dict[str, dict] = {
        "Run name": {"name": "field"},
        "Log and data directories": {"log_dir": folder, "dat_dir": folder},
        "Configurations": {
            **{"type": "e", "cnfg_dir": folder},
            **{"first": 1, "last": 1, "step": 1, "nrw": 1},
        },
        "Random number generator": {"level": 0, "seed": 1},
        "Lattice parameters": {"kappa": kappa, "isw": 0, "csw": csw},
        "Boundary conditions": {"type": 3, "theta": "0.0 0.0 0.0"},
        "Solver 0": {
            **{"solver": "DFL_SAP_GCR", "nkv": 24, "isolv": 1, "nmr": 4, "ncy": 5},
            **{"nmx": 256, "istop": 0, "res": 1e-4},
        },
        "SAP": {"bs": "4 4 4 4"},
        "Deflation subspace": {"bs": "4 4 4 4", "Ns": 20},
        "Deflation projection": {"nkv": 16, "nmx": 64, "res": 1e-2, "nmx_gcr": 24, "res_gcr": 1e-2},
        "Deflation subspace generation": {
            "kappa": kappa,
            "mu": 0.01,
            "ninv": 5,
            "nmr": 4,
            "ncy": 4,
        },
        **factor,
        "Reweighting factor 0": factor["Reweighting factor 0"] | {"im0": 0, "nsrc": sources},
    }
    return "".join(
        f"[{name}]\n" + "".join(f"{key} {value}\n" for key, value in keys.items()) + "\n"
        for name, keys in sections.items()
    )


def weight(
    binary: Path, file: str, kappa: float, csw: float, factor: dict[str, dict], sources: int
) -> dict:
    """Run `ms1` for one factor, for its time with set-up, its weight and one source's spread."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "fieldn1").write_bytes(openqcd.encode(pz.load(file)))
        Path(folder, "input").write_text(_input(folder, kappa, csw, factor, sources))
        command = ["mpirun", "-n", str(RANKS), str(binary.resolve()), "-i", "input"]
        run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        logs = [path for name in ("STARTUP_ERROR", "*.log") for path in Path(folder).glob(name)]
        log = "".join(path.read_text() for path in logs)
        if run.returncode or not (seconds := re.search(r"fully processed in (\S+) sec", log)):
            sys.exit(f"{binary} failed:\n{log}{run.stderr}")
        data = Path(folder, "field.ms1.dat").read_bytes()
    # The file ends with -log of each source's estimate, as pairs of doubles.
    weights = np.exp(-np.array(struct.unpack(f"<{2 * sources}d", data[-16 * sources :])[::2]))
    return {
        "seconds": float(seconds[1]),
        "log_weight": float(np.log(weights.mean())),
        "sigma": float(weights.std(ddof=1) / weights.mean()),
    }
