"""Any `g.matrix_operator`, known only by what it does to a vector."""

from typing import Any

import numpy as np

from ..._errors import InputError
from ..protocol import Fields, Matrix
from .fields import LatticeFields, g
from .grids import double_grid


def space_of(operator: Any) -> tuple[Any, Any, Any]:
    """The grid, type and checkerboard of an operator's vectors. It must be square."""
    left, right = operator.vector_space
    if right.grid is None or right.otype is None:
        raise InputError(
            "the operator does not say what it acts on: build the g.matrix_operator with "
            "vector_space=g.vector_space.explicit_grid_otype(grid, otype)"
        )
    if (
        (left.grid or right.grid).describe() != right.grid.describe()
        or (left.otype or right.otype).shape != right.otype.shape
        or (left.cb and right.cb and left.cb != right.cb)
    ):
        raise InputError("the operator is not square: it maps one vector space to another")
    return right.grid, right.otype, g.none if right.grid.cb.n == 1 else right.cb or g.even


class BlackBox(Matrix):
    """A `g.matrix_operator` as a `Matrix` on double-precision fields, even if it is in single."""

    def __init__(self, operator: Any, fields: Fields | None = None) -> None:
        if not isinstance(operator, g.matrix_operator):
            raise InputError(f"expected a g.matrix_operator, not {type(operator).__name__}")
        if getattr(getattr(operator, "interface", None), "obj", True) is None:
            raise InputError("the operator is suspended; wake it with update(U)")
        self._operator, self._adjoint = operator, None
        if isinstance(fields, LatticeFields) and operator.vector_space[1].grid is None:
            grid, otype, checkerboard = fields.grid, fields.otype, fields.checkerboard
        else:
            grid, otype, checkerboard = space_of(operator)
        self.fields = fields or LatticeFields(double_grid(grid), otype, checkerboard)
        if self.fields.size != grid.gsites * np.prod(otype.shape):
            raise InputError("a matrix to subtract acts on other vectors than the operator")
        self.rounding = float(np.finfo(grid.precision.complex_dtype).epsneg)
        self._own = grid, otype, checkerboard

    def _multiply(self, operator: Any, out: Any, field: Any) -> None:
        grid, otype, checkerboard = self._own
        source, image = (g.lattice(grid, otype).checkerboard(checkerboard) for _ in range(2))
        g.convert(source, field)
        image[:] = 0  # a solver takes it as its first guess
        operator(image, source)
        if image.checkerboard() != checkerboard:
            raise InputError("the operator is not square: it maps one checkerboard to the other")
        g.convert(out, image)

    def apply(self, out: Any, field: Any) -> None:
        self._multiply(self._operator, out, field)

    def apply_adjoint(self, out: Any, field: Any) -> None:
        if self._operator.adj_mat is None:
            raise InputError("this method needs the adjoint: give the operator adj_mat")
        self._adjoint = self._adjoint or self._operator.adj()
        self._multiply(self._adjoint, out, field)


def inverse_of(operator: Any, inverter: Any) -> Any:
    """`inverter(operator)`, as a `g.matrix_operator` on the operator's own vector space."""
    inverse = inverter(operator)
    if not isinstance(inverse, g.matrix_operator):
        raise InputError(
            f"inverter(operator) must give a g.matrix_operator, not {type(inverse).__name__}"
        )
    return g.matrix_operator(inverse, vector_space=operator.vector_space)
