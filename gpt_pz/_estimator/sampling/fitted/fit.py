"""Fitting the coefficients λ of the subtraction, without the bias of fitting on the sample."""

import numpy as np

from ...jackknife import Estimate, degrees_of_freedom, mean, student_width


class Fit:
    """The least-squares λ of y ≈ const + x λ (paper, Eq. 22), for controls x of mean zero."""

    def __init__(self, y: np.ndarray, x: np.ndarray, floors: np.ndarray, real: bool) -> None:
        """Fit the samples `y` by least squares to the controls, which are the columns of `x`.

        A control that varies by less than its entry of `floors` is only rounding, and is left out.
        With `real`, only the real parts are fitted.
        """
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
        self._residuals[self._freedom < 1e-8] = 0  # only rounding, where one sample fixes a λ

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
        # The fit uses up its part of the degrees of freedom that `standard_error` will find.
        degrees = degrees_of_freedom(deviations.real)
        widening = student_width(degrees * (1 - u.shape[1] / (count - 1))) / student_width(degrees)
        return Estimate(plain.values, widening * deviations)
