"""The state of a run as the keys and arrays of a checkpoint; docs/checkpoints.md lists them.

Only this module knows the layout, so the classes of the state can change without changing it.
"""

from typing import Any

import numpy as np

from ..._backends.protocol import Precision
from ..logarithm.pade import PadeLog
from ..logarithm.pilot import ModulusPilot, PadePilot, Pilot
from ..logarithm.sample import Accuracy
from ..options import Goal
from ..solvers.fallback import Algorithm
from ..subtraction.scheme import Request
from .state import Job, State

VERSION = 1


def _stored_pilot(pilot: Pilot) -> dict[str, Any]:
    common = {"inverse": pilot.inverse, "hops": pilot.hops}
    if isinstance(pilot, ModulusPilot):
        return common | {"lowest": pilot.lowest, "highest": pilot.highest, "levels": False}
    assert isinstance(pilot, PadePilot)
    return common | {
        "solver": pilot.solver.value,
        "order": pilot.approximant.order,
        "z0": np.array(pilot.approximant.z0, complex),
        "recurrence": pilot.recurrence,
        "levels": pilot.stable,
    }


def _restored_pilot(stored: dict[str, Any]) -> Pilot:
    common = stored["inverse"], stored["hops"]
    if "lowest" in stored:
        return ModulusPilot(*common, stored["lowest"], stored["highest"])
    approximant = PadeLog(stored["order"], complex(stored["z0"]))
    solver = Algorithm(stored["solver"])
    return PadePilot(*common, solver, approximant, stored["recurrence"], stored["levels"])


def _stored_job(job: Job) -> dict[str, Any]:
    return {"start": job.start, "count": job.count, "done": job.done, **job.group._asdict()}


def _restored_job(stored: dict[str, Any]) -> Job:
    request = Request(stored["count"], stored["depth"], stored["solved"])
    room = [(0, stored["count"] - stored["done"]), (0, 0), (0, 0)]
    moments, solves = (np.pad(stored[name], room) for name in ("moments", "solves"))
    return Job(stored["start"], request, moments, solves, stored["done"])


def stored(state: State) -> dict[str, Any]:
    """The state as dicts and lists of plain numbers and arrays."""
    precision, tolerance = state.accuracy
    return {
        "pilots": [_stored_pilot(pilot) for pilot in state.pilots],
        "traces": [
            {"powers": list(known), "values": np.array(list(known.values()), complex)}
            for known in state.traces
        ],
        "groups": [_stored_job(job) for job in state.jobs],
        "first_round": state.first_round,
        "goal": list(state.goal),
        "single": precision is Precision.SINGLE,
        "tolerance": tolerance if np.isfinite(tolerance) else None,
        "hops": state.hops,
        "seconds": state.seconds,
    }


def restored(stored: dict[str, Any]) -> State:
    """The inverse of `stored`."""
    precision = Precision.SINGLE if stored["single"] else Precision.DOUBLE
    return State(
        pilots=[_restored_pilot(pilot) for pilot in stored["pilots"]],
        accuracy=Accuracy(precision, stored["tolerance"] or np.inf),
        goal=Goal(*stored["goal"]),
        traces=[dict(zip(t["powers"], t["values"], strict=True)) for t in stored["traces"]],
        jobs=[_restored_job(job) for job in stored["groups"]],
        first_round=stored["first_round"],
        hops=stored["hops"],
        seconds=stored["seconds"],
    )
