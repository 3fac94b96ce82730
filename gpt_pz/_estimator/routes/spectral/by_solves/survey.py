"""The pilot on Q⁻¹: its solver, the modes that pay, and the stages that make a run shortest."""

from collections.abc import Sequence
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np

from ....family import Family
from ....krylov import linear
from ....options import Options
from ....sampling.levels import allocation
from ....solvers import inverse as solvers
from ....solvers.hermitian import Hermitian
from ....solvers.inverse import INVERTER_HOPS, LONG_SOLVE, ByMultigrid, Krylov
from ..function import Function
from ..pilot import (
    FEWEST_NOISES,
    SpectralPilot,
    Stages,
    expected_noises,
    has_fixed_counts,
    sensitivities,
)
from .estimates import by_cycles, pilot_sequence
from .rule import at_eigenvalues, rule

_FEWEST_STEPS = 4
"""The variance is nearly the eighth moment of B, and this many solves give that."""
_CONVERGED = 0.2
"""A Ritz vector is deflated if its residual is below this fraction of its value, so that most of
its mode's variance goes with it."""
_STEPS_PER_MODE = 2
"""A mode takes about this many solves, since the spectrum of B has two ends."""
_LATER = 0.7
"""The later solves of a sequence are looser, and take about this fraction of the first one's time."""
_BENT, _MOST_BENT = 2 / 3, 8
"""Where h is below the first fraction of its leading power, a quadrature in B converges slowly. With
more such modes than the second number, the sequences of X are quicker than BiCGStab."""
_BY_CYCLES = 100
"""With the multigrid's levels, a sample's variance costs as much as it would at this many hops."""
_TOP = 64.0
"""The largest eigenvalue of X is about this, since the diagonal of D is about 4."""


class _Spectrum(NamedTuple):
    """What the pilot's sequence shows at one length."""

    count: int
    """How many of the largest Ritz pairs are deflated."""
    rest: np.ndarray
    """The pilot's noise without them, in terms of the sequence's vectors."""
    edge: float
    means: np.ndarray
    variances: np.ndarray
    next_share: float
    """The fraction of the variance that one more mode would take away."""


