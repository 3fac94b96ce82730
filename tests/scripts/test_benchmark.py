"""The benchmark's jobs run and report what they did. Nothing here is timed."""

import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
from dense import copied, links, mobius_log_det, overlap_values, twisted_log, wilson
from gauge_writers import write_nersc

import gpt_pz as pz
from gpt_pz._su3 import plaquette

SCRIPTS = Path(__file__).parents[2] / "scripts"
DIMS = (2, 2, 4, 4)


@pytest.fixture
def measured(python):
    """Run one of the benchmark's programs, and give the JSON that it prints."""

    def run(name, *arguments, **options):
        done = python(SCRIPTS / "benchmarks" / f"{name}.py", *arguments, gpt=True, **options)
        assert done.returncode == 0, done.stderr
        return json.loads(re.search("^{.*", done.stdout, re.MULTILINE)[0])

    return run


@pytest.mark.parametrize("backend", ["numpy", pytest.param("gpt", marks=pytest.mark.gpt)])
def test_a_job(measured, tmp_path, backend):
    write_nersc(tmp_path / "conf", links(DIMS))
    job = {"file": str(tmp_path / "conf"), "kappas": [0.13], "backend": backend, "watch": True}
    found = measured("job", json.dumps(job | {"options": {"noises": 400}, "vectors": True}))
    assert abs(found["values"][0] - wilson(dims=DIMS)[1].real) < 4 * found["error"] < 0.1
    if backend == "gpt":
        assert found["vectors"] <= 8


@pytest.mark.gpt
def test_global_sums_are_batched_over_noises(measured, tmp_path):
    write_nersc(tmp_path / "conf", links((4, 2, 4, 4)))
    counts = []
    for noises in (100, 600):
        job = {"file": str(tmp_path / "conf"), "kappas": [0.12], "watch": True}
        job["options"] = {"noises": noises}
        found = measured("job", json.dumps(job), "--mpi", "2.1.1.1", ranks=2)
        counts.append(found["sums"])
    assert counts[1] - counts[0] < 0.3 * 500


@pytest.mark.gpt
def test_it_runs_from_a_bare_checkout_on_fields_of_its_own(python, tmp_path):
    options = ["--only", "scan", "--repeats", 1, "--dims", "4.4.4.4"]
    run = python(SCRIPTS / "benchmark.py", *options, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert "| Scan over ten κ" in run.stdout
    [field] = (tmp_path / "benchmark-fields").iterdir()
    assert plaquette(pz.load(field)) == pytest.approx(0.568, abs=0.025)  # known for β = 5.8


@pytest.mark.gpt
def test_the_baseline_for_log_det_estimates_it(measured, tmp_path):
    write_nersc(tmp_path / "conf", links(DIMS))
    found = measured("stock_gpt", tmp_path / "conf", "--kappa", 0.13)
    error = found["sigma_unimproved"] / found["noises"] ** 0.5
    assert abs(found["mean_unimproved"] - wilson(dims=DIMS)[1].real) < 4 * error
    assert found["sigma"] < found["sigma_unimproved"] / 5


@pytest.mark.gpt
def test_our_weight_and_the_baselines_agree_with_the_dense_one(measured, tmp_path):
    write_nersc(tmp_path / "conf", links(DIMS))
    kappas = [0.13, 0.131]
    job = {"file": str(tmp_path / "conf"), "kappas": kappas, "csw": 1.0, "weight": True}
    flags = ["--kappa", kappas[0], "--to", kappas[1], "--csw", 1.0]
    ours, stock = (
        measured("job", json.dumps(job | {"options": {"error": 0.02}})),
        measured("stock_reweight", tmp_path / "conf", *flags),
    )
    old, new = (wilson(k, DIMS, csw=1.0)[1].real - 768 * np.log(2 * k) for k in kappas)
    assert abs(ours["log_weight"] - new + old) < 4 * ours["error"] < 0.081
    assert abs(stock["log_weight"] - new + old) < 4 * stock["sigma"] / stock["noises"] ** 0.5


def test_it_says_where_its_data_is_missing(python, tmp_path):
    run = python(SCRIPTS / "benchmark.py", "--data", tmp_path)
    assert run.returncode == 2
    assert "does not hold the gauge files" in run.stderr


@pytest.mark.gpt
def test_the_baseline_for_twisted_masses_agrees_with_the_dense_weight(measured, tmp_path):
    write_nersc(tmp_path / "conf", U := links((4, 2, 4, 4)))  # GPT's noise needs x / 2 even
    flags = "--kappa", 0.13, "--mu", 0.3, "--csw", 1.0, "--noises", 100
    stock = measured("stock_twisted", tmp_path / "conf", *flags)
    exact = twisted_log(U, 0.13, 0.3, "rwtm2_eo", csw=1.0)
    assert abs(stock["log_weight"] - exact) < 4 * stock["sigma"] / 10 < abs(exact) / 5


@pytest.mark.gpt
def test_the_estimators_of_a_domain_wall_weight(measured, tmp_path):
    write_nersc(tmp_path / "conf", links(DIMS))
    flags = "--mass", 0.1, "--to", 0.09, "--error", 0.02, "--Ls", 4, "--seeds", 1, "--targets", 2
    found, values = (
        measured("domain_wall", tmp_path / "conf", *flags),
        overlap_values(links(DIMS), 1.8),
    )
    exact = 2 * (mobius_log_det(values, 0.09) - mobius_log_det(values, 0.1))
    for [run] in (found["one"], found["several"]):
        assert abs(run["log_weight"] - exact) < 4 * run["relative_error"]
    # Re G has about the real parts of G's eigenvalues, since G is nearly normal.
    parts = ((1 - values) / (1.095 + 0.905 * values)).real
    assert found["standard"]["sigma"] == pytest.approx(0.02 * np.linalg.norm(parts), rel=0.3)


@pytest.mark.gpt
def test_both_chains_of_one_flavour_conserve_their_energy(measured, tmp_path):
    write_nersc(tmp_path / "conf", links((4, 2, 4, 4), spread=0.6))
    flags = "--kappa", 0.12, "--flavours", 1, "--trajectories", 1, "--fewest", 5, 5
    found = measured("hmc", "--start", tmp_path / "conf", *flags)
    assert [run["acceptance"] > 0.7 for run in found.values()] == [True, True]


@pytest.mark.gpt
def test_the_real_box_leaves_ms1_out_where_there_is_none(monkeypatch, tmp_path, environment):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    for name in os.environ.keys() - environment.keys():
        monkeypatch.delenv(name)
    from benchmarks import inputs
    from benchmarks.ensemble import CSW, MU, RealBox

    run = inputs._run  # each process would take a second to clear 1 GB
    monkeypatch.setattr(inputs, "_run", lambda words, *more: run([*words, "--shm", "64"], *more))
    field = copied(links((2, 2, 2, 4)), (2, 2, 2, 1))
    box = RealBox(str(write_nersc(tmp_path / "conf", field.links())), [1], None)
    rows = [*box.twisted(0.14), *box.growth(0.14, None, None)]
    assert len(rows) == 6 and "ms1" not in str(rows) and "the multigrid" in rows[-1][1]
    exact = field.log_twisted_mass_weight(0.14, MU, csw=CSW)
    for _, result in rows[1:-1]:
        value, error = map(float, re.search(r"(\S+) ± (\S+);", result).groups())
        assert abs(value - exact) < 4 * error < abs(exact)
