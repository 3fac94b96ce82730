"""Two of GPT's operators, of which the user's solver inverts one."""

from functools import cached_property
from typing import Any

import numpy as np

from ..general import typical_size
from ..protocol import Pair
from .fields import Fermions, g
from .grids import double_grid, in_double
from .links import equal_links
from .matrix import BlackBox, inverse_of

_MASSES = ("mass_plus", "mass_minus")


class _AnyPair(Pair):
    """Any two operators, as M1 = s (M2 + E). The factor s is 1 unless they differ much in size."""

    def __init__(self, first: Any, second: Any, inverter: Any) -> None:
        self.inverted = BlackBox(second)
        self.fields = self.inverted.fields
        self._first = BlackBox(first, self.fields)
        self._inverse = BlackBox(inverse_of(second, inverter), self.fields)
        scale = typical_size(self._first) / typical_size(self.inverted)
        self._scale = 1.0 if 0.5 <= scale <= 2 else scale
        self.constant = self.fields.size * np.log(self._scale)
        self.cancellation = max(self._first.rounding, self.inverted.rounding)

    def extend(self, field: Any) -> Any:
        images = self._first.image(field), self.inverted.image(field)
        return self.fields.combination((1 / self._scale, images[0]), (-1, images[1]))

    def solve(self, field: Any) -> Any:
        return self._inverse.image(field)


class _Walls(Pair):
    """Two domain-wall operators that differ in mass, and so only in how they join the walls.

    R M⁻¹ E is the difference of the masses times the quark's propagator in four dimensions.
    """

    real = True

    def __init__(self, first: Any, second: Any, inverter: Any) -> None:
        if sum(first.params[m] - second.params[m] for m in _MASSES) > 0:
            first, second, self.sign = second, first, -1  # the heavier one is the quicker to invert
        self._other, self._operator = first, second
        self._shifts = [first.params[m] - second.params[m] for m in _MASSES]
        self.inverted = BlackBox(second)
        self.fields = Fermions(double_grid(second.U_grid), g.none)
        self._inverter = inverter

    def extend(self, field: Any) -> Any:
        plus, minus = self._shifts
        source = g.vspincolor(self._operator.U_grid)
        g.convert(source, g((plus + minus) / 2 * field + (plus - minus) / 2 * g.gamma[5] * field))
        return self.inverted.fields.converted(
            g(self._operator.ImportPhysicalFermionSource * source)
        )

    def solve(self, field: Any) -> Any:
        return self._inverse.image(field)

    @cached_property
    def _inverse(self) -> BlackBox:
        return BlackBox(inverse_of(self._operator, self._inverter), self.inverted.fields)

    def restrict(self, field: Any) -> Any:
        solution = g.vspincolor(self._operator.F_grid)
        g.convert(solution, field)
        return self.fields.converted(g(self._operator.ExportPhysicalFermionSolution * solution))

    def holds(self) -> bool:
        """Whether the two operators differ by the wall term E R alone, on one test vector.

        That rests on how GPT's Möbius operator joins its walls, which no interface promises.
        """
        fields, vector = self.inverted.fields, self.inverted.fields.new(1)
        vector[:] = 1
        other, image = BlackBox(self._other, fields), self.inverted.image(vector)
        joined = self.extend(self.restrict(vector))
        error = fields.combination((1, other.image(vector)), (-1, image), (-1, joined))
        rounding = max(other.rounding, self.inverted.rounding)
        return bool(fields.squares(error) <= (30 * rounding) ** 2 * fields.squares(image))


def _differ_in_mass_only(first: Any, second: Any) -> bool:
    """Whether both are GPT's Möbius operators, and alike but for their masses."""
    both = first, second
    if not all(
        getattr(w, "name", None) == "mobius" and type(w).__module__.startswith("gpt.") for w in both
    ):
        return False
    one, other = (w.params_constructor for w in both)
    return (
        first.daggered == second.daggered
        and all(np.array_equal(one[key], other[key]) for key in one if not key.startswith("mass"))
        and equal_links(map(in_double, first.U), map(in_double, second.U))
    )


def pair(first: Any, second: Any, inverter: Any) -> Pair:
    """The `Pair` for det first / det second, in 4D for one Möbius operator at two masses."""
    if _differ_in_mass_only(first, second):
        # The determinants are real, so their adjoints have the same.
        one, other = (w.adj() if w.daggered else w for w in (first, second))
        walls = _Walls(one, other, inverter)
        if walls.holds():
            return walls
    return _AnyPair(first, second, inverter)
