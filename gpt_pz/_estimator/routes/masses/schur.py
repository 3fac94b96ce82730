"""The operator at the middle mass in its even-odd form: its inverse, and its derivative by mass."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from typing import cast

import numpy as np

from ...._backends.general import Shifted
from ...._backends.protocol import BlockHopping, Field, Precision
from ...family import Family
from ...krylov.powers import local_moments
from ...modes.splitting import Splitting
from ...traces import exact_traces, probing

EVEN, ODD = 0, 1
"""The two parities, as `Blocks` numbers them."""


class Schur:
    """The Schur complement S = 1 - A, with A = d_e⁻¹ H_eo d_o⁻¹ H_oe, in one precision.

    Its hops count as those of its family.
    """

    def __init__(self, family: Family, precision: Precision) -> None:
        self._family, self.matrix = family, family.matrix(precision)
        self._blocks = cast(BlockHopping, family.hopping).blocks(family.offered(precision))
        self.fields, self.odd_fields = self._blocks.fields
        self.shifted = Shifted(self.matrix, 1.0)
        self.splitting: Splitting | None = None

    def with_modes(self, right: Sequence[Field], left: Sequence[Field]) -> "Schur":
        """A copy that deflates these low modes of A and of A†, which may be in either precision."""
        other, own = copy(self), self.fields.converted
        other.splitting = Splitting(self.shifted, list(map(own, right)), list(map(own, left)))
        vars(other).pop("known_trace", None)
        return other

    def in_precision(self, precision: Precision) -> "Schur":
        """This operator with its modes in another precision, if the backend has that one."""
        if self._family.offered(precision) is self.fields.precision:
            return self
        plain, modes = Schur(self._family, precision), self.splitting
        return plain.with_modes(modes.right, modes.left) if modes else plain

    def _hop(self, field: Field, onto: int, adjoint: bool = False) -> Field:
        width = self.fields.width(field)
        out = self._blocks.fields[onto].new(width)
        self._blocks.hop(out, field, onto, adjoint)
        self._family.hops += width / 2
        return out

    def _divide(self, field: Field, parity: int, adjoint: bool = False) -> Field:
        out = self._blocks.fields[parity].new(self.fields.width(field))
        self._blocks.divide(out, field, parity, adjoint)
        return out

    def derivative_adjoint(self, field: Field) -> Field:
        """Y† times a field, for Y = -∂A / ∂m = d_e⁻¹ A + d_e⁻¹ H_eo d_o⁻² H_oe. It is 1.5 hops."""
        once = self._divide(field, EVEN, True)
        odd = self._hop(self._divide(once, EVEN, True), ODD, True)
        self.odd_fields.add(odd, 1, self._divide(self._hop(once, ODD, True), ODD, True))
        return self._hop(self._divide(odd, ODD, True), EVEN, True)

    def deflated(self, source: Field) -> Field:
        """The source without its low modes, whose part of the trace is in `known_trace`."""
        return self.splitting.split(source)[1] if self.splitting else source

    def inverse(
        self, even: Field, odd: Field, solve: Callable[[Field], Field]
    ) -> tuple[Field, Field]:
        """G times a vector on the whole lattice, given a function that applies S⁻¹."""
        hopped = self._hop(self._divide(odd, ODD), EVEN)
        even = solve(self._divide(self.fields.combination((1, even), (-1, hopped)), EVEN))
        rest = self.odd_fields.combination((1, odd), (-1, self._hop(even, ODD)))
        return even, self._divide(rest, ODD)

    @cached_property
    def diagonal_trace(self) -> complex:
        """Tr d⁻¹ over the whole lattice."""
        dims, trace = self._family.hopping.dims, 0j
        assert dims
        for parity, fields in enumerate(self._blocks.fields):

            def measure(v: Field, parity: int = parity) -> list[np.ndarray]:
                return [*self._blocks.fields[parity].dots([(v, self._divide(v, parity))])]

            trace += probing.probe(fields, dims, np.zeros((1, 1, 1, 1), int), measure)[0]
        return trace

    @cached_property
    def known_trace(self) -> complex:
        """The part of Tr G that needs no noise: that of the diagonal, and that of the low modes."""
        if not self.splitting:
            return self.diagonal_trace
        lefts = [self.derivative_adjoint(w) for w in self.splitting.left]
        return self.diagonal_trace + self.splitting.trace(lefts, self.splitting.right)

    def exact_traces(self, count: int) -> np.ndarray:
        """Tr Y Aⁿ on the sources that `deflated` leaves, for n = 0 to count - 1, by probing."""

        def measure(v: Field) -> np.ndarray:
            return local_moments(self.matrix, v, range(count), left=self.derivative_adjoint(v))

        hopping = self._family.hopping
        assert hopping.dims
        traces = probing.probe(
            self.fields, hopping.dims, exact_traces.colours(hopping, count), measure
        )
        if splitting := self.splitting:
            lefts = [self.derivative_adjoint(w) for w in splitting.left]
            rights = [splitting.shifted.image(v) for v in splitting.right]
            for n in range(count):
                traces[n] -= splitting.trace(lefts, rights)
                rights = [self.matrix.image(v) for v in rights]
        return traces
