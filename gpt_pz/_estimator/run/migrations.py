"""Bringing the checkpoints of earlier format versions up to the present one."""

from typing import Any

from ..options import DEFAULT_MAX_MODES
from ..sampling.scheme import Data, Planner
from .state import Draw, State

VERSION = 5
"""The version of the checkpoints that are written."""


def _route_and_pilot(pilot: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The route that a pilot of version 1 or 2 belongs to, and the pilot with today's keys."""
    if "sensitivities" in pilot:
        return "spectral", pilot
    if "curvature" in pilot:
        return "masses", pilot | {"is_solution": pilot["solves"]}
    if "lowest" in pilot:
        return "modulus", pilot
    renamed = {
        "approximant": {"order": pilot["order"], "z0": pilot["z0"]},
        "stable": pilot["levels"],
    }
    return "logarithm", {"sketch": None, "modes": []} | pilot | renamed


def upgraded(content: dict[str, Any]) -> dict[str, Any]:
    """The content of a checkpoint of any version, as the present version would have it.

    Version 1 is version 2 without some keys. Version 2 names neither its route nor its stream.
    Version 3 lacks only the count of solves, and those fields of pilots that have a default.
    Version 4 has no subject, so that the noise of its weights follows from the seed alone.
    """
    lacking = {"draws": [], "products": False, "stream": "", "solves": 0, "subject": ""}
    state = lacking | content["state"]
    if content["version"] >= 3:
        return content | {"state": state}
    routes, pilots = zip(*map(_route_and_pilot, state["pilots"]), strict=True)
    return content | {
        "options": {"max_modes": DEFAULT_MAX_MODES} | content["options"],
        "state": state | {"route": routes[0], "pilots": pilots},
    }


def lacks_draw(state: State) -> bool:
    """Whether the state of a weight is from version 1, which did not store its one drawn round."""
    return len(state.jobs) > state.first_round and not state.draws


def add_draw(state: State, planner: Planner, data: Data) -> None:
    """Give such a state that round's mean counts, by planning it again as version 1 did."""
    first = data._replace(groups=data.groups[: state.first_round])
    state.schedule([], 0, Draw(planner.fresh_start(first).requests, 1.0), first=False)
