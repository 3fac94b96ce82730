"""`--backend gpt` on real GPT, on one rank and on two."""

import sys
from argparse import Namespace
from pathlib import Path

import pytest
from dense import copied, links
from gauge_writers import write_nersc

import gpt_pz as pz
from gpt_pz._cli import arguments
from gpt_pz._cli.launcher import gpt_flags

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
        ("--mpi 2.1.1.1 --sed 1", "--sed"),
    ],
)
def test_two_ranks_refuse_once(shell, flags, words):
    outcome = shell(f"{LINE} {GPT} {flags}", ranks=2)
    (message,) = ours(outcome.err)
    assert (outcome.status, outcome.out) == (2, "") and words in message


def test_without_gpt_the_refusal_says_where_to_get_it(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "gpt", None)
    command(f"{LINE} --backend gpt").is_refusal("GPT is not installed", "github.com/lehner/gpt")
    weigh = "reweight a.nersc --mobius 4,1.4,1.5,0.5 --mass 0.1 --to 0.09 --flavours 2"
    command(weigh).is_refusal("GPT is not installed")


SOLVER = """import gpt as g
i = g.algorithms.inverter
mine = i.preconditioned(g.qcd.fermion.preconditioner.eo2(), i.bicgstab(eps=1e-7, maxiter=999))
"""
TWISTED = "reweight a.nersc --kappa 0.13 --csw 1 --twisted-mass 0.2 --error 0.002 --json"


@pytest.mark.gpt
@pytest.mark.parametrize("solver", ["multigrid", "solver.py:mine"])
def test_an_inverter_by_its_name_or_from_a_file(shell, solver):
    Path("solver.py").write_text(SOLVER)
    write_nersc("large.nersc", (field := copied(links((2, 2, 2, 4)), (2, 2, 2, 1))).links())
    record = shell(f"{TWISTED.replace('a.nersc', 'large.nersc')} {GPT} --inverter {solver}").record
    exact = field.log_twisted_mass_weight(0.13, 0.2, csw=1)
    assert abs(record["log"] - exact) < 4 * record["relative_error"] < abs(exact) / 3
    assert record["solves"] >= 12


@pytest.mark.parametrize(
    ("solver", "words"),
    [
        ("multigird", "must be multigrid, krylov or FILE.py:NAME"),
        ("multigrid", "needs --backend gpt"),
        ("solver.py:mine", "needs --backend gpt"),
    ],
)
def test_an_inverter_that_cannot_be_used_is_refused(command, solver, words):
    command(f"{TWISTED} --inverter {solver}").is_refusal(words)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (None, "cannot run"),
        ("mine = (", "fails with SyntaxError"),
        ("import sys; sys.exit(3)", "fails with SystemExit"),
        ("mines = print", "defines no 'mine'; did you mean 'mines'"),
        ("mine = 3", "must be one of GPT's solvers"),
    ],
)
def test_a_fault_in_the_inverters_file_is_named(tmp_path, text, words):
    if text:
        (tmp_path / "solver.py").write_text(text)
    with pytest.raises(pz.InputError, match=words):
        arguments.inverter(Namespace(inverter=f"{tmp_path}/solver.py:mine", backend="gpt"))


@pytest.mark.parametrize("given", [[], ["--dslash-generic"], ["--dslash-asm"]])
def test_grids_unrolled_kernel_is_taken_unless_another_is_named(given):
    flags = gpt_flags.with_defaults(given, None)
    assert [flag for flag in flags if "dslash" in flag] == (given or ["--dslash-unroll"])
