"""docs/reweighting.md from top to bottom, against the same average from dense determinants."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from dense import OPEN, twisted_log
from gauge_writers import mean_plaquette

import gpt_pz as pz
from gpt_pz import reference

PAGE = (Path(__file__).parent.parent / "docs" / "reweighting.md").read_text()
TERMS = {"csw": 1.5, "cF": 1.1}
SHELL = f'set -e\ngpt-pz() {{ "{sys.executable}" -m gpt_pz "$@"; }}\nsrun() {{ "$@"; }}\n'
"""Each job has one task, which `srun` only has to start."""


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.S | re.M)


def log_det(U, kappa):
    return reference.exact_log_det(reference.wilson_matrix(U, kappa, OPEN, **TERMS)).real


def test_the_reweighted_plaquette(tmp_path, environment):
    pytest.importorskip("pyerrors")

    def run(*command, **variables):
        options = {"cwd": tmp_path, "env": environment | variables}
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert done.returncode == 0 and "arning" not in done.stderr, done.stderr
        return done.stdout

    def mass_weights():
        return np.concatenate([np.loadtxt(tmp_path / f"A1r00{r}.mass.txt")[:, 1] for r in (0, 1)])

    one_command, job, joining = blocks("sh")
    run("bash", "-c", SHELL + one_command)
    together = mass_weights()
    for path in tmp_path.glob("*.mass.txt"):
        path.unlink()
    for task in range(int(re.search(r"--array=0-(\d+)", job)[1]) + 1):
        slurm = {"SLURM_ARRAY_TASK_ID": str(task), "SLURM_JOB_ID": str(task), "SLURM_PROCID": "0"}
        run("bash", "-c", SHELL + job, **slurm)
    run("bash", "-c", SHELL + joining)
    code = "print(plaquette.value, reweighted.value, reweighted.dvalue, again.value, twisted.value)"
    printed = run(sys.executable, "-c", "".join(blocks("python")) + code)
    assert blocks("text")[0] in printed
    plain, reweighted, error, again, mean = map(float, printed.splitlines()[-1].split())

    fields = [pz.load(path) for path in sorted(tmp_path.glob("replicas/*"))]
    plaquettes = np.array([mean_plaquette(U) for U in fields])
    twisted = np.exp([twisted_log(U, 0.135, 0.2, "rwtm2_eo", OPEN, **TERMS) for U in fields])
    mass = np.exp([log_det(U, 0.1355) - log_det(U, 0.135) for U in fields])
    assert mass_weights().tolist() == together.tolist()
    assert together == pytest.approx(mass / mass.mean(), rel=4 * 0.01)
    assert mean == pytest.approx(twisted.mean(), rel=4 * 0.01 / np.sqrt(len(fields)))

    def average(weights):
        """The exact one, and four times what a relative noise of 0.01 in each factor adds."""
        mean = weights @ plaquettes / weights.sum()
        spread = np.linalg.norm(weights * (plaquettes - mean)) / weights.sum()
        return mean, 4 * 0.01 * 2**0.5 * spread

    weights = twisted * mass
    for found, (exact, noise) in ((reweighted, average(weights)), (again, average(twisted))):
        assert abs(found - exact) < noise < abs(plain - exact) / 3
    apart = (weights.reshape(2, -1) / weights.reshape(2, -1).mean(axis=1)[:, None]).ravel()
    assert abs(average(apart)[0] - average(weights)[0]) > 3 * average(weights)[1]
    # pyerrors takes the scatter about each replica's own mean.
    deviations = (weights * (plaquettes - average(weights)[0]) / weights.mean()).reshape(2, -1)
    deviations -= deviations.mean(axis=1, keepdims=True)
    assert error == pytest.approx(np.linalg.norm(deviations) / np.sqrt(10 * 9), rel=0.02)
