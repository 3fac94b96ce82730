"""Levels of solver depth: many noises get a few hops, and a few noises the whole solve.

The pilot's Arnoldi recurrence is frozen, which fixes polynomials Φ_n that are nearly orthogonal on
the spectrum. Then log(1 - x A) = sum_n a_n Φ_n(A) + rest, and each term is a level:

- the first few have exact traces;
- each later one is the mean of the moment η† Φ_n(A) η over the noises that reach depth n;
- the rest is the mean over the noises that are solved to the end.

The Φ_n and the a_n come from a noise of their own, so the sum is unbiased however poor they are.
A frozen recurrence needs no inner product to steer it, and so no global sum.
"""

from collections.abc import Sequence

import numpy as np

from ..errors.jackknife import Estimate, standard_error
from ..logarithm.pade_sample import PadeZ2
from ..logarithm.sample import Accuracy
from ..options import Options
from ..run.state import Group, State
from ..solvers.krylov import Krylov, require_finite
from . import allocation
from .polynomials import Polynomials
from .scheme import Design, Request, Stage

_HIGHEST_TRACE = 5
_CHEAP_TRACE = 1500
_FIRST_ROUND = 32
_BATCH_HOPS = 128
"""About how much work lies between two global sums, and two chances to stop."""
_PRIOR_NOISES = 4
"""The pilot's forecast of a level's variance counts as this many samples."""


