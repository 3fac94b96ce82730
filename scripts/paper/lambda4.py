"""Why the paper fits λ4 ≈ 0.09, where the hopping series suggests 1.

Either its fourth-order term has the stated size and really enters so weakly, or the term was too
large by a constant factor, which a fit absorbs. The two differ in what they do to the error.
"""

import numpy as np

import gpt_pz as pz

from .report import table

_PAPER_LAMBDAS = {4: 0.089, 5: 0.087, 11: 0.085}
"""The paper's λ4 by order of subtraction, at L = 600 (Table 3)."""
_PAPER_GAIN = 0.48 / 0.74
"""The paper's ratio δ4 / δ3 of the errors at orders 4 and 3, at L = 400 (Table 4)."""


def gain_with_share(gain: float, share: float) -> float:
    """The ratio of errors δ4 / δ3 with λ4 at `share` times its best value. At best it is `gain`.

    The variance is a parabola in λ4, when the other λ are fitted again for each.
    """
    return float(np.sqrt(gain**2 + (1 - gain**2) * (1 - share) ** 2))


def examine(result: pz.Result, kappa: float) -> None:
    orders = {row.order: row for row in result.orders}
    ours = {order: orders[order].coefficients[4].real for order in _PAPER_LAMBDAS}
    rows = [
        (
            f"λ4 at order {order}",
            f"{theirs:.3f}",
            f"{ours[order]:.3f}",
            f"{ours[order] / theirs:.1f}",
        )
        for order, theirs in _PAPER_LAMBDAS.items()
    ]
    gain = orders[4].error / orders[3].error
    held = gain_with_share(gain, _PAPER_LAMBDAS[4] / ours[4])
    rows.append(("δ4 / δ3", f"{_PAPER_GAIN:.2f}", f"{gain:.2f}", ""))
    rows.append(("δ4 / δ3 with λ4 held at the paper's", "", f"{held:.2f}", ""))
    table("λ4: a weak term, or a rescaled one", ("", "paper", "ours", "ours / paper"), rows)
    slips = {
        "κ left out once": 1 / kappa,
        "b_k not scaled by z0 = 0.1": 10,
        "1 / (2κ)²": 1 / (2 * kappa) ** 2,
        "12 spins and colours": 12,
        "2 D in place of D": 2**4,
    }
    scaled = [
        (slip, f"{size:.1f}", f"{ours[4] / size:.3f}", f"{ours[5] / size:.3f}")
        for slip, size in slips.items()
    ]
    table("λ4 if the term had a constant factor", ("factor", "size", "order 4", "order 5"), scaled)
