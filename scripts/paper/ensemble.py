"""Two gauge fields one accepted trajectory apart, made as in the paper's section 4."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import gpt as g
import hmc_monitor

from gpt_pz._backends.gpt.versions import on_any_numpy
from gpt_pz._cli import console

_BETA = 5.6
"""The paper's gauge coupling."""
_LENGTH, _STEPS = 0.3, 5
"""The paper's trajectory has 30 steps of 0.01. A better integrator needs fewer."""
_THERMALISING_LENGTH, _THERMALISING_STEPS = 1.0, 12
"""Thermalising takes longer trajectories, which move further, and so need more steps."""


@on_any_numpy()
def hmc_pair(
    dims: Sequence[int], kappa: float, trajectories: int, seed: int | str, folder: Path
) -> list[str]:
    """Thermalise for this many trajectories of length 1, save the pair, and name its files."""
    rng = g.random(str(seed))
    U = hmc_monitor.start(Namespace(start=None, dims=".".join(map(str, dims)), beta=_BETA), rng)
    quarks = hmc_monitor.two_flavours(U, hmc_monitor.wilson(U, kappa), hmc_monitor.cg)
    system = rng, U, g.qcd.gauge.action.wilson(_BETA), [quarks]
    thermalise = hmc_monitor.hmc(*system, _THERMALISING_LENGTH, _THERMALISING_STEPS)
    for done in range(1, trajectories + 1):
        verdict = "accepted" if thermalise().accepted else "rejected"
        plaquette = g.qcd.gauge.plaquette(U)
        console.note(f"trajectory {done}/{trajectories} {verdict}, plaquette {plaquette:.5f}")
    first, second = (str(folder / f"M{number}.nersc") for number in (1, 2))
    g.save(first, U, g.format.nersc())
    trajectory = hmc_monitor.hmc(*system, _LENGTH, _STEPS)
    while not trajectory().accepted:
        pass
    g.save(second, U, g.format.nersc())
    return [first, second]
