"""`--backend gpt` on real GPT, on one rank and on two."""

import sys
from pathlib import Path

import pytest

LINE = "logdet a.nersc --kappa 0.12 --method paper --noises 30 --json"
GPT = "--backend gpt --threads 1 --shm=64"


def ours(err):
    """Without what mpirun adds when a rank fails."""
    return [line for line in err.splitlines() if line.startswith("gpt-pz")]


@pytest.mark.gpt
def test_one_rank_gives_a_clover_ratio_with_the_log_of_grid_on_stderr(shell, small):
    outcome = shell(f"ratio a.nersc b.nersc --kappa 0.11 --csw 1 --json {GPT} --verbose io")
    exact = small.log_det("a.nersc", 0.11, csw=1) - small.log_det("b.nersc", 0.11, csw=1)
    assert abs(outcome.record["value"] - exact.real) < 4 * outcome.record["error"]
    assert "Initialized GPT" in outcome.err


@pytest.mark.gpt
def test_two_ranks_report_a_bad_file_once_and_then_the_numpy_values(shell, command):
    options = "--kappa 0.08 0.1 --method paper --subtract 1,2 --noises 13 --json"
    files = "--checkpoint c --samples s.npy"
    outcome = shell(f"logdet absent a.nersc {options} {files} {GPT} --mpi 2.1.1.1", ranks=2)
    assert outcome.status == 2 and len(ours(outcome.err)) == 1
    assert "GPT" not in outcome.err
    expected = [record["value"] for record in command(f"logdet a.nersc {options}").records]
    assert [record["value"] for record in outcome.records] == pytest.approx(expected, abs=1e-3)
    assert len([*Path().glob("c.a.nersc-*"), *Path().glob("s.a.nersc-*.npy")]) == 2


@pytest.mark.gpt
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--mpi 2.1.1.1 --samples nowhere/s", "cannot write"),
        ("--mpi 1.1.1.1", "--mpi"),
        ("--mpi 2.1.1.1 --sed 1", "--seed"),
    ],
)
def test_two_ranks_refuse_once(shell, flags, words):
    outcome = shell(f"{LINE} {GPT} {flags}", ranks=2)
    (message,) = ours(outcome.err)
    assert (outcome.status, outcome.out) == (2, "") and words in message


def test_without_gpt_the_refusal_says_where_to_get_it(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "gpt", None)
    command(f"{LINE} --backend gpt").is_refusal("GPT is not installed", "github.com/lehner/gpt")
