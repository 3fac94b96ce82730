"""Choosing z0 and the Padé order, and with them a ray for the branch cut (paper, section 2.1).

No eigenvalue is computed. Approximants of rising order agree with each other if, and only if, the
spectrum keeps clear of their ray, and one Krylov sequence gives all of them at no further hops.
"""

import numpy as np

from ...krylov.fractions import Fractions
from ...krylov.sequence import Krylov
from ...krylov.shifts import Shifts
from ...pade import PadeLog

_AGREEMENT = 1e-5
"""Orders K and 2K must agree to this, which happens only if the ray is clear. Order 2K is then
used, with about the square as its error. It costs no hops, so it is far below any goal."""
_RESIDUAL = 0.1
"""Two approximants count as agreeing only if each shifted system has a residual norm below this. A
pole next to an eigenvalue does not converge, and two such can agree by chance."""
_RAYS = 24
"""This many directions are tried for the branch cut, so a gap of 15° in the spectrum is found."""
PLAIN_ORDER = 64
"""The usual cut is well clear if this order suffices. A higher one means an eigenvalue near zero or
near the cut, and then another ray or deflation is worth a look."""
_LARGEST_ORDER = 512
"""A ray on which this order does not suffice is taken to be blocked."""


def _disagreement(krylov: Krylov, xs: np.ndarray, order: int, points: np.ndarray) -> np.ndarray:
    """For each z0 in `points`, how far the approximants of this order and of twice that are apart.

    It is 1 or less if they agree well enough, and their solves have converged.
    """
    # At the middle of the cut, -z0, all even orders agree on log |z|. An odd one has a pole there.
    approximants = [PadeLog(k, z0) for z0 in points for k in (order, 2 * order + 1)]
    shifts = Shifts(krylov, Fractions.logarithms(approximants, xs)).follow()
    values = shifts.values().reshape(len(points), 2, -1)
    allowed = _AGREEMENT + 100 * krylov.fields.size * np.finfo(float).eps
    difference = abs(values[:, 0] - values[:, 1]).max(axis=1)
    residual = shifts.residuals().reshape(len(points), -1).max(axis=1)
    return np.nan_to_num(np.maximum(difference / allowed, residual / _RESIDUAL), nan=np.inf)


def along(
    krylov: Krylov, xs: np.ndarray, direction: complex, largest: int = _LARGEST_ORDER
) -> PadeLog | None:
    """An approximant with z0 in this direction, or None if the opposite ray is not free."""
    z0, order = direction / 2, 8
    while order <= largest:
        points = z0 * np.array([1, 1 / 3, 3])
        scores = _disagreement(krylov, xs, order, points)
        z0, order = points[scores.argmin()], 2 * order
        if scores.min() <= 1:
            return PadeLog(order, z0)
    return None


def anywhere(krylov: Krylov, xs: np.ndarray) -> PadeLog | None:
    """An approximant with the usual cut if that is well clear, or else with the clearest ray."""
    if usual := along(krylov, xs, 1, PLAIN_ORDER):
        return usual
    directions = np.exp(2j * np.pi * np.arange(1, _RAYS) / _RAYS)
    clearest = directions[_disagreement(krylov, xs, 32, directions / 2).argmin()]
    found = [pade for d in (1, clearest) if (pade := along(krylov, xs, d))]
    return min(found, key=lambda pade: pade.order, default=None)
