import pytest

import gpt_pz as pz
from gpt_pz._formats import numbering


def labels(names, number=None, replica=None):
    return numbering.labels(names, numbering.Patterns(number, replica))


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
        ("job31/conf.4 job17/conf.8", "job31:4 job17:8"),
        ("a/conf.4 a/conf.8 b/conf.4", "a:4 a:8 b:4"),
        ("r0/conf.4 r0/conf.8", "r0:4 r0:8"),
        ("r0/n1 r1/n1", "r0:1 r1:1"),
        ("conf_r0_5 conf_r0_6 conf_r1_5", "conf_r0:5 conf_r0:6 conf_r1:5"),
        ("cB_ra/conf.0100 cB_rb/conf.0500", "cB_ra:100 cB_rb:500"),
        (
            "ensemble-Ka/lat.5 ensemble-Ka/lat.6 ensemble-Kb/lat.9",
            "ensemble-Ka:5 ensemble-Ka:6 ensemble-Kb:9",
        ),
        ("cfg_1000a.lime cfg_1000b.lime", "cfg_a:1000 cfg_b:1000"),
        ("d/cfg_10.lime d/cfg_20.lime d/cfg_30b.lime", "cfg:10 cfg:20 cfg_b:30"),
        ("X450r000n7.lime X450r001n7.lime", "X450r000:7 X450r001:7"),
        ("a/cnfg/conf.1 b/cnfg/conf.2", "a_cnfg_conf:1 b_cnfg_conf:2"),
        ("run1/conf.100 run2/conf.100", "run1:100 run2:100"),
        (
            "s1_cfg_100 s2_cfg_100 s3_cfg_100 s1_cfg_110",
            "s1_cfg:100 s2_cfg:100 s3_cfg:100 s1_cfg:110",
        ),
        ("c1.4 c1.8 c1.12 c2.16 c2.20", "c1:4 c1:8 c1:12 c2:16 c2:20"),
        ("10/conf.10 20/conf.20", ":10 :20"),
        ("conf_100_hyp2", "conf:100"),
        ("l8t4b3360.0010", "l8t4b3360:10"),
    ],
)
def test_the_number_is_the_one_that_varies(names, expected):
    found = labels(names.split()).values()
    assert " ".join(f"{replica}:{number}" for replica, number in found) == expected


@pytest.mark.parametrize("names", ["/data2/a.nersc", "x1/a.nersc x2/b.nersc", "x1/a x1/conf.2"])
def test_a_folder_does_not_lend_its_number_by_accident(names):
    with pytest.raises(pz.InputError, match="no configuration number"):
        labels(names.split())


def test_a_pattern_says_where_the_number_is():
    assert labels(["x/conf_100_hyp2"], r"conf_(\d+)")["x/conf_100_hyp2"] == ("conf", 100)
    assert labels(["r1/7/su3"], r"(\d+)/su3")["r1/7/su3"] == ("r1", 7)
    for pattern in (r"n(\d+)", r"conf(_\d+)", r"conf(\d+)?"):
        with pytest.raises(pz.InputError, match="finds no configuration number"):
            labels(["conf_100"], pattern)


@pytest.mark.parametrize(
    "names",
    [
        "conf_100_job77 conf_200_job52",
        "cfg_100_0 cfg_100_1 cfg_100_2 cfg_200_0",
        "conf.100 conf.110 conf.100_2",
        "1/conf.100 2/conf.100",
        "b56_k150.nersc",
        "lat_16_100",
        "disk1/H101r000n1 disk2/H101r000n2",
        "cnfg/conf.1 /data/cnfg/conf.2",
        "conf.1 conf_2",
    ],
)
def test_names_in_doubt_are_refused(names):
    with pytest.raises(pz.InputError, match="in doubt.*--replica"):
        labels(names.split())


@pytest.mark.parametrize(
    ("names", "pattern", "expected"),
    [
        ("cfg_100_0 cfg_100_1 cfg_200_0", r"_(\d)$", "0:100 1:100 0:200"),
        ("1/conf.100 2/conf.100", r"(\d)/", "1:100 2:100"),
        ("disk1/H101r000n1 disk2/H101r000n2", r"(r\d+)n", "r000:1 r000:2"),
        ("job31/conf.4 job17/conf.8", "(conf)", "conf:4 conf:8"),
        ("a/x/conf.4 b/x/conf.4", "(.*)/", "a_x:4 b_x:4"),
    ],
)
def test_a_pattern_says_where_the_replica_is(names, pattern, expected):
    found = labels(names.split(), replica=pattern).values()
    assert " ".join(f"{replica}:{number}" for replica, number in found) == expected
    with pytest.raises(pz.InputError, match="finds no replica"):
        labels(names.split(), replica="(z)")


def test_a_replica_in_a_folder_beside_these_is_seen(tmp_path):
    for folder in ("r0", "r1", "results2"):
        (tmp_path / folder).mkdir()
    assert numbering.other_replicas(labels([tmp_path / "r0" / f"conf.{n}" for n in (1, 2)])) == [
        "r1"
    ]
