"""Writers of gauge files, site by site from the formats' definitions."""

import struct
import zlib
from itertools import product
from pathlib import Path

import numpy as np


def _sites(U):
    """With x fastest."""
    return [site[::-1] for site in np.ndindex(U.shape[4:0:-1])]


def _site_bytes(U, site, bits, order=">", rows=3):
    return U[(slice(None), *site)][:, :rows].astype(f"{order}c{bits // 4}").tobytes()


def _words(data, order):
    return struct.unpack(f"{order}{len(data) // 4}I", data)


def _rotated_sums(words):
    sums = [0, 0]
    for (position, word), (i, period) in product(enumerate(words), enumerate((29, 31))):
        shift = position % period
        sums[i] ^= (word << shift | word >> 32 - shift) & 0xFFFFFFFF
    return sums


def mean_plaquette(U):
    total = 0
    for mu, nu in product(range(4), repeat=2):
        if mu != nu:
            loop = U[mu] @ np.roll(U[nu], -1, mu) @ np.roll(U[mu], -1, nu).conj().swapaxes(4, 5)
            total += np.vdot(U[nu], loop).real
    return total / (4 * U[0].size)


def write_nersc(path, U, bits=64, order=">", rows=3, edit=str, **keys):
    """A key given as None is left out, and `edit` rewrites the text of the header."""
    data = b"".join(_site_bytes(U, site, bits, order, rows) for site in _sites(U))
    header = {
        "HDR_VERSION": "1.0",
        "DATATYPE": "4D_SU3_GAUGE_3x3" if rows == 3 else "4D_SU3_GAUGE",
        **{f"DIMENSION_{mu + 1}": U.shape[mu + 1] for mu in range(4)},
        "CHECKSUM": f"{sum(_words(data, order)) % 2**32:x}",
        "LINK_TRACE": f"{np.nan_to_num(np.einsum('mxyztaa->', U).real * 3 / U.size):.10f}",
        "PLAQUETTE": f"{np.nan_to_num(mean_plaquette(U)):.10f}",
        "FLOATING_POINT": f"IEEE{bits}{'BIG' if order == '>' else 'LITTLE'}",
        **keys,
    }
    lines = "".join(f"{key} = {value}\n" for key, value in header.items() if value is not None)
    Path(path).write_bytes(edit(f"BEGIN_HEADER\n{lines}END_HEADER\n").encode() + data)
    return path


def lime_records(U, bits=64, order=">", rows=3, scidac=False):
    """The records of an ILDG or a SciDAC file, by type."""
    sites = [_site_bytes(U, site, bits, order, rows) for site in _sites(U)]
    suma, sumb = _rotated_sums(map(zlib.crc32, sites))
    x, y, z, t = U.shape[1:5]
    if scidac:
        records = {
            "scidac-private-file-xml": f"<scidacFile><dims>{x} {y} {z} {t} </dims></scidacFile>\0",
            "scidac-private-record-xml": f"<precision>{'F' if bits == 32 else 'D'}</precision>\0",
            "scidac-binary-data": b"".join(sites),
        }
    else:
        records = {
            "ildg-format": f"<ildgFormat><field>su3gauge</field><precision>{bits}</precision>"
            + ("<rows>2</rows>" if rows == 2 else "")
            + f"<lx>{x}</lx><ly>{y}</ly><lz>{z}</lz><lt>{t}</lt></ildgFormat>",
            "ildg-binary-data": b"".join(sites),
        }
    return records | {"scidac-checksum": f"<suma>{suma:x}</suma><sumb>{sumb:x}</sumb>"}


def write_lime(path, records):
    with open(path, "wb") as file:
        for kind, content in records.items():
            data = content.encode() if isinstance(content, str) else content
            file.write(struct.pack(">IHHQ128s", 0x456789AB, 1, 0xC000, len(data), kind.encode()))
            file.write(data + bytes(-len(data) % 8))
    return path


def write_milc(path, U, order="<", listed=None, sums=None):
    """`listed` gives the sites in the order in which they are written, as a checkpoint has it."""
    sites = _sites(U) if listed is None else [_sites(U)[i] for i in listed]
    data = b"".join(_site_bytes(U, site, 32, order) for site in sites)
    header = struct.pack(f"{order}5i64si", 20103, *U.shape[1:5], b"date", listed is not None)
    if listed is not None:
        header += struct.pack(f"{order}{len(listed)}i", *listed)
    header += struct.pack(f"{order}2I", *(sums or _rotated_sums(_words(data, order))))
    Path(path).write_bytes(header + data)
    return path


def _odd_site(U, t, x, y, z):
    """The bytes of the eight links that touch a site, if it is odd."""
    steps = np.eye(4, dtype=int)
    links = (U[(mu, *(x, y, z, t) - back * steps[mu])] for mu in (3, 0, 1, 2) for back in (0, 1))
    return [link.astype("<c16").tobytes() for link in links] if (t + x + y + z) % 2 else []


def write_openqcd(path, U):
    dims = np.array(U.shape[1:5])
    parts = [struct.pack("<4id", *dims[[3, 0, 1, 2]], 3 * np.nan_to_num(mean_plaquette(U)))]
    for t, x, y, z in np.ndindex(*dims[[3, 0, 1, 2]]):
        parts += _odd_site(U, t, x, y, z)
    Path(path).write_bytes(b"".join(parts))
    return path


