"""What holds for every format: write, read back, corrupt."""

import gzip
import os
import re
import tracemalloc

import numpy as np
import pytest
from gauge_writers import WRITERS, mean_plaquette, write_nersc
from hypothesis import given, settings
from hypothesis import strategies as st

import gpt_pz as pz
from gpt_pz import reference
from gpt_pz._formats import Info, is_matrix_file, read
from gpt_pz._formats.gauge import read_block, read_headers, verify_checksum
from gpt_pz._su3 import random_links

pytestmark = pytest.mark.filterwarnings("error")
U = random_links((2, 4, 2, 2), 1)


@pytest.fixture(scope="module", params=WRITERS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("gauge") / "conf"


@pytest.fixture(scope="module")
def content(name, path):
    return WRITERS[name][3](path, U).read_bytes()


@settings(max_examples=8)
@given(extents=st.tuples(*[st.integers(1, 3)] * 4), seed=st.integers(0, 99))
def test_what_is_written_is_read(name, path, extents, seed):
    kind, bits, checked, write = WRITERS[name]
    dims = tuple(2 * n for n in extents) if kind in ("openQCD", "DDalphaAMG") else extents
    links = random_links(dims, seed)
    found = pz.load(write(path, links))
    assert found.dtype == np.complex128 and found.shape == links.shape
    assert np.array_equal(found[..., :2, :], links[..., :2, :].astype(f"c{bits // 4}"))
    assert abs(found - links).max() < 1e-6
    plaquette = pytest.approx(mean_plaquette(links), abs=1e-6)
    axes = "mu,x,y,z,t" if kind == "npy" else None
    assert read(path)[1] == Info(
        kind, dims, bits, plaquette, "ok" if checked else "none in file", "periodic", axes
    )
    assert not is_matrix_file(path)


@pytest.mark.parametrize("mu", range(4))
def test_blocks_make_the_whole(name, content, path, mu):
    path.write_bytes(content)
    header, parts = next(h for h in read_headers(path, None) if h.format == WRITERS[name][0]), []
    for part in (range(1), range(1, header.dims[mu])):
        block = [part if nu == mu else range(extent) for nu, extent in enumerate(header.dims)]
        parts.append(read_block(path, header, block))
    blocks, shares = zip(*parts, strict=True)
    assert np.array_equal(np.concatenate(blocks, axis=mu + 1), pz.load(path))
    verify_checksum(header, shares)
    if header.checksum:
        with pytest.raises(pz.FileError, match="checksum"):
            verify_checksum(header, shares[:1])


@given(data=st.data())
def test_any_damage_is_refused_or_harmless(name, content, path, data):
    end = len(content) - 1
    at = data.draw(st.integers(0, 400) | st.integers(0, end) | st.integers(end - 200, end))
    cut, inserted = data.draw(st.integers(0, 4)), data.draw(st.binary(max_size=4))
    cut = data.draw(st.sampled_from([len(inserted), cut]))
    path.write_bytes(content[:at] + inserted + content[at + cut :])
    try:
        read = pz.load(path)
    except (pz.FileError, pz.InputError) as error:
        assert str(error).startswith(f"{path}: ")
    else:
        assert abs(read - U).max() < (1e-6 if WRITERS[name][2] else 1e-4)


@pytest.mark.parametrize("kind", [name for name in WRITERS if WRITERS[name][2]])
@settings(max_examples=8)
@given(at=st.integers(1000, 6000), bit=st.integers(0, 7))
def test_a_checksum_finds_any_flipped_bit(kind, path, at, bit):
    content = bytearray(WRITERS[kind][3](path, U).read_bytes())
    content[at] ^= 1 << bit
    path.write_bytes(content)
    with pytest.raises(pz.FileError, match="wrong checksum"):
        pz.load(path)


@given(kept=st.integers(24, 6000))
def test_a_truncated_file(content, path, kept):
    path.write_bytes(content[:kept])
    with pytest.raises(pz.FileError, match="truncated"):
        pz.load(path)


def test_trailing_bytes(content, path):
    path.write_bytes(content + b"\n")
    with pytest.raises(pz.FileError, match="trailing bytes"):
        pz.load(path)


@pytest.mark.parametrize("factor, fault", [(np.nan, "not finite"), (1.001, r"not in SU\(3\)")])
def test_bad_links_under_a_valid_checksum(name, path, factor, fault):
    bad = U.copy()
    bad[2, 1, 3, 0, 1] *= factor
    # Only intact links tell DDalphaAMG's order from openQCD's.
    place = "" if name == "ddalphaamg" else r"2 at site \(1, 3, 0, 1\)"
    with pytest.raises(pz.InputError, match=rf"conf: .*{place} is {fault}"):
        pz.load(WRITERS[name][3](path, bad))


def test_links_that_carry_the_sign_of_the_fermions(name, path):
    signed = U.copy()
    signed[3, :, :, :, -1] *= -1
    # A third row that is rebuilt has no such sign, so there it is the header that disagrees.
    cause = "states the" if name == "nersc-two-rows" else "det U is -1, as if .* antiperiodic"
    with pytest.raises(pz.Error, match=cause):
        pz.load(WRITERS[name][3](path, signed))


def test_given_dims_must_be_those_of_the_file(content, path):
    path.write_bytes(content)
    assert read(path, dims=[2, 4, 2, 2])[1].dims == (2, 4, 2, 2)
    with pytest.raises(pz.InputError, match="2x4x2x2, not 4x2x2x2"):
        pz.load(path, dims=(4, 2, 2, 2))


@pytest.mark.parametrize("dims", [4, (4, 4, 4), (4, 4, 4, 0), (4, 4, 4, 4.5), "4x4x4x4"])
def test_dims_that_are_no_dims(path, dims):
    with pytest.raises(pz.InputError, match="dims"):
        pz.load(write_nersc(path, U), dims)


def test_huge_dims_are_refused_before_any_allocation(path):
    write_nersc(path, U, DIMENSION_4=10**6)
    tracemalloc.start()
    with pytest.raises(pz.FileError, match="2x4x2x1000000 lattice .* takes 9216000000 bytes"):
        pz.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda path: None, "no such file"),
        (lambda path: path.mkdir(), "directory"),
        (lambda path: os.mkfifo(path), "pipe"),
        (lambda path: path.symlink_to(path), "cannot be read"),
        (lambda path: path.touch(), "empty"),
        (lambda path: path.write_text("plaquette 0.59\n" * 9), "unknown format"),
        (lambda path: path.write_bytes(gzip.compress(b"BEGIN_HEADER")), "unpack"),
    ],
)
def test_what_is_no_gauge_file(tmp_path, make, cause):
    make(tmp_path / "conf")
    with pytest.raises(pz.FileError, match=f"{re.escape(str(tmp_path))}/conf: .*{cause}"):
        pz.load(tmp_path / "conf")


