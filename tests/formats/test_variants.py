"""What is particular to each format and its writers."""

import struct

import numpy as np
import pytest
from fields import gauge_transformed
from gauge_writers import (
    lime_records,
    mean_plaquette,
    write_lime,
    write_milc,
    write_nersc,
    write_npy,
    write_openqcd,
)

import gpt_pz as pz
from gpt_pz._formats import read
from gpt_pz._su3 import random_links

U = random_links((2, 2, 2, 4), 1, 0.5)
RECORDS = lime_records(U)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "conf"


def reads(path, links=U, **options):
    return abs(pz.load(path, **options) - links).max() < 1e-6


def refused(path, cause, **options):
    with pytest.raises(pz.Error, match=cause):
        pz.load(path, **options)


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("rows", [2, 3])
def test_nersc_storage_stated_or_not(path, bits, order, rows):
    unit = random_links((2, 2, 2, 2), 1, 0)
    for keys in ({}, {"FLOATING_POINT": f"IEEE{bits}"}, {"FLOATING_POINT": None, "DATATYPE": None}):
        for links in (U, unit):
            assert reads(write_nersc(path, links, bits, order, rows, **keys), links)
            assert read(path)[1].precision == bits


@pytest.mark.parametrize(
    "edit",
    [
        str.lower,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace(" = ", "="),
        lambda text: "\ufeff" + text.replace("\n", " \n").replace(" = ", "\t=\t"),
        lambda text: text.replace("CHECKSUM = ", "SCIDAC_CHECKSUM = 0\n\nLüscher\nCHECKSUM = 0x"),
        lambda text: text.replace("HDR_VERSION", "NOTE = END_HEADER\n" * 500 + "HDR_VERSION"),
    ],
)
def test_nersc_spellings(path, edit):
    assert reads(write_nersc(path, U, edit=edit))
    assert read(path)[1].checksum == "ok"
    refused(write_nersc(path, U, edit=edit, PLAQUETTE=0.1), "plaquette")


def test_nersc_with_keys_missing(path):
    write_nersc(path, U, CHECKSUM=None, PLAQUETTE="", LINK_TRACE=None, DIMENSION_4=None)
    refused(path, "--dims")
    assert reads(path, dims=(2, 2, 2, 4))
    assert read(path, (2, 2, 2, 4))[1].checksum == "none in file"


def test_nersc_plaquette_to_the_digits_printed(path):
    value = mean_plaquette(U)
    for text in (f"{value:.4f}", f"{value:.8E}".replace("E", "D")):
        assert reads(write_nersc(path, U, PLAQUETTE=text))
    refused(write_nersc(path, U, PLAQUETTE=f"{value + 3e-6:.10f}"), "plaquette")


@pytest.mark.parametrize(
    "keys, cause",
    [
        ({"PLAQUETTE": "1"}, "states the plaquette 1"),
        ({"PLAQUETTE": "nan"}, "not a finite number"),
        ({"LINK_TRACE": "0.25"}, "states the link trace"),
        ({"CHECKSUM": "0"}, "wrong checksum"),
        ({"CHECKSUM": "none"}, "not hexadecimal"),
        ({"DATATYPE": "4D_SU2_GAUGE"}, "DATATYPE"),
        ({"FLOATING_POINT": "VAX"}, "FLOATING_POINT"),
        ({"DIMENSION_2": "-2"}, "positive integers"),
        ({"dimension_2": "4"}, "more than one value"),
        ({"DIMENSION_1": 4, "DIMENSION_4": 2}, "plaquette"),
    ],
)
def test_nersc_faults(path, keys, cause):
    refused(write_nersc(path, U, **keys), cause)


@pytest.mark.parametrize(
    "records",
    [
        dict(reversed(RECORDS.items())),
        {"note": b"\xff\0<", **RECORDS, "ildg-data-lfn": ""},
        RECORDS | {"ildg-format": "\n<?xml <a><LX> 2 </LX><ly>2<lz u='a'>2</lx><i:lt>\n4\0\xff"},
        RECORDS | {"xlf-info": f"plaquette = {mean_plaquette(U):.6f}\n trajectory nr = 2"},
        RECORDS | {"grid-format": "<plaquette>0</plaquette>"},
        RECORDS | {"scidac-record-xml": "<usqcdInfo><plaq>missing</plaq><linktr></linktr>"},
        lime_records(U, 32, "<"),
        lime_records(U, rows=2),
    ],
)
def test_lime_as_it_is_written(path, records):
    assert reads(write_lime(path, records))
    assert read(path)[1].checksum == "ok"


