"""The input file of openQCD's `ms1`: its operator and its reweighting factors.

Every section and key is used, or is known to leave the weights as they are, or is refused. A key
that was skipped could be a mistyped one, or one by which a fork of openQCD changes the operator.
"""

import cmath
import codecs
import re
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from .._errors import FileError, InputError, nearest
from .files import Path, naming, open_file

T = TypeVar("T")
_LONGEST = 2**20
"""A longer file is no input file, and is not read into memory."""
_TWISTED, _RATIONAL = ("RWTM1", "RWTM1_EO", "RWTM2", "RWTM2_EO"), "RWRAT"
_OPEN, _PERIODIC = 0, 3
"""openQCD's numbers for these two boundaries, as the `type` in [Boundary conditions]."""
_UNSUPPORTED = {1: "Schrödinger-functional", 2: "open and Schrödinger-functional (open-SF)"}
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")

_FLAVOURS = ("kappa_u", "kappa_s", "kappa_c")
"""The keys that openQCD 1.0 and 1.2 have in place of the list `kappa`, in the order of `im0`."""
_STORAGE = "type types cnfg_dir block_dir local_dir bs nio_nodes nio_streams"
_KEYS = {
    "Configurations": f"nrw first last step {_STORAGE}",
    "Lattice parameters": "kappa kappa_u kappa_s kappa_c isw csw cF beta c0 cG",
    "Boundary conditions": "type cF theta cF' cG cG' phi phi'",
    "Reweighting factor N": "rwfact im0 mu irp np isp nsrc",
    "Rational N": "degree range",
    # The other sections of ms1.
    "Run name": "name",
    "Directories": "log_dir dat_dir loc_dir cnfg_dir",
    "Log and data directories": "log_dir dat_dir",
    "Random number generator": "level seed",
    "Solver N": "solver nkv isolv nmr ncy nmx istop res",
    "SAP": "bs Ns",
    "Deflation subspace": "bs Ns",
    "Deflation subspace generation": "kappa mu ninv nmr ncy nkv nmx res",
    "Deflation projection": "nkv nmx res nmx_gcr res_gcr",
    "Deflation projectors": "nkv nmx res resd",
    # Those of the simulation, whose input file can serve ms1 too.
    "Initial configuration": f"init_dir {_STORAGE}",
    "HMC parameters": "actions npf mu nlv tau",
    "SMD parameters": "actions npf mu nlv gamma eps iacc",
    "MD trajectories": "nth ntr dtr_log dtr_ms dtr_cnfg",
    "Update cycles": "nth ntot dnlog dnms dncnfg dndfl",
    "Level N": "integrator lambda nstep forces",
    "Action N": "action ipf im0 irat imu isp",
    "Force N": "force isp ncr",
    "Deflation update scheme": "dtau nsm",
    "Wilson flow": "integrator eps nstep ntot dnms tm",
}
"""The keys of each section in openQCD 1.0 to 2.4. Those that `read` does not use touch no weight
with open or periodic boundaries."""


class Factor(NamedTuple):
    """A reweighting factor. It has a twisted mass, or else a rational function."""

    kind: str
    kappa: float
    mu: float | None = None
    rational: tuple[int, float, float] | None = None
    """The degree, ra and rb."""


class Input(NamedTuple):
    csw: float
    is_exponential: bool
    cF: float
    boundary_phases: tuple[complex, ...]
    factors: list[Factor]


def _real(word: str) -> float:
    if not _NUMBER.fullmatch(word):
        raise ValueError
    return float(word)


def _integer(word: str) -> int:
    if not re.fullmatch("[-+]?[0-9]+", word):
        raise ValueError
    return int(word)


class _Section:
    """The lines of a section, each as its words. Like `ms1`, it checks only the values in use."""

    def __init__(self, title: str) -> None:
        self.title, self.lines = title, list[list[str]]()

    def has(self, key: str) -> bool:
        return any(line[0] == key for line in self.lines)

    def require_known(self) -> None:
        """Refuse a section or a key that openQCD does not have, since it may change the weights."""
        if (kind := re.sub(" [0-9]+$", " N", self.title)) not in _KEYS:
            raise InputError(
                f"the section [{self.title}] is not supported. Remove it only if it leaves the "
                "operator and the weights as they are"
            )
        for key, *_ in self.lines:
            if key not in (known := _KEYS[kind].split()):
                raise InputError(
                    f"[{self.title}] has the unknown key {key!r}; {nearest(key.lower(), known)}"
                )

    def values(self, key: str, convert: Callable[[str], T], count: int | None = None) -> list[T]:
        """The first `count` values of a key, or all of them."""
        found = [line[1:] for line in self.lines if line[0] == key]
        if len(found) != 1:
            raise FileError(f"[{self.title}] has {key} {'twice' if found else 'nowhere'}")
        try:
            if len(words := found[0][:count]) < (count or 1):
                raise ValueError
            return list(map(convert, words))
        except ValueError:
            wanted = f"{count or 'one or more'} {'integer' if convert is _integer else 'number'}"
            raise FileError(
                f"{key} in [{self.title}] must be {wanted}{'s' * (count != 1)}, "
                f"not {' '.join(found[0])!r}"
            ) from None

    def value(self, key: str, convert: Callable[[str], T]) -> T:
        return self.values(key, convert, 1)[0]


