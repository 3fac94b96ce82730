"""Negative powers S^(-α) of S = 1 - A on a vector, for 0 < α ≤ 1, as sums of w / (S + σ).

For α < 1 these are the Padé approximant at a point z0. Its poles lie on the negative axis, and it
converges everywhere else, so S need not be squared. One sequence of M³R serves all poles.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._backends.general import Shifted
from ..._backends.protocol import Field, Matrix, Precision
from ..._errors import ConvergenceError, SpectrumError
from . import linear, m3r
from .multishift import DEFAULT_MAXITER

_TOP = 2.0
"""The fractions serve eigenvalues of S up to this one. Those of A are below 1 in modulus."""
_FIRST, _LOWEST = 0.1, 1e-4
"""The fractions first serve eigenvalues from the first number on, as a strange quark has. They are
never made for less than the second, which takes a hundred poles."""
_MARGIN = 0.8
"""The next fractions begin at this much of the lowest eigenvalue that the last have seen, since it
moves with the links. Each miss costs a solve, and this margin costs one pole in twenty."""
_RELAX = 1.1
"""M³R is over-relaxed by this factor. With 1 or 1.25 it takes up to a fifth more steps."""
_M3R_STEPS = 2000
"""M³R is given up after this many steps. On `b56_k150.0`, it takes 430 next to the critical κ."""
_SINGLE_RUNS = 3
"""So many runs of BiCGStab in single precision reach any residual, since each gains five digits."""


class Terms(NamedTuple):
    """A power of S times b, as Σ weights[j] solutions[j], where (S + σ_j) solutions[j] = b."""

    weights: np.ndarray
    shifts: np.ndarray
    solutions: list[Field]


def fractions(power: float, z0: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The weights w and shifts σ in z^(-power) ≈ Σ w / (z + σ), with so many terms.

    z^(-α) is the mean of z0^(1 - α) / (u z + (1 - u) z0) over the Beta(α, 1 - α) distribution of u,
    and this is the Gauss rule for that. Its relative error is about 2 ρ^(2 count), where ρ is
    |√z - √z0| / |√z + √z0|.
    """
    # These roots make the Cholesky factor of the rule's Jacobi matrix. SciPy's own rule would
    # lose up to six digits.
    k = np.arange(1, count)
    diagonal, below = np.append(power, (k + power) / (4 * k + 2)), (k - power) / (4 * k - 2)
    vectors, roots, _ = np.linalg.svd(np.diag(diagonal**0.5) + np.diag(below**0.5, -1))
    return z0 ** (1 - power) * (vectors[0] / roots) ** 2, z0 * (roots**-2 - 1)


class Powers:
    """The solves for powers of S. The fractions follow its lowest eigenvalue."""

    def __init__(self, matrices: Mapping[Precision, Matrix]) -> None:
        """`matrices` has A in double precision, and in single if there is that."""
        self._matrices, self._matrix = matrices, matrices[Precision.DOUBLE]
        self._fields = self._matrix.fields
        self.forget()

    def forget(self) -> None:
        """Start afresh, so that what follows does not depend on the solves before."""
        self._low = _FIRST

    def _in_single(self, x: float) -> linear.Solver:
        matrix = Shifted(self._matrices[Precision.SINGLE], x)

        def attempt(source: Field, goals: np.ndarray) -> Field:
            source = matrix.fields.converted(source)
            goals = linear.within_one_run(matrix, source, goals)
            solution = linear.bicgstab(matrix, DEFAULT_MAXITER)(source, goals)
            return self._fields.converted(solution)

        return attempt

    def solve(self, shift: float, source: Field, tolerance: float) -> Field:
        """(S + shift)⁻¹ source to this relative residual, by BiCGStab in mixed precision, or CG."""
        matrix = Shifted(self._matrix, x := 1 / (1 + shift))
        solvers = linear.own_attempts(matrix, DEFAULT_MAXITER).solvers
        if Precision.SINGLE in self._matrices:
            solvers = [*[self._in_single(x)] * _SINGLE_RUNS, *solvers]
        attempts = linear.Attempts(solvers, "The operator is singular on these links, or nearly so")
        goals = tolerance * np.sqrt(self._fields.squares(source))
        return self._fields.combination((x, linear.solve(matrix, source, goals, attempts).vectors))

    def solutions(self, shifts: np.ndarray, source: Field, tolerance: float) -> list[Field]:
        """(S + shift)⁻¹ source for each shift: by M³R, or one at a time if that stalls."""
        found, matrix = [self._fields.new(1) for _ in shifts], Shifted(self._matrix, 1.0)
        try:
            m3r.solve(matrix, source, shifts, found, tolerance, _M3R_STEPS, _RELAX)
        except ConvergenceError:
            return [self.solve(shift, source, tolerance) for shift in shifts]
        return found

    def _rate(self, terms: Terms, z0: float, source: Field) -> float:
        """The ρ of `fractions` that the eigenvalues of S have come to, on this source.

        Π (z - z0) (z0 + σ) / 4 z0 (z + σ) is about ρ^count, as the reciprocal of the rule's
        orthogonal polynomial. In partial fractions, it is a sum of the solutions.
        """
        shifts, count = terms.shifts, len(terms.shifts)
        gaps = np.subtract.outer(shifts, shifts) + np.eye(count)
        residues = np.prod((-shifts - z0) / gaps, axis=0)
        rest = self._fields.combination((1, source), *zip(residues, terms.solutions, strict=True))
        share = self._fields.squares(rest)[0] / (self._fields.squares(source)[0] or 1)
        return (share * np.prod((z0 + shifts) / (4 * z0)) ** 2) ** (0.5 / count)

    def root(self, power: float, source: Field, tolerance: float) -> Terms:
        """S^(-power) source for a power below 1, with this relative error in any one mode."""
        error = tolerance / 4 / np.sqrt(self._fields.size)
        while True:
            z0, edge = np.sqrt(self._low * _TOP), (self._low / _TOP) ** 0.25
            count = int(np.ceil(np.log(error) / 2 / np.log((1 - edge) / (1 + edge))))
            weights, shifts = fractions(power, z0, count)
            residual = min(tolerance, error**0.5 / count / 10)  # or it would show in the rate
            terms = Terms(weights, shifts, self.solutions(shifts, source, residual))
            rate = min(self._rate(terms, z0, source), 1)
            if not (serves := rate ** (2 * count) <= error) and self._low == _LOWEST:
                raise SpectrumError(
                    "the even-odd operator has an eigenvalue on or next to the negative axis, or "
                    f"within about {_LOWEST:g} of zero, so its root is out of the fractions' range"
                )
            self._low = np.clip(_MARGIN * z0 * ((1 - rate) / (1 + rate)) ** 2, _LOWEST, _TOP / 4)
            if serves:
                return terms
