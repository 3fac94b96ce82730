"""The logarithms of a problem as sums over levels, with what each level is worth and costs."""

from collections.abc import Sequence

import numpy as np

from ...logarithm.pade_sample import PadeZ2
from ...problem import Problem
from ...traces import routes
from ..scheme import Group
from .polynomials import Polynomials

HIGHEST_TRACE = 5
"""No level beyond this one is made exact."""


class Expansion:
    """Level n is the term a_n Φ_n(A), for n = 0 to `length`. Level `length + 1` is the rest."""

    def __init__(self, problem: Problem, logarithms: Sequence[PadeZ2], size: int) -> None:
        """`size` is the dimension of A."""
        self._problem, self._size = problem, size
        self._hoppings = [family.hopping for family in problem.families]
        self.real = all(logarithm.real for logarithm in logarithms)
        self.length = min(len(logarithm.pilot.recurrence) for logarithm in logarithms)
        self.bases = [Polynomials(log.pilot.recurrence[: self.length]) for log in logarithms]
        self._series = np.concatenate(
            [
                basis.logarithm(logarithm.approximant, logarithm.family.xs)
                for basis, logarithm in zip(self.bases, logarithms, strict=True)
            ]
        )
        """a[determinant, n]"""
        powers = range(1, min(HIGHEST_TRACE, self.length) + 1)
        costs = [sum(routes.cost(hopping, n) for hopping in self._hoppings) for n in powers]
        self.trace_costs = np.cumsum([0.0, *costs])
        """The time that it takes to make the levels up to each one exact, in hops."""

    def order(self, level: int) -> int:
        """The highest power of D in a level."""
        return level * self._hoppings[0].form.steps

    def samples(self, group: Group, outputs: np.ndarray) -> np.ndarray:
        """A group's samples of the levels that it reaches, as [noise, output, level]."""
        factors = self._problem.per_family(outputs, self._series)[..., : group.depth + 1]
        terms = np.einsum("osn,jsn->jon", factors, group.moments)
        if group.solved:
            rest = group.solves[:, 0] @ outputs.T - terms.sum(axis=2)
            terms = np.concatenate([terms, rest[..., None]], axis=2)
        return terms.real if self.real else terms

    def exact_part(
        self, traces: Sequence[dict[int, complex]], exact: int, outputs: np.ndarray
    ) -> np.ndarray:
        """The sum of the levels 0 to `exact` for each output, from each family's Tr Aⁿ."""
        of_polynomials = [
            basis.traces([self._size, *(found[n] for n in range(1, exact + 1))])
            for basis, found in zip(self.bases, traces, strict=True)
        ]
        factors = self._problem.per_family(outputs, self._series[:, : exact + 1])
        part = np.einsum("osn,sn->o", factors, of_polynomials)
        return part.real if self.real else part

    def forecast(self, outputs: np.ndarray) -> np.ndarray:
        """The variance of each level, up to a factor: each Φ_n(A) η is as long as η."""
        sizes = np.max(abs(outputs) @ abs(self._series) ** 2, axis=0) * self._size
        return np.maximum(np.append(sizes, sizes[-2:].min()), 1e-200)

    def costs(self, exact: int) -> np.ndarray:
        """The hops that a noise pays for each level beyond `exact`, after those before it."""
        model = self._hoppings[0].costs
        costs = np.full(self.length + 1 - exact, 1 + model.dot)
        costs[max(0, self.bases[0].by_powers - exact) :] += model.step
        costs[-1] = 2 * model.dot * self.length + 5
        costs[0] += model.noise + exact * (1 + model.dot)
        return costs * len(self.bases)
