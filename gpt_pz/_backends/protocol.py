"""What the estimator asks of a backend.

A backend writes each determinant as log det M = constant + Tr log(1 - x A). It supplies the
matrix A and fields to apply it to; everything else is the estimator's.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._formats.header import spell
from .coarse import Coarsener
from .ranks import Ranks

Field = Any
"""A batch of vectors. Each scalar that belongs to it is an array with one entry per vector."""

SLOTS = 12
"""Element i of a vector is slot i % SLOTS of site i // SLOTS, sites in C order of (x, y, z, t)."""
HELD = 2
"""This many hopping matrices of one field are ready at a time, which a ratio needs. More must take
turns, since each holds a clover term; see `Costs.turn`."""
USUAL, EXPONENTIAL = CLOVERS = ("usual", "exponential")
"""The two forms of the clover term, which are openQCD's `isw` 0 and 1."""


class Precision(Enum):
    """The floating-point type of fields, and of the matrices that act on them."""

    SINGLE = np.dtype(np.complex64)
    DOUBLE = np.dtype(np.complex128)

    @property
    def dtype(self) -> np.dtype:
        return self.value

    @property
    def roundoff(self) -> float:
        return float(np.finfo(self.dtype).epsneg)


class Form(Enum):
    """What the matrix A is, in terms of the hopping term D."""

    FULL = 1
    """D itself, on all sites."""
    EVEN_ODD = 2
    """D_eo D_oe, on the even sites."""

    @property
    def steps(self) -> int:
        """How many powers of D make one power of A."""
        return self.value


class Fields(ABC):
    """A vector space, of which this process may hold only a part."""

    size: int
    """The dimension of the whole space."""
    precision: Precision
    batch: int = 1
    """How many vectors one field should hold, at most."""
    sites: np.ndarray
    """The global index of each site of this process, as [outer, lane]."""
    ranks: Ranks = Ranks()
    """The processes among which the space is divided."""
    device: Hashable = None
    """A key that tells this space from others, if it has a `product` far quicker than `write`."""

    @abstractmethod
    def new(self, width: int) -> Field:
        """A field of `width` vectors, with any content."""

    def width(self, field: Field) -> int:
        return 1

    @abstractmethod
    def write(self, field: Field, source: Callable[[np.ndarray], None]) -> None:
        """Let `source` fill the field through a contiguous array [outer, slot, lane, vector]."""

    def product(self, left: Field, right: Field) -> Field:
        """The product of two fields element by element, as a new field."""
        raise NotImplementedError

    def probes(self, colours: np.ndarray, count: int) -> Iterator[Field]:
        """For each colour below `count` and each slot, the vector that is 1 there and else 0.

        `colours` is that of each site of this process, as [outer, lane].
        """
        labels = (SLOTS * colours[:, None] + np.arange(SLOTS)[:, None])[..., None]
        for start in range(0, SLOTS * count, self.batch):
            chosen = np.arange(start, min(start + self.batch, SLOTS * count))
            field = self.new(len(chosen))
            self.write(field, partial(np.copyto, src=labels == chosen))
            yield field

    def read(self, field: Field) -> np.ndarray:
        """This process's part of a fermion field as [outer, slot, lane, vector], not to be kept."""
        raise NotImplementedError

    @abstractmethod
    def converted(self, field: Field) -> Field:
        """A field of the same space in this precision: a copy, or the field itself if it has it
        already."""

    @abstractmethod
    def combine(self, out: Field, coefficients: np.ndarray, fields: Sequence[Field]) -> None:
        """out = sum_i coefficients[i] fields[i], where `out` is none of `fields`."""

    @abstractmethod
    def add(self, out: Field, factor: complex | np.ndarray, field: Field) -> None:
        """out += factor field."""

    def combination(self, *terms: tuple[complex | np.ndarray, Field]) -> Field:
        """A new field, the sum of factor · field over the terms."""
        width = self.width(terms[0][1])
        out, factors = self.new(width), np.empty((len(terms), width), complex)
        for row, (factor, _) in zip(factors, terms, strict=True):
            row[:] = factor
        self.combine(out, factors, [field for _, field in terms])
        return out

    def rotated(self, basis: Sequence[Field], columns: np.ndarray) -> list[Field]:
        """A new field Σ_b column[b] b for each column, from fields b of one vector each."""
        return [self.combination(*zip(column, basis, strict=True)) for column in columns.T]

    def squares(self, field: Field) -> np.ndarray:
        """The square of each vector's norm, over all processes."""
        return self.summed_dots([(field, field)])[0].real

    def overlaps(self, basis: Sequence[Field], field: Field) -> np.ndarray:
        """b† times each vector of a field, as [b, vector], for fields b of one vector each."""
        return self.summed_dots([(single, field) for single in basis])

    def table(self, basis: Sequence[Field], fields: Iterable[Field]) -> np.ndarray:
        """b† f as [b, f], for fields b and f of one vector each. One f is held at a time."""
        return np.hstack([self.overlaps(basis, field) for field in fields])

    def add_span(self, out: Field, basis: Sequence[Field], coefficients: np.ndarray) -> None:
        """out += sum_b coefficients[b, vector] b, for fields b of one vector each."""
        terms = list(zip(coefficients, basis, strict=True))
        for factor, field in terms if len(terms) < 3 else [(1, self.combination(*terms))]:
            self.add(out, factor, field)

    @abstractmethod
    def dots(self, pairs: Sequence[tuple[Field, Field]]) -> np.ndarray:
        """a† b for each pair, summed in double precision over this process's sites only."""

    def dot(self, left: Field, right: Field) -> Any:
        """left† right on this process's sites, as any sequence. It follows most hops, so it must be
        quick."""
        return self.dots([(left, right)])[0]

    def total(self, local: np.ndarray) -> np.ndarray:
        """The sum of an array of doubles over all processes."""
        return local

    def summed_dots(self, pairs: Sequence[tuple[Field, Field]]) -> np.ndarray:
        """a† b for each pair, with one global sum."""
        return self.total(self.dots(pairs))


