"""Means and their jackknife errors."""

from typing import NamedTuple

import numpy as np

_FEWEST_DEGREES = 4
"""The width of Student's t diverges at two degrees of freedom, which a count from a few noises can
reach by chance. So it is taken for no fewer than these, where it is √2."""


class Estimate(NamedTuple):
    """For each output, a value and what each noise contributes to its fluctuation.

    The squares of the deviations add up to the jackknife variance. Two estimates from the same
    noises can be added, correlation included, by adding their deviations.
    """

    values: np.ndarray
    deviations: np.ndarray
    """The jackknife deviations, as [noise, output]."""


def mean(samples: np.ndarray) -> Estimate:
    """The mean of samples[noise, output] over the noises."""
    count, centre = len(samples), samples.mean(axis=0)
    return Estimate(centre, (samples - centre) / np.sqrt(count * (count - 1)))


def degrees_of_freedom(deviations: np.ndarray) -> float:
    """The number of independent terms in a jackknife variance. It is low where a few noises
    dominate."""
    largest = abs(deviations).max(initial=0)
    if largest == 0:
        return np.inf
    squares = (deviations / largest) ** 2
    # Satterthwaite's count, with the variance of the squares taken from the samples.
    return 3 * squares.sum() ** 2 / (squares**2).sum() - 3


def student_width(degrees: float) -> float:
    """The standard deviation of Student's t."""
    return float(1 / np.sqrt(1 - 2 / max(degrees, _FEWEST_DEGREES)))


def standard_error(deviations: np.ndarray) -> float:
    """The jackknife error times the width of Student's t, so that pulls have unit width."""
    return float(np.linalg.norm(deviations)) * student_width(degrees_of_freedom(deviations))


def variance(deviations: np.ndarray, known: float = 0.0) -> float:
    """The square of `standard_error` for these deviations, with a `known` variance added.

    The known part adds to the degrees of freedom too, since it has no uncertainty of its own.
    """
    seen = float(deviations @ deviations)
    if seen <= 1e-12 * known:
        return seen + known
    degrees = degrees_of_freedom(deviations) * (1 + known / seen) ** 2
    return (seen + known) * student_width(degrees) ** 2


def part_variances(deviations: np.ndarray, known: np.ndarray, real: bool) -> np.ndarray:
    """The `variance` of the real and the imaginary part of each output, as [part, output].

    The deviations are [noise, output]. If the outputs are `real`, the second part is 0.
    """
    parts = np.zeros((2, deviations.shape[1]))
    for part, values in zip(parts, [deviations.real, deviations.imag][: 2 - real], strict=False):
        part[:] = list(map(variance, values.T, known))
    return parts
