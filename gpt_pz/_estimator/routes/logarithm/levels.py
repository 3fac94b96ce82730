"""Levels for log(1 - x A) = Σ a_n Φ_n(A) + rest: their expansion, and how they are measured."""

from collections.abc import Sequence

import numpy as np

from ...._backends.protocol import Fields, Precision
from ...family import Family
from ...krylov.polynomials import Polynomials
from ...krylov.sequence import Krylov, require_finite
from ...krylov.sketch import Sketch
from ...modes.projection import ProjectedHopping
from ...options import Goal
from ...problem import Problem
from ...sampling.levels import first_round
from ...sampling.levels.allocation import FEWEST
from ...sampling.levels.expansion import Expansion
from ...sampling.levels.sampler import LevelSampler
from ...sampling.scheme import FIRST_ROUND, Accuracy, Data, Measurements, Request
from ...traces import exact_traces
from .sample import PadeZ2


def _undeflated(family: Family) -> Family:
    """The family as it was before any modes were projected out."""
    return family.hopping.whole if isinstance(family.hopping, ProjectedHopping) else family


class LogExpansion(Expansion):
    """The expansion of each family's approximant in polynomials that its pilot has left."""

    def __init__(
        self,
        problem: Problem,
        logarithms: Sequence[PadeZ2],
        size: int,
        sources: Sequence[Polynomials | Sketch],
        solve: float,
    ) -> None:
        """`size` is the dimension of A, and `sources` have the polynomials of each family.

        A full solve takes `solve` hops after the last level.
        """
        self.bases = [s.polynomials if isinstance(s, Sketch) else s for s in sources]
        pairs = zip(sources, logarithms, strict=True)
        series = [source.logarithm(log.approximant, log.family.xs) for source, log in pairs]
        super().__init__(problem, np.concatenate(series), all(log.real for log in logarithms))
        hoppings = [_undeflated(family).hopping for family in problem.families]
        self.trace_costs = self._trace_costs(hoppings, self.length)
        self._size, self._solve = size, solve

    def _exact_moments(self, data: Data, exact: int) -> list[np.ndarray]:
        return [
            basis.traces([self._size, *(found[n] for n in range(1, exact + 1))])
            for basis, found in zip(self.bases, data.traces, strict=True)
        ]

    def forecast(self, outputs: np.ndarray) -> np.ndarray:
        # Each Φ_n(A) η is as long as η.
        sizes = np.max(abs(outputs) @ abs(self.series) ** 2, axis=0) * self._size
        return np.maximum(np.append(sizes, sizes[-2:].min()), 1e-200)

    def costs(self, exact: int) -> np.ndarray:
        model = self.problem.families[0].hopping.costs
        costs = np.full(self.length + 1 - exact, 1 + model.dot)
        costs[max(0, self.bases[0].by_powers - exact) :] += model.step
        costs[-1] = 2 * model.dot * self.length + self._solve
        costs[0] += model.noise + exact * (1 + model.dot)
        return costs * len(self.bases)

    def hops(self, request: Request) -> float:
        return request.noises * (request.depth + self._solve * request.solved) * len(self.bases)


class RecurrenceExpansion(LogExpansion):
    """Levels on the polynomials of Arnoldi's windowed iteration, which a full solve carries on."""

    def __init__(
        self, problem: Problem, logarithms: Sequence[PadeZ2], size: int, first: tuple[int, int]
    ) -> None:
        """Expand the logarithms. The first round has first[0] noises, first[1] of them solved
        fully."""
        length = min(len(log.pilot.recurrence) for log in logarithms)
        bases = [Polynomials(log.pilot.recurrence[:length]) for log in logarithms]
        super().__init__(problem, logarithms, size, bases, 0.0)
        self._first = first

    def first_round(self, goal: Goal, exact: int) -> first_round.Counts:
        return first_round.to_one_depth(self, exact, goal.at_most(self._first[0]), self._first[1])


class SketchExpansion(LogExpansion):
    """Levels on the orthonormal polynomials of a sketch. A full solve starts afresh, by IDR."""

    is_orthonormal = True

    def __init__(self, problem: Problem, logarithms: Sequence[PadeZ2], size: int) -> None:
        sketches = [log.pilot.sketch for log in logarithms if log.pilot.sketch]
        length = min(sketch.length for sketch in sketches)
        solve = float(np.mean([log.pilot.hops for log in logarithms]))
        super().__init__(problem, logarithms, size, [s.shortened(length) for s in sketches], solve)

    def first_round(self, goal: Goal, exact: int) -> first_round.Counts:
        return first_round.thinning(self, exact, goal.at_most(FIRST_ROUND), FEWEST)


class LogSampler(LevelSampler):
    """The sampler of the moments η† Φ_n(A) η, or of those of the Ψ_n if the pilot has a sketch."""

    def __init__(
        self, logarithms: Sequence[PadeZ2], bases: Sequence[Polynomials], fields: Fields
    ) -> None:
        super().__init__(fields)
        self._logarithms, self._bases = logarithms, bases

    def traces(
        self, family: int, powers: Sequence[int], precision: Precision
    ) -> dict[int, complex]:
        own = self._logarithms[family].family
        traces = exact_traces.compute(_undeflated(own), powers, precision)
        if powers and isinstance(own.hopping, ProjectedHopping):
            deficits = own.hopping.trace_deficits(max(powers))
            traces = {power: trace - deficits[power - 1] for power, trace in traces.items()}
        return traces

    def _moments(self, family: int, indices: range, depth: int, precision: Precision) -> np.ndarray:
        logarithm, basis = self._logarithms[family], self._bases[family]
        matrix = logarithm.family.matrix(precision)
        noises = logarithm.noise.batches(matrix.fields, indices)
        local = np.hstack([basis.local_moments(matrix, eta, depth) for eta in noises])
        return basis.orthonormal(require_finite(self._fields.total(local)))

    def _solved(self, family: int, indices: range, depth: int, accuracy: Accuracy) -> Measurements:
        logarithm, basis = self._logarithms[family], self._bases[family]
        matrix = logarithm.family.matrix(accuracy.precision)
        krylov = Krylov(matrix, logarithm.noise.draw(matrix.fields, indices))
        require_finite(krylov.replay(basis.recurrence))
        moments = basis.orthonormal(np.array(krylov.overlaps))
        # Arnoldi's iteration can carry on from its own recurrence.
        begun = None if logarithm.pilot.sketch else krylov
        del krylov
        return Measurements.of_family(moments, logarithm.sample(indices, accuracy, begun))
