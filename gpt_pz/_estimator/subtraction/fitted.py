"""Unbiased subtraction as in the paper (section 3): every noise is solved, and the λ are fitted."""

from collections.abc import Sequence

import numpy as np

from ..._errors import InputError, LimitError
from ..errors.jackknife import Estimate, Fit, standard_error
from ..logarithm.sample import Accuracy, Logarithm
from ..options import FEWEST_NOISES, Options
from ..run.state import Group, State
from ..solvers.krylov import require_finite
from ..traces import routes as traces
from . import control_variates as controls
from .scheme import Design, Request, Stage

PAPER_POWERS = (1, 2, 3, 4, 5, 6, 7, 9, 11)
_OTHER_POWERS = (1, 2, 3, 4, 5, 6)
_AFFORDABLE = 2e4
"""A power is subtracted by default only if its trace takes at most this many hops."""
_FIRST_ROUND = 32


class Subtraction(Design):
    """The moments of a group are η† η and then η† Q η for each control Q."""

    def __init__(self, logarithms: Sequence[Logarithm], options: Options, state: State) -> None:
        super().__init__(logarithms, options, state)
        self.powers = self._powers()
        self._commutators = options.modulus_only and options.subtract != ()
        self._matrices = [[s.hopping.adopt(q) for q in options.matrices] for s in self.systems]
        for index, matrix in enumerate(self._matrices[0]):
            controls.require_zero_sum(index, matrix.diagonal)
        self.labels: list[int | str] = [
            power * (2 if self.systems[0].hopping.even_odd else 1) for power in self.powers
        ]
        self.labels += [
            f"commutator {i + 1}" for i in range(controls.COMMUTATORS * self._commutators)
        ]
        self.labels += [f"matrix {i + 1}" for i in range(len(options.matrices))]
        self._fewest = FEWEST_NOISES + len(self.labels) + bool(self.labels)
        if options.noises and options.noises < self._fewest:
            raise InputError(
                f"too few noises for the fit: {len(self.labels)} subtracted terms need at least "
                f"{self._fewest} noises, not {options.noises}"
            )

    def _powers(self) -> tuple[int, ...]:
        if self.options.subtract is None:
            hopping = self.systems[0].hopping
            usual = PAPER_POWERS if hopping.dims and not hopping.even_odd else _OTHER_POWERS
            budget = _AFFORDABLE * len(self.systems) * (0.1 if self.options.method == "auto" else 1)
            return tuple(power for power in usual if self.trace_cost(power) <= budget)
        for power in self.options.powers:
            for system in self.systems:
                traces.require_reachable(system.hopping, power)
            if self.trace_cost(power) > self.options.max_hops:
                raise LimitError(f"the trace of power {power} alone takes more than max_hops")
        return self.options.powers

    def _request(self, noises: float) -> list[Request]:
        return [Request(noises, len(self.labels), True)]

    def first_round(self, limit: int | None) -> list[Request]:
        wanted = _FIRST_ROUND + len(self.labels)
        return self._request(min(wanted, limit or wanted))

    def prepare(self, groups: Sequence[Group], outputs: np.ndarray) -> None:
        self.learn()

    def next_round(
        self, groups: Sequence[Group], outputs: np.ndarray, share: float, afresh: bool = False
    ) -> tuple[list[Request], float]:
        done = sum(group.done for group in groups)
        error = standard_error(self.worst(groups, outputs))
        # The noise in the λ adds P / (L - P) to the variance, which fades as L grows.
        limit = error**2 * (done - len(self.labels))
        if self.options.error:
            needed = max(share * limit / self.options.variance + len(self.labels), self._fewest)
        else:
            needed = self.options.noises or 0
        expected = np.sqrt(limit / (max(needed, done) - len(self.labels)))
        return self._request(needed if afresh else max(0, needed - done)), expected

    def hops(self, request: Request) -> float:
        controls = max(self.powers, default=0)
        return request.noises * sum(log.pilot["hops"] + controls for log in self.logarithms)

    def batch(self, group: Group) -> int:
        return self.fields.batch

    def measure(
        self, group: Group, indices: range, accuracy: Accuracy
    ) -> tuple[np.ndarray, np.ndarray]:
        shares = []
        for logarithm, matrices in zip(self.logarithms, self._matrices, strict=True):
            matrix = logarithm.system.matrix(accuracy.single)
            source = logarithm.noise.draw(matrix.fields, indices)
            row = [matrix.fields.dots([(source, source)])[0]]
            row += controls.powers(matrix, source, self.powers)
            row += controls.commutators(matrix, source) if self._commutators else []
            shares.append(row + controls.of_matrices(matrices, source))
            del source
        moments = require_finite(self.fields.total(np.array(shares)))
        solves = [logarithm.sample(indices, accuracy) for logarithm in self.logarithms]
        return moments.transpose(2, 0, 1), np.concatenate(solves, axis=1).transpose(2, 0, 1)

    def _data(
        self, groups: Sequence[Group], outputs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """y[output, noise], the controls x[output, noise, control], and their rounding floors."""
        moments = np.concatenate([group.moments[: group.done] for group in groups])
        y = outputs @ np.concatenate([group.solves[: group.done, 0] for group in groups]).T
        exact = np.zeros(moments.shape[1:], complex)[:, 1:]
        exact[:, : len(self.powers)] = [
            [known[p] for p in self.powers] for known in self.state.traces
        ]
        x = moments[..., 1:] - moments[..., :1] * exact / self.fields.size
        scales = np.ones((len(self.owners), len(self.labels)), complex)
        series = [*self.powers, *[2, 3, 3] * self._commutators]
        for column, power in enumerate(series):
            scales[:, column] = np.concatenate([log.series(power) for log in self.logarithms])
        if self.options.matrices:
            # The user's matrices are the same in every system, and would cancel in a ratio.
            mine = slice(len(series), None)
            if len(x) >= FEWEST_NOISES:
                controls.require_traceless(x[:, 0, mine])
            x[:, 1:, mine] = 0
        factors = self.per_system(outputs, scales)
        factors[:, 0, len(series) :] = 1
        rounding = 300 * self.systems[0].matrix(self.state.single).rounding
        floors = rounding * np.einsum(
            "osc,sc->oc", abs(factors), abs(moments[..., 1:]).mean(axis=0)
        )
        return y, np.einsum("osc,jsc->ojc", factors, x), floors

    def _stage(self, data: tuple[np.ndarray, np.ndarray, np.ndarray], used: int) -> Stage:
        fits = [Fit(y, x[:, :used], f[:used], self.real) for y, x, f in zip(*data, strict=True)]
        values, deviations = zip(*(fit.estimate() for fit in fits), strict=True)
        estimate = Estimate(np.array(values), np.transpose(deviations))
        lambdas = [dict(zip(self.labels, fit.coefficients.tolist(), strict=False)) for fit in fits]
        return Stage(self.labels[used - 1] if used else 0, estimate, lambdas)

    def _usable(self, groups: Sequence[Group]) -> int:
        """A run that was stopped early may have too few noises for the whole fit."""
        return min(len(self.labels), max(0, sum(g.done for g in groups) - FEWEST_NOISES - 1))

    def deviations(self, groups: Sequence[Group], outputs: np.ndarray) -> np.ndarray:
        return self._stage(self._data(groups, outputs), self._usable(groups)).estimate.deviations

    def stages(self, groups: Sequence[Group], outputs: np.ndarray) -> list[Stage]:
        data = self._data(groups, outputs)
        return [self._stage(data, used) for used in range(self._usable(groups) + 1)]

    def corrections(
        self,
        first: Sequence[Group],
        later: Sequence[Group],
        means: Sequence[Request],
        outputs: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        known = sum(group.done for group in first)
        improved = np.transpose(
            [
                y - x @ Fit(y[:known], x[:known], floors, self.real).coefficients
                for y, x, floors in zip(*self._data([*first, *later], outputs), strict=True)
            ]
        )
        centre = improved[:known].mean(axis=0)
        return centre, (improved[known:] - centre) / means[0].noises
