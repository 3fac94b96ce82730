"""log |det M| = Tr log(M† M) / 2, by Gauss quadrature or a Chebyshev series (paper, section 1).

M† M is positive whatever the spectrum of M, so these need no branch cut, and lose the phase.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ..._backends.protocol import Field, Matrix, Precision
from ..._errors import ConvergenceError, SpectrumError
from ..krylov.arnoldi import arnoldi, breakdowns, lanczos_matrix
from ..krylov.fallback import DEFAULT_MAXITER
from ..krylov.sequence import Krylov
from ..noise import Noise
from ..sampling.logarithm import Accuracy, Logarithm, longest_residual
from .logarithm.pilot import ModulusPilot

_EXHAUSTED = 1e-5
"""A sequence that breaks down with a residual below this is complete."""
_LARGEST_CONDITION = 1e13
_LONGEST_SERIES = 100_000
"""The default of maxiter for the Chebyshev series, which has no gain from gaps in a spectrum."""


class _Normal(Matrix):
    """(1 - x A)† (1 - x A)."""

    def __init__(self, matrix: Matrix, x: float, width: int) -> None:
        self.fields, self.rounding = matrix.fields, matrix.rounding
        self._matrix, self._coefficients = matrix, np.tile([[1], [-x]], width)
        self._image, self._half = self.fields.new(width), self.fields.new(width)

    def apply(self, out: Field, field: Field) -> None:
        self._matrix.apply(self._image, field)
        self.fields.combine(self._half, self._coefficients, [field, self._image])
        self._matrix.apply_adjoint(self._image, self._half)
        self.fields.combine(out, self._coefficients, [self._half, self._image])

    apply_adjoint = apply


def _gauss_rule(krylov: Krylov, column: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Nodes and weights from the Lanczos matrix of one vector, and its residual in (M† M)⁻¹ η."""
    diagonal, couplings = lanczos_matrix(krylov, column)
    norm = np.sqrt(krylov.squares[0][column])
    for length in [*breakdowns(diagonal, couplings), len(diagonal)]:
        nodes, vectors = eigh_tridiagonal(diagonal[:length], couplings[: length - 1])
        if nodes[0] * _LARGEST_CONDITION < nodes[-1] or nodes[-1] <= 0:
            raise SpectrumError("the matrix is singular to the precision of M† M")
        residual = norm * couplings[length - 1] * abs(np.sum(vectors[0] * vectors[-1] / nodes))
        if residual < _EXHAUSTED:
            break
    return nodes, (norm * vectors[0]) ** 2, residual


