"""The two levels of the series for a domain-wall quark, and their samples.

Level 1 is c_1 (η† (G - N) η + Tr N), from one solve. The rest has the higher terms. A whole noise
also solves for γ5 η, which gives it the second term, and the image R η that measures the variance.
"""

from collections.abc import Sequence
from itertools import count

import numpy as np

from ...._backends.protocol import Field
from ...._errors import ConvergenceError
from ...noise import Noise
from ...options import Options
from ...problem import Family, Problem
from ...sampling.scheme import Accuracy, Data, Measurements, Request, Scheme
from ...solvers.pairs import Solved
from ...statistics import Tally, image_tally
from ..masses.ratios import ratios_of
from .modes import search
from .propagator import Propagator

_MOST_STEPS = 40
"""The series is given up after so many pairs of solves, which serve masses twenty times apart."""
_ORDERS = np.arange(1, 10 * _MOST_STEPS)
_THIRD = 3
"""|Tr G³| is at most this many times Tr R² / m, since G† G ≤ R / m. Later orders need less."""
_UNSEEN = 0.2
"""The terms that a whole noise has no image of may change the variance by at most this fraction.
They reach that bound only if all modes have one sign in them, and mostly stay under a third of it.
With half of it, the targets near the ensemble's own mass would double the solves of all."""
_DEFECT = 2
"""A solve is taken to leave an error in η† G η of this many times the norm of its residual. With CG
that factor is between 1 and 3, once the solve has found the low modes."""


class WallSample:
    """The samples of each ratio of one family, in units in which m G has the norm 1."""

    def __init__(
        self, family: Family, options: Options, outputs: np.ndarray, tolerance: float, most: int
    ) -> None:
        """Run the pilot, for `outputs` with a column for each ratio and at `most` so many modes."""
        self.propagator = propagator = Propagator(family, options)
        mass, size = propagator.mass, propagator.fields.size
        self._terms = np.array([ratio.coefficients(_ORDERS, mass) for ratio in ratios_of(family)])
        self.slopes = mass * self._terms[:, 0]
        if not options.tolerance:
            needed = tolerance / (_DEFECT * size**0.5 * self._gain(1).max())
            propagator.residual = min(propagator.residual, needed)
        self.spread = search(propagator, options, abs(outputs @ self.slopes).max(), most)
        self._diagonal_size = size if options.noise == "z2" else np.inf
        self.noise = Noise(options.noise_seed, f"samples at {mass}", options.noise)
        """Each family has noise of its own, so that their variances add up."""
        square, variances = mass**2 * self.spread.whole, self.slopes**2 * self.spread.variance
        foreseen = (
            n for n in range(1, _MOST_STEPS) if self._is_enough(n, square, variances, tolerance)
        )
        self.steps = next(foreseen, _MOST_STEPS)
        """About how many pairs of solves a whole noise takes."""
        rest = (abs(self._terms[:, 1:]).sum(axis=1)) ** 2 * square
        rest += size * (self.slopes * _DEFECT * propagator.residual) ** 2  # what level 1 lacks
        self.foreseen = self._as_images(variances, 0 * rest, rest, self.spread.variance)
        """The `images` that the pilot expects of a whole noise."""

    def _beyond(self, order: int) -> np.ndarray:
        """Σ |c_k| / mᵏ over the orders after this one, for each ratio."""
        return abs(self._terms[:, order:]).sum(axis=1)

    def _gain(self, number: int) -> np.ndarray:
        """How far each ratio can move if the solve of this number has an error of 1 in η† G η.

        The solves for η and for γ5 η take turns, so that the k-th is first used at the order k.
        """
        return self.propagator.mass * self._beyond(number - 1) + 1e-200

    def _later(self, field: Field, number: int, tolerance: float) -> tuple[Field, np.ndarray]:
        """m G times a field by a later solve, and how far its error may move each ratio.

        Together these get half of the tolerance. None leaves a longer residual than level 1, which
        could hide a low mode.
        """
        propagator, gain = self.propagator, _DEFECT * self._gain(number)
        norm, usual = propagator.fields.squares(field)[0] ** 0.5, propagator.fields.size**0.5
        allowed = tolerance / 2**number / gain.max() / propagator.residual
        solved = propagator.solve(field, min(allowed, usual) / norm)
        image = propagator.fields.combination((propagator.mass, solved.image))
        return image, gain * norm * solved.residual

    def _is_enough(
        self, steps: int, square: float, variances: np.ndarray, tolerance: float
    ) -> bool:
        """Whether so many pairs of solves give the values, and images that have these `variances`.

        `square` is |(m G)ᵏ η|² after k steps. After the first it is |m R η|², which does as well.
        """
        later = self._beyond(steps)
        doubt = 2 * later / (self._beyond(0) - later + 1e-200)
        doubt += later**2 * square / (variances + 1e-200)
        truncation = _THIRD * square * self._beyond(2 * steps).max()
        return truncation <= tolerance and doubt.max() <= _UNSEEN

    def _as_images(
        self, first: np.ndarray, cross: np.ndarray, rest: np.ndarray, variance: float
    ) -> np.ndarray:
        """The `images` of one noise, from their products and the `variance` of η† (R - N) η.

        Whatever that has more than the pilot saw counts as one mode that the pilot has missed.
        """
        seen = min(variance, self.spread.variance)
        fourth = self.spread.width * seen + (variance - seen) ** 2
        modes = np.full(len(first), max(variance**2 / (fourth + 1e-300), 1))
        return np.array([[first, cross], [cross, rest], [modes, 1 + 0 * first]])

    def first(self, noise: Field) -> tuple[float, Solved]:
        """The moment of level 1, and its solve."""
        fields, solved = self.propagator.fields, self.propagator.solve(noise)
        control = self.propagator.control(noise)
        return fields.overlaps([noise], solved.image)[0, 0].real - control, solved

    def whole(self, noise: Field, tolerance: float) -> tuple[float, np.ndarray, np.ndarray]:
        """The moment of level 1, the values as in `Measurements`, and the `images` of a noise."""
        propagator, terms = self.propagator, self._terms
        fields, mass, gamma5 = propagator.fields, propagator.mass, propagator.walls.gamma5
        moment, rough = self.first(noise)
        solved, defect = propagator.refined(noise, rough, tolerance / self._gain(1).max())
        change = np.diff(fields.overlaps([rough.image, solved.image], noise)[:, 0].real)[0]
        right, errors = fields.combination((mass, solved.image)), [self._gain(1) * defect]
        left, moments, images = noise, list[float](), list[Field]()
        for steps in count(1):
            if steps > 1:
                right, error = self._later(right, 2 * steps - 1, tolerance)
                errors.append(error)
            before, (left, error) = left, self._later(gamma5(left), 2 * steps, tolerance)
            left, errors = gamma5(left), [*errors, error]
            moments += [*fields.overlaps([before, left], right)[:, 0].real]
            images.append(fields.combination((0.5 / mass, right), (0.5 / mass, left)))
            square = (
                fields.squares(right)[0] if steps > 1 else mass**2 * fields.squares(images[0])[0]
            )
            if steps == 1:
                propagator.take_modes(images[0], noise)
            traces = fields.overlaps(images, noise)[:, 0].real
            gram = (
                fields.table(images, images).real - np.outer(traces, traces) / self._diagonal_size
            )
            factors = mass * terms[:, :steps]
            if self._is_enough(steps, square, np.sum(factors @ gram * factors, axis=1), tolerance):
                break
            if steps == _MOST_STEPS:
                raise ConvergenceError(
                    f"the series in the masses has not converged in {2 * steps} solves. Choose a "
                    "nearer target, or multiply the weights of several steps"
                )
        higher = factors[:, 1:]
        values = self.slopes * (moment + change) + terms[:, 1 : 2 * steps] @ moments[1:]
        errors.append(_THIRD * square * self._beyond(2 * steps))
        # What has no image counts as orthogonal to what has.
        unseen = self._beyond(steps) ** 2 * square + (self.slopes * change) ** 2
        rest = np.sum(higher @ gram[1:, 1:] * higher, axis=1) + unseen
        cross = self.slopes * (higher @ gram[0, 1:])
        found = self._as_images(self.slopes**2 * gram[0, 0], cross, rest, gram[0, 0])
        return moment, np.array([values, 0 * values, sum(errors)]), found


