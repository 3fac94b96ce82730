"""The pseudofermions' action |F φ|², with F = (S exp P)^(-α), and its heat bath and force.

Here S = 1 - A on the even sites, and P = A + A²/2 is the start of -log S. One field carries
2α flavours, with 0 < α ≤ 1. The factor exp P takes the shortest loops out of S, so that F is close
to 1 at short distances and has a small force.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from .._backends.general import Shifted
from .._backends.gpt.fields import gamma5
from .._backends.gpt.force import MovingHopping
from .._backends.protocol import Matrix, Precision
from .._errors import ConvergenceError, InputError, SpectrumError
from .._estimator.krylov import linear
from .._estimator.krylov.powers import Powers, Terms
from .convention import g

ORDER = 2
"""P ends with this power of A, whose trace is the plaquette. The loops of six links would make
a force half as long again, for steps that its second derivative shows to be an eighth longer."""
EXACT = 1e-13
"""The relative error of each solve, root and series in the action and in its heat bath. That leaves
less than 10⁻⁵ in ΔH on any lattice in use, and double precision can still reach it."""
_DEGREES = 80
"""The series of exp P is given up here. Up to the critical κ it takes under 40 terms."""
_FAILED = 1e-3
"""The user's solver has failed in a force if it leaves this relative residual. Sloppy ones for a
force leave ten times less."""


class _NormalOperator(g.matrix_operator):  # type: ignore[name-defined]
    """S S† as an operator of GPT's, which a mixed-precision solver can convert."""

    def __init__(self, matrices: dict[Precision, Matrix], precision: Precision) -> None:
        self._matrices, S = matrices, Shifted(matrices[precision], 1.0)
        between = S.fields.new(1)

        def apply(out: Any, field: Any) -> None:
            S.apply_adjoint(between, field)
            S.apply(out, between)

        space = g.vector_space.explicit_lattice(between)
        super().__init__(mat=apply, adj_mat=apply, vector_space=space)

    def converted(self, to_precision: Any, timing_wrapper: Any = None) -> Any:
        precision = Precision(np.dtype(to_precision.complex_dtype))
        if precision not in self._matrices:
            raise InputError("Grid cannot lay out this lattice in the inverter's single precision")
        return _NormalOperator(self._matrices, precision)


def _exponential(factor: float) -> np.ndarray:
    """The Taylor coefficients of exp(factor P): k a_k = factor (a_{k-1} + ... + a_{k-ORDER})."""
    series = [1.0]
    for k in range(1, _DEGREES):
        series.append(factor * sum(series[-ORDER:]) / k)
    return np.array(series)


