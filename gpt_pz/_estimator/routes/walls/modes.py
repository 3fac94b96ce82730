"""The search for the largest modes of R, in each chirality by itself.

A *look* solves for a noise, and so has its image (R - N) η. A *step* solves for the direction v of
that image, and adds w w† / v† w to N, for w = (R - N) v. That is Nyström's approximation on the
look's Krylov space. Tr N is known whatever N is, so rough solves leave no bias.
"""

from typing import NamedTuple

import numpy as np

from ...noise import Noise
from ...options import Goal, Options
from ...sampling.allocation import FEWEST_DEGREES
from ...sampling.scheme import Scheme
from .propagator import Propagator

_AT_ONCE = 4
"""One solve of ours gives this many modes. Its window then holds 24 vectors of the solver's, and
takes half as long as the hops. On `b59_8`, more would not have converged."""
_WORTH = 3
"""Another such solve follows if the last has saved this many noises, which is about its cost."""
_LOOK, _STEP = 10, 0.03
"""A look leaves the first number times the usual residual, which still shows a mode of which its
noise has a tenth of the usual share. A step has the second as its relative residual, and leaves
under 1% of its mode's variance."""


class Spread(NamedTuple):
    """What the search has seen of B = R - N, without its mean diagonal."""

    variance: float
    """Tr B², which is the variance of a sample."""
    width: float
    """Tr B⁴ / Tr B² or more, which is about the variance of the largest mode that is left."""
    whole: float
    """Tr R², with the modes and the diagonal."""


class _ChiralLook:
    """A noise of one chirality with its image, as one step after another takes modes out."""

    def __init__(self, propagator: Propagator, noise: Noise, number: int, sign: int) -> None:
        self._propagator, self.sign, fields = propagator, sign, propagator.fields
        self._noise = propagator.chiral(noise.draw(fields, [number]), sign)
        self._image = propagator.chiral(propagator.solve(self._noise, _LOOK).image, sign)
        self.whole = fields.squares(self._image)[0]
        propagator.take_modes(self._image, self._noise)
        trace, square = fields.overlaps([self._image, self._noise], self._noise)[:, 0].real
        self._diagonal = trace / square
        fields.add(self._image, -self._diagonal, self._noise)
        self.variance = fields.squares(self._image)[0]
        self.width = min(self.variance, propagator.mass**-2)
        """A bound on the variance of the largest mode, or that of the last step's mode."""
        self.found = 0.0
        """The largest variance of any step's mode."""

    def step(self) -> None:
        propagator, fields = self._propagator, self._propagator.fields
        vector = fields.combination((fields.squares(self._image)[0] ** -0.5, self._image))
        image = propagator.solve(vector, _STEP / propagator.residual).image
        propagator.take_modes(image := propagator.chiral(image, self.sign), vector)
        fields.add(image, -self._diagonal, vector)
        overlap, self.width = fields.overlaps([vector, image], image)[:, 0].real
        # If v† w is far below |w|, v mixes modes of both signs, and Nyström would overshoot.
        value = overlap / max(overlap**2 / self.width, 0.5)
        propagator.add_mode(value, mode := fields.combination((self.width**-0.5, image)))
        fields.add(self._image, -value * fields.overlaps([mode], self._noise)[0], mode)
        self.variance = max(self.variance - self.width, fields.squares(self._image)[0])
        self.found = max(self.found, self.width)


def _least(goal: Goal, slope: float, variance: float) -> float:
    """The variance from which on a mode saves a noise, if all modes have this `variance`."""
    return variance / goal.noises if goal.noises else goal.variance / (slope**2 + 1e-200)


def _solves_for_degrees(modes: float) -> float:
    """The solves beyond the fewest that the degrees of freedom take, with so many modes."""
    return 2 * ((FEWEST_DEGREES / 2 + 1) / modes - Scheme.fewest)


def _learn(propagator: Propagator, options: Options, slope: float, most: int) -> None:
    """Take modes from our solver, for as long as its last ones have paid."""
    noise, total = Noise(options.noise_seed, f"solver at {propagator.mass}"), 0.0
    for number, known in enumerate(range(0, most, _AT_ONCE)):
        source = noise.draw(propagator.fields, [number])
        total += (removed := propagator.learn(source, min(_AT_ONCE, most - known)))
        if removed < _WORTH * _least(options.goal, slope, total):
            break


def search(propagator: Propagator, options: Options, slope: float, most: int) -> Spread:
    """Give the propagator at `most` so many modes, if they pay for outputs with c_1 = `slope`.

    Steps that only serve the degrees of freedom go on until they have cost what they could save.
    One look finds only one of two degenerate modes, such as two zero modes. So another follows it
    if it has found a mode that saves a noise.
    """
    noise = Noise(options.noise_seed, f"modes at {propagator.mass}")
    if propagator.learns:
        _learn(propagator, options, slope, most)
    looks, spare = [_ChiralLook(propagator, noise, 0, sign) for sign in (1, -1)], 0
    while len(propagator.modes) < most:
        variance, look = sum(own.variance for own in looks), max(looks, key=lambda own: own.width)
        least = _least(options.goal, slope, variance)
        paid = [place for place, own in enumerate(looks) if own.found > least]
        if look.width > least:
            look.step()
        elif paid:
            looks[paid[0]] = _ChiralLook(
                propagator, noise, len(propagator.modes), looks[paid[0]].sign
            )
        elif spare < _solves_for_degrees(variance / look.width):
            look.step()
            spare += 1
        else:
            break
    variance, whole = np.sum([(own.variance, own.whole) for own in looks], axis=0)
    return Spread(variance, max(own.width for own in looks), whole)