class Matrix(ABC):
    """A matrix that can be applied to fields."""

    fields: Fields
    rounding: float
    """The unit roundoff of one application."""
    drift: float = 0.0
    """The relative error that rounding has put into all entries alike."""
    diagonal: np.ndarray | None = None

    @abstractmethod
    def apply(self, out: Field, field: Field) -> None: ...

    def image(self, field: Field) -> Field:
        """The matrix times a field, as a new field."""
        image = self.fields.new(self.fields.width(field))
        self.apply(image, field)
        return image

    def apply_adjoint(self, out: Field, field: Field) -> None:
        raise InputError("this method needs the adjoint of the operator, which has none")


class Blocks(ABC):
    """The even-odd blocks of a Wilson operator, normalised as M / 2κ.

    They are the site-diagonal d_e and d_o, and the hopping terms H_eo and H_oe. Parity 0 is even.
    """

    fields: tuple[Fields, Fields]
    """The vector spaces of the even and of the odd sites."""

    @abstractmethod
    def hop(self, out: Field, field: Field, onto: int, adjoint: bool = False) -> None:
        """Apply the block of H, or of H†, that leads onto this parity. It is half a hop."""

    @abstractmethod
    def divide(self, out: Field, field: Field, parity: int, adjoint: bool = False) -> None:
        """Apply the inverse of d, or of d†, on this parity."""

    @abstractmethod
    def multiply(self, out: Field, field: Field) -> None:
        """Apply d on the even sites."""

    @abstractmethod
    def gamma5(self, field: Field) -> Field:
        """γ5 times a field of either parity, as a new field."""

    def by_mass(self, field: Field, parity: int) -> Field:
        """The change of d with the mass, times a field. It is Hermitian, and commutes with d.

        Where the mass only adds to the diagonal, that is the field itself and no copy.
        """
        return field


class Product(NamedTuple):
    """register[target] = weight * factors[0] * factors[1] ..., or += if `add`, at every site.

    A factor is (register, index into the program's points, whether to take the adjoint).
    """

    target: int
    add: bool
    weight: float
    factors: list[tuple[int, int, int]]


class Program(NamedTuple):
    """Products of colour matrices. Registers 0 to 3 are the links."""

    registers: int
    result: int
    points: list[tuple[int, ...]]
    stages: list[list[Product]]
    """A stage reads a register at another site only if an earlier stage wrote it."""
    reach: tuple[int, ...]
    """How far ahead of a site its links lie, in each direction. None lie behind, if split."""


