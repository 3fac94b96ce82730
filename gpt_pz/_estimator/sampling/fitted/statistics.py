"""The paper's improved estimate: the mean of the samples less Σ λ η† Q η (Eq. 21)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...jackknife import Estimate, part_variances
from ...options import FEWEST_NOISES
from ...problem import Problem
from ..logarithm import Logarithm
from ..scheme import Data, Group, Request, Spread, Stage, Statistics
from .control_variates import ControlVariates, require_traceless
from .fit import Fit


class _Regression(NamedTuple):
    """What the fit of one output works on."""

    samples: np.ndarray
    controls: np.ndarray
    """The control variates as [noise, control], each of mean zero."""
    floors: np.ndarray
    """For each control, the size of its rounding errors."""


class FitStatistics(Statistics):
    """The estimate with fitted λ. A noise's moments are η† η, and η† Q η for each control
    variate."""

    def __init__(
        self, problem: Problem, logarithms: Sequence[Logarithm], controls: ControlVariates
    ) -> None:
        self._problem, self._logarithms, self._controls = problem, logarithms, controls
        self.real = all(logarithm.real for logarithm in logarithms)

    def _regressions(self, data: Data, outputs: np.ndarray) -> list[_Regression]:
        controls, matrix = self._controls, self._problem.families[0].matrix(data.precision)
        moments = np.concatenate([group.moments for group in data.groups])
        y = outputs @ np.concatenate([group.values[:, 0] for group in data.groups]).T
        exact = np.zeros(moments.shape[1:], complex)[:, 1:]
        exact[:, : len(data.powers)] = [[known[p] for p in data.powers] for known in data.traces]
        x = moments[..., 1:] - moments[..., :1] * exact / matrix.fields.size  # Q - Tr Q / N
        scales = np.ones((outputs.shape[1], len(controls.labels)), complex)
        for column, order in enumerate(controls.orders):
            scales[:, column] = np.concatenate([log.series(order) for log in self._logarithms])
        # The user's matrices are the same in every family, and would cancel in a ratio.
        own, owners = slice(len(controls.orders), None), self._problem.owners
        if len(x) >= FEWEST_NOISES:
            require_traceless(x[:, 0, own])
        sizes = abs(moments[..., 1:]).mean(axis=0)
        values = np.tensordot(outputs, scales * x[:, owners], (1, 1))
        floors = abs(outputs) @ (abs(scales) * sizes[owners])
        values[..., own], floors[:, own] = x[:, 0, own], sizes[0, own]
        return list(map(_Regression, y, values, 300 * matrix.rounding * floors))

    def _stage(self, regressions: Sequence[_Regression], used: int) -> Stage:
        """The estimate with the first `used` control variates."""
        labels = self._controls.labels
        fits = [Fit(y, x[:, :used], floors[:used], self.real) for y, x, floors in regressions]
        values, deviations = zip(*(fit.estimate() for fit in fits), strict=True)
        estimate = Estimate(np.array(values), np.transpose(deviations))
        lambdas = [dict(zip(labels, fit.coefficients.tolist(), strict=False)) for fit in fits]
        return Stage(labels[used - 1] if used else 0, estimate, lambdas)

    def deviations(self, data: Data, outputs: np.ndarray) -> np.ndarray:
        stage = self._stage(self._regressions(data, outputs), self._controls.usable(data.noises))
        return stage.estimate.deviations

    def stages(self, data: Data, outputs: np.ndarray) -> list[Stage]:
        regressions = self._regressions(data, outputs)
        return [
            self._stage(regressions, used) for used in range(self._controls.usable(data.noises) + 1)
        ]

    def corrections(
        self, first: Data, later: Sequence[Group], means: Sequence[Request], outputs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        known, both = first.noises, first._replace(groups=[*first.groups, *later])
        used = self._controls.usable(known)
        improved = np.transpose(
            [
                y
                - x[:, :used]
                @ Fit(y[:known], x[:known, :used], floors[:used], self.real).coefficients
                for y, x, floors in self._regressions(both, outputs)
            ]
        )
        centre = improved[:known].mean(axis=0)
        return centre, (improved[known:] - centre) / means[0].noises

    def spread(self, data: Data, outputs: np.ndarray) -> Spread:
        deviations = self.deviations(data, outputs)
        variances = data.noises * part_variances(deviations, np.zeros(len(outputs)), self.real)
        return lambda first, means: (
            variances * (1 + 1 / sum(group.noises for group in first)) / means[0].noises
        )
