import gzip
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import mmwrite

import gpt_pz as pz
from gpt_pz._formats import is_matrix_file, load_matrix

A = np.array([[2, 0, 1j], [0, 3.5, 0], [-1j, 0, 4]])
TEXT = "%%MatrixMarket matrix coordinate real symmetric\n% note\n2 2 3\n1 1 1.5\n2 1 -2\n2 2 30\n"
HERMITIAN = "%%MatrixMarket matrix {} complex hermitian\n{}\n"


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


CONTENTS = {
    "coordinate": saved(mmwrite, sparse.coo_array(A)),
    "array": saved(mmwrite, A),
    "gzip": gzip.compress(saved(mmwrite, sparse.coo_array(A), symmetry="general"), mtime=0),
    "csc": saved(sparse.save_npz, sparse.csc_array(A)),
    "dia": saved(sparse.save_npz, sparse.dia_matrix(A), compressed=False),
    "npz": saved(np.savez, A),
    "npy": saved(np.save, np.asfortranarray(A)),
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("matrix") / "matrix"


def read(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return sparse.coo_array(load_matrix(path)).toarray()


@pytest.mark.parametrize("kind", CONTENTS)
def test_each_kind(path, kind):
    assert np.array_equal(read(path, CONTENTS[kind]), A)
    assert is_matrix_file(path)
    assert sparse.issparse(load_matrix(path)) == (kind in ("coordinate", "gzip", "csc", "dia"))


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT[1:],
        "% made by hand\n\n" + TEXT,
        TEXT.upper().replace(" ", " \t").strip(),
        TEXT.replace("30", "+3.0D+01"),
        TEXT.replace("symmetric", "symmetric RowMajor"),
        TEXT.replace("symmetric", "symmetric  % 2 by 2"),
    ],
)
def test_spellings_of_matrix_market(path, content):
    assert read(path, content).tolist() == [[1.5, -2], [-2, 30]]


@pytest.mark.parametrize(
    "content, cause",
    [
        (TEXT.replace("1.5", "1,5"), "line 4 .*1,5"),
        (TEXT.replace("1.5", "1.5 2.5"), "line 4"),
        (TEXT.replace("real", "integer"), "line 4"),
        (TEXT.replace("symmetric", "general symmetric"), "unknown kind"),
        (TEXT.replace("real", "unsigned-integer").replace("1.5", "1"), "line 5"),
        (TEXT.replace("1.5", "nan"), "not finite"),
        (TEXT.replace("2 2 3\n", "2 2 3000000000000\n"), "truncated"),
        (TEXT + "1 2 1\n", "trailing"),
        (TEXT.replace("2 2 30", "1 2 -2"), "both triangles"),
        (TEXT.replace("2 2 30", "3 2 30"), "line 6.*beyond the 2 rows"),
        (TEXT.replace("2 1 -2", "1 0 -2"), "line 5.*counts from 1"),
        (TEXT.replace("2 1 -2", "-2 1 -2"), "line 5.*counts from 1"),
        (TEXT.replace("symmetric", "skew-symmetric"), "line 4.*diagonal"),
        (HERMITIAN.format("coordinate", "2 2 2\n1 1 1 0\n2 2 1 0.5"), "line 4.*must be real"),
        (HERMITIAN.format("array", "2 2\n1 0\n2 3\n1 0.5"), "line 5.*must be real"),
        (TEXT.replace("2 2 3\n", f"{10**8} {10**8} 3\n"), "claims 100000000 rows"),
        (saved(sparse.save_npz, sparse.coo_array((10**8, 10**8))), "claims 100000000 rows"),
        (TEXT.replace("2 2 3\n", "2 3 3\n"), "square"),
        (TEXT.replace("matrix coord", "vector coord"), "unknown kind"),
        (saved(np.save, np.ones((2, 3))), "square"),
        (saved(np.save, A) + b"0", "trailing"),
        (saved(np.savez, a=A, b=A), "not one matrix"),
        (saved(np.savez, A.astype(str)), "not of numbers"),
        (
            saved(np.savez, format="csr", shape=(1, 1), data=[1.0], indices=[7], indptr=[0, 1]),
            "damaged",
        ),
        ("1 2\n3 4\n", "unknown format.*Matrix Market"),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_faults(path, content, cause):
    with pytest.raises(pz.FileError, match=f"matrix: .*{cause}"):
        read(path, content)


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_nothing_is_unpickled(path, tmp_path, save):
    class Witness:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    with pytest.raises(pz.FileError):
        read(path, saved(save, np.array([[Witness()]])))
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("kind", CONTENTS)
@given(data=st.data())
def test_damage_never_escapes_as_another_exception(path, kind, data):
    content = CONTENTS[kind]
    at = data.draw(st.integers(0, len(content) - 1))
    rest = data.draw(st.sampled_from([b"", content[at + 1 :]]))
    try:
        matrix = read(path, content[:at] + data.draw(st.binary(max_size=1)) + rest)
    except pz.FileError as error:
        assert str(error).startswith(f"{path}: ")
    else:
        has_crc = kind in ("gzip", "csc", "dia", "npz")
        assert np.array_equal(matrix, A) if has_crc else np.isfinite(matrix).all()


@pytest.mark.parametrize("kind", [np.array, sparse.coo_array])
def test_unsigned_integers_as_scipy_writes_them(path, kind):
    matrix = np.array([[2**63 + 2048, 1], [0, 7]], np.uint64)
    assert b"unsigned-integer" in (content := saved(mmwrite, kind(matrix)))
    assert read(path, content).tolist() == matrix.tolist()
