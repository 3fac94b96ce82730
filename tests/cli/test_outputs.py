"""No output replaces a foreign file, and neither a full disk nor a failing stream loses one."""

import io
import os
import resource
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
from dense import links
from gauge_writers import write_nersc

WEIGH = "reweight conf.1 conf.2 --kappa 0.1 --to 0.101 --flavours 2 --method exact"
LOGDET = "logdet conf.1 --kappa 0.1"
LINES = {
    "--csv": WEIGH,
    "--rwms": WEIGH,
    "--ms1": WEIGH,
    "--plot": WEIGH,
    "--samples": LOGDET,
    "--checkpoint": LOGDET,
}
RELEASED = Path(__file__).parent / "released"


@pytest.fixture(autouse=True)
def numbered(small):
    pytest.importorskip("matplotlib")
    for number in (1, 2):
        write_nersc(f"conf.{number}", links((2, 2, 2, 2), number))


def saved(write):
    write(file := io.BytesIO())
    return file.getvalue()


def openqcd_ms1(sources, configurations):
    """What ms1 writes for one weight of one factor: each source's norm, and then its logarithm."""

    def array(value):
        return struct.pack(f"<4i{2 * sources}d", 2, 1, 2 * sources, 8, *[value, 0] * sources)

    rows = [struct.pack("<i", n) + array(3071.5) + array(0.3) for n in range(configurations)]
    return struct.pack("<4i", 2, 1, sources, 0) + b"".join(rows)


def foreign_files():
    from matplotlib.figure import Figure

    yield Path("a.nersc").read_bytes()
    yield from (b"1 0.5\n2 0.7\n", b"file,kappa,plaquette\n", b"\x93NUMPY\1\0\4\0{'a\n")
    yield from (openqcd_ms1(1, 3), openqcd_ms1(12, 3), openqcd_ms1(1, 0))
    for array in (
        np.eye(20, dtype=complex),
        np.ones((1, 32), complex),
        np.ones((4, 2, 2), complex),
    ):
        yield saved(lambda file, array=array: np.save(file, array))
    for form in ("png", "pdf", "svg"):
        yield saved(lambda file, form=form: Figure(figsize=(7, 4)).savefig(file, format=form))


@pytest.fixture(scope="module")
def written():
    """What each option writes, which is made only once."""
    return {}


@pytest.mark.parametrize("option", LINES)
def test_an_output_replaces_only_one_of_its_own_kind(command, written, option):
    for other in LINES.keys() - written.keys():
        assert command(f"{LINES[other]} {other} out.png").status == 0
        written[other] = Path("out.png").read_bytes()
        os.remove("out.png")
    earlier = dict(written)
    own = earlier.pop(option)
    for content in (*foreign_files(), *earlier.values()):
        Path("out.png").write_bytes(content)
        command(f"{LINES[option]} {option} out.png").is_refusal(f"{option} would replace out.png")
        assert Path("out.png").read_bytes() == content
    Path("out.png").write_bytes(own)
    assert command(f"{LINES[option]} {option} out.png").status == 0


def test_ms1_that_openqcd_has_added_to_is_not_ours(command):
    command(f"{WEIGH} --ms1 w")
    Path("w").write_bytes(Path("w").read_bytes() + openqcd_ms1(1, 1)[16:])
    command(f"{WEIGH} --ms1 w").is_refusal("would replace w")


@pytest.mark.parametrize(
    "line", ["reweight --to 0.11 --flavours 2 --csv", "logdet --samples", "logdet --checkpoint"]
)
def test_an_option_does_not_swallow_the_first_file_of_a_wildcard(command, line):
    command(f"{line} a.nersc conf.1 conf.2 --kappa 0.1").is_refusal("would replace a.nersc")


def test_the_tagged_name_of_an_output_is_guarded_too(command):
    Path("s.kappa0.11.npy").write_text("my thesis")
    command("ratio conf.1 conf.2 --kappa 0.1 0.11 --samples s.npy").is_refusal("s.kappa0.11.npy")


