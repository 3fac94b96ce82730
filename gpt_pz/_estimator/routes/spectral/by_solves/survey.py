"""The pilot on Q⁻¹: its solver, the modes that pay, and the stages that make a run shortest."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from ....family import Family
from ....krylov import linear
from ....options import Options
from ....problem import Problem
from ....sampling.bias import tolerance_for
from ....solvers import inverse as solvers
from ....solvers.hermitian import Hermitian
from ....solvers.inverse import INVERTER_HOPS, LONG_SOLVE, Krylov
from ....solvers.lanczos import LOOSEST, InverseLanczos
from ..function import Function
from ..pilot import (
    FEWEST_NOISES,
    SpectralPilot,
    Stages,
    expected_noises,
    has_fixed_counts,
    needed_noises,
    sensitivities,
    tolerances,
)
from .estimates import pilot_source
from .rule import MOST_STEPS, Rule, at_eigenvalues, rule
from .stages import cheapest, multigrid_stages, solved_stages

_FEWEST_STEPS = 4
"""The variance is nearly the eighth moment of B, and this many solves give that."""
_CONVERGED = 0.2
"""A Ritz vector is deflated if its residual is below this fraction of its value, so that most of
its mode's variance goes with it."""
_UNSEEN = 0.25
"""However little of the noise a Ritz vector has, it may hide this much of a close partner until its
residual rules that out. With none, one run in 20 missed its goal or took ten times the hops."""
_STEPS_PER_MODE = 2
"""A mode takes about this many solves, since the spectrum of B has two ends."""
_BENT, _MOST_BENT = 2 / 3, 8
"""A mode is bent if h is there below the first fraction of its leading power. Up to the second
number of those are deflated, and more slow the quadrature in B down."""
_STEPS_PER_BEND, _ON_X = 5, 23
"""For a twisted mass μ and a gap σ, a sample takes the first number times μ / σ more solves. On X
it takes the second number over σ in hops. Both follow from Chebyshev's rate, for four digits."""
_BY_CYCLES = 170
"""A run on the multigrid's levels takes about this many hops for each noise that it would need
without levels, as measured on 16⁴."""
_DEPLETED = 6
"""The levels are chosen for this many times the variance that a pilot with modes forecasts. On 16⁴
the true one is two to eight times that, since a short sequence sees close modes as one."""
_LOOSEST = 4
"""A sample's residuals are at most this many times the pilot's, so that they still show a mode that
the pilot has missed."""
_PER_SQUARE, _TIGHTEST = 8, 2e-3
"""Relative residuals r bound the relative error of the modes' part by the first number times r², as
on 16⁴. A pilot that misses its tolerance by that is made twice. Its residuals are not lowered below
the second number, which the first two solves keep to in any case."""
_NEAREST = 1e-5
"""An eigenvalue of Q below this is left to the sequences of X. Here it would spread the errors of
the solves over all other modes: at 1e-6 runs miss their goal, and at 1e-8 they are wrong."""
_TOP = 64.0
"""The largest eigenvalue of X is about this, since the diagonal of D is about 4."""


class _Spectrum(NamedTuple):
    """What the pilot's sequence shows, with the modes that its first `length` steps give."""

    length: int
    modes: np.ndarray
    """The modes as columns, in terms of the sequence's vectors."""
    rest: np.ndarray
    """The pilot's noise without them, in the same terms."""
    matrix: np.ndarray
    """B with them projected out of its images, in the same terms."""
    edge: float
    sample: Rule
    """The rule for that noise. Its images are without the modes too."""
    variances: np.ndarray
    next_share: float
    """The fraction of the variance that one more mode would take away."""