class SolvesSurvey:
    """The sequence of the pilot's noise, whose solver may change to the multigrid on the way."""

    def __init__(
        self, family: Family, functions: Sequence[Function], options: Options, hermitian: Hermitian
    ) -> None:
        """`family` is that of `hermitian`, which is given the multigrid if that pays."""
        self._family, self._functions, self._options = family, functions, options
        self.hermitian, self.sequence = hermitian, pilot_sequence(hermitian, options)
        self._power, self._solve_hops = functions[-1].power, float(INVERTER_HOPS)
        far = np.array([_TOP * 1e8])
        self._leading = np.array([f.h(far)[0] * far[0] ** self._power for f in functions])
        """The factor on X^(-power) to which each function tends."""

    def _take_multigrid(self) -> None:
        self.hermitian.inverse = solvers.new_multigrid(self._family, self._options)
        self._solve_hops = INVERTER_HOPS

    def _first_step(self, price: float) -> None:
        """Solve for the noise. If BiCGStab takes too long, a multigrid of finite price ends it."""
        hermitian, before, guess = self.hermitian, self._family.hops, None
        if price < np.inf:
            source, even_odd = (
                hermitian.source(noise := self.sequence.vectors[0]),
                hermitian.even_odd,
            )
            residual = linear.relative_residual(even_odd.fields.size)
            goals = 0.9 * residual * np.sqrt(even_odd.fields.squares(source))
            with np.errstate(all="ignore"):
                guess = linear.bicgstab(even_odd.shifted, LONG_SOLVE)(source, goals)
            guess = hermitian.completed(guess, noise)
            if self._family.hops - before >= LONG_SOLVE:
                self._take_multigrid()
        self.sequence.step(guess)
        if type(hermitian.inverse) is Krylov:
            self._solve_hops = self._family.hops - before

    def _weights(self) -> np.ndarray:
        return abs(self.sequence.norm * self.sequence.ritz(self.sequence.length).vectors[0]) ** 2

    def _spectrum(self) -> _Spectrum:
        sequence, weights = self.sequence, self._weights()
        values, vectors, residuals = sequence.ritz(sequence.length)
        doubts = residuals / (_CONVERGED * abs(values) + 1e-300)
        count = min(int(np.argmin(np.append(doubts[:-1] < 1, False))), self._options.max_modes)
        rest = sequence.norm * vectors[:, count:] @ vectors[0, count:].conj()
        edge = float(np.max((abs(values) + residuals)[count:]))
        found = rule(self._functions, sequence, rest[:, None], edge)
        # A deflated node may stand for several modes, and any other stands for at least one.
        more = np.r_[doubts[:count] * (weights[:count] - 1), 1 - weights[count:]].clip(min=0)
        squares = at_eigenvalues(self._functions, values) ** 2
        variances = np.sum(abs(found.images) ** 2, axis=1) + squares @ more
        variances = np.maximum(variances - found.values**2 / self.hermitian.fields.size, 1e-200)
        share = min(squares[variances.argmax(), count] / variances.max(), 1)
        return _Spectrum(count, rest, edge, found.values, variances, share)

    def _is_bent(self) -> bool:
        values = self.sequence.ritz(self.sequence.length).values
        powers = np.outer(self._leading, values ** (2 * self._power))
        bent = np.any(at_eigenvalues(self._functions, values) < _BENT * powers, axis=0)
        return bool(self._weights()[bent].sum() > _MOST_BENT)

    def _hops(self, steps: int) -> float:
        """About what a sequence takes for so many steps."""
        return self._solve_hops * (1 + _LATER * (steps - 1))

    def _per_noise(self) -> float:
        return _BY_CYCLES if self.hermitian.inverse.layout else self._hops(self._power)

    def _multigrid_pays(self, spectrum: _Spectrum, price: float) -> bool:
        noises = expected_noises(self._options.goal, spectrum.variances)
        ends = (
            FEWEST_NOISES // 2 * self._hops(_FEWEST_STEPS) * (1 - INVERTER_HOPS / self._solve_hops)
        )
        return ends + (noises - FEWEST_NOISES // 2) * (self._per_noise() - _BY_CYCLES) > price

    def _more_modes_pay(self, spectrum: _Spectrum) -> bool:
        goal, most = self._options.goal, self._options.max_modes
        if spectrum.count == most or self.sequence.length >= _STEPS_PER_MODE * most + _FEWEST_STEPS:
            return False
        noises = expected_noises(goal, spectrum.variances) - FEWEST_NOISES * bool(goal.error)
        saved = spectrum.next_share * noises * self._per_noise()
        return saved > _STEPS_PER_MODE * _LATER * self._solve_hops

    def _candidates(self, spectrum: _Spectrum) -> tuple[list[tuple], np.ndarray]:
        """Each possible stage as (steps, reference, hops, fraction of each variance that it leaves).

        The factors of the multigrid's `Fit` follow. A stage that misses a fraction f of a sample
        leaves about f² / 2 of its variance, once it is scaled to the right mean.
        """
        sequence, hermitian, power = self.sequence, self.hermitian, self._power
        matrix, rest = sequence.matrix, np.append(spectrum.rest, 0)
        whole = np.linalg.norm(np.linalg.matrix_power(matrix, power) @ rest) ** 2
        bend = np.minimum((self._leading * whole / spectrum.means - 1) ** 2, 1)
        found, factors = [], np.zeros((0, 0))
        if isinstance(hermitian.inverse, ByMultigrid):
            modes = sequence.ritz(sequence.length).vectors.T[: spectrum.count]
            modes = list(map(sequence.spanned, modes))
            # B times the noise has about the modes that matter, and its own solution is known.
            once = (matrix @ rest)[:-1]
            source, solution = hermitian.source(sequence.spanned(once)), sequence.image(once)
            factors = hermitian.inverse.multigrid.fit(source, hermitian.even_part(solution)).factors
            for steps in sorted({1, min(3, len(factors)), min(5, len(factors))}):
                before, row = self._family.hops, factors[steps - 1, :steps]
                own = by_cycles(hermitian, modes, sequence.spanned(spectrum.rest), row, power)
                left = np.minimum(bend + (1 - own / whole) ** 2 / 2, 1)
                found.append((steps, own, self._family.hops - before, left))
        return [*found, (0, spectrum.means[-1], self._hops(power), bend)], factors

    def _stages(self, spectrum: _Spectrum) -> Stages:
        """The stages that take the fewest hops to the goal, which may be none."""
        candidates, factors = self._candidates(spectrum)
        goal, variances = self._options.goal, spectrum.variances

        def stages(chosen: Sequence[tuple]) -> Stages:
            steps, references, costs = (np.array([c[i] for c in chosen]) for i in range(3))
            left = np.array([np.ones(len(variances)), *(c[3] for c in chosen), 0 * variances])
            shares = np.maximum(-np.diff(left.T), 1e-4)
            rest = self._hops(_FEWEST_STEPS) - costs[steps == 0].sum()
            layout = self.hermitian.inverse.layout
            return Stages(
                *(steps.astype(int), references, spectrum.means, shares, np.append(costs, rest)),
                *(spectrum.edge, layout, factors),
            )

        def hops(found: Stages) -> float:
            levels = found.shares[variances.argmax()]
            least = np.append(FEWEST_NOISES, np.full(len(levels) - 1, FEWEST_NOISES // 2))
            shape, aim = (
                allocation.proportions(levels, found.costs),
                1 / expected_noises(goal, variances),
            )
            return found.costs @ allocation.for_variance(levels, shape, least, aim)

        subsets = (combinations(candidates, n) for n in range(len(candidates) + 1))
        return min(map(stages, chain.from_iterable(subsets)), key=hops)

    def pilot(self) -> SpectralPilot | None:
        """The pilot, or None where BiCGStab is the solver and the sequences of X would be quicker."""
        sequence, price = self.sequence, solvers.multigrid_price(self._family, self._options)
        self._first_step(price)
        while sequence.length < _FEWEST_STEPS:
            sequence.step()
        spectrum = self._spectrum()
        if type(self.hermitian.inverse) is Krylov:
            if self._is_bent() and not self._options.has_inverter:
                return None
            if self._multigrid_pays(spectrum, price):
                self._take_multigrid()
        while self._more_modes_pay(spectrum):
            sequence.step()
            spectrum = self._spectrum()
        values = sequence.ritz(sequence.length).values
        h, stages = at_eigenvalues(self._functions, values), self._stages(spectrum)
        return SpectralPilot(
            *(sequence.length, self.hermitian.fields.precision, spectrum.count),
            *(spectrum.edge**-2, spectrum.variances),
            sensitivities(h, 1 / np.maximum(values**2, 1e-100), self._weights(), _TOP),
            float(stages.costs.sum()),
            has_fixed_counts(self._options.goal, spectrum.variances),
            stages,
        )