class Links(ABC):
    """The links of a plain Wilson hopping term, with boundary phases and anisotropy in them."""

    split: tuple[bool, ...] = (False,) * 4
    """The directions in which the lattice is divided among processes."""

    @abstractmethod
    def run(self, program: Program, precision: Precision) -> float:
        """The real trace of the program's result, summed over the lattice."""

    def memory(self, program: Program, precision: Precision) -> float:
        """The bytes that this takes on each process, where that is worth knowing beforehand."""
        return 0.0


class Costs(NamedTuple):
    """The time of each kind of work, in hops. A fixed model, so that no choice follows a clock."""

    noise: float
    step: float
    """What a step of a recurrence adds to its hop."""
    dot: float
    product: float
    """One instruction of a `Program`."""
    program: float
    """Setting one up."""
    turn: float = 0.0
    """Making the matrix ready again, after others have taken its place."""


class Hopping(ABC):
    """The matrix A: a hopping term D, or D_eo D_oe on the even sites. Either costs one hop."""

    costs: Costs
    form: Form = Form.FULL
    real: bool = False
    """Whether the traces of all powers are known to be real."""
    fastest: Precision = Precision.DOUBLE
    """The lowest precision in which A can be applied."""
    dims: tuple[int, ...] | None = None
    """The lattice, if D connects only nearest neighbours on one."""
    links: Links | None = None
    entries: Any = None
    """A as a NumPy or SciPy array, if its entries are known."""
    solves: int = 0
    """How often the user's inverter has been applied, if applying A takes that."""

    @abstractmethod
    def matrix(self, precision: Precision = Precision.DOUBLE) -> Matrix:
        """A in this precision, which must be double or `fastest`."""

    def adopt(self, matrix: Any) -> Matrix:
        """A matrix of the user's, as one that acts on this matrix's double-precision fields."""
        raise InputError("no matrix can be subtracted from this operator")

    def equals(self, other: "Hopping") -> bool:
        return self is other


class BlockHopping(Hopping):
    """A = d_e⁻¹ H_eo d_o⁻¹ H_oe at one mass, so that the operator's Schur complement is 1 - A."""

    coarsener: Coarsener | None = None
    """The maker of its coarse grids, if the backend has any."""

    @abstractmethod
    def blocks(self, precision: Precision) -> Blocks: ...

    def solver(self, inverter: Any) -> Callable[[Field], Field]:
        """(1 - A)⁻¹ on fields of either precision, by a solver of the user's."""
        raise NotImplementedError


class Pair(ABC):
    """Two operators as log(det M1 / det M2) = sign · (constant + Tr log(1 + R M⁻¹ E)).

    M is one of the two. E and R lead from the space in which they differ to that of M, and back.
    """

    fields: Fields
    """The space in which they differ, in double precision."""
    inverted: Matrix
    """The operator M, which is to be inverted."""
    sign: int = 1
    constant: float = 0.0
    real: bool = False
    cancellation: float = 0.0
    """The rounding error of E, relative to M, if it is computed as a difference."""

    @abstractmethod
    def extend(self, field: Field) -> Field:
        """E times a field: from the space in which the operators differ, into that of M."""

    @abstractmethod
    def solver(self, inverter: Any) -> Callable[[Field], Field]:
        """M⁻¹ by a solver of the user's, whose residual has not been checked."""

    def restrict(self, field: Field) -> Field:
        """R times a field: from the space of M, into that in which the operators differ."""
        return field


class Reduced(ABC):
    """A matrix M with half of its sites eliminated. A solution of what is left has the residual
    that it has as one of M."""

    matrix: Matrix
    """The Schur complement."""

    @abstractmethod
    def source(self, field: Field) -> Field:
        """The source of the Schur complement that stands for this one of M."""

    @abstractmethod
    def solution(self, part: Field, field: Field = None) -> Field:
        """M⁻¹ times a field, which is 0 by default, from the Schur complement's solution."""


