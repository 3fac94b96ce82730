"""`--mobius`, `--mass`, `--stout` and `gpt-pz derivative`."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from dense import links, mobius_derivative, mobius_log_det, overlap_values

import gpt_pz as pz
from gpt_pz import reference

MOBIUS = "--mobius 4,1.4,1.5,0.5"
WEIGH = f"reweight a.nersc {MOBIUS} --mass 0.1 --to 0.09 --flavours 2"


def test_the_derivative_at_each_kappa_or_bare_mass(command, small):
    for flag, quarks, kappas in (("kappa", [0.12, 0.125], [0.12, 0.125]), ("mass", [0], [0.125])):
        line = f"derivative a.nersc b.nersc --{flag} {' '.join(map(str, quarks))} --csw 1"
        records = command(f"{line} --error 0.2 --json --checkpoint {flag}.npz").records
        assert [record[flag] for record in records] == 2 * quarks
        for record, kappa in zip(records, 2 * kappas, strict=True):
            inverse = np.linalg.inv(small.matrix(record["file"], kappa, csw=1).toarray())
            assert (
                abs(record["value"] - 2 * kappa * inverse.trace().real) < 4 * record["error"] < 0.8
            )
        assert len(list(Path().glob(f"{flag}.*.npz"))) == len(records)
    assert "a.nersc  mass 0.0  d log det / dm = " in command(line).out
    assert "all 2 runs would take" in command(f"{line} --dry-run").out


def test_only_the_derivative_reads_links_in_u3(command, small):
    U = small.U["a.nersc"]
    U = U * np.exp(0.2j * np.random.default_rng(1).normal(size=(*U.shape[:5], 1, 1)))
    np.save("qed.npy", U)
    record = command("derivative qed.npy --kappa 0.125 --json").record
    exact = np.linalg.inv(reference.wilson_matrix(U, 0.125).toarray()).trace().real / 4
    assert abs(record["value"] - exact) < 4 * record["error"]
    command("logdet qed.npy --kappa 0.125").is_refusal("Only the derivative")


def test_bare_masses_give_the_weights_of_their_kappas(command, small):
    line = "reweight a.nersc b.nersc --mass 0 --to -0.02 --flavours 1 --error 0.01 --csv w.csv"
    records = command(f"{line} --json").records
    for record in records:
        old, new = (small.log_det(record["file"], 0.5 / (4 + m)).real for m in (0, -0.02))
        assert record["mass"] == 0 and abs(record["log"] - (new - old)) < 0.04
    assert command(line).status == 0  # which replaces its own file
    assert [row["mass"] for row in csv.DictReader(Path("w.csv").read_text().splitlines())] == [
        "0.0"
    ] * 2
    Path("w.json").write_text("\n".join(map(json.dumps, records)))
    [result] = pz.read_weights("w.json")
    assert (result.mass, result.kappa) == ((-0.02,), None)


@pytest.mark.parametrize(
    "line, cause",
    [
        (f"{WEIGH} --backend numpy", "--mobius needs GPT"),
        (WEIGH.replace("4,", "5,", 1), "an even Ls"),
        ("reweight a.nersc --kappa 0.1 --mass 0.1 --to 0.09 --flavours 2", "either kappa"),
        ("reweight a.nersc --mass 0.1 --twisted-mass 0.01", "needs one kappa"),
        ("derivative a.nersc", "either kappa"),
        ("derivative a.nersc --mass -4", "above -4"),
    ],
)
def test_refusals_that_need_no_gpt(command, line, cause):
    command(line).is_refusal(cause)


@pytest.mark.gpt
@pytest.mark.parametrize(
    "line, cause",
    [(f"{WEIGH} --to 1", "Pauli-Villars"), (f"{WEIGH} --csw 1", "--csw is for Wilson quarks")],
)
def test_refusals_come_before_any_file_is_read(shell, line, cause):
    outcome = shell(line.replace("a.nersc", "absent.nersc"), gpt=True)
    assert outcome.status == 2 and [cause in own for own in outcome.complaints] == [True]


@pytest.mark.gpt
def test_jobs_of_other_mobius_operators_are_not_combined(shell, command):
    record = shell(f"{WEIGH} --json", gpt=True).record
    options = record["options"] | {"mobius": [4, 1.8, 1.5, 0.5]}
    for name, own in (("a", record), ("b", record | {"file": "b.nersc", "options": options})):
        Path(f"{name}.json").write_text(json.dumps(own))
    command("combine a.json b.json").is_refusal("--mobius 4 1.8 1.5 0.5", "4 1.4 1.5 0.5")


def test_a_smeared_quark_in_a_checkpoint_of_gpt(g, on, shell, small):
    from gpt_pz._backends.gpt.versions import on_any_numpy

    U = on.links_from_array(links(small.dims))
    g.save("ckpoint_lat.10", U)
    with on_any_numpy():
        for _ in range(2):
            U = g.qcd.gauge.smear.stout(rho=0.1)(U)
    g.save("smeared.nersc", U, g.format.nersc())
    values, flags = overlap_values(pz.load("smeared.nersc")), f"{MOBIUS} --stout 2,0.1 --mass 0.1"
    line = f"reweight ckpoint_lat.10 {flags} --to 0.09 --flavours 1 --error 0.005 --json"
    record = shell(line, gpt=True).record
    assert abs(record["log"] + np.diff([mobius_log_det(values, m) for m in (0.09, 0.1)])) < 0.02
    record = shell(f"derivative ckpoint_lat.10 {flags} --error 0.3 --json", gpt=True).record
    assert abs(record["value"] - mobius_derivative(values, 0.1)) < 4 * record["error"]
    assert shell(f"{line} --dry-run", gpt=True).record["megabytes_per_rank"] > 0


@pytest.mark.gpt
def test_sub_grids_share_the_files(shell, small):
    line = f"{WEIGH.replace('a.nersc', 'a.nersc b.nersc')} --error 0.01 --json"
    records = shell(f"{line} --mpi 1.2.1.1 --mpi_split 1.1.1.1", ranks=2).records
    for record, U in zip(records, small.U.values(), strict=True):
        old, new = (mobius_log_det(overlap_values(U), mass) for mass in (0.1, 0.09))
        assert abs(record["log"] - 2 * (new - old)) < 0.04
