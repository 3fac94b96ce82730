"""Moving modes away from the negative axis, and what that does to the determinant.

For any modes V, let W = d γ5 V and S' = S + V K W† with a Hermitian matrix K. Then γ5 d S' is
Hermitian, as γ5 d S is, and without any approximation

    det S' = det S · det(1 + K W† S⁻¹ V).

K is chosen so that S' is 1 on the modes. If S' has no negative eigenvalue, det S has the sign of
the small determinant.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eig

from ..._backends.protocol import Field, Matrix
from ..._errors import ConvergenceError, SpectrumError
from ..modes.splitting import Splitting
from ..solvers.even_odd import EvenOdd
from ..solvers.inverse import Inverse

_TIGHTER = 1e-2 ** np.arange(4)
"""The factors on the usual residual with which the modes are solved for, until the sign is sure."""
_SURE = 0.1
"""The sign is sure if the solves' residuals move the small determinant by less than this fraction.
They are corrected for, so what is left of them is about the square of that."""
_SINGULAR = 1e-11
"""A mode that is nearer to zero than this has a sign that rounding decides."""


class Lifted(Matrix):
    """The matrix A' in S' = 1 - A'."""

    def __init__(self, even_odd: EvenOdd, modes: Sequence[Field]) -> None:
        self.fields, self.rounding = even_odd.fields, even_odd.matrix.rounding
        self._matrix, self.modes = even_odd.matrix, list(modes)
        self._mirrors, self.lift = list(map(even_odd.mirrored, modes)), np.zeros((0, 0))
        if modes:
            tables = _tables(even_odd, modes)
            self.lift = self.fields.ranks.on_root(lambda: _lift(*tables))

    def apply(self, out: Field, field: Field) -> None:
        self._matrix.apply(out, field)
        if self.modes:
            parts = self.lift @ self.fields.overlaps(self._mirrors, field)
            self.fields.add_span(out, self.modes, -parts)


def _lift(metric: np.ndarray, hermitian: np.ndarray) -> np.ndarray:
    inverse = np.linalg.pinv(metric, rcond=1e-5, hermitian=True)
    lift = inverse - inverse @ hermitian @ inverse
    return (lift + lift.conj().T) / 2


def _tables(even_odd: EvenOdd, modes: Sequence[Field]) -> tuple[np.ndarray, np.ndarray]:
    """W† V and W† S V, which are both Hermitian."""
    mirrors, table = list(map(even_odd.mirrored, modes)), even_odd.fields.table
    return table(mirrors, modes), table(mirrors, map(even_odd.shifted.image, modes))


def real_eigenvalues(
    even_odd: EvenOdd, modes: Sequence[Field], inverse: np.ndarray | None = None
) -> np.ndarray:
    """The real eigenvalues of D near zero that belong to these modes of S.

    Each is ψ† γ5 D ψ / ψ† γ5 ψ, for a real mode of S that is extended to a vector ψ on the whole
    lattice. `inverse` is W† S⁻¹ V, if solves have given that. It resolves the smallest far better.
    """
    gamma5, halves = even_odd.blocks.gamma5, zip(*map(even_odd.extended, modes), strict=True)
    chiral = sum(
        fields.table(half, map(gamma5, half))
        for fields, half in zip(even_odd.blocks.fields, halves, strict=True)
    )
    metric, direct = _tables(even_odd, modes)

    def quotients() -> np.ndarray:
        own = direct if inverse is None else metric @ np.linalg.pinv(inverse, 1e-14) @ metric
        values, vectors = eig(own, metric)
        # Further out, a mode of S says little of D, and may stem from a singular diagonal.
        real = vectors[:, (abs(values.imag) <= 1e-3 * abs(values)) & (abs(values) < 1)]
        return np.divide(*(np.sum(real.conj() * (m @ real), axis=0).real for m in (own, chiral)))

    return even_odd.fields.ranks.on_root(quotients)


def small_sign(lifted: Lifted, even_odd: EvenOdd, inverse: Inverse) -> tuple[int, np.ndarray]:
    """The sign of the small determinant, and the `real_eigenvalues` of its modes.

    `even_odd` is the operator in double precision. Each mode takes one solve, rarely more.
    """
    fields, unit = even_odd.fields, np.eye(len(lifted.modes))
    modes = list(map(fields.converted, lifted.modes))
    mirrors, solutions = list(map(even_odd.mirrored, modes)), list[Field]([None] * len(modes))
    even_odd.splitting = Splitting(even_odd.shifted, modes, mirrors)
    for factor in _TIGHTER:
        try:
            solved = [
                inverse(even_odd, v, factor, x) for v, x in zip(modes, solutions, strict=True)
            ]
        except ConvergenceError as failure:
            raise ConvergenceError(f"the matrix may be singular, since {failure}") from None
        solutions, residuals = map(list, zip(*solved, strict=True))
        rough = fields.table(mirrors, solutions)
        if abs(rough).max() * _SINGULAR > 1:
            break
        # W† S⁻¹ is the adjoint of d γ5 S⁻¹ V, so the residuals' first order is known.
        small = rough + fields.table(list(map(even_odd.mirrored, solutions)), residuals)
        (signs, logs) = np.linalg.slogdet(unit + lifted.lift @ np.array([rough, small]))
        if abs(logs[0] - logs[1]) + abs(signs[0] - signs[1]) + abs(signs[1].imag) < _SURE:
            small = (small + small.conj().T) / 2
            return round(signs[1].real), real_eigenvalues(even_odd, modes, small)
    raise SpectrumError(
        "the matrix is singular to double precision, so its determinant has no sign"
    )
