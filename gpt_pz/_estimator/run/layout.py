"""The state of a run as the keys and arrays of a checkpoint; docs/checkpoints.md lists them.

Only this module knows the layout, so the classes of the state can change without changing it.
"""

from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from ..._backends.protocol import Precision
from ..krylov.fallback import Algorithm
from ..krylov.sketch import Sketch
from ..modes.ritz import Recipe
from ..options import DEFAULT_MAX_MODES, Goal
from ..pade import PadeLog
from ..routes.logarithm.pilot import ModulusPilot, PadePilot
from ..routes.masses.curvature import Curvature
from ..routes.masses.pilot import MassPilot
from ..routes.spectral.survey import TwistedPilot
from ..sampling.logarithm import Accuracy
from ..sampling.scheme import Request
from .state import AnyPilot, Draw, Job, State

VERSION = 2
"""Version 1 lacks the keys that are read with `get` here, and is otherwise the same."""


def _stored_record(record: Any) -> dict[str, Any] | None:
    """A sketch, a recipe, a curvature or a pilot of a weight, with a key for each of its fields."""
    if record is None:
        return None
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    for name, value in values.items():
        if is_dataclass(value):
            values[name] = _stored_record(value)
        elif isinstance(value, Precision):
            values[name] = value.name.lower()
    return values


def _restored_sketch(stored: dict[str, Any] | None) -> Sketch | None:
    return Sketch(stored["recurrence"], stored["triangle"]) if stored else None


def _restored_recipe(stored: dict[str, Any] | None) -> Recipe | None:
    if not stored:
        return None
    return Recipe(
        stored["recurrence"], stored["coefficients"], Precision[stored["precision"].upper()]
    )


def _restored_mass_pilot(stored: dict[str, Any]) -> MassPilot:
    curvature = stored["curvature"]
    return MassPilot(
        sketch=Sketch(stored["sketch"]["recurrence"], stored["sketch"]["triangle"]),
        right=_restored_recipe(stored["right"]),
        left=_restored_recipe(stored["left"]),
        curvature=Curvature(
            *(curvature[key] for key in ("values", "sizes", "errors", "solves", "square"))
        ),
        **{key: stored[key] for key in ("series", "forecast", "solves", "hops")},
    )


def _stored_pilot(pilot: AnyPilot) -> dict[str, Any] | None:
    if isinstance(pilot, MassPilot | TwistedPilot):
        return _stored_record(pilot)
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
        "sketch": _stored_record(pilot.sketch),
        "modes": [_stored_record(recipe) for recipe in pilot.modes],
    }


def _restored_pilot(stored: dict[str, Any]) -> AnyPilot:
    if "sensitivities" in stored:
        return replace(TwistedPilot(**stored), precision=Precision[stored["precision"].upper()])
    if "curvature" in stored:
        return _restored_mass_pilot(stored)
    common = stored["inverse"], stored["hops"]
    if "lowest" in stored:
        return ModulusPilot(*common, stored["lowest"], stored["highest"])
    approximant = PadeLog(stored["order"], complex(stored["z0"]))
    solver = Algorithm(stored["solver"])
    light = (
        _restored_sketch(stored.get("sketch")),
        tuple(map(_restored_recipe, stored.get("modes", []))),
    )
    return PadePilot(*common, solver, approximant, stored["recurrence"], stored["levels"], *light)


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
        "draws": [
            {
                "means": [list(mean) for mean in draw.means],
                "part": draw.part,
                "variances": draw.variances,
            }
            for draw in state.draws
        ],
        "goal": list(state.goal),
        "single": precision is Precision.SINGLE,
        "tolerance": tolerance if np.isfinite(tolerance) else None,
        "hops": state.hops,
        "seconds": state.seconds,
        "products": state.products,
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
        draws=[
            Draw([Request(*mean) for mean in draw["means"]], draw["part"], draw["variances"])
            for draw in stored.get("draws", [])
        ],
        hops=stored["hops"],
        seconds=stored["seconds"],
        products=stored.get("products", False),
    )


def restored_options(stored: dict[str, Any]) -> dict[str, Any]:
    """The options of a fingerprint, with the default for those that version 1 did not have."""
    return {"max_modes": DEFAULT_MAX_MODES} | stored