def write_openqcd_blocks(folder, name, U, block, nodes):
    """The paths of the blocks: in one folder if `nodes` is 0, and else in openQCD's folders n/m."""
    dims, block = (np.array(extents)[[3, 0, 1, 2]] for extents in (U.shape[1:5], block))
    paths, count = [], (dims // block).prod()
    for index, place in enumerate(np.ndindex(*dims // block)):
        parts = [struct.pack("<12id", *dims, *block, *place * block, 3 * mean_plaquette(U))]
        for site in np.ndindex(*block):
            parts += _odd_site(U, *site + place * block)
        inner = map(str, divmod(index, count if nodes == 1 else 1)) if nodes else ()
        paths.append(Path(folder, *inner, f"{name}_b{index}"))
        paths[-1].parent.mkdir(parents=True, exist_ok=True)
        paths[-1].write_bytes(b"".join(parts))
    return paths


def write_hirep(path, U, slices=None):
    """With `slices`, the stated plaquette counts the outer two half, and is a mean over so many."""
    x, y, z, t = U.shape[1:5]
    plaquette = np.nan_to_num(mean_plaquette(U))
    if slices:
        ends = sum(mean_plaquette(np.append(U[:3], 0 * U[3:], 0)[..., [n], :, :]) for n in (0, -1))
        plaquette = (t * plaquette - ends / 2) / slices
    parts = [struct.pack(">5id", 3, t, x, y, z, plaquette)]
    for time, *space in np.ndindex(t, x, y, z):
        parts += [U[(mu, *space, time)].astype(">c16").tobytes() for mu in (3, 0, 1, 2)]
    Path(path).write_bytes(b"".join(parts))
    return path


def grid_records(U):
    """As Grid's SciDAC checkpointer has them."""
    dims = "".join(f"\n    <elem>{extent}</elem>" for extent in U.shape[1:5])
    usual = lime_records(U)
    return {
        "grid-format": f"<FieldMetaData><nd>4</nd><dimension>{dims}\n</dimension><boundary><elem>"
        "PERIODIC</elem></boundary><link_trace>0</link_trace><plaquette>0</plaquette>",
        "scidac-private-record-xml": "<datatype>GRID_D_LorentzVector4_ColourMatrix3</datatype>"
        "<precision>D</precision><colors>3</colors><spins>1</spins><datacount>4</datacount>",
    } | {key: usual[key] for key in ("ildg-binary-data", "scidac-checksum")}


def write_ddalphaamg(path, U):
    parts = [struct.pack("<4id", *U.shape[4:0:-1], 3 * np.nan_to_num(mean_plaquette(U)))]
    parts += [U[(mu, *site)].astype("<c16").tobytes() for site in _sites(U) for mu in (3, 2, 1, 0)]
    Path(path).write_bytes(b"".join(parts))
    return path


def gpt_master_records(U, bits):
    """As `g.format.grid_scidac` has them. It reverses the bytes eight at a time."""
    little = [_site_bytes(U, site, bits, "<") for site in _sites(U)]
    sites = [np.frombuffer(site, "<u8").astype(">u8").tobytes() for site in little]
    suma, sumb = _rotated_sums(map(zlib.crc32, sites))
    grid = f"{list(U.shape[1:5])};{'single' if bits == 32 else 'double'};full".replace(" ", "")
    return {
        "scidac-private-record-xml": "<precision>0</precision><colors>0</colors>",
        "ildg-binary-data": b"".join(sites),
        "scidac-checksum": f"<suma>{suma:8x}</suma><sumb>{sumb:8x}</sumb>",
        "gpt-format": f"<gptFormat><grid>{grid}</grid><n>4</n>"
        "<otype>ot_matrix_su_n_fundamental_group(3);none</otype></gptFormat>",
    }


def write_npy(path, array):
    with open(path, "wb") as file:
        np.save(file, array)
    return path


def _shuffled(U):
    return np.random.default_rng(0).permutation(U[0].size // 9).tolist()


# By name: the format, the precision, whether there is a checksum, and the writer.
WRITERS = {
    "nersc": ("NERSC", 64, True, write_nersc),
    "nersc-two-rows": ("NERSC", 32, True, lambda p, U: write_nersc(p, U, 32, "<", 2)),
    "ildg": ("ILDG", 64, True, lambda p, U: write_lime(p, lime_records(U))),
    "scidac": ("SciDAC", 32, True, lambda p, U: write_lime(p, lime_records(U, 32, scidac=True))),
    "milc": ("MILC", 32, True, write_milc),
    "milc-listed": ("MILC", 32, True, lambda p, U: write_milc(p, U, ">", _shuffled(U))),
    "openqcd": ("openQCD", 64, False, write_openqcd),
    "hirep": ("HiRep", 64, False, write_hirep),
    "grid": ("ILDG", 64, True, lambda p, U: write_lime(p, grid_records(U))),
    "ddalphaamg": ("DDalphaAMG", 64, False, write_ddalphaamg),
    "master": ("ILDG", 64, True, lambda p, U: write_lime(p, gpt_master_records(U, 64))),
    "master-single": ("ILDG", 32, True, lambda p, U: write_lime(p, gpt_master_records(U, 32))),
    "npy": ("npy", 64, False, write_npy),
    "npy-fortran": ("npy", 32, False, lambda p, U: write_npy(p, np.asfortranarray(U, ">c8"))),
}
