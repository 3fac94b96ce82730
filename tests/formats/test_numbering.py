import pytest

import gpt_pz as pz
from gpt_pz._formats import numbering


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("H101r000n120", "H101r000:120"),
        ("cnfg/H101r000n7 cnfg/H101r001n7", "H101r000:7 H101r001:7"),
        ("a/H1r0n1 a/H1r1n1 a/H1r2n1 a/H1r2n2", "H1r0:1 H1r1:1 H1r2:1 H1r2:2"),
        ("conf_100_hyp2 conf_200_hyp2", "conf:100 conf:200"),
        ("conf_100_run2 conf_200_run2", "conf:100 conf:200"),
        ("ckpoint_lat.90.IEEE64BIG ckpoint_lat.100.IEEE64BIG", "ckpoint_lat:90 ckpoint_lat:100"),
        ("l8t4b3360.0010 l8t4b3360.0020", "l8t4b3360:10 l8t4b3360:20"),
        ("b5.6/100/conf.lime b5.6/110/conf.lime", "b5.6:100 b5.6:110"),
        ("100/su3.lime ./110//su3.lime", ":100 :110"),
        ("run7/100/conf.lime", "run7:100"),
        ("r0/1/conf r0/2/conf r1/1/conf", "r0:1 r0:2 r1:1"),
        ("job31/conf.4 job17/conf.8", "conf:4 conf:8"),
        ("a/conf.4 a/conf.8 b/conf.4", "a:4 a:8 b:4"),
        ("r0/conf.4 r0/conf.8", "r0:4 r0:8"),
        ("r0/n1 r1/n1", "r0:1 r1:1"),
        ("conf_r0_5 conf_r0_6 conf_r1_5", "conf_r0:5 conf_r0:6 conf_r1:5"),
    ],
)
def test_the_number_is_the_one_that_varies(names, expected):
    found = numbering.labels(names.split()).values()
    assert " ".join(f"{replica}:{number}" for replica, number in found) == expected


@pytest.mark.parametrize("names", ["/data2/a.nersc", "x1/a.nersc x2/b.nersc", "x1/a x1/conf.2"])
def test_a_folder_does_not_lend_its_number_by_accident(names):
    with pytest.raises(pz.InputError, match="no configuration number"):
        numbering.labels(names.split())


def test_a_pattern_says_where_the_number_is():
    assert numbering.labels(["x/conf_100_hyp2"], r"conf_(\d+)")["x/conf_100_hyp2"] == ("conf", 100)
    assert numbering.labels(["r1/7/su3"], r"(\d+)/su3")["r1/7/su3"] == ("r1", 7)
    for pattern in (r"n(\d+)", r"conf(_\d+)", r"conf(\d+)?"):
        with pytest.raises(pz.InputError, match="finds no configuration number"):
            numbering.labels(["conf_100"], pattern)


@pytest.mark.parametrize(
    ("names", "guess"),
    [
        ("conf_100_hyp2", True),
        ("conf_100_job77 conf_200_job52", True),
        ("conf_100_hyp2 conf_200_hyp2", False),
        ("ckpoint_lat.100", False),
        ("H1r0n5 H1r1n6", False),
    ],
)
def test_a_number_that_is_only_a_guess(names, guess):
    assert numbering.is_guess(names.split()) == guess


def test_a_replica_in_a_folder_beside_these_is_seen(tmp_path):
    for folder in ("r0", "r1", "results2"):
        (tmp_path / folder).mkdir()
    assert numbering.other_replicas([tmp_path / "r0" / f"conf.{n}" for n in (1, 2)]) == ["r1"]