class SolvesSurvey:
    """The sequence of the pilot's noise, whose solver may change to the multigrid on the way."""

    def __init__(
        self, problem: Problem, family: Family, options: Options, hermitian: Hermitian
    ) -> None:
        """`family` is that of `hermitian`, which is given the multigrid if that pays."""
        self._problem, self._family, self._options = problem, family, options
        self._functions = functions = cast(Sequence[Function], problem.determinants)
        self.hermitian, self.sequence = (
            hermitian,
            InverseLanczos(hermitian, pilot_source(hermitian, options)),
        )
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
        if isinstance(hermitian.inverse, Krylov):
            self._solve_hops = self._family.hops - before

    def _limit_residuals(self) -> None:
        """Keep the later solves as accurate as the goal needs, by the size that two show."""
        sequence = self.sequence
        sequence.step()
        size = rule(self._functions, sequence, np.array([[sequence.norm]]), 0.0).values.max()
        relative = tolerance_for(self._options.error, self._problem) / (size + 1e-300)
        sequence.loosest = float(np.clip(np.sqrt(relative / _PER_SQUARE), _TIGHTEST, LOOSEST))

    def _weights(self) -> np.ndarray:
        return abs(self.sequence.norm * self.sequence.ritz(self.sequence.length).vectors[0]) ** 2

    def _spectrum(self, length: int) -> _Spectrum:
        """The spectrum at this length. Modes take one step more, which their own part needs too."""
        sequence, most = self.sequence, self._options.max_modes
        sequence.reach(length)
        values, vectors, residuals = sequence.ritz(length)
        good = residuals < _CONVERGED * abs(values)
        count = min(int(np.argmin(np.append(good[:-1], False))), most)
        if count:
            sequence.reach(length + 1)
        modes = np.pad(vectors[:, :count], [(0, sequence.length + 2 - length), (0, 0)])
        projector = np.eye(len(modes)) - modes @ modes.conj().T
        (values, _, residuals), weights = sequence.ritz(sequence.length), self._weights()
        rest, edge = sequence.norm * projector[:-1, 0], np.max((abs(values) + residuals)[count:])
        found = rule(self._functions, sequence, rest[:, None], edge)
        found = found._replace(images=found.images @ projector.T)
        # A deflated node may hide smaller modes, and any other stands for at least one.
        doubts = np.minimum(residuals / (_CONVERGED * abs(values) + 1e-300), 1)[:count]
        others = doubts * (weights[:count] - 1).clip(_UNSEEN)
        hidden = self._squares((abs(values) - residuals)[:count]) @ others
        lacking = self._squares(values[count:]) @ (1 - weights[count:]).clip(0)
        variances = np.sum(abs(found.images) ** 2, axis=1) + hidden + lacking
        variances = np.maximum(variances - found.values**2 / self.hermitian.fields.size, 1e-200)
        removable = hidden + self._squares(edge[None])[:, 0]
        share = min(removable[variances.argmax()] / variances.max(), 1)
        matrix = projector[:-1, :-1] @ sequence.matrix
        return _Spectrum(length, modes[:length], rest, matrix, float(edge), found, variances, share)

    def _squares(self, values: np.ndarray) -> np.ndarray:
        return at_eigenvalues(self._functions, values) ** 2

    def _is_too_bent(self, spectrum: _Spectrum) -> bool:
        """Whether h is so far from a power on the low modes that the sequences of X are quicker."""
        values = np.append(self.sequence.ritz(self.sequence.length).values, spectrum.edge)
        powers = np.outer(self._leading, values ** (2 * self._power))
        ratios = np.min(at_eigenvalues(self._functions, values) / (powers + 1e-300), axis=0)
        if self._weights()[ratios[:-1] < _BENT].sum() <= _MOST_BENT:
            return False
        bend = max(ratios[-1] ** (-1 / self._power) - 1, 0) ** 0.5  # about μ over the gap
        steps = _FEWEST_STEPS + _STEPS_PER_BEND * bend
        if steps > MOST_STEPS / 2:
            return True
        return not self._options.has_inverter and self._hops(steps) > _ON_X * spectrum.edge

    def _hops(self, steps: float) -> float:
        """About what a sequence takes for so many steps."""
        return self._solve_hops * steps

    def _per_noise(self) -> float:
        return _BY_CYCLES if self.hermitian.inverse.layout else self._hops(self._power)

    def _multigrid_pays(self, spectrum: _Spectrum, price: float) -> bool:
        """Whether the whole samples and the others together save more hops than this price."""
        noises = expected_noises(self._options.goal, spectrum.variances)
        whole = FEWEST_NOISES // 2
        saved = whole * _FEWEST_STEPS * (self._solve_hops - INVERTER_HOPS)
        return saved + (noises - whole) * (self._per_noise() - _BY_CYCLES) > price

    def _more_modes_pay(self, spectrum: _Spectrum) -> bool:
        goal, most = self._options.goal, self._options.max_modes
        longest = _STEPS_PER_MODE * most + _FEWEST_STEPS
        if spectrum.modes.shape[1] == most or spectrum.length >= longest:
            return False
        noises = needed_noises(goal, spectrum.variances)
        return spectrum.next_share * noises * self._per_noise() > self._hops(_STEPS_PER_MODE)

    def _stages(self, spectrum: _Spectrum) -> Stages:
        """The stages that take the fewest hops to the goal, which may be none."""
        sequence, goal, variances = self.sequence, self._options.goal, spectrum.variances
        sample = spectrum.sample
        noises = expected_noises(goal, variances * (_DEPLETED if spectrum.modes.size else 1))
        rest, power = spectrum.rest, self._power
        candidates = solved_stages(spectrum.matrix, rest, sample, power, self._hops(power))
        factors = np.zeros((0, 0))
        if self.hermitian.inverse.layout:
            more, factors = multigrid_stages(sequence, spectrum.modes, rest, sample, power, noises)
            candidates = more + candidates
        shares, costs, chosen = cheapest(candidates, self._hops(_FEWEST_STEPS), variances, noises)
        error = goal.error or np.sqrt(variances.max() / noises)
        allowed = tolerances(variances, tolerance_for(error, self._problem))
        looser = min(np.sqrt(np.min(allowed / (sample.solver + 1e-300))), _LOOSEST)
        return Stages(
            np.array([stage.steps for stage in chosen], int),
            np.array([stage.scale for stage in chosen], float),
            *(sample.values, shares, costs, spectrum.edge, float(looser)),
            *(self.hermitian.inverse.layout, factors, sequence.loosest),
        )

    def pilot(self) -> SpectralPilot | None:
        """The pilot, or None where the sequences of X are the better way."""
        sequence, price = self.sequence, solvers.multigrid_price(self._family, self._options)
        self._first_step(price)
        self._limit_residuals()
        if abs(sequence.ritz(sequence.length).values[0]) > 1 / _NEAREST:
            return None
        spectrum = self._spectrum(_FEWEST_STEPS)
        if self._is_too_bent(spectrum):
            return None
        if isinstance(self.hermitian.inverse, Krylov) and self._multigrid_pays(spectrum, price):
            self._take_multigrid()
        while self._more_modes_pay(spectrum):
            spectrum = self._spectrum(spectrum.length + 1)
        values = sequence.ritz(sequence.length).values
        stages, count = self._stages(spectrum), spectrum.modes.shape[1]
        return SpectralPilot(
            *(spectrum.length, self.hermitian.fields.precision, count),
            *(values[0] ** -2, spectrum.variances),
            sensitivities(
                self._functions, 1 / np.maximum(values**2, 1e-100), self._weights(), _TOP
            ),
            float(stages.costs.sum()),
            has_fixed_counts(self._options.goal, spectrum.variances),
            stages,
            # By Cauchy's interlacing, each Ritz value has a mode of its own that is no smaller.
            least=self._squares(values[count:]).sum(axis=1),
        )
