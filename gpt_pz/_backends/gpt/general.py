"""A GPT operator that is not of Wilson's type."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from ..._formats.header import spell
from ..general import GeneralHopping, typical_size
from ..protocol import Determinant, Operator, Pair, without_kappa
from .matrix import BlackBox, space_of
from .pairs import pair
from .threads import one_blas_thread


class GeneralOperator(Operator):
    backend = "gpt"

    def __init__(self, operator: Any) -> None:
        self._operator, self._matrix = operator, BlackBox(operator)
        self.ranks = self._matrix.fields.ranks
        grid, otype, checkerboard = space_of(operator)
        self.description = (
            f"a GPT operator on {spell(grid.fdimensions)} with components "
            f"{otype.shape}, checkerboard {checkerboard.__name__} and ranks {grid.mpi}"
        )

    def running(self) -> AbstractContextManager:
        return one_blas_thread()

    def determinants(self, kappas: Sequence[float] | None = None) -> list[Determinant]:
        without_kappa(kappas)
        scale = typical_size(self._matrix)
        hopping = GeneralHopping(self._matrix, scale, False, BlackBox)
        return [Determinant(hopping, 1.0, self._matrix.fields.size * np.log(scale), scale=scale)]

    def over(self, other: Operator, inverter: Any) -> Pair:
        assert isinstance(other, GeneralOperator)
        return pair(self._operator, other._operator, inverter)
