"""Reading links into GPT. This file is also the script that the MPI ranks run."""

import json
import re
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from fields import gauge_transformed
from gauge_writers import WRITERS, write_nersc

import gpt_pz as pz
from gpt_pz._su3 import random_links

pytestmark = pytest.mark.gpt
DIMS = (4, 2, 4, 8)
U = gauge_transformed(random_links(DIMS, 1, 0.3), 2)


def distance(g, links):
    """From U, on this rank's sites."""
    sites = g.coordinates(links[0])
    mine = U[(slice(None), *np.asarray(sites).T)]
    return float(max(abs(link[sites] - u).max() for link, u in zip(links, mine, strict=True)))


def load_links(path):
    from gpt_pz._backends.gpt.load import read
    from gpt_pz._backends.gpt.ranks import WorldRanks

    return read(path, None, WorldRanks())[0]


def fits(dims, precision):
    from gpt_pz._backends.gpt.grids import make_grid
    from gpt_pz._backends.gpt.ranks import WorldRanks

    try:
        return bool(make_grid(dims, precision, WorldRanks()))
    except pz.InputError:
        return False


def work(folder):
    import gpt as g

    from gpt_pz._backends.gpt import load as gpt_load
    from gpt_pz._formats import files

    read_at, counts = files.read_at, []
    files.read_at = lambda file, offset, size: counts.append(size) or read_at(file, offset, size)

    def attempt(name):
        counts.clear()
        path = Path(folder, name.format(rank=g.rank()))
        try:
            links = gpt_load.links_from_array(U) if name == "array" else load_links(path)
        except pz.Error as error:
            return str(error)
        return {"distance": distance(g, links), "bytes": sum(counts)}

    found = {}
    for mpi in ("2.1.1.1", "1.1.1.2", "1.2.1.1", ""):
        sys.argv[2:] = ["--mpi", mpi] if mpi else []  # GPT looks at it anew for each grid
        found[mpi] = {name: attempt(name) for name in [*REFUSALS, *WRITERS, "array"]}
    Path(folder, f"rank{g.rank()}.json").write_text(json.dumps(found))


@pytest.fixture(scope="module")
def ranks(python, folder):
    """What each of two ranks finds, by layout and file."""
    run = python(__file__, folder, "--mpi", "2.1.1.1", ranks=2)
    assert run.returncode == 0, run.stderr
    return [json.loads((folder / f"rank{rank}.json").read_text()) for rank in range(2)]