def test_what_is_no_name():
    with pytest.raises(pz.InputError, match="not the name of a file"):
        pz.load(0)


def test_real_files_that_look_damaged_and_are_not(gauge):
    info = read(gauge / "ddalphaamg_4444")[1]
    assert (info.format, info.plaquette) == ("DDalphaAMG", pytest.approx(0.5955653, abs=1e-7))
    with pytest.warns(RuntimeWarning, match="stale"):
        links = pz.load(gauge / "stale_plaquette_4444.ildg")
    assert 0.5 < mean_plaquette(links) < 0.6


def test_the_real_files_give_their_plaquettes(gauge, exact):
    for file, known in exact["files"].items():
        info = read(gauge / file)[1]
        assert info.dims == tuple(known["dims"])
        assert info.plaquette == pytest.approx(known["plaquette"], abs=1e-10)
        assert info.checksum == ("none in file" if info.format == "openQCD" else "ok")


@pytest.mark.parametrize("file", ["milc_archive_4444.nersc", "tmlqcd_4444.ildg"])
def test_real_files_give_their_determinants(gauge, exact, file):
    D = reference.hopping_matrix(pz.load(gauge / file))
    even = np.repeat(np.indices((4, 4, 4, 4)).sum(axis=0) % 2 == 0, 12)
    schur = np.eye(even.sum()) - 0.12**2 * (D @ D)[even][:, even]
    expected = exact["files"][file]["log_det"]["0.12"]
    assert reference.exact_log_det(schur) == pytest.approx(expected, abs=1e-7)
