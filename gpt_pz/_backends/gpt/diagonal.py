"""The site-diagonal part of GPT's Wilson operators, which GPT calls Mooee."""

from typing import Any

import numpy as np

from ..._errors import Error, SpectrumError
from .fields import Fermions, g, memory, on_boundary
from .hopping import Traits

_ROUNDOFFS, _OF_THE_SUM = 30, 1e-9
"""The slack of `require_mass`, relative to the diagonal's entries: so many roundoffs, where Grid
leaves under one, plus a fraction that bounds the rounding in a sum over 10⁷ sites of a rank."""


def anisotropy(params: dict) -> float:
    """The factor on the spatial hops: nu / xi_0 for an anisotropic operator, and else 1."""
    return params["nu"] / params["xi_0"] if params.get("isAnisotropic") else 1.0


def mass_term(params: dict, mass: float) -> float:
    """The multiple of 1 on the operator's diagonal: mass + 1 + 3 nu / xi_0, or mass + 4."""
    return mass + 1 + 3 * anisotropy(params)


def require_mass(operator: Any, mass: float, params: dict, is_open: bool) -> None:
    """Refuse an operator that does not have the mass that it was made for.

    GPT makes an operator by giving an old one a new mass, and not every kind takes it. The clover
    term has no trace over the two upper spins, and a twisted mass is imaginary. So the mean real
    part of those two diagonal entries is the mass term, with cF - 1 more on two slices. An
    exponential clover term is made from such a `linear` one.
    """
    fields, total, square = Fermions(operator.F_grid_eo, g.even, is_open), 0.0, 0.0
    unit, image = fields.new(1), fields.new(1)
    for spin in range(2):
        fields.read(unit)[:] = np.eye(12)[3 * spin, :, None, None]
        fields.confine(unit)
        getattr(operator, "linear", operator.Mooee).specialized_singlet_callable()(image, unit)
        entries, squares = fields.summed_dots([(image, unit), (image, image)])[:, 0].real
        total, square = total + entries, square + squares
    count, expected = fields.size / 6, mass_term(params, mass)
    if is_open:
        expected += 2 * (params.get("cF", 1) - 1) / (operator.F_grid.fdimensions[3] - 2)
    slack = (_ROUNDOFFS * fields.precision.roundoff + _OF_THE_SUM) * np.sqrt(square / count)
    if abs(total / count - expected) > slack:
        raise Error(
            f"GPT's operator for the mass {mass:.8g} has {total / count:.8g} on its diagonal, and "
            f"not {expected:.8g}. This version of GPT does not set the mass of such an operator"
        )


def diagonal_log_det(operator: Any, traits: Traits) -> complex:
    """log det Mooee. It commutes with γ5, so six vectors give both 6 x 6 blocks at every site."""
    fields = Fermions(operator.F_grid, g.none)
    unit, image = fields.new(1), fields.new(1)
    outer, lanes = fields.sites.shape
    blocks = np.empty((outer, lanes, 2, 6, 6), complex)
    for column in range(6):
        memory(unit).reshape(-1, 6, lanes)[:] = np.eye(6)[column, :, None]
        operator.Mooee.specialized_singlet_callable()(image, unit)
        blocks[..., column] = np.moveaxis(memory(image).reshape(outer, 2, 6, lanes), 3, 1)
    if traits.is_open:
        blocks[on_boundary(fields.grid, fields.sites)] = np.eye(6)
    signs, logs = np.linalg.slogdet(blocks)
    local = [logs.sum(), np.angle(signs).sum(), np.sum(signs.real < 0)]
    size, phase, negative = fields.total(np.array(local, float))
    if not np.isfinite(size):
        raise SpectrumError("the clover term is singular")
    if traits.real:
        return complex(size, np.pi * (negative % 2))
    return complex(size, -phase if traits.dagger else phase)
