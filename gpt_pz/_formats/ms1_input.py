"""The input file of openQCD's `ms1`: its operator and its reweighting factors."""

import cmath
import codecs
import re
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from .._errors import FileError, InputError
from .files import Path, naming, open_file

T = TypeVar("T")
_LONGEST = 2**20
"""A longer file is no input file, and is not read into memory."""
_TWISTED, _RATIONAL = ("RWTM1", "RWTM1_EO", "RWTM2", "RWTM2_EO"), "RWRAT"
_OPEN, _PERIODIC = 0, 3
"""openQCD's numbers for these two boundaries, as the `type` in [Boundary conditions]."""
_UNSUPPORTED = {1: "Schrödinger-functional", 2: "open and Schrödinger-functional (open-SF)"}
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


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
    """The lines of a section, each as its words. Like `ms1`, it checks only those that are used."""

    def __init__(self, title: str) -> None:
        self.title, self.lines = title, list[list[str]]()

    def has(self, key: str) -> bool:
        return any(line[0] == key for line in self.lines)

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
            if title := re.match(r"\[(.*?)\]", line):
                self.each.append(_Section(" ".join(title[1].split())))
            elif line:
                self.each[-1].lines.append(line.split())

    def __getitem__(self, title: str) -> _Section:
        found = [section for section in self.each if section.title == title]
        if len(found) > 1:
            raise FileError(f"it has the section [{title}] twice")
        if not found:
            raise FileError(f"it has no section [{title}], which an input file of ms1 needs")
        return found[0]


def _boundaries(section: _Section) -> tuple[float, tuple[complex, ...]]:
    """cF and the boundary phases. Old versions have no angles θ."""
    if section.has("cstar"):
        raise InputError("this is an input file of openQ*D, whose C* boundaries are not supported")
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
    """Read an input file. Its solvers, sources and folders are not looked at."""
    with naming(path), open_file(path) as file:
        if len(data := file.read(_LONGEST + 1)) > _LONGEST:
            raise FileError("it is too long for an input file of ms1")
        sections = _Sections(data)
        sections["Reweighting factor 0"]  # without which it is the input of another program
        cF, phases = _boundaries(sections["Boundary conditions"])
        lattice = sections["Lattice parameters"]
        if (form := lattice.value("isw", _integer) if lattice.has("isw") else 0) not in (0, 1):
            raise InputError(f"isw is {form}, and only the clover terms 0 and 1 are known")
        titles = [section.title for section in sections.each]
        count = sum(bool(re.fullmatch("Reweighting factor [0-9]+", title)) for title in titles)
        if "Configurations" in titles and sections["Configurations"].has("nrw"):
            count = sections["Configurations"].value("nrw", _integer)
        if count < 1:
            raise FileError(f"nrw is {count}, so it asks for no reweighting factor")
        kappas = lattice.values("kappa", _real)
        factors = [_factor(sections, number, kappas) for number in range(count)]
        return Input(lattice.value("csw", _real), bool(form), cF, phases, factors)
