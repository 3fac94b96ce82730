"""A GPT operator that is not of Wilson's type."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from ..._formats.header import spell
from ..general import GeneralHopping, identity_of, irregular, typical_size
from ..protocol import Determinant, Operator, Pair, without_kappa
from .fields import g
from .kernels import release, stale
from .links import gauge_field
from .matrix import BlackBox, space_of
from .pairs import pair
from .threads import one_blas_thread


def _has_links(operator: Any) -> bool:
    """Whether this is a fermion operator of GPT's or ours, which links and parameters fix."""
    known = type(operator).__module__.startswith(("gpt.", "gpt_pz."))
    return known and isinstance(operator, g.qcd.fermion.operator.fine_operator)


def _require_updated(operator: Any, matrix: BlackBox) -> None:
    """Refuse a fermion operator whose links have changed since Grid took its own copy of them."""
    fields, fresh = matrix.fields, operator.updated(operator.U)
    vector = irregular(fields, 1.0)
    old, new = matrix.image(vector), BlackBox(fresh, fields).image(vector)
    release([fresh])
    change = fields.squares(fields.combination((1, new), (-1, old)))
    if change[0] > (10 * matrix.rounding) ** 2 * fields.squares(new)[0]:
        raise stale(operator)


class GeneralOperator(Operator):
    backend = "gpt"

    def __init__(self, operator: Any) -> None:
        self._operator, self._matrix = operator, BlackBox(operator)
        if _has_links(operator):
            _require_updated(operator, self._matrix)
        self.ranks = self._matrix.fields.ranks
        grid, otype, checkerboard = space_of(operator)
        self.description = (
            f"a GPT operator on {spell(grid.fdimensions)} with components "
            f"{otype.shape}, checkerboard {checkerboard.__name__} and ranks {grid.mpi}"
        )

    def identity(self, kappas: Sequence[float] | None) -> Any:
        if not _has_links(w := self._operator):
            return identity_of(self._matrix)
        return w.name, w.daggered, w.params_constructor, gauge_field(w.U)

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