class Pseudofermions:
    """F on the present links of a hopping term. Any `inverter` is a solver of GPT's for S S†."""

    def __init__(self, hopping: MovingHopping, inverter: Any) -> None:
        self._hopping, self._A = hopping, hopping.matrices[Precision.DOUBLE]
        self.fields, self.powers = self._A.fields, Powers(hopping.matrices)
        self._S = Shifted(self._A, 1.0)
        try:
            self._inverse = inverter and inverter(
                _NormalOperator(hopping.matrices, Precision.DOUBLE)
            )
        except (AttributeError, TypeError) as cause:
            raise InputError(
                "inverter must be a solver for a positive matrix, such as the cg that GPT's own "
                "actions take. This action does the even-odd preconditioning itself"
            ) from cause

    def _sequence(self, series: np.ndarray, field: Any, tolerance: float) -> list[Any]:
        """Aᵏ times a field for k = 0, 1, ..., until the rest of the series is within tolerance."""
        vectors, first = [field], self.fields.squares(field)[0]
        for k in range(1, _DEGREES):
            rest = abs(series[k:]) @ self._hopping.norm ** np.arange(1, _DEGREES - k + 1)
            if not rest**2 * self.fields.squares(vectors[-1])[0] > tolerance**2 * first:
                return vectors
            vectors.append(self._A.image(vectors[-1]))
        raise SpectrumError("the series in the hopping term diverges: kappa is far beyond critical")

    def _sum(self, factors: np.ndarray, vectors: list[Any]) -> Any:
        return self.fields.rotated(vectors, factors[: len(vectors), None])[0]

    def _filtered(self, factor: float, field: Any) -> Any:
        """exp(factor P) times a field."""
        series = _exponential(factor)
        return self._sum(series, self._sequence(series, field, EXACT))

    def _theirs(self, source: Any) -> tuple[Any, Any]:
        """S⁻¹ source and (S S†)⁻¹ source, from one run of the user's solver."""
        self._inverse(twice := self.fields.combination((0, source)), source)
        self._S.apply_adjoint(once := self.fields.new(1), twice)
        return once, twice

    def _inverted(self, source: Any) -> Any:
        """S⁻¹ source to the `EXACT` residual."""
        if not self._inverse:
            return self.powers.solve(0.0, source, EXACT)
        attempts = linear.users_attempts(lambda residual, _: self._theirs(residual)[0])
        attempts = attempts._replace(solvers=[*attempts.solvers] * 2)  # for a sloppy one too
        goals = EXACT * np.sqrt(self.fields.squares(source))
        return linear.solve(self._S, source, goals, attempts).vectors

    def _power(self, power: float, source: Any) -> Any:
        """S^(-power) source, for a power from 0 to 1."""
        if power in (0, 1):
            return self._inverted(source) if power else source
        weights, _, solutions = self.powers.root(power, source, EXACT)
        return self._sum(weights, solutions)

    def value(self, power: float, phi: Any) -> float:
        return float(self.fields.squares(self._power(power, self._filtered(-power, phi)))[0])

    def drawn(self, power: float, eta: Any) -> Any:
        """The φ with F φ = η."""
        return self._filtered(power, self._S.image(self._power(1 - power, eta)))

    def _solves(self, power: float, source: Any, tolerance: float) -> tuple[Terms, list[Any]]:
        """The terms of ψ = S^(-power) source, and (S + σ)⁻¹ γ5 ψ for each of their shifts σ."""
        if power < 1:
            terms = self.powers.root(power, source, tolerance)
            mirrored = gamma5(self._sum(terms.weights, terms.solutions))
            return terms, self.powers.solutions(terms.shifts, mirrored, tolerance)
        if self._inverse:
            once, twice = self._theirs(source)
            left, mirrored = g.norm2(self._S.image(once) - source), gamma5(twice)
            if not left <= _FAILED**2 * g.norm2(source):
                raise ConvergenceError("The inverter failed; raise its maxiter or lower its eps")
        else:
            once = self.powers.solve(0.0, source, tolerance)
            mirrored = self.powers.solve(0.0, gamma5(once), tolerance)
        return Terms(np.ones(1), np.zeros(1), [once]), [mirrored]

    def _few_pairs(
        self, series: np.ndarray, lefts: list[Any], rights: list[Any], tolerance: float
    ) -> Iterator[tuple[Any, Any]]:
        """Pairs that stand for all (series[i + j + 1] lefts[i], rights[j]), to the tolerance.

        That table has a low rank, and each pair costs as much as six hops.
        """
        left, right = (np.sqrt([self.fields.squares(v)[0] for v in own]) for own in (lefts, rights))
        table = np.pad(series, (0, _DEGREES))[np.add.outer(range(len(left)), range(len(right))) + 1]
        u, values, vh = self.fields.ranks.on_root(
            lambda: np.linalg.svd(left[:, None] * table * right, full_matrices=False)
        )
        if not (kept := values > tolerance * values[0]).any():  # as for a field of zeros
            return iter(())
        columns = u[:, kept] * values[kept] / left[:, None], vh[kept].T / right[:, None]
        return zip(*map(self.fields.rotated, (lefts, rights), columns), strict=True)

    def gradient(self, power: float, phi: Any, tolerance: float) -> tuple[Iterator[tuple], Any]:
        """The pairs whose `MovingHopping.gradient` is that of the action, and its gradient in φ.

        Since S† = γ5 S γ5, each left vector is carried as γ5 times itself, and needs no adjoint.
        """
        series = _exponential(-power)
        rights = self._sequence(series, phi, tolerance)
        terms, mirrored = self._solves(power, self._sum(series, rights), tolerance)
        lefts = self._sequence(series, self._sum(2 * terms.weights, mirrored), tolerance)
        scaled = map(self.fields.combination, zip(2 * terms.weights, mirrored, strict=True))
        pairs = chain(
            zip(scaled, terms.solutions, strict=True),
            self._few_pairs(series, lefts, rights, tolerance),
        )
        return pairs, gamma5(self._sum(series, lefts))