class _Modulus(Logarithm[ModulusPilot]):
    """Samples of Tr log(M† M) / 2. The pilot finds the ends of the spectrum of M† M."""

    def _start(self, noise: Noise, indices: Sequence[int], x: float, keep: int) -> Krylov:
        # M† M squares the condition number, so single precision is not used.
        matrix = _Normal(self.family.matrix(), x, len(indices))
        return Krylov(matrix, noise.draw(matrix.fields, indices), keep)

    def _rules(self, noise: Noise, indices: Sequence[int], x: float) -> Iterator[list]:
        """The Gauss rules of these noises, for ever longer Lanczos sequences."""
        krylov = self._start(noise, indices, x, keep=2)
        krylov.measure()
        step, limit = arnoldi(krylov, real=True), self.settings.maxiter or DEFAULT_MAXITER
        while (taken := len(krylov.steps)) < limit:
            for _ in range(min(limit - taken, 4 + taken // 6)):
                step()
            yield [_gauss_rule(krylov, column) for column in range(len(indices))]
        raise ConvergenceError(
            f"the Lanczos iteration did not converge in {limit} steps: the matrix is singular or "
            "nearly so (a larger maxiter may help)"
        )

    def _explore(self, noise: Noise, precision: Precision) -> ModulusPilot:
        found = []
        for x in self.family.xs:
            for [(nodes, weights, residual)] in self._rules(noise, [0], x):
                if residual < longest_residual(self.family.hopping):  # none is below the nodes
                    found.append([nodes[0], nodes[-1], weights @ nodes**-0.5])
                    break
        lowest, highest, inverse = np.transpose(found)
        return ModulusPilot(inverse, int(self.family.hops), lowest, highest)

    def rounding_bias(self, precision: Precision) -> np.ndarray:
        # The operator's rounding differs from mode to mode, but that of the nodes may not.
        alike = Precision.DOUBLE.roundoff * abs(self.pilot.inverse) * np.sqrt(self.pilot.lowest)
        rounding = self.family.matrix().rounding + alike
        return (
            super().rounding_bias(Precision.DOUBLE)
            + rounding * self.pilot.highest / self.pilot.lowest
        )

    def _tolerance(self, accuracy: Accuracy) -> float:
        return max(min(accuracy.tolerance, 1e-3), 4 * self.rounding_bias(Precision.DOUBLE).max())


class Lanczos(_Modulus):
    """Gauss quadrature, whose error falls monotonically and about geometrically."""

    def sample(self, indices: Sequence[int], accuracy: Accuracy) -> np.ndarray:
        samples = np.zeros((3, len(self.family.xs), len(indices)), complex)
        for i, x in enumerate(self.family.xs):
            before = np.full(len(indices), np.inf)
            for rules in self._rules(self.noise, indices, x):
                values = np.array([weights @ np.log(nodes) / 2 for nodes, weights, _ in rules])
                # The rule for 1/z errs by at most |r|² / lowest, and the logarithm by less.
                bound = np.array([residual for *_, residual in rules]) ** 2
                errors, before = np.minimum(abs(values - before), bound), values
                if errors.max() <= self._tolerance(accuracy) and bound.max() < 1:
                    samples[0, i], samples[2, i] = values, errors
                    break
        return samples


class Chebyshev(_Modulus):
    """The Chebyshev series on an interval that holds the pilot's nodes with room to spare."""

    def sample(self, indices: Sequence[int], accuracy: Accuracy) -> np.ndarray:
        samples = np.zeros((3, len(self.family.xs), len(indices)), complex)
        for i, x in enumerate(self.family.xs):
            low, high = self.pilot.lowest[i] * 0.7, self.pilot.highest[i] * 1.05
            ratio = (np.sqrt(high) - np.sqrt(low)) / (np.sqrt(high) + np.sqrt(low))
            # log z = 2 constant - 2 Σ (-ratio)ⁿ T_n / n, with T_n taken on [low, high].
            constant = np.log((np.sqrt(high) + np.sqrt(low)) / 2)
            moments = self._moments(indices, x, low, high, ratio, self._tolerance(accuracy))
            n = np.arange(1, len(moments))
            samples[0, i] = constant * moments[0] - (-ratio) ** n / n @ moments[1:]
            samples[2, i] = _tail(moments, ratio)
        return samples

    def _moments(
        self, indices: Sequence[int], x: float, low: float, high: float, ratio: float, goal: float
    ) -> np.ndarray:
        """η† T_n η, two for each step since T_2n = 2 T_n² - 1 and T_2n-1 = 2 T_n T_n-1 - T_1."""
        limit, due = self.settings.maxiter or _LONGEST_SERIES, 3
        krylov = self._start(self.noise, indices, x, keep=2)
        row = np.tile([[-1], [-2 * (high + low) / (high - low)], [4 / (high - low)]], len(indices))
        moments = [krylov.dots([(krylov.source, krylov.source)])[0].real]
        # The moments of the lowest mode do not fall, so the series takes at least as long.
        hopeless = 0.1 * ratio ** (2 * limit) > goal * 2 * limit * (1 - ratio)
        for taken in range(0 if hopeless else limit):
            krylov.multiply()
            krylov.push(row if taken else row[1:] / 2)
            older, newer = krylov.vectors
            cross, square = krylov.dots([(newer, older), (newer, newer)]).real
            if np.any(square > 1.01 * moments[0]):
                raise SpectrumError("M† M has eigenvalues that the pilot missed; try another seed")
            moments += [2 * cross - moments[1] if taken else cross, 2 * square - moments[0]]
            if taken == due:
                if _tail(np.array(moments), ratio).max() <= goal:
                    return np.array(moments)
                due += 4 * (1 + taken // 1000)
        raise ConvergenceError(
            "the Chebyshev series did not converge: the matrix is nearly singular (a larger "
            "maxiter may help)"
        )


def _tail(moments: np.ndarray, ratio: float) -> np.ndarray:
    """The rest of the series, if later moments are no larger than those of the last half."""
    n = len(moments)
    return abs(moments[n // 2 :]).max(axis=0) * ratio**n / (n * (1 - ratio))
