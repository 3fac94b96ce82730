"""The even-odd hopping term on links that move, and its derivative with respect to them."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any
from weakref import finalize

import numpy as np

from ..dirac import GAMMA5
from ..protocol import Form, Matrix, Precision
from .clover import anisotropy
from .fields import PRECISIONS, Fermions, cgpt, g
from .grids import fits_in_single
from .hopping import HoppingMatrix, bare_operator
from .kernels import release
from .wilson import LatticeWilson

_SITES_AT_ONCE = 4
"""The stencil applies each instruction to this many SIMD vectors of sites, as GPT's does."""


class _OuterProducts:
    """A stencil that adds Σ_spin γ5 (a_μ b† + c_μ d†) to a colour matrix for each direction μ.

    Its fields are those four sums, the four a, b, the four c, and d. GPT's own outer product would
    make a whole spin-colour matrix of each, and its wrapper of a stencil is collective on the job.
    """

    def __init__(self, like: Any) -> None:
        add, subtract = g.stencil.tensor_instructions.inc_cc, g.stencil.tensor_instructions.dec_cc
        code = [
            {
                "target": mu,
                "element": 3 * row + column,
                "instruction": add if GAMMA5[spin] > 0 else subtract,
                "weight": 1.0,
                "factor": [(first + 4, 0, 3 * spin + column), (first + mu, 0, 3 * spin + row)],
            }
            for mu, first, spin, row, column in product(range(4), (4, 9), *map(range, (4, 3, 3)))
        ]
        self._sites = _SITES_AT_ONCE * int(np.prod(like.grid.ldimensions))
        self._obj = cgpt.stencil_tensor_create(
            like.v_obj[0], like.grid.obj, [(0, 0, 0, 0)], code, [(len(code), 1)], 0
        )
        finalize(self, cgpt.stencil_tensor_delete, self._obj)

    def __call__(self, *fields: Any) -> None:
        cgpt.stencil_tensor_execute(self._obj, list(fields), _SITES_AT_ONCE, self._sites)


def _even_odd(w: Any) -> Matrix:
    return HoppingMatrix(lambda: w, Form.EVEN_ODD, [w.Meooe] * 2, dagger=False, is_open=False)


class MovingHopping:
    """A = κ² D_eo D_oe for the parameters of a plain Wilson operator, on the links of `move_to`."""

    def __init__(self, operator: LatticeWilson) -> None:
        diagonal = operator.diagonal(operator.params["mass"])
        self.kappa = 0.5 / diagonal
        self.norm = ((1 + 3 * anisotropy(operator.params)) / diagonal) ** 2
        """The largest norm that A can have on any links."""
        # GPT's hopping term is -D/2, so with these factors on the links it is κD.
        self._factors = [g(-2 * self.kappa * operator.link_factor(mu)) for mu in range(4)]
        self._kernels = {
            precision: bare_operator(g.convert(operator.U, PRECISIONS[precision]), {"mass": 0.0})
            for precision in (Precision if fits_in_single(operator.grid) else [Precision.DOUBLE])
        }
        finalize(self, release, self._kernels.values()).atexit = False
        self.matrices: dict[Precision, Matrix] = {
            precision: _even_odd(w) for precision, w in self._kernels.items()
        }
        """A in each precision that Grid can lay out."""
        self._double = self._kernels[Precision.DOUBLE]
        self._outer = _OuterProducts(self._double.U[0])

    def move_to(self, U: Sequence[Any]) -> None:
        for mu, link in enumerate(U):
            self._double.U[mu] @= self._factors[mu] * link
        for w in self._kernels.values():
            if w is not self._double:
                g.convert(w.U, self._double.U)
            w.update(w.U)

    def gradient(self, pairs: Iterable[tuple[Any, Any]]) -> list[Any]:
        """The gradient of Σ Re l† γ5 A r in the links, for pairs of fields l, r on the even sites.

        On the whole lattice, let L be (l, κ D l) and R be (r, κ D r). A link in the direction μ
        then enters as tr_spin γ5 (R′ L† + L′ R†), where the prime is the forward hop along μ.
        """
        w, whole = self._double, Fermions(self._double.F_grid, g.none)
        sums, odd = [g.lattice(link) for link in w.U], Fermions(w.F_grid_eo, g.odd).new(1)
        for total in sums:
            total[:] = 0
        left, right = ([whole.new(1) for _ in range(5)] for _ in range(2))
        for pair in pairs:
            for even, (*hopped, field) in zip(pair, (left, right), strict=True):
                w.Meooe.mat(odd, even)
                for part in (even, odd):
                    g.set_checkerboard(field, part)
                for mu, image in enumerate(hopped):
                    w._Mdir(image, field, mu, 1)
            self._outer(*sums, *right[:4], left[4], *left[:4], right[4])
        gradients = [g(0.5j * g.qcd.gauge.project.traceless_anti_hermitian(own)) for own in sums]
        for gradient in gradients:
            gradient.otype = w.U[0].otype.cartesian()
        return gradients
