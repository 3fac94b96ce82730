"""The pilot of twisted-mass weights: the low spectrum of X, and the modes that pay."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ...._backends.protocol import Field, Precision
from ...._errors import SpectrumError
from ...family import Family
from ...krylov.lanczos import Bidiagonal
from ...krylov.quadrature import SINGULAR, step
from ...noise import Noise
from ...options import Options
from ..twisted import Factor

_RESIDUAL = 0.1
"""The pilot goes on until X ξ = η has this residual. Its nodes then reach the lowest eigenvalue."""
_NODES = 160
"""The lowest nodes are looked at one by one, and so many stand for the rest."""
_CONVERGED = 0.2
"""A mode is used if its residual is below this fraction of its eigenvalue."""
_COPY, _SPURIOUS = 1e-4, 1e-4
"""Rounding repeats converged nodes to this relative distance, and adds some of this weight."""
_FEWEST_NOISES = 12
"""About what the shortest run takes."""
_LEAST_AIM = 1 / 1000
"""Modes are cheap beside those noises. So however loose the goal, they are chosen for a variance of
this fraction of that of one noise without them."""
_LONGER = 1.15


@dataclass(frozen=True, eq=False)
class TwistedPilot:
    length: int
    """The steps of its sequence."""
    precision: Precision
    count: int
    """How many of the lowest modes of that sequence are deflated."""
    lowest: float
    """The lowest eigenvalue of X."""
    variances: np.ndarray
    """About that of one sample, for each factor."""
    sensitivities: np.ndarray
    """About how far each Tr h(X) moves if all singular values of D move by the largest of them."""
    hops: float
    """About how many one sample takes."""


class _Spectrum(NamedTuple):
    """The lowest nodes of a sequence, each eigenvalue once."""

    values: np.ndarray
    weights: np.ndarray
    """The square of η's part in each."""
    vectors: np.ndarray
    """As columns of unit length, in terms of the sequence's v_n."""
    converged: int
    """How many of the first are good enough to deflate."""


def _lanczos_matrix(sequence: Bidiagonal) -> np.ndarray:
    return np.array([sequence.row(n) for n in range(sequence.length)])[..., 0].T


def _spectrum(sequence: Bidiagonal, count: int) -> _Spectrum:
    diagonal, couplings = _lanczos_matrix(sequence)
    last = min(count, len(diagonal)) - 1
    values, vectors = eigh_tridiagonal(diagonal, couplings[:-1], select="i", select_range=(0, last))
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > _COPY * abs(values))
    parts = np.add.reduceat(vectors * vectors[0], starts, axis=1)
    weights = parts[0] * sequence.norms[0] ** 2
    kept = weights >= min(_SPURIOUS, weights.max())
    values, vectors = values[starts][kept], parts[:, kept] / np.sqrt(parts[0, kept])
    good = abs(couplings[-1] * vectors[-1]) < _CONVERGED * values
    return _Spectrum(values, weights[kept], vectors, int(np.argmin(np.append(good, False))))


class Survey:
    """The pilot's sequence. Its noise is Gaussian, so that it has a part in every eigenvector."""

    def __init__(self, family: Family, options: Options, precision: Precision) -> None:
        self._matrix, self._options = family.matrix(precision), options
        self._factors = cast(Sequence[Factor], family.determinants)
        self._dot = family.hopping.costs.dot
        self._source = Noise(options.seed, "pilot", "gaussian").draw(self._matrix.fields, [0])
        self._sequence = Bidiagonal(self._matrix, self._source)

    def _extend(self, length: float) -> None:
        while self._sequence.length < length:
            self._sequence.step()

    def _largest(self) -> float:
        diagonal, couplings = _lanczos_matrix(self._sequence)
        return float(np.median(diagonal) + 2 * np.median(couplings))

    def _require_regular(self) -> None:
        least = max(SINGULAR, (100 * self._matrix.rounding) ** 2)
        if _spectrum(self._sequence, 4).values[0] < least * self._largest():
            raise SpectrumError("the operator is singular to working precision")

    def _solve(self) -> None:
        norms, residual = self._sequence.norms, float(self._sequence.norms[0][0])
        while residual > _RESIDUAL:
            step(self._sequence, self._options)
            if self._sequence.length.bit_count() == 1:
                self._require_regular()
            residual *= norms[-1][0] / norms[-2][0]
        self._require_regular()

    def _variances(self, spectrum: _Spectrum, count: int) -> np.ndarray:
        """The square of P h(X) P less its mean, with each converged mode at its usual weight."""
        weights, size = spectrum.weights.copy(), self._matrix.fields.size
        weights[: spectrum.converged] = 1
        h = np.array([factor.h(spectrum.values) for factor in self._factors])
        h[:, :count] = 0
        return np.maximum(h**2 @ weights - (h @ weights) ** 2 / size, 1e-200)

    def _plan(self, solved: int) -> tuple[TwistedPilot, bool]:
        """The best pilot at this length, and whether a longer sequence is likely to pay."""
        most, length, fields = self._options.max_modes, self._sequence.length, self._matrix.fields
        spectrum, largest = _spectrum(self._sequence, max(_NODES, 2 * most)), self._largest()
        values, usable = spectrum.values, min(spectrum.converged, most, len(spectrum.values) - 1)
        h = np.array([factor.h(values) for factor in self._factors])
        sensitivities = 4 * h @ (np.maximum(spectrum.weights, 1) * np.sqrt(largest / values))
        variances = [self._variances(spectrum, count) for count in range(usable + 1)]
        goal, hops = self._options.goal, 2.0 * solved
        aim = min(goal.variance, _LEAST_AIM * variances[0].max())

        def noises(count: int, variance: float) -> float:
            return max(_FEWEST_NOISES, 8 + 1.3 * variances[count].max() / variance)

        def work(count: int) -> float:
            """The hops until the aim; without an error to reach, hops times variance."""
            replay = length * (2 * bool(count) + self._dot * count / 2) + count * hops / 10
            if goal.noises:
                return (2 * length + replay + goal.noises * hops) * variances[count].max()
            return replay + noises(count, aim) * hops

        count = min(range(usable + 1), key=work)
        pilot = TwistedPilot(
            length, fields.precision, count, values[0], variances[count], sensitivities, hops
        )
        wanting = count == usable < most and (goal.noises or noises(count, aim) > _FEWEST_NOISES)
        later = (goal.noises or noises(count, goal.variance)) * hops
        return pilot, bool(wanting) and length < min(later / 12, 4 * solved)

    def pilot(self) -> TwistedPilot:
        self._solve()
        plan = partial(self._plan, self._sequence.length)
        while True:
            pilot, longer = self._matrix.fields.ranks.on_root(plan)
            if not longer:
                return pilot
            self._extend(_LONGER * pilot.length)

    def modes(self, pilot: TwistedPilot) -> list[Field]:
        """The pilot's modes, gathered from a second pass over its sequence."""
        if not pilot.count:
            return []
        self._extend(pilot.length)
        fields, count = self._matrix.fields, max(_NODES, 2 * self._options.max_modes)
        # Eigenvectors need not come out alike on all ranks.
        vectors = fields.ranks.on_root(
            lambda: _spectrum(self._sequence, count).vectors[:, : pilot.count]
        )
        again = Bidiagonal(self._matrix, self._source, frozen=self._sequence)
        modes = [fields.combination((0, self._source)) for _ in vectors.T]
        for n, row in enumerate(vectors):
            if n:
                again.step()
            for mode, factor in zip(modes, row / again.norms[-1], strict=True):
                fields.add(mode, factor, again.vector)
        return modes