class Levels(Design):
    logarithms: Sequence[PadeZ2]

    def __init__(self, logarithms: Sequence[PadeZ2], options: Options, state: State) -> None:
        super().__init__(logarithms, options, state)
        self.length = min(len(logarithm.pilot["recurrence"]) for logarithm in logarithms)
        self.bases = [Polynomials(log.pilot["recurrence"][: self.length]) for log in logarithms]
        self.series = np.concatenate(
            [
                basis.logarithm(logarithm.approximant, logarithm.system.xs)
                for basis, logarithm in zip(self.bases, logarithms, strict=True)
            ]
        )
        """a[determinant, n] for n = 0 to `length`. The level `length + 1` is the rest."""
        costs = [self.trace_cost(k) for k in range(1, min(_HIGHEST_TRACE, self.length) + 1)]
        self._trace_costs = np.cumsum([0.0, *costs])
        self.powers = range(1, len(state.traces[0]) + 1)

    @property
    def known(self) -> int:
        """The levels up to this one are exact."""
        return len(self.powers)

    def _forecast(self, outputs: np.ndarray) -> np.ndarray:
        """The variance of each level, up to a factor: each Φ_n(A) η is as long as η."""
        sizes = np.max(abs(outputs) @ abs(self.series) ** 2, axis=0) * self.fields.size
        return np.maximum(np.append(sizes, sizes[-2:].min()), 1e-200)

    def _costs(self, known: int) -> np.ndarray:
        """What a noise pays for each level that is not exact, having paid for those before."""
        model = self.systems[0].hopping.costs
        costs = np.full(self.length + 1 - known, 1 + model.dot)
        costs[max(0, self.bases[0].by_powers - known) :] += model.step
        costs[-1] = 2 * model.dot * self.length + 5
        costs[0] += model.noise + known * (1 + model.dot)
        return costs * len(self.systems)

    def _requests(self, counts: np.ndarray) -> list[Request]:
        """Groups, deepest first, that give at least `counts` noises to the last levels."""
        requests, placed = [], 0.0
        fewest = min(8, self.fields.batch)  # narrow batches are slow, so they are filled up
        first = self.length + 2 - len(counts)
        for level in range(self.length + 1, first - 1, -1):
            if counts[level - first] > placed:
                noises = min(max(counts[level - first] - placed, fewest), counts.max() - placed)
                solved = level > self.length
                requests.append(Request(noises, level - solved, solved))
                placed += noises
        return requests

    def first_round(self, limit: int | None) -> list[Request]:
        # Go deep enough that the few solved noises leave little of the variance to be judged by.
        known = np.flatnonzero(self._trace_costs <= _CHEAP_TRACE * len(self.systems))[-1]
        tails = np.cumsum(self._forecast(np.eye(len(self.owners)))[:known:-1])[::-1]
        depth = known + np.count_nonzero(tails > 0.02 * tails[0])
        total = min(_FIRST_ROUND, limit or _FIRST_ROUND)
        levels = np.arange(1, self.length + 2)
        return self._requests(np.where(levels <= depth, total, allocation.FEWEST))

    def _terms(self, groups: Sequence[Group], outputs: np.ndarray) -> list[np.ndarray]:
        """Each group's samples of the levels that it reaches, as [noise, output, level]."""
        factors, found = self.per_system(outputs, self.series), []
        for group in groups:
            chosen = factors[..., : group.depth + 1]
            terms = np.einsum("osn,jsn->jon", chosen, group.moments[: group.done])
            if group.solved:
                rest = group.solves[: group.done, 0] @ outputs.T - terms.sum(axis=2)
                terms = np.concatenate([terms, rest[..., None]], axis=2)
            found.append(terms.real if self.real else terms)
        return found

    def _means(
        self, groups: Sequence[Group], terms: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """How many noises each level has, and their mean as [output, level]."""
        counts = np.zeros(self.length + 2)
        sums = np.zeros((terms[0].shape[1], len(counts)), terms[0].dtype)
        for group, term in zip(groups, terms, strict=True):
            counts[_span(group)] += len(term)
            sums[:, _span(group)] += term.sum(axis=0)
        return counts, sums / counts

    def _deviations(
        self,
        groups: Sequence[Group],
        terms: list[np.ndarray],
        means: np.ndarray,
        weights: np.ndarray,
    ) -> np.ndarray:
        """For each noise, the sum over its levels of weight · (sample - mean)."""
        return np.concatenate(
            [
                (term - means[:, _span(group)]) @ weights[_span(group)]
                for group, term in zip(groups, terms, strict=True)
            ]
        )

    def _exact_part(self, outputs: np.ndarray, known: int) -> np.ndarray:
        traces = [
            basis.traces([self.fields.size, *(found[n] for n in range(1, known + 1))])
            for basis, found in zip(self.bases, self.state.traces, strict=True)
        ]
        part = np.einsum("osn,sn->o", self.per_system(outputs, self.series[:, : known + 1]), traces)
        return part.real if self.real else part

    def _fluctuating(
        self, groups: Sequence[Group], outputs: np.ndarray, knowns: Sequence[int]
    ) -> list[Estimate]:
        """The sum of the levels beyond each of `knowns`."""
        terms = self._terms(groups, outputs)
        counts, means = self._means(groups, terms)
        levels, weights = np.arange(len(counts)), 1 / np.sqrt(counts * (counts - 1))
        return [
            Estimate(
                means[:, known + 1 :].sum(axis=1),
                self._deviations(groups, terms, means, (levels > known) * weights),
            )
            for known in knowns
        ]

    def deviations(self, groups: Sequence[Group], outputs: np.ndarray) -> np.ndarray:
        return self._fluctuating(groups, outputs, [self.known])[0].deviations

    def stages(self, groups: Sequence[Group], outputs: np.ndarray) -> list[Stage]:
        step = 2 if self.systems[0].hopping.even_odd else 1
        return [
            Stage(
                step * known,
                Estimate(self._exact_part(outputs, known) + values, deviations),
                [{}] * len(outputs),
            )
            for known, (values, deviations) in enumerate(
                self._fluctuating(groups, outputs, range(self.known + 1))
            )
        ]

    def _variances(
        self, groups: Sequence[Group], outputs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The counts, and each level's variance in the worst output, drawn towards the forecast."""
        terms = self._terms(groups, outputs)
        counts, means = self._means(groups, terms)
        squares = np.zeros(means.shape)
        for group, term in zip(groups, terms, strict=True):
            squares[:, _span(group)] += np.sum((term - means[:, _span(group)]).real ** 2, axis=0)
        seen, forecast = squares.max(axis=0), self._forecast(outputs)
        typical = np.median((seen / (counts - 1) / forecast)[1 : _HIGHEST_TRACE + 4])
        return counts, (seen + _PRIOR_NOISES * typical * forecast) / (counts - 1 + _PRIOR_NOISES)

    def _counts(
        self, variances: np.ndarray, have: np.ndarray, known: int, share: float
    ) -> np.ndarray:
        """The counts that the goal needs on the levels beyond `known`."""
        left = max(0, (self.options.noises or 0) - have[1])
        variances, have = variances[known + 1 :], have[known + 1 :]
        shape = allocation.proportions(variances, self._costs(known))
        if self.options.error:
            return allocation.for_variance(variances, shape, have, self.options.variance / share)
        return np.clip((have[0] + left) * shape, have, have + left)

    def prepare(self, groups: Sequence[Group], outputs: np.ndarray) -> None:
        have, variances = self._variances(groups, outputs)
        learnt = len(self.state.traces[0])

        def burden(known: int) -> float:
            counts = self._counts(variances, have, known, 1.0)
            time = self._costs(known) @ counts + self._trace_costs[known]
            time -= self._trace_costs[learnt]
            if self.options.error:
                return time
            return (time + 10 * self.length) * np.sum(variances[known + 1 :] / counts)

        allowed = np.flatnonzero(self._trace_costs < np.inf)[learnt:]
        self.powers = range(1, min(allowed, key=burden) + 1)

    def next_round(
        self, groups: Sequence[Group], outputs: np.ndarray, share: float, afresh: bool = False
    ) -> tuple[list[Request], float]:
        have, variances = self._variances(groups, outputs)
        levels = slice(self.known + 1, None)
        # The levels are slightly correlated, so match the model to the error that is seen.
        error = standard_error(self.worst(groups, outputs))
        if error > 0:
            variances *= error**2 / np.sum(variances[levels] / have[levels])
        floor = np.full(len(have), allocation.FEWEST) if afresh else have
        counts = self._counts(variances, floor, self.known, share)
        more = np.ceil(counts - (0 if afresh else have[levels]) - 1e-6)
        return self._requests(more), np.sqrt(np.sum(variances[levels] / counts))

    def hops(self, request: Request) -> float:
        return request.noises * request.depth * len(self.systems)

    def batch(self, group: Group) -> int:
        if group.solved or self.fields.batch > 1:
            return self.fields.batch
        return max(1, _BATCH_HOPS // group.depth)

    def measure(
        self, group: Group, indices: range, accuracy: Accuracy
    ) -> tuple[np.ndarray, np.ndarray | None]:
        moments, solves = [], []
        for logarithm, basis in zip(self.logarithms, self.bases, strict=True):
            matrix = logarithm.system.matrix(accuracy.single)
            if group.solved:
                krylov = Krylov(matrix, logarithm.noise.draw(matrix.fields, indices))
                require_finite(krylov.replay(basis.recurrence))
                moments.append(np.array(krylov.overlaps))
                solves.append(logarithm.sample(indices, accuracy, krylov))
                del krylov
            else:
                moments.append(basis.moments(matrix, logarithm.noise, indices, group.depth))
        if group.solved:
            return np.transpose(moments, (2, 0, 1)), np.concatenate(solves, 1).transpose(2, 0, 1)
        return require_finite(self.fields.total(np.array(moments))).transpose(2, 0, 1), None

    def corrections(
        self,
        first: Sequence[Group],
        later: Sequence[Group],
        means: Sequence[Request],
        outputs: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        _, centres = self._means(first, self._terms(first, outputs))
        weights = np.zeros(self.length + 2)
        for request in means:
            weights[self.known + 1 : request.depth + request.solved + 1] += request.noises
        weights[self.known + 1 :] **= -1
        centre = self._exact_part(outputs, self.known) + centres[:, self.known + 1 :].sum(axis=1)
        return centre, self._deviations(later, self._terms(later, outputs), centres, weights)


def _span(group: Group) -> slice:
    """The levels that a group measures."""
    return slice(group.depth + group.solved + 1)