class WallLevels(Scheme):
    """The levels of all families. The variance of a weight is measured by images."""

    first_round = 8
    """The pilot has shown the variance, and many runs are shorter than a usual round."""
    rounding_advice = "the inverter stops too early. Lower its eps"

    def __init__(
        self, problem: Problem, samples: Sequence[WallSample], accuracy: Accuracy, is_weight: bool
    ) -> None:
        series = np.concatenate([np.outer(sample.slopes, [0, 1]) for sample in samples])
        super().__init__(problem, series, real=True)
        self._samples, self.accuracy, self._is_weight = samples, accuracy, is_weight
        self.modes = sum(len(sample.propagator.modes) for sample in samples)
        self.algorithm = "a series in the mass, on the walls"
        self._foreseen = np.concatenate([sample.foreseen for sample in samples], axis=-1)[None]
        variances = self._of_outputs(self._foreseen, problem.outputs)[0, :2].diagonal()
        self.forecast = np.append(0, variances.max(axis=0)).clip(1e-200)
        self._costs = sum(s.propagator.hops * np.array([1, 2 * s.steps - 1]) for s in samples)

    @staticmethod
    def _of_outputs(images: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The images of outputs that take one ratio from each family, whose noises are
        independent."""
        joined, squares = images @ (outputs**2).T, np.einsum("jlld->jld", images[:, :-1])
        doubts = squares**2 / images[:, -1] @ (outputs**4).T
        joined[:, -1] = ((squares @ (outputs**2).T) ** 2 / (doubts + 1e-300)).clip(1)
        return joined

    def tally(self, data: Data, outputs: np.ndarray) -> Tally:
        """A `Result` keeps the deviations of its noises, so only their scatter can make its error.

        Until a noise is whole, the images that the pilot expects serve for planning.
        """
        if not self._is_weight:
            return super().tally(data, outputs)
        images = np.concatenate([found.images for found in data.whole] or [self._foreseen])
        samples = [self.samples(group, outputs) for group in data.measured]
        return image_tally(samples, self._of_outputs(images, outputs))

    def costs(self, exact: int) -> np.ndarray:
        return np.asarray(self._costs)

    def batch(self, request: Request) -> int:
        return 1

    def measure(
        self, family: int, request: Request, indices: range, accuracy: Accuracy
    ) -> Measurements:
        sample = self._samples[family]
        noise = sample.noise.draw(sample.propagator.fields, indices)
        if not request.solved:
            return Measurements.of_family(np.array([[0], [sample.first(noise)[0]]]))
        moment, values, images = sample.whole(noise, accuracy.tolerance)
        return Measurements.of_family(np.array([[0], [moment]]), values[..., None], images[None])