@pytest.fixture(scope="module")
def gpt_load(g):
    from gpt_pz._backends.gpt import load as gpt_load

    return gpt_load


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Every format, and files whose faults lie in the block of the last rank."""
    folder = tmp_path_factory.mktemp("links")
    for name, (*_, write) in WRITERS.items():
        write(folder / name, U)
    for name, factor in {"nan": np.nan, "scaled": 1.01}.items():
        bad = U.copy()
        bad[1, 3, 1, 2, 7] *= factor
        write_nersc(folder / name, bad)
    write_nersc(folder / "plaquette", U, PLAQUETTE="0.123456")
    write_nersc(folder / "trace", U, LINK_TRACE="0.123456")
    write_nersc(folder / "only0", U)
    write_nersc(folder / "differs0", U)
    write_nersc(folder / "differs1", U[:, :, :, :, :4])
    write_nersc(folder / "odd", U[:, :3])
    data = (folder / "milc").read_bytes()
    (folder / "flipped").write_bytes(data[:-4] + bytes([data[-4] ^ 1]) + data[-3:])
    (folder / "cut").write_bytes(data[:-4])
    return folder


REFUSALS = {
    "nan": r"direction 1 at site \(3, 1, 2, 7\) is not finite",
    "scaled": r"direction 1 at site \(3, 1, 2, 7\) is not in SU\(3\)",
    "plaquette": "states the plaquette",
    "trace": "states the link trace",
    "flipped": "wrong checksum",
    "cut": "truncated",
    "odd": "no layout works",
    "only{rank}": "no such file",
    "differs{rank}": "different files",
}


@pytest.mark.parametrize("name", WRITERS)
def test_one_rank_reads_each_format(g, gpt_load, folder, name):
    links = load_links(folder / name)
    assert links[0].grid.precision is g.double
    assert distance(g, links) < (1e-15 if WRITERS[name][1] == 64 else 1e-6)


def test_gpt_reads_and_writes_the_same_field(g, gpt_load, folder):
    assert distance(g, g.load(str(folder / "nersc"))) == 0
    g.save(str(folder / "saved"), gpt_load.links_from_array(U), g.format.nersc())
    assert np.array_equal(pz.load(folder / "saved"), U)


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("wrap", [list, lambda links: {"step": 3, "fields": {"U": links}}])
def test_gpts_own_directory_format(g, gpt_load, tmp_path, precision, wrap):
    links = g.convert(gpt_load.links_from_array(U), getattr(g, precision))
    g.save(str(tmp_path / "saved"), wrap(links))
    assert distance(g, load_links(tmp_path / "saved")) < 1e-6
    with pytest.raises(pz.FileError, match="needs --backend gpt"):
        pz.load(tmp_path / "saved")


def test_a_directory_of_gpts_that_is_damaged_or_holds_no_links(g, gpt_load, tmp_path):
    links = gpt_load.links_from_array(U)
    g.save(str(tmp_path / "three"), links[:3])
    with pytest.raises(pz.FileError, match="three: it holds 0 gauge fields"):
        load_links(tmp_path / "three")
    g.save(str(tmp_path / "saved"), links)
    [field] = (tmp_path / "saved").glob("*/*.field")
    field.write_bytes(field.read_bytes()[:-8] + bytes(8))
    with pytest.raises(pz.FileError, match="saved: it is damaged"):
        load_links(tmp_path / "saved")


def test_the_real_files(g, gpt_load, gauge, exact):
    for name, known in exact["files"].items():
        if fits(known["dims"], g.double):
            plaquette = g.qcd.gauge.plaquette(load_links(gauge / name))
            assert plaquette == pytest.approx(known["plaquette"], abs=1e-10)
        else:
            with pytest.raises(pz.InputError, match=f"{name}.*NumPy backend"):
                load_links(gauge / name)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # a refused grid
@pytest.mark.parametrize("precision", ["single", "double"])
def test_fits_agrees_with_grid(g, gpt_load, precision):
    precision, verdicts = getattr(g, precision), set()
    for mu, extent in product(range(4), (1, 2, 3, 4, 6, 8)):
        dims = [extent if nu == mu else 8 for nu in range(4)]
        try:
            held = bool(g.grid(dims, precision, g.redblack))
        except RuntimeError:
            held = False
        assert fits(dims, precision) == held, dims
        verdicts.add(held)
    assert verdicts == {True, False}


@pytest.mark.parametrize(
    "mpi, cause", [("2.1.1.1", "asks for 2"), ("1.1", "four positive"), ("x", "four positive")]
)
def test_a_wrong_mpi_flag(g, gpt_load, monkeypatch, mpi, cause):
    monkeypatch.setattr(sys, "argv", ["script", "--mpi", mpi])
    with pytest.raises(pz.InputError, match=f"{cause}.*--mpi 1.1.1.1 would work"):
        gpt_load.links_from_array(U)


def test_an_array_is_checked(gpt_load):
    with pytest.raises(pz.InputError, match="shape"):
        gpt_load.links_from_array(U[0])
    with pytest.raises(pz.InputError, match="not unitary"):
        gpt_load.links_from_array(2 * U)


@pytest.mark.parametrize("mpi", ["2.1.1.1", "1.1.1.2"])
def test_two_ranks_read_their_halves(ranks, folder, mpi):
    for found in (rank[mpi] for rank in ranks):
        assert found["array"]["distance"] == 0
        for name, (_, bits, *_) in WRITERS.items():
            assert found[name]["distance"] < (1e-15 if bits == 64 else 1e-6)
            beyond_half = (
                found[name]["bytes"] - U.size * bits // 8 * (2 if "rows" in name else 3) // 3
            )
            assert 0 <= beyond_half <= 50 * 576  # a few sites tell the variants of a format apart


@pytest.mark.parametrize("mpi", ["2.1.1.1", "1.1.1.2"])
def test_two_ranks_refuse_together(ranks, mpi):
    for rank, (name, cause) in product(ranks, REFUSALS.items()):
        assert re.search(cause, rank[mpi][name])


@pytest.mark.parametrize("mpi, cause", [("", "not given"), ("1.2.1.1", "multiples")])
def test_two_ranks_are_told_a_layout_that_works(ranks, mpi, cause):
    for rank in ranks:
        assert re.search(f"{cause}.*; --mpi 1.1.1.2 would work$", rank[mpi]["nersc"])


if __name__ == "__main__":
    work(sys.argv[1])
