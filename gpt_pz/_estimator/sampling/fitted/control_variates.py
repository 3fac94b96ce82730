"""The matrices Q of known trace, whose η† Q η are subtracted from the samples."""

from collections.abc import Sequence

import numpy as np

from ...._backends.protocol import Field, Form, Matrix
from ...._errors import InputError, LimitError
from ...family import Family
from ...krylov.powers import local_moments
from ...options import FEWEST_NOISES, Options, hop_limit
from ...traces import exact_traces

PAPER_POWERS = (1, 2, 3, 4, 5, 6, 7, 9, 11)
"""The powers that the paper subtracts."""
_OTHER_POWERS = (1, 2, 3, 4, 5, 6)
"""The powers for any other matrix. Those of an even-odd form reach as far as D¹²."""
_COMMUTATOR_ORDERS = (2, 3, 3)
"""The order in A of each of the three `_commutators`."""


class ControlVariates:
    """The matrices that are subtracted: powers of A, commutators of A with A†, and the user's
    own."""

    def __init__(self, families: Sequence[Family], options: Options) -> None:
        self.powers = _powers(families, options)
        commute = not options.method.gives_phase and options.subtract != ()
        self._commutators = _COMMUTATOR_ORDERS if commute else ()
        self.orders = [*self.powers, *self._commutators]
        """The order in the hopping expansion of each Q but the user's."""
        self._matrices = [[f.hopping.adopt(q) for q in options.matrices] for f in families]
        for index, matrix in enumerate(self._matrices[0]):
            _require_zero_sum(index, matrix.diagonal)
        self.labels: list[int | str] = [
            *(power * families[0].hopping.form.steps for power in self.powers),
            *(f"commutator {i + 1}" for i in range(len(self._commutators))),
            *(f"matrix {i + 1}" for i in range(len(options.matrices))),
        ]
        """The name of each Q in a result's table."""
        self.fewest_noises = FEWEST_NOISES + len(self.labels) + bool(self.labels)
        asked = options.subtract is not None or options.method.wilson_approximant is not None
        if asked and options.noises and options.noises < self.fewest_noises:
            raise InputError(
                f"too few noises for the fit: {len(self.labels)} subtracted terms need at least "
                f"{self.fewest_noises} noises, not {options.noises}"
            )

    def usable(self, noises: int) -> int:
        """The number of control variates that can be fitted on so many noises."""
        return min(len(self.labels), max(0, noises - FEWEST_NOISES - 1))

    def local_moments(self, family: int, matrix: Matrix, source: Field) -> list[np.ndarray]:
        """η† η and each η† Q η for the family of this number, on this process's sites only."""
        return [
            matrix.fields.dots([(source, source)])[0],
            *local_moments(matrix, source, self.powers),
            *(_commutators(matrix, source) if self._commutators else []),
            *(local_moments(own, source, [1])[0] for own in self._matrices[family]),
        ]


def _powers(families: Sequence[Family], options: Options) -> tuple[int, ...]:
    """The powers that the user asked for, or else the usual ones whose traces are affordable."""

    def cost(power: int) -> float:
        return sum(exact_traces.cost(family.hopping, power) for family in families)

    if options.subtract is None:
        hopping = families[0].hopping
        usual = PAPER_POWERS if hopping.dims and hopping.form is Form.FULL else _OTHER_POWERS
        budget = options.method.trace_budget * len(families)
        return tuple(power for power in usual if cost(power) <= budget)
    for power in options.powers:
        for family in families:
            exact_traces.require_reachable(family.hopping, power)
        if cost(power) > hop_limit(options.max_hops, families[0].hopping.dims):
            raise LimitError(f"the trace of power {power} alone takes more than max_hops")
    return options.powers


def _commutators(matrix: Matrix, source: Field) -> list[np.ndarray]:
    """η† Q η for the traceless Q by which log M† M first differs from log M† + log M.

    They are A†A - AA†, A†AA - AA†A and AAA† - AA†A, by the Baker-Campbell-Hausdorff series.
    """
    fields = matrix.fields
    u, v, au, av = (fields.new(fields.width(source)) for _ in range(4))
    matrix.apply(u, source)
    matrix.apply_adjoint(v, source)
    matrix.apply(au, u)
    matrix.apply(av, v)
    uu, vv, left, middle, right = fields.dots([(u, u), (v, v), (u, au), (av, u), (v, av)])
    return [uu - vv, left - middle, right - middle]


def _not_traceless(index: int, trace: float) -> InputError:
    return InputError(f"matrix {index + 1} to subtract is not traceless: |Tr| is about {trace:.3g}")


def _require_zero_sum(index: int, diagonal: np.ndarray | None) -> None:
    """Refuse a user's matrix whose diagonal is known and does not add up to 0."""
    if diagonal is not None and abs(diagonal.sum()) > 1e-9 + 1e-12 * abs(diagonal).sum():
        raise _not_traceless(index, abs(diagonal.sum()))


def require_traceless(samples: np.ndarray) -> None:
    """Refuse a user's matrix whose samples, [noise, matrix], cannot have the mean 0."""
    means, errors = abs(samples.mean(axis=0)), samples.std(axis=0, ddof=1)
    limits = (6 + 40 / len(samples)) * errors / np.sqrt(len(samples))
    for index in np.flatnonzero(means > limits + 1e-9).tolist():
        raise _not_traceless(index, means[index])