@pytest.mark.parametrize("bits", [32, 64])
def test_lime_with_nothing_but_links(path, bits):
    links = gauge_transformed(random_links((4, 4, 4, 6), 1, 0.3), 2)
    write_lime(path, {"ildg-binary-data": lime_records(links, bits)["ildg-binary-data"]})
    refused(path, "--dims")
    assert reads(path, links, dims=(4, 4, 4, 6))
    assert read(path, (4, 4, 4, 6))[1].checksum == "none in file"
    refused(path, "dims are wrong", dims=(4, 4, 4, 4))
    refused(path, "4x4x4x6 give", dims=(6, 4, 4, 4))


@pytest.mark.parametrize(
    "more, cause",
    [
        ({"scidac-private-file-xml": "<dims>4 2 2 2</dims>"}, "disagree"),
        ({"scidac-binary-data": "abc"}, "2 fields"),
        ({"scidac-sitelist": "abc"}, "partitioned"),
        ({"scidac-checksum": "<suma>1</suma>"}, "checksum"),
        ({"ildg-format": "<field>su2gauge</field>"}, "su2gauge"),
        ({"ildg-format": "<precision>16</precision>"}, "precision '16'"),
        ({"ildg-format": RECORDS["ildg-format"].replace("<lt>4", "<lt>8")}, "dims are wrong"),
    ],
)
def test_lime_faults(path, more, cause):
    refused(write_lime(path, RECORDS | more), cause)


@pytest.mark.parametrize(
    "more, claim",
    [
        ({"xlf-info": "plaquette = 0.25"}, "states the plaquette"),
        ({"grid-format": "<link_trace>0.25</link_trace>"}, "states the link trace"),
        ({"scidac-record-xml": "<usqcdInfo><plaq>2.5e-01</plaq>"}, "states the plaquette"),
    ],
)
def test_a_stale_comment_is_a_warning_only_under_a_right_checksum(path, more, claim):
    with pytest.warns(RuntimeWarning, match=f"{claim}.*stale"):
        assert reads(write_lime(path, RECORDS | more))
    unchecked = {kind: text for kind, text in RECORDS.items() if kind != "scidac-checksum"}
    refused(write_lime(path, unchecked | more), claim)


@pytest.mark.parametrize("colours, rows", [(2, 2), (2, 1), (4, 4)])
def test_links_of_another_group_are_not_called_truncated(path, colours, rows):
    header = write_nersc(path, U).read_bytes()[: -U.nbytes]
    data = bytes(U.size // 9 * rows * colours * 16)
    path.write_bytes(header + data)
    refused(path, rf"SU\({colours}\)")
    refused(write_lime(path, RECORDS | {"ildg-binary-data": data}), rf"SU\({colours}\)")


def test_milc_without_a_checksum(path):
    assert read(write_milc(path, U, sums=(0, 0)))[1].checksum == "none in file"


def test_milc_with_a_site_listed_twice(path):
    refused(write_milc(path, U, listed=[1, *range(1, 32)]), "list of sites")


@pytest.mark.parametrize("write", [write_openqcd, write_nersc, write_npy])
def test_open_boundaries(path, write):
    links = U.copy()
    links[3, :, :, :, -1] = 0
    assert np.array_equal(pz.load(write(path, links)), links)
    assert read(path)[1].boundaries == "open"
    links[3, 1, 0, 1, -1] = np.eye(3)
    refused(write(path, links), r"site \(1, 0, 1, 3\) is not 0")
    links[3, 0, 0, 0, -1] = np.eye(3)
    refused(write(path, links), "not in SU")


@pytest.mark.parametrize("fixed_start", [True, False])
def test_the_schroedinger_functional_is_named(path, fixed_start):
    """openQCD's plaquette is that of an open lattice with one more slice, of constant links."""
    constant = np.diag(np.exp([0.1j, 0.2j, -0.3j]))
    longer = random_links((4, 4, 4, 9), 1, 0.3)
    longer[3, :, :, :, -1], longer[:3, :, :, :, -1] = 0, constant
    if fixed_start:
        longer[:3, :, :, :, 0] = constant
    content = write_openqcd(path, longer[:, :, :, :, :-1]).read_bytes()
    stated = struct.pack("<d", 3 * mean_plaquette(longer) * 9 / 8)
    path.write_bytes(content[:16] + stated + content[24:])
    refused(path, "has Schrödinger-functional boundaries" if fixed_start else "open-SF")


def test_openqcd_with_a_wrong_plaquette(path):
    content = write_openqcd(path, U).read_bytes()
    path.write_bytes(content[:16] + struct.pack("<d", 1.5) + content[24:])
    refused(path, "states the plaquette 0.5")


@pytest.mark.parametrize(
    "array, cause",
    [(np.moveaxis(U, 0, 3)[0], "shape"), (U.real, "float64"), (U.astype(object), "not of numbers")],
)
def test_npy_faults(path, array, cause):
    refused(write_npy(path, array), cause)