class Walls(Pair):
    """A domain-wall operator M, and the same with its mass raised by 1.

    The two differ only in how they join the walls, and R M⁻¹ E is the quark's propagator G in four
    dimensions. It has G† = γ5 G γ5.
    """

    real = True
    mass: float

    @abstractmethod
    def even_odd(self, precision: Precision) -> Reduced:
        """The even-odd form of M, in this precision if possible."""

    @abstractmethod
    def midpoint(self, solution: Field) -> Field:
        """The quark in four dimensions that a field has halfway between the walls."""

    @abstractmethod
    def gamma5(self, field: Field) -> Field:
        """γ5 times a field in four dimensions, as a new field."""


class Inverted(Hopping):
    """A `Hopping` whose matrix is the whole operator M of a pair."""

    costs = Costs(noise=0.0, step=0.0, dot=0.0, product=0.0, program=0.0)

    def __init__(self, pair: Pair) -> None:
        self.pair, self.real = pair, pair.real

    def matrix(self, precision: Precision = Precision.DOUBLE) -> Matrix:
        return self.pair.inverted


@dataclass(frozen=True)
class Determinant:
    """log det M = constant + Tr log(1 - x A)."""

    hopping: Hopping
    x: float
    constant: complex = 0.0
    offset: float = 0.0
    """The part of the constant that is only the normalisation of the operator."""
    scale: float = 1.0
    """The factor by which the eigenvalues of 1 - x A are smaller than the user's z0 expects."""
    constant_error: float = 0.0
    """About how far the constant is off, if it took solves."""

    @property
    def numbers(self) -> list[complex]:
        """The numbers that tell this determinant from another of the same A, for a checkpoint."""
        return [self.x, self.constant, np.log(self.scale)]


def without_kappa(kappas: Sequence[float] | None) -> None:
    if kappas is not None:
        raise InputError(
            "only a Wilson operator has a kappa to vary, and only that or GPT's Möbius operator a "
            "mass. This is a general matrix"
        )


class Operator(ABC):
    """Something that has a determinant."""

    description: str
    """The operator's kind and shape in words. Only operators that agree in it can share noise."""
    backend: str
    ranks: Ranks = Ranks()
    """The processes among which it is divided."""
    array: Any = None
    """The NumPy or SciPy array, if that is what the user gave."""

    @property
    def has_real_determinant(self) -> bool:
        """Whether a symmetry makes the determinant real, whatever the entries are."""
        return False

    def arrays(self, kappas: Sequence[float] | None, most_entries: float) -> Iterator[Any]:
        """The operator's entries as an array, or one for each kappa.

        It refuses to make an array of more than `most_entries`.
        """
        if self.array is None:
            raise InputError(
                "method 'exact' needs the entries, as an array, a sparse array or a NumPy Wilson "
                f"operator has them. Those of {self.description} are not known"
            )
        without_kappa(kappas)
        yield self.array

    @abstractmethod
    def determinants(self, kappas: Sequence[float] | None = None) -> list[Determinant]:
        """The operator's own determinant, or its determinant at each kappa."""

    @abstractmethod
    def identity(self, kappas: Sequence[float] | None) -> Any:
        """Numbers and words that tell this operator, at its own or these kappas, from others.

        They are the same on any layout of the ranks.
        """

    def over(self, other: "Operator") -> list[Pair]:
        """The pairs whose logarithms add up to that of this operator over another, if solves are
        the best way to that ratio."""
        return []

    def running(self) -> AbstractContextManager:
        """A block within which a run works on this operator, such as one that limits threads."""
        return nullcontext()

    def even_odd(self) -> "Operator":
        """This operator, with its determinants reduced to the even sites if it allows that."""
        return self

    def equilibrated(self) -> "Operator":
        """This operator, with each row and column scaled for its determinants if its entries are
        known.

        Like `even_odd`, this keeps log det M but changes the spectrum of A.
        """
        return self


def lattice_in_words(dims: Sequence[int], is_open: bool) -> str:
    """The extents and the boundaries, which all fields of one ensemble have in common."""
    return f"{spell(dims)} with {'open' if is_open else 'periodic'} boundaries"


