"""`--dry-run`. Its seconds are compared with real runs in the benchmark, and here only its hops."""

import json
from pathlib import Path

import numpy as np
import pytest
from benchmarks.job import Dry
from dense import links, wilson

import gpt_pz as pz
from gpt_pz._estimator.meter import Foreseen
from gpt_pz._estimator.options import hop_limit
from gpt_pz._estimator.routes.route import Question


@pytest.mark.parametrize(
    "line",
    [
        "logdet a.nersc --kappa 0.11 0.12 --error 0.01",
        "logdet a.nersc --kappa 0.1 --csw 1 --error 0.01",
        "logdet a.nersc --kappa 0.1 --method paper --noises 200",
        "ratio a.nersc b.nersc --kappa 0.1 --noises 500",
        "reweight a.nersc --kappa 0.1 --csw 1 --to 0.105 --flavours 2 --error 0.01",
        "reweight a.nersc --kappa 0.1 --twisted-mass 0.1 --error 0.003",
    ],
)
def test_it_foresees_the_route_and_the_hops(command, line):
    plan, real = command(f"{line} --dry-run --json").record, command(f"{line} --json").records[0]
    assert plan["route"] == real["route"] and plan["dry_run"]
    assert 1 / 2 < plan["hops"] / real["hops"] < 2
    assert plan["seconds"] > 0 and plan["megabytes_per_rank"] > 10


def test_it_counts_the_sign_that_a_method_for_moduli_has_to_search_for(monkeypatch):
    monkeypatch.setattr(Question, "digest", "")  # so that a weight and its modulus share the noise

    def hops(progress, modulus):
        estimate = pz.pade_z2(method="lanczos", progress=progress)
        try:
            return estimate.weight(wilson(0.101)[0], wilson(0.1)[0], modulus=modulus).hops
        except Foreseen as end:
            return end.forecast.hops

    foreseen, real = (hops(p, False) - hops(p, True) for p in (Dry(), None))
    assert foreseen == pytest.approx(real) and real > 10


def test_it_writes_nothing_and_adds_up_its_files(command):
    before = sorted(Path().iterdir())
    for line in ("logdet --samples s.npy", "reweight --to 0.101 --flavours 2 --csv w.csv"):
        outcome = command(f"{line} a.nersc b.nersc --kappa 0.1 --checkpoint c --dry-run")
        first, second, total = outcome.out.splitlines()
        assert first.startswith("a.nersc") and "MB per rank  by levels" in second
        assert total.startswith("all 2 runs") and outcome.status == 0
    assert sorted(Path().iterdir()) == before


def test_a_goal_beyond_the_limit_is_foreseen_and_not_refused(command):
    outcome = command("logdet a.nersc --kappa 0.1 --error 1e-7 --dry-run --json")
    assert outcome.record["hops"] > 1e7 and "--max-hops" in outcome.err


@pytest.mark.parametrize("flags", ["--method exact", "--error 1e-13"])
def test_a_factorisation(command, flags):
    assert command(f"logdet h.mtx {flags} --dry-run --json").record["route"] == "exact sparse LU"


def test_the_default_limit_allows_a_weight_on_a_large_lattice():
    """The hops grow as volume / error², from 1700 on 16⁴ at 0.1."""
    assert hop_limit(None, (64, 64, 64, 128)) > 1700 * 512 * 10**2
    assert hop_limit(None, (4, 4, 4, 4)) == 1e7 and hop_limit(5, (64,) * 4) == 5


WITH_A_LARGE_SIGN = """
import numpy as np
from benchmarks.job import Dry
from dense import links
import gpt_pz as pz
from gpt_pz._estimator.meter import Foreseen, peak_bytes
from gpt_pz._estimator.run import tasks

def sign(question, search=tasks.sign):
    print(np.ones(int(peak_bytes(question.operators[0].ranks, 0) + 5e7), "u1").nbytes)
    return search(question)

tasks.sign = sign
try:
    pz.pade_z2(progress=Dry()).rational_weight(pz.wilson(links((2, 2, 2, 2)), 0.1), 4, (0.3, 8))
except Foreseen as end:
    print(end.forecast.bytes)
"""


def test_the_memory_of_a_rational_weight_includes_that_of_its_sign(python):
    held, foreseen = map(float, python("-c", WITH_A_LARGE_SIGN).stdout.split())
    assert foreseen >= held


AFTER_A_LARGE_PROGRAM = """
import os, sys
held = b"1" * 400_000_000
os.execv(sys.executable, [sys.executable, "-m", "gpt_pz", *sys.argv[1:]])
"""


def test_the_memory_is_not_that_of_the_program_that_starts_the_run(python, tmp_path):
    np.save(path := tmp_path / "U.npy", links((2, 2, 2, 2)))
    run = python("-c", AFTER_A_LARGE_PROGRAM, "logdet", path, "--kappa", 0.1, "--dry-run", "--json")
    assert 20 < json.loads(run.stdout)["megabytes_per_rank"] < 300
