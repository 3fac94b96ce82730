import re
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"

pytestmark = pytest.mark.gpt


def rows(run):
    assert run.returncode == 0, run.stdout + run.stderr
    return [words.split() for words in re.findall(r"^GPT :.*? s : (.*)", run.stdout, re.M)]


def test_table_8_adds_up_on_two_ranks(python):
    options = "--dims 4.4.2.4 --kappa 0.12 --trajectories 2 --steps 1 --tau 0.2 --error 0.05"
    run = python(SCRIPTS / "hmc_monitor.py", *options.split(), "--mpi", "1.2.1.1", ranks=2)
    *pairs, overall = rows(run)[-3:]
    for pair in pairs:
        parts = np.array(pair[1:4], float)
        assert abs(parts.sum()) < 0.05 * abs(parts).max()
    changes = [float(row[-1].partition("(")[0]) for row in (*pairs, overall)]
    assert all(changes)
    assert changes[0] + changes[1] == pytest.approx(changes[2], abs=4 * 0.05 * np.sqrt(3))


def test_two_ranks_follow_the_chain_of_one(python):
    options = "--dims 4.2.2.4 --kappa 0.12 --trajectories 2 --thermalise 0 --steps 1 --tau 0.3"
    command = [SCRIPTS / "determinant_hmc.py", *options.split(), "--flavours", "1", "--log"]
    names = ["determinant", "dense", "quenched"]
    alone = rows(python(*command, "--algorithms", *names, gpt=True))
    assert [row[0] for row in alone[-6:-3]] == names
    one, two = (
        [row for row in found if row[0] == "determinant"][:2]
        for found in (alone, rows(python(*command, "--mpi", "2.1.1.1", ranks=2)))
    )
    assert [row[3] for row in one] == [row[3] for row in two]
    assert "accepted" in [row[3] for row in one]
    assert [float(row[2]) for row in two] == pytest.approx([float(row[2]) for row in one], abs=1e-7)


def test_errors_count_the_autocorrelation_and_the_signs(g, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    from determinant_hmc import analyse

    # x_i = 0.8 x_(i-1) + noise has tau_int = 4.5, and its mean has the error 5 / √count.
    values = lfilter([1], [1, -0.8], np.random.default_rng(1).normal(size=10000))
    _, error, tau = analyse(values, np.ones(len(values)))
    assert tau == pytest.approx(4.5, rel=0.3) and error == pytest.approx(0.05, rel=0.15)
    assert analyse(np.array([1.0, 2, 4]), np.array([1, 1, -1]))[0] == -1
