"""Determinants that have one matrix A in common, and so one Krylov sequence for each noise."""

from collections.abc import Callable, Sequence

import numpy as np

from .._backends.protocol import Determinant, Field, Hopping, Matrix, Precision


class _Counted(Matrix):
    """A matrix that adds each of its applications to the hops of a family."""

    def __init__(self, matrix: Matrix, family: "Family") -> None:
        self.fields, self.rounding, self.drift = matrix.fields, matrix.rounding, matrix.drift
        self._matrix, self._family = matrix, family

    def apply(self, out: Field, field: Field) -> None:
        self._family.spend(self.fields.width(field))
        self._matrix.apply(out, field)

    def apply_adjoint(self, out: Field, field: Field) -> None:
        self._family.spend(self.fields.width(field))
        self._matrix.apply_adjoint(out, field)


class Family:
    """The determinants det(1 - x A) of one hopping matrix A, such as a Wilson term at several κ."""

    def __init__(self, hopping: Hopping, determinants: Sequence[Determinant] = ()) -> None:
        self.hopping, self.determinants = hopping, list(determinants)
        self.hops = 0.0
        """The hops spent so far, which is the number of vectors that A has been applied to."""
        self.solves = 0
        """The number of vectors that the user's inverter or the multigrid has been applied to."""
        self.watch: Callable[[float], None] | None = None
        """A function that is told of the hops as they are spent, and may stop the work by
        raising."""
        self._owner: Family | None = None
        self._rate = 1.0

    def spend(self, hops: float) -> None:
        self.hops += hops
        if self._owner:
            self._owner.spend(self._rate * hops)
        if self.watch:
            self.watch(hops)

    def count_solve(self) -> None:
        self.solves += 1
        if self._owner:
            self._owner.count_solve()

    def helper(self, hopping: Hopping, rate: float = 1.0) -> "Family":
        """A family for another matrix whose work counts as this one's, each hop as `rate` hops."""
        other = Family(hopping)
        other._owner, other._rate = self, rate
        return other

    @property
    def xs(self) -> np.ndarray:
        """The x of each determinant."""
        return np.array([determinant.x for determinant in self.determinants])

    def offered(self, precision: Precision) -> Precision:
        """The given precision if the backend has it for this matrix, and else double."""
        return precision if precision is self.hopping.fastest else Precision.DOUBLE

    def matrix(self, precision: Precision = Precision.DOUBLE) -> Matrix:
        """The matrix A in this precision if possible, with its applications counted in `hops`."""
        return _Counted(self.hopping.matrix(self.offered(precision)), self)


def families_of(determinants: Sequence[Determinant]) -> tuple[list[Family], list[int]]:
    """The determinants sorted into families, and the old index of each in that new order."""
    families: list[Family] = []
    members: list[list[int]] = []
    for index, determinant in enumerate(determinants):
        for family, indices in zip(families, members, strict=True):
            if family.hopping.equals(determinant.hopping):
                family.determinants.append(determinant)
                indices.append(index)
                break
        else:
            families.append(Family(determinant.hopping, [determinant]))
            members.append([index])
    return families, [index for indices in members for index in indices]
