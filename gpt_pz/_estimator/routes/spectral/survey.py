"""The pilot for functions of X = D† D: the low spectrum of X, and the modes that pay."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ...._backends.protocol import Field, Precision
from ...family import Family
from ...krylov.lanczos import Bidiagonal
from ...modes.choosing import Price
from ...modes.finding import LowSpectrum, low_spectrum
from ...modes.replay import gather
from ...noise import Noise
from ...options import Options
from .fits import Fits, fitted
from .function import LANCZOS_MAXITER, Function
from .pilot import FEWEST_NOISES, SpectralPilot, expected_noises, has_fixed_counts, sensitivities

_RESIDUAL = 0.1
"""The pilot goes on until X ξ = η has a residual of this norm. It then misses a mode with a chance
of 1%, and the samples still count that mode. Half or twice this moves the hops by 2%."""
_NODES = 160
"""The forecast looks at this many of the lowest nodes, which hold nearly all the variance of a
falling function. Half or twice as many move the hops by under 10%."""
_ONE_MODE = 10
"""A converged node with a larger weight is a cluster of modes, as in the narrow spectrum of a heavy
quark. A single mode has so much of a noise only once in 20 000 times."""
_PAYING, _SHARE = 2, 12
"""More modes are looked for while a run has the first times the fewest noises, and while the steps
of the sequence are fewer than the samples' hops over the second number."""
_LONGER, _LONGEST = 1.15, 4
"""The sequence grows by the first factor while more modes would pay, and to no more than the second
times a solve. Without any growth, a run can cost a hundred times more, and steps of 1.5 overshoot
by 9%."""


class Survey:
    """The pilot's sequence. Its noise is Gaussian, so that it has a part in every eigenvector."""

    def __init__(self, family: Family, options: Options, precision: Precision) -> None:
        matrix = family.matrix(precision)
        self._fields, self._options, self._dot = matrix.fields, options, family.hopping.costs.dot
        self._functions = cast(Sequence[Function], family.determinants)
        self._source = Noise(options.pilot_seed, "pilot", "gaussian").draw(self._fields, [0])
        self._sequence = Bidiagonal(matrix, self._source, options.maxiter or LANCZOS_MAXITER)

    def _spectrum(self) -> LowSpectrum:
        return low_spectrum(self._sequence, max(_NODES, 2 * self._options.max_modes))

    def _variances(self, spectrum: LowSpectrum, count: int, fits: Fits | None) -> np.ndarray:
        """The variance of a sample of each function, with the lowest `count` modes projected out.

        It is the square of P h(X) P less its mean. A single converged mode counts with the weight 1
        that it has in a typical noise, and not with the one that it happens to have in the pilot's.
        Any other node stands for at least one mode. With `fits`, it is what those leave.
        """
        weights = np.maximum(spectrum.weights, 1)
        weights[np.flatnonzero(weights[: spectrum.converged] < _ONE_MODE)] = 1
        # The weights can add up to more than the rows, and the mean of a flat h must not then grow.
        rows = max(self._fields.size, weights.sum())
        weights[:count] -= 1
        h = np.array([f.h(spectrum.values) - f.ripple(spectrum.values) for f in self._functions])
        low = h**2 @ weights - (h @ weights) ** 2 / rows
        return np.maximum(low + (fits.variances[-1] if fits else 0), 1e-200)

    def _plan(self, solved: int) -> tuple[SpectralPilot, bool]:
        """The best pilot at this length, and whether a longer sequence is likely to pay.

        The sequence had `solved` steps when it reached its residual.
        """
        most, length, spectrum = self._options.max_modes, self._sequence.length, self._spectrum()
        values, usable = spectrum.values, min(spectrum.converged, most, len(spectrum.values) - 1)
        fits = fitted(self._functions[0], self._sequence) if self._functions[0].ripples else None
        variances = [self._variances(spectrum, count, fits) for count in range(usable + 1)]
        goal, hops = self._options.goal, 2.0 * solved
        # The modes take a second pass, and each an addition in every step of that.
        price = Price(fixed=2 * length, each=self._dot * length / 2)

        def work(count: int) -> float:
            """The hops until the goal. Without an error to reach, all hops times the variance."""
            total = price.work(count, expected_noises(goal, variances[count]) * hops)
            return (2 * length + total) * variances[count].max() if goal.noises else total

        own = variances[count := min(range(usable + 1), key=work)]
        diagonal, couplings = np.median(self._sequence.rows(), axis=1)
        moves = sensitivities(self._functions, values, spectrum.weights, diagonal + 2 * couplings)
        pilot = SpectralPilot(
            length, self._fields.precision, count, values[0], own, moves, hops, fits=fits
        )
        pilot = replace(pilot, fixed=has_fixed_counts(goal, pilot.totals))
        noises = expected_noises(goal, own)
        wanting = count == usable < most and noises > _PAYING * FEWEST_NOISES
        return pilot, wanting and length < min(noises * hops / _SHARE, _LONGEST * solved)

    def pilot(self) -> SpectralPilot:
        """Solve X ξ = η, and carry the sequence on for as long as more modes are likely to pay."""
        self._sequence.solve(_RESIDUAL)
        plan = partial(self._plan, self._sequence.length)
        while True:
            pilot, longer = self._fields.ranks.on_root(plan)
            if not longer:
                return pilot
            self._sequence.extend(_LONGER * pilot.length)

    def modes(self, pilot: SpectralPilot) -> list[Field]:
        """The pilot's modes, gathered from a second pass over its sequence."""
        if not pilot.count:
            return []
        self._sequence.extend(pilot.length)
        # Eigenvectors need not come out alike on all ranks.
        rows = self._fields.ranks.on_root(lambda: self._spectrum().vectors[:, : pilot.count])
        return gather(
            self._fields, self._sequence.replay(self._source), rows / self._sequence.scales
        )