@pytest.mark.parametrize("form", ["png", "pdf", "svg"])
def test_a_picture_replaces_those_with_our_mark_and_no_page_that_includes_one(command, form):
    from matplotlib.figure import Figure

    path, mark = Path(f"p.{form}"), {"Software" if form == "png" else "Creator": "drawn by gpt-pz"}
    Figure().savefig(path, metadata=mark)  # as the last release did
    for _ in range(2):
        assert command(f"{WEIGH} --plot {path}").status == 0
    path.write_bytes(path.read_bytes()[:8] + b"a page of one's own " * 9 + path.read_bytes())
    command(f"{WEIGH} --plot {path}").is_refusal("would replace")


def test_samples_that_the_user_has_changed_are_theirs(command):
    command(f"{LOGDET} --samples s.npy")
    np.load("s.npy", mmap_mode="r+")[0, 0] = 0
    command(f"{LOGDET} --samples s.npy").is_refusal("would replace s.npy")


@pytest.mark.parametrize("option", ["--csv", "--rwms", "--ms1"])
def test_the_files_of_a_release_are_replaced(command, option):
    shutil.copy(RELEASED / f"weights.{option[2:]}", "w")
    assert command(f"{WEIGH} {option} w").status == 0


def test_a_link_is_followed_and_the_mode_is_kept(command):
    Path("real").touch(0o640)
    os.symlink("real", "link")
    assert command(f"{WEIGH} --rwms link").status == 0
    assert os.path.islink("link") and os.stat("real").st_mode & 0o777 == 0o640
    assert np.loadtxt("real")[:, 0].tolist() == [1, 2]


def test_a_device_is_written_to(shell):
    outcome = shell(f"{WEIGH} --csv /dev/stdout --rwms /dev/null")
    assert outcome.status == 0 and "\nconf.2,0.1,0.101," in outcome.out


def quota(size):
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


@pytest.mark.parametrize(
    "line",
    [f"{WEIGH} --csv w --rwms x --ms1 y --plot p.png", f"{LOGDET} --samples w", "demo --write ."],
)
def test_a_full_quota_leaves_all_files_as_they_were(command, shell, line):
    if "demo" not in line:
        assert command(line).status == 0
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    outcome = shell(line.replace("0.1 ", "0.09 "), preexec_fn=quota(20))
    assert outcome.status == 2 and "cannot write" in outcome.err
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before


def test_no_replica_is_written_unless_all_are(command, shell):
    from dense import links
    from gauge_writers import write_nersc

    for seed, name in enumerate(["Ar0n1", "Ar1n1", "Ar1n2"]):
        write_nersc(name, links(seed=seed))
    line = "reweight Ar0n1 Ar1n1 Ar1n2 --kappa 0.1 --flavours 2 --rwms {replica}.txt --to"
    command(f"{line} 0.101")
    before = Path("Ar0.txt").read_bytes()
    assert shell(f"{line} 0.102", preexec_fn=quota(len(before))).status == 2
    assert Path("Ar0.txt").read_bytes() == before


def read_only(descriptor):
    return lambda: os.dup2(os.open(os.devnull, os.O_RDONLY), descriptor)


@pytest.mark.parametrize(
    ("line", "spoil", "status", "files"),
    [
        (f"{WEIGH} --rwms out", read_only(1), 2, 1),
        (f"{WEIGH} --json --rwms out", lambda: os.close(1), 2, 1),
        (f"{WEIGH} --rwms out", read_only(2), 0, 1),
        (f"{LOGDET} conf.2 --samples out", read_only(1), 2, 2),
        ("dos h.mtx --noises 4 --plot out.png", read_only(1), 2, 1),
    ],
)
def test_a_failing_stream_does_not_keep_a_file_from_being_written(
    shell, line, spoil, status, files
):
    outcome = shell(line, preexec_fn=spoil)
    assert outcome.status == status and ("cannot write the results" in outcome.err) == bool(status)
    assert [path.stat().st_size > 0 for path in Path().glob("out*")] == [True] * files