class GaugeField(NamedTuple):
    """A few numbers that tell one gauge field from another, on any backend and in any format."""

    lattice: str
    """The extents and the boundaries, such as "4x4x4x8 with periodic boundaries"."""
    traces: list[float]
    """The real and the imaginary part of Σ Tr U / 3√V in each direction. Over √V, and not V, they
    scatter as much between the fields of a large lattice as between those of a small one."""

    @classmethod
    def of(cls, dims: Sequence[int], is_open: bool, sums: Sequence[complex]) -> "GaugeField":
        """Describe a gauge field by `sums`, which holds Σ_x Tr U_μ(x) for each direction μ."""
        scale = 3 * math.sqrt(math.prod(dims))
        parts = [round(float(part) / scale, 6) for s in sums for part in (s.real, s.imag)]
        return cls(lattice_in_words(dims, is_open), parts)


def kappa_of(mass: float) -> float:
    """The κ of a bare mass."""
    if not mass > -4:
        raise InputError(f"a mass must be above -4, so that kappa is positive, not {mass:g}")
    return 0.5 / (mass + 4)


def require_below_pauli_villars(mass: float) -> None:
    if not mass < 1:
        raise InputError(f"a Möbius mass must be below the Pauli-Villars mass of 1, not {mass:g}")


class Mass(NamedTuple):
    """log det M = constant + log det D, for the operator D with this mass on its diagonal."""

    value: float
    constant: float
    offset: float
    """The part of log det M that is only the normalisation of the operator."""


class QuarkOperator(Operator):
    """An operator on a gauge field, whose mass can be changed.

    Other masses are passed to it as kappas, with κ = 1 / (2 mass + 8).
    """

    is_linear: bool = True
    """Whether the operator is linear in the mass. With the exponential clover term it is not."""
    is_su3: bool = True
    """False for a Wilson operator on links in U(3), which only a derivative takes."""

    @property
    @abstractmethod
    def field(self) -> GaugeField:
        """The lattice and a few numbers that tell the operator's gauge field from others."""

    @abstractmethod
    def masses(self, kappas: Sequence[float] | None = None) -> list[Mass]:
        """The operator's own mass, or its mass at each kappa."""

    @abstractmethod
    def differs_in_mass_only(self, other: Operator) -> bool: ...

    @abstractmethod
    def at_mass(
        self, mass: float, others: Sequence[Any] = (), spread: float = 0.0
    ) -> Hopping | None:
        """What a series in the mass needs of the operator at this mass, or None if it has none."""


class DomainWall(QuarkOperator):
    """A Möbius operator. Its `at_mass` gives the `Inverted` of some `Walls`."""

    obstacle: str
    """In words, why its propagator need not be bounded by 1 / mass, or nothing if it is."""


class MassiveOperator(QuarkOperator):
    """An operator of Wilson's type."""

    @property
    @abstractmethod
    def terms(self) -> dict[str, Any]:
        """The parameters other than the mass, by the names that GPT's `wilson_clover` has."""

    def identity(self, kappas: Sequence[float] | None) -> Any:
        usual = {"cF": 1, "xi_0": 1, "nu": 1}
        terms = {name: value for name, value in self.terms.items() if value != usual.get(name, 0)}
        return self.field, terms, self.is_linear, [mass.value for mass in self.masses(kappas)]

    @abstractmethod
    def at_mass(
        self, mass: float, others: Sequence[Any] = (), spread: float = 0.0
    ) -> BlockHopping | None:
        """The operator's even-odd form at this mass, or None if it has none, as with an odd extent.

        It also stands in for `others`, which differ in mass only and may have to be checked.
        With a `spread`, it is the mean of the operators at mass ± spread, and its `by_mass` leads
        exactly to those two. That matters only if the operator is not `is_linear`.
        """

    @abstractmethod
    def dirac(self, mass: float, even_odd: bool) -> Hopping:
        """A `Hopping` whose matrix is the whole operator D at this mass, for functions of D† D.

        With `even_odd` it is d_e - H_eo d_o⁻¹ H_oe, on the even sites of the whole lattice.
        """

    @property
    @abstractmethod
    def has_twisted_mass(self) -> bool: ...

    @property
    def has_real_determinant(self) -> bool:
        return not self.has_twisted_mass  # γ5 M γ5 = M†

    @property
    @abstractmethod
    def is_plain(self) -> bool:
        """Whether its diagonal is a multiple of 1, so that all masses have one hopping matrix."""
