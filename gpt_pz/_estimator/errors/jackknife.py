"""Means, fits and jackknife errors."""

from typing import NamedTuple

import numpy as np

_FEWEST_DEGREES = 4


class Estimate(NamedTuple):
    """For each output, a value and the share of each noise in its fluctuation.

    The squares of the deviations add up to the jackknife variance. Two estimates from the same
    noises can be added, correlation included, by adding their deviations.
    """

    values: np.ndarray
    deviations: np.ndarray
    """[noise, output]"""


def mean(samples: np.ndarray) -> Estimate:
    count, centre = len(samples), samples.mean(axis=0)
    return Estimate(centre, (samples - centre) / np.sqrt(count * (count - 1)))


def degrees_of_freedom(deviations: np.ndarray) -> float:
    """How many independent terms the variance rests on: fewer where a few noises dominate."""
    largest = abs(deviations).max(initial=0)
    if largest == 0:
        return np.inf
    squares = (deviations / largest) ** 2
    return 3 * squares.sum() ** 2 / (squares**2).sum() - 3


def _student(degrees: float) -> float:
    """The standard deviation of Student's t."""
    return float(1 / np.sqrt(1 - 2 / max(degrees, _FEWEST_DEGREES)))


def standard_error(deviations: np.ndarray) -> float:
    """The jackknife error times the width of Student's t, so that pulls have unit width."""
    return float(np.linalg.norm(deviations)) * _student(degrees_of_freedom(deviations))


class Fit:
    """The least-squares λ of y ≈ const + x λ (paper, section 3), for controls x of mean zero."""

    def __init__(self, y: np.ndarray, x: np.ndarray, floors: np.ndarray, real: bool) -> None:
        """A control that varies by less than its floor is only rounding, and is left out."""
        self._y, self._x, self._real = y, x, real
        y, x = (y.real, x.real) if real else (y, x)
        y, x = y - y.mean(), x - x.mean(axis=0)
        sizes = np.linalg.norm(x, axis=0)
        usable = sizes > floors * np.sqrt(len(y))
        scales = usable / np.where(usable, sizes, 1)
        u, s, vh = np.linalg.svd(x * scales, full_matrices=False)
        keep = s > 1e-7
        self._basis = u = u[:, keep]
        self._solver = (scales[:, None] * vh[keep].conj().T / s[keep]) @ u.conj().T
        self.coefficients = self._solver @ y
        self._residuals = y - x @ self.coefficients
        self._freedom = np.maximum(1 - 1 / len(y) - np.sum(abs(u) ** 2, axis=1), 1e-9)

    def estimate(self) -> Estimate:
        """The mean of y_j - x_j λ with λ fitted on all noises but j, so without bias.

        The jackknife deviations are those of leaving out each noise, with the weight that it has
        through the λ of the others too, and corrected for the freedom that the fit uses up.
        """
        count, u = len(self._y), self._basis
        pull = np.sum(self._x * self._solver.T, axis=1) / self._freedom
        samples = self._y - self._x @ self.coefficients + pull * self._residuals
        centre, plain = self._x.mean(axis=0), mean(samples)
        if self._real:
            pull, centre = pull.real, centre.real
        through_fit = pull - pull.mean() - u.conj() @ (u.T @ pull)
        weights = (1 + through_fit) / count - centre @ self._solver
        deviations = weights * self._residuals / np.sqrt(self._freedom)
        deviations = deviations - deviations.mean() + 1j * self._real * plain.deviations.imag
        # The fit uses up its share of the degrees of freedom that `standard_error` will find.
        degrees = degrees_of_freedom(deviations.real)
        widening = _student(degrees * (1 - u.shape[1] / (count - 1))) / _student(degrees)
        return Estimate(plain.values, widening * deviations)
