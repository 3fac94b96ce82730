"""docs/mobius.md from top to bottom, against the same averages from dense determinants."""

import re
import subprocess

import numpy as np
import pytest
from dense import mobius_derivative, mobius_log_det, overlap_values
from gauge_writers import mean_plaquette
from test_docs import ON_NUMPY_2_4, ROOT, blocks
from test_reweighting_guide import SHELL

import gpt_pz as pz

PAGE = ROOT / "docs" / "mobius.md"


@pytest.mark.gpt
def test_the_plaquette_at_other_masses(tmp_path, environment, python):
    pytest.importorskip("pyerrors")
    (chain, analysis, script), (job, joining) = blocks(PAGE, "python"), blocks(PAGE, "sh")

    def shell(code, **variables):
        code = SHELL + code.replace("--mobius", "--shm 64 --mobius")
        options = {"cwd": tmp_path, "env": environment | variables}
        done = subprocess.run(["bash", "-c", code], capture_output=True, text=True, **options)
        assert done.returncode == 0 and "arning" not in done.stderr, done.stderr

    def run(code):
        done = python("-c", code, cwd=tmp_path, gpt=True)
        assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
        return done.stdout

    run(ON_NUMPY_2_4 + chain)
    shell(job, SLURM_ARRAY_TASK_ID="1", SLURM_CPUS_PER_TASK="1")
    rest = job.replace("lat.$SLURM_ARRAY_TASK_ID", "lat.[2-6]")  # as one job, for speed
    shell(rest + joining, SLURM_ARRAY_TASK_ID="2", SLURM_CPUS_PER_TASK="1")
    printed = run(analysis + "print('found', near.value, far.value, linear.value)\n" + script)
    found = map(float, re.search("found (.*)", printed)[1].split())

    fields = [pz.load(tmp_path / f"ckpoint_lat.{number}") for number in range(1, 7)]
    plaquettes = np.array([mean_plaquette(U) for U in fields])
    values, centred = list(map(overlap_values, fields)), plaquettes - plaquettes.mean()

    def ratio(mass, to):
        return np.exp([mobius_log_det(own, to) - mobius_log_det(own, mass) for own in values])

    near, far = ratio(0.2, 0.19) ** 2, ratio(0.2, 0.18) ** 2 * ratio(0.4, 0.38)
    weights = np.transpose([near / near.mean(), far / far.mean()])
    assert np.loadtxt(tmp_path / "weights.txt")[:, 1:] == pytest.approx(weights, rel=4 * 0.01)
    linear = -0.02 * np.array([mobius_derivative(own, 0.2) for own in values])
    shifts = centred @ np.column_stack([weights, linear]) / len(fields)
    noise = 4 * 0.01 * np.linalg.norm(centred) / len(fields)
    assert list(found) == pytest.approx(plaquettes.mean() + shifts, abs=noise)
    assert abs(shifts[1]) > noise
