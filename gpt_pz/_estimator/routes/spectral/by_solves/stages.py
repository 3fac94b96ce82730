"""The cheap estimates that may serve as levels: what each is worth, and which are taken."""

from collections.abc import Sequence
from itertools import chain, combinations
from typing import NamedTuple, cast

import numpy as np

from ....sampling.levels import allocation
from ....solvers.inverse import ByMultigrid
from ....solvers.lanczos import InverseLanczos
from ..pilot import FEWEST_NOISES
from .estimates import cycled
from .rule import Rule

_STEPS = (1, 4)
"""The multigrid's stages are the coarse grid alone, and that with three cycles. On 16⁴ they leave
70% and 8% of the variance, and any stage between gains less than it costs."""
_LEAST_SHARE = 1e-3
"""No level is taken to have less than this fraction of the variance, since one noise showed it."""


class Stage(NamedTuple):
    """An estimate of a sample. Its `steps` and `scale` are as in `Stages`."""

    steps: int
    scale: float
    hops: float
    left: np.ndarray
    """The fraction of each function's variance that it leaves."""


def _fitted(
    steps: int, hops: float, sample: Rule, overlaps: np.ndarray, square: float
) -> list[Stage]:
    """The stage |Bᵖ η|² for an exact or approximate B, or none if that is of no use.

    It is scaled so that y = B†ᵖ Bᵖ η comes closest to h η, and the square of what it then leaves of
    h η is the variance that it leaves. `sample` is the rule for the pilot's η, `overlaps` are those
    of y with each h η, and `square` is |y|².
    """
    if not (scale := overlaps[-1] / square) > 0:
        return []
    scales = scale * sample.values / sample.values[-1]
    gains = (2 * overlaps - scales * square) * scales / np.sum(abs(sample.images) ** 2, axis=1)
    return [Stage(steps, scale / sample.values[-1], hops, np.minimum(1 - gains, 1))]


def solved_stages(
    deflated: np.ndarray, rest: np.ndarray, sample: Rule, power: int, hops: float
) -> list[Stage]:
    """The stage by the first solves, which take so many `hops`.

    `deflated` is B and `rest` the pilot's noise η, both without the modes and in terms of the
    sequence's vectors. `sample` is the rule for η.
    """
    image = np.linalg.matrix_power(deflated, 2 * power) @ rest
    overlaps = (sample.images[:, :-1].conj() @ image).real
    return _fitted(0, hops, sample, overlaps, np.linalg.norm(image) ** 2)


def multigrid_stages(
    sequence: InverseLanczos,
    columns: np.ndarray,
    rest: np.ndarray,
    sample: Rule,
    power: int,
    noises: float,
) -> tuple[list[Stage], np.ndarray]:
    """The stages by the multigrid's steps, and the factors of its `Fit`.

    `rest` is the pilot's noise η without the modes in `columns`, both in terms of the sequence's
    vectors. `sample` is the rule for η, and the run would take so many `noises` without stages.
    """
    hermitian, fields = sequence.hermitian, sequence.hermitian.fields
    inverse = cast(ByMultigrid, hermitian.inverse)
    modes = list(map(sequence.spanned, columns.T))
    wanted = _STEPS if noises > 2 * FEWEST_NOISES else _STEPS[:1]  # trying one takes two noises
    # B η has about the modes that matter, and its own solution is known.
    once = (sequence.matrix @ rest)[:-1]
    solution = hermitian.even_part(sequence.image(once))
    factors = inverse.multigrid.fit(
        hermitian.source(sequence.spanned(once)), solution, max(wanted)
    )[0]
    stages = []
    for steps in (steps for steps in wanted if steps <= len(factors)):
        before, row = inverse.spent, factors[steps - 1, :steps]
        image = cycled(hermitian, modes, sequence.spanned(rest), row, power)
        image = cycled(hermitian, modes, image, row, power, adjoint=True)
        *parts, square = fields.overlaps([*sequence.vectors, image], image)[:, 0]
        overlaps = (sample.images[:, :-1].conj() @ parts).real
        stages += _fitted(steps, (inverse.spent - before) / 2, sample, overlaps, square.real)
    return stages, factors


def cheapest(
    candidates: Sequence[Stage], whole: float, variances: np.ndarray, noises: float
) -> tuple[np.ndarray, np.ndarray, Sequence[Stage]]:
    """The `shares` and `costs` of the stages that take the fewest hops, and those stages.

    A whole sample takes `whole` hops, and so many `noises` of those would reach the goal.
    """

    def levels(chosen: Sequence[Stage]) -> tuple[np.ndarray, np.ndarray, Sequence[Stage]]:
        left = np.array([np.ones(len(variances)), *(stage.left for stage in chosen), 0 * variances])
        rest = whole - sum(stage.hops for stage in chosen if not stage.steps)
        costs = np.array([*(stage.hops for stage in chosen), rest])
        return np.maximum(-np.diff(left.T), _LEAST_SHARE), costs, chosen

    def hops(found: tuple[np.ndarray, np.ndarray, Sequence[Stage]]) -> float:
        shares, costs = found[0][variances.argmax()], found[1]
        least = np.append(FEWEST_NOISES, np.full(len(shares) - 1, FEWEST_NOISES // 2))
        shape = allocation.proportions(shares, costs)
        return costs @ allocation.for_variance(shares, shape, least, 1 / noises)

    subsets = (combinations(candidates, n) for n in range(len(candidates) + 1))
    return min(map(levels, chain.from_iterable(subsets)), key=hops)
