"""The state of a run as the keys and arrays of a checkpoint; docs/checkpoints.md lists them.

Each route stores its own pilots. Of all the rest, only this module knows the layout.
"""

from typing import Any, cast

import numpy as np

from ..._backends.protocol import Precision
from ..options import Goal
from ..routes.route import SampledRoute
from ..routes.table import ROUTES
from ..sampling.scheme import Accuracy, Request
from .state import Draw, Job, State

_PLAIN = ("route", "first_round", "hops", "solves", "seconds", "products", "stream", "subject")


def _route(name: str) -> type[SampledRoute]:
    return cast(type[SampledRoute], {route.name: route for route in ROUTES}[name])


def _stored_job(job: Job) -> dict[str, Any]:
    moments, values, depth, solved = job.group
    counts = {"start": job.start, "count": job.count, "done": job.done}
    return counts | {"moments": moments, "solves": values, "depth": depth, "solved": solved}


def _restored_job(stored: dict[str, Any]) -> Job:
    request = Request(stored["count"], stored["depth"], stored["solved"])
    room = [(0, stored["count"] - stored["done"]), (0, 0), (0, 0)]
    moments, values = (np.pad(stored[name], room) for name in ("moments", "solves"))
    return Job(stored["start"], request, moments, values, stored["done"])


def stored(state: State) -> dict[str, Any]:
    """The state as dicts and lists of plain numbers and arrays."""
    precision, tolerance = state.accuracy
    return {
        **{key: getattr(state, key) for key in _PLAIN},
        "pilots": list(map(_route(state.route).stored, state.pilots)),
        "traces": [
            {"powers": list(known), "values": np.array(list(known.values()), complex)}
            for known in state.traces
        ],
        "groups": list(map(_stored_job, state.jobs)),
        "draws": [
            {"means": list(map(list, draw.means)), "part": draw.part, "variances": draw.variances}
            for draw in state.draws
        ],
        "goal": list(state.goal),
        "single": precision is Precision.SINGLE,
        "tolerance": tolerance if np.isfinite(tolerance) else None,
    }


def restored(stored: dict[str, Any]) -> State:
    """The state that `stored` turned into these values."""
    precision = Precision.SINGLE if stored["single"] else Precision.DOUBLE
    return State(
        pilots=list(map(_route(stored["route"]).restored, stored["pilots"])),
        accuracy=Accuracy(precision, stored["tolerance"] or np.inf),
        goal=Goal(*stored["goal"]),
        traces=[dict(zip(t["powers"], t["values"], strict=True)) for t in stored["traces"]],
        jobs=list(map(_restored_job, stored["groups"])),
        draws=[
            Draw([Request(*mean) for mean in draw["means"]], draw["part"], draw["variances"])
            for draw in stored["draws"]
        ],
        **{key: stored[key] for key in _PLAIN},
    )
