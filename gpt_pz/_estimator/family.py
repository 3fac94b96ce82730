"""Determinants that share one matrix A, and so one Krylov sequence for each noise."""

from collections.abc import Sequence

import numpy as np

from .._backends.protocol import Determinant, Field, Hopping, Matrix


class _Counted(Matrix):
    def __init__(self, matrix: Matrix, system: "System") -> None:
        self.fields, self.rounding, self.drift = matrix.fields, matrix.rounding, matrix.drift
        self._matrix, self._system = matrix, system

    def apply(self, out: Field, field: Field) -> None:
        self._system.hops += self.fields.width(field)
        self._matrix.apply(out, field)

    def apply_adjoint(self, out: Field, field: Field) -> None:
        self._system.hops += self.fields.width(field)
        self._matrix.apply_adjoint(out, field)


class System:
    """Tr log(1 - x A) for each x in `xs`."""

    def __init__(self, hopping: Hopping, determinants: Sequence[Determinant] = ()) -> None:
        self.hopping, self.determinants = hopping, list(determinants)
        self.hops = 0

    @property
    def xs(self) -> np.ndarray:
        return np.array([determinant.x for determinant in self.determinants])

    def matrix(self, single: bool) -> Matrix:
        return _Counted(self.hopping.matrix(single and self.hopping.has_single), self)


def share(determinants: Sequence[Determinant]) -> tuple[list[System], list[int]]:
    """The systems, and the indices of their determinants, one system after another."""
    systems: list[System] = []
    members: list[list[int]] = []
    for index, determinant in enumerate(determinants):
        for system, indices in zip(systems, members, strict=True):
            if system.hopping.equals(determinant.hopping):
                system.determinants.append(determinant)
                indices.append(index)
                break
        else:
            systems.append(System(determinant.hopping, [determinant]))
            members.append([index])
    return systems, [index for indices in members for index in indices]