class _Sections:
    def __init__(self, data: bytes) -> None:
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text, self.each = data.decode("utf-16" if wide else "utf-8-sig", "replace"), [_Section("")]
        for line in re.split("[\r\n]", text):  # `splitlines` would also end lines inside comments
            line = line.partition("#")[0].strip()
            if title := re.match(r"\[(.*?)\](.*)", line):
                self.each.append(_Section(" ".join(title[1].split())))
                line = title[2]
            if line:
                self.each[-1].lines.append(line.split())

    def __contains__(self, title: str) -> bool:
        return any(section.title == title for section in self.each)

    def require_known(self) -> None:
        """Refuse unknown sections and keys. Text above the first section is taken for a title."""
        above, *sections = self.each
        for key, *_ in above.lines:
            if key in (_KEYS["Lattice parameters"] + " theta nrw").split():
                raise InputError(f"the key {key!r} stands above the first section")
        for section in sections:
            if section.has("cstar"):
                raise InputError("it is for openQ*D, whose C* boundaries are not supported")
            section.require_known()

    def __getitem__(self, title: str) -> _Section:
        found = [section for section in self.each if section.title == title]
        if len(found) > 1:
            raise FileError(f"it has the section [{title}] twice")
        if not found:
            raise FileError(f"it has no section [{title}], which an input file of ms1 needs")
        return found[0]


def _boundaries(section: _Section) -> tuple[float, tuple[complex, ...]]:
    """cF and the boundary phases. Old versions have no angles θ."""
    if (kind := section.value("type", _integer)) not in (_OPEN, _PERIODIC):
        raise InputError(
            f"its boundaries are of type {kind}, {_UNSUPPORTED.get(kind, 'which is unknown')}. "
            "Only open (0) and periodic (3) ones are supported"
        )
    angles = section.values("theta", _real, 3) if section.has("theta") else [0.0] * 3
    if not all(map(cmath.isfinite, angles)):
        raise FileError(f"theta is not finite: {angles}")
    phases = *(cmath.exp(1j * angle) for angle in angles), complex(0 if kind == _OPEN else -1)
    return section.value("cF", _real) if kind == _OPEN else 1.0, phases


def _quarks(sections: _Sections) -> tuple[list[float], float, tuple[complex, ...]]:
    """The kappas, cF and the boundary phases. Before version 1.4, boundaries are always open."""
    lattice = sections["Lattice parameters"]
    if not (old := [key for key in (*_FLAVOURS, "cF") if lattice.has(key)]):
        return lattice.values("kappa", _real), *_boundaries(sections["Boundary conditions"])
    if lattice.has("kappa") or "Boundary conditions" in sections:
        raise InputError(
            f"[{lattice.title}] has {old[0]}, as in openQCD 1.0 and 1.2, but those versions have "
            "neither kappa nor [Boundary conditions]"
        )
    count = 1 + max((n for n, key in enumerate(_FLAVOURS) if lattice.has(key)), default=0)
    kappas = [lattice.value(key, _real) for key in _FLAVOURS[:count]]
    return kappas, lattice.value("cF", _real), (1, 1, 1, 0)


def _factor(sections: _Sections, number: int, kappas: list[float]) -> Factor:
    section = sections[f"Reweighting factor {number}"]
    kind, index = section.value("rwfact", str), section.value("im0", _integer)
    if kind not in (*_TWISTED, _RATIONAL):
        raise InputError(
            f"[{section.title}] is {kind}, and only {', '.join(_TWISTED)} and {_RATIONAL} are "
            "supported"
        )
    if not 0 <= index < len(kappas):
        raise FileError(f"[{section.title}] has im0 {index}, but there are {len(kappas)} kappas")
    if kind == _RATIONAL:
        function = sections[f"Rational {section.value('irp', _integer)}"]
        low, high = function.values("range", _real, 2)
        return Factor("rwrat", kappas[index], None, (function.value("degree", _integer), low, high))
    # The earlier twisted masses only cut the weight into steps, whose product is that of the last.
    if (mus := section.values("mu", _real)) != sorted(set(mus)):
        raise FileError(f"the values of mu in [{section.title}] must rise, and are {mus}")
    return Factor(kind.lower(), kappas[index], mus[-1])


def read(path: Path) -> Input:
    """Read an input file. Its solvers, sources and folders have no effect."""
    with naming(path), open_file(path) as file:
        if len(data := file.read(_LONGEST + 1)) > _LONGEST:
            raise FileError("it is too long for an input file of ms1")
        sections = _Sections(data)
        sections["Reweighting factor 0"]  # without which it is the input of another program
        sections.require_known()
        kappas, cF, phases = _quarks(sections)
        lattice = sections["Lattice parameters"]
        if (form := lattice.value("isw", _integer) if lattice.has("isw") else 0) not in (0, 1):
            raise InputError(f"isw is {form}, and only the clover terms 0 and 1 are known")
        titles = [section.title for section in sections.each]
        count = sum(bool(re.fullmatch("Reweighting factor [0-9]+", title)) for title in titles)
        if "Configurations" in sections and sections["Configurations"].has("nrw"):
            count = sections["Configurations"].value("nrw", _integer)
        if count < 1:
            raise FileError(f"nrw is {count}, so it asks for no reweighting factor")
        factors = [_factor(sections, number, kappas) for number in range(count)]
        return Input(lattice.value("csw", _real), bool(form), cF, phases, factors)
