"""The checkpoints of format versions 1 to 5, which held a pilot and the rounds that it had planned.

Each becomes the `Outcome` of its samples, which a new run adds to. The pilot serves only to say
which levels those samples are of. A finished weight gives the value that it gave, so the second
half of this module has the formulas of those versions, which nothing else uses.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy.optimize import isotonic_regression

from ..._backends.protocol import Field, Precision
from ..krylov.multishift import Algorithm
from ..krylov.sketch import Sketch
from ..modes.finding import Recipe
from ..options import DEFAULT_MAX_MODES
from ..pade import PadeLog
from ..problem import Problem
from ..routes.logarithm import light
from ..routes.logarithm.pilot import PadePilot
from ..routes.logarithm.route import PadeLogarithms
from ..routes.masses.ratios import MassRatio
from ..routes.modulus import Moduli, ModulusPilot
from ..routes.route import SampledRoute
from ..sampling.bias import Bias
from ..sampling.fit import Fit, Fitted
from ..sampling.scheme import Accuracy, Data, Group, Levels, Measurements, Request, Scheme
from ..statistics import Tally, Variance, widening
from .outcome import Outcome, Spent, phase_of

Stored = dict[str, Any]


def with_all_keys(content: Stored) -> Stored:
    """The content of an old checkpoint, with the keys that the versions before 5 lack."""
    state = {"draws": [], "solves": 0, "subject": ""} | content["state"]
    routes = {"sensitivities": "spectral", "curvature": "masses", "lowest": "modulus"}
    state.setdefault(
        "route", next((routes[key] for key in routes if key in state["pilots"][0]), "logarithm")
    )
    return content | {
        "state": state,
        "options": {"max_modes": DEFAULT_MAX_MODES} | content["options"],
    }


class _StoredLevels(Levels):
    """The levels of nearby masses or of a function of X, whose exact moments are given."""

    def __init__(
        self, problem: Problem, series: np.ndarray, real: bool, exact: list[np.ndarray]
    ) -> None:
        super().__init__(problem, series, real)
        self._exact = exact

    def exact_moments(self, data: Data) -> list[np.ndarray]:
        return self._exact


def _logarithms(route: PadeLogarithms, old: Stored, precision: Precision) -> Scheme:
    """The scheme of old pilots of log det. The small determinants of their modes are made again."""
    pilots, recipes = [], []
    for pilot in old["pilots"]:
        order, z0 = (pilot.get("approximant", pilot)[key] for key in ("order", "z0"))
        stable, sketch = pilot.get("stable", pilot.get("levels")), pilot.get("sketch")
        known = (
            pilot["inverse"],
            pilot["hops"],
            Algorithm(pilot["solver"]),
            PadeLog(order, complex(z0)),
        )
        pilots.append(PadePilot(*known, pilot["recurrence"], stable, sketch and Sketch(**sketch)))
        recipes.append(
            [
                own and Recipe(**own | {"precision": Precision[own["precision"].upper()]})
                for own in pilot.get("modes", [])
            ]
        )
    options = replace(route.options, subject=old["subject"])
    basis: list[Field] = []
    for number, stage in enumerate(zip(*recipes, strict=True)):
        basis = light.grown(route.problem, basis, number, stage, options)
    return route.scheme(light.with_constants(route.problem, basis, options), pilots, precision)


def _masses(problem: Problem, pilots: Sequence[Stored], data: Data) -> Levels:
    factors = [np.r_[1, pilot["series"], np.ones(len(pilot.get("stages", [])))] for pilot in pilots]
    series, exact, separated, modes = [], [], [], 0
    for family, pilot, own, first, traces in zip(
        problem.families, pilots, factors, data.whole[0].moments[0, 0], data.traces, strict=True
    ):
        slopes = np.array([cast(MassRatio, ratio).slope for ratio in family.determinants])
        series.append(np.outer(slopes, np.pad(own, (0, max(map(len, factors)) - len(own)))))
        known = [traces[n] for n in sorted(traces)]
        exact.append(
            np.append(first, Sketch(**pilot["sketch"]).polynomials.traces(known) if known else [])
        )
        separated.append(0 * slopes if pilot.get("separated") is None else pilot["separated"][0])
        modes += sum(
            own["coefficients"].shape[1] for own in [pilot["right"], *pilot.get("more", [])] if own
        )
        modes += sum(search["count"] for search in pilot.get("searches", []))
    real = all(family.hopping.real for family in problem.families)
    levels = _StoredLevels(
        problem.plus(np.concatenate(separated)), np.concatenate(series), real, exact
    )
    levels.algorithm = "a series in the mass" + ", by the multigrid" * any(
        p.get("layout") for p in pilots
    )
    levels.modes = modes
    return levels


def _spectral(problem: Problem, pilot: Stored, data: Data) -> Levels:
    stages, moments = pilot.get("stages"), data.whole[0].moments.shape[1]
    means = stages["means"] if stages else np.ones(len(problem.determinants))
    levels = _StoredLevels(problem, np.outer(-means, np.arange(moments) > 0), True, [np.zeros(1)])
    levels.algorithm = "Gauss quadrature" + ", by the multigrid" * bool(stages and stages["layout"])
    levels.modes = pilot["count"]
    return levels


def _data(old: Stored) -> Data:
    accuracy = Accuracy(Precision.SINGLE if old["single"] else Precision.DOUBLE)
    data = Data(accuracy, [dict(zip(t["powers"], t["values"], strict=True)) for t in old["traces"]])
    for stored in old["groups"]:
        data.groups.append(
            group := Group(Request(stored["count"], stored["depth"], stored["solved"]))
        )
        moments, values = (stored[name][: stored["done"]] for name in ("moments", "solves"))
        group.record(Measurements(moments.swapaxes(1, 2), values, np.zeros((len(values), 0))))
    return data


def state(old: Stored, route: SampledRoute) -> Stored:
    """The fields of the `State` that an old one comes to, for the route that has written it."""
    data, options, is_weight = _data(old), route.options, route.question.is_weight
    fields = {"route": old["route"], "spent": Spent(old["hops"], old["solves"], old["seconds"])}
    finished = data.done == data.planned
    if is_weight:
        drawn = (
            sum(draw["part"] for draw in old["draws"])
            if old["draws"]
            else len(data.groups) > old["first_round"]
        )
        finished &= drawn > 1 - 1e-9
    whole = sum(len(found.moments) for found in data.whole)
    if whole < (1 if (finished and is_weight) or route.name == "masses" else 2):
        return fields
    levels: Levels
    if isinstance(route, PadeLogarithms):
        levels = _logarithms(route, old, data.accuracy.precision)
    elif isinstance(route, Moduli):
        levels = route.scheme(
            [
                ModulusPilot(p["inverse"], p["hops"], p["lowest"], p["highest"])
                for p in old["pilots"]
            ]
        )
    elif route.name == "masses":
        levels = _masses(route.problem, old["pilots"], data)
    else:
        levels = _spectral(route.problem, old["pilots"][0], data)
    for family, known in enumerate(data.traces if isinstance(levels, Fitted) else []):
        known |= cast(Fitted, levels).traces(
            family, sorted({*cast(Fitted, levels).powers(0)} - {*known}), data.accuracy.precision
        )
    bias = Bias(levels, options, levels.problem.families[0].matrix().fields.size)
    outcome = Outcome.of(levels, data, bias, options, is_weight)
    if finished and is_weight:
        outcome = _finished_weights(old, route, levels, data, outcome)
    elif whole == 1:  # the rest has no scatter, and its forecast stood in for that
        rests = np.array([pilot["forecast"][-1] for pilot in old["pilots"]])[levels.problem.owners]
        added = abs(levels.problem.outputs * levels.series[:, 0]) @ np.sqrt(rests)
        outcome.deviations[0] = np.hypot(abs(outcome.deviations[0]), added)
        outcome = replace(outcome, errors=np.hypot(outcome.errors, added))
    return fields | {"outcome": outcome, "finished": finished}


def _reached(requests: Sequence[Sequence], length: int) -> np.ndarray:
    """Which of so many levels the noises of each stored request reach, as [request, level]."""
    return np.array([np.arange(length) <= depth + solved for _, depth, solved, *_ in requests])


def _old_error(deviations: np.ndarray, known: float = 0.0) -> float:
    """The error bar of those versions, with a `known` variance added to that of the deviations."""
    seen, degrees = Variance.of(deviations**2)
    degrees = (degrees - 1) * (1 + known / (seen or 1e-300)) ** 2
    return float(np.sqrt((seen + known) / (1 - 2 / max(degrees, 4))))


def _planned_counts(scheme: Scheme, first: Data, route: SampledRoute) -> np.ndarray:
    """The mean count of each level in the one drawn round of version 1, which did not store it."""
    outputs, goal = scheme.problem.outputs, route.options.goal
    tally = scheme.tally(first, outputs)
    exact, have = tally.exact.shape[1] - 1, tally.counts
    worst = max(tally.deviations(tally.equal_parts(exact)).real.T, key=_old_error)
    if isinstance(scheme, Fitted):
        fitted, degrees = len(scheme.controls.labels), Variance.of(worst**2).degrees
        lost = 1 - np.linalg.matrix_rank(
            scheme.regressions(first, outputs)[0].controls.real, 1e-7
        ) / (len(worst) - 1)
        worst = worst * widening(degrees) / widening(degrees * lost)
        variance = worst @ worst / (1 - 2 / max((degrees - 1) * lost, 4)) * (len(worst) - fitted)
        return np.full(
            2, goal.noises or max(variance / goal.variance + fitted, scheme.controls.fewest_noises)
        )
    squares = sum(
        np.pad(np.sum(own.real**2, axis=0), [(0, 0), (0, len(have) - own.shape[2])])
        for own in tally.centred
    )
    seen = np.max(squares, axis=0) / have
    forecast = np.max(abs(outputs) @ abs(scheme.series) ** 2, axis=0)
    forecast = np.append(forecast, forecast[-2:].min()).clip(1e-200)
    variances = (
        ((have - 1) * seen + 4 * np.median((seen / forecast)[1:9]) * forecast) / (have + 3)
    )[exact + 1 :]
    variances *= _old_error(worst) ** 2 / np.sum(variances / have[exact + 1 :])
    costs = scheme.costs(exact)
    costs[-1] += 5 * len(scheme.problem.families)
    pooled = isotonic_regression(variances / costs, weights=costs, increasing=False).x
    shape, scale = np.sqrt(np.maximum(pooled / pooled[0], 1e-30)), goal.noises or 0.0
    if goal.error and variances.sum() / 4 > goal.variance:
        low, scale = 1.0, np.sum(variances / shape) / goal.variance
        for _ in range(20):
            middle = np.sqrt(low * scale)
            short = np.sum(variances / np.maximum(middle * shape, 4)) > goal.variance
            low, scale = (middle, scale) if short else (low, middle)
    counts, placed = np.ceil(np.maximum(scale * shape, 4) - 1e-6), 0.0
    for level in reversed(range(len(counts))):  # a group was filled up to a batch of eight
        if counts[level] > placed:
            placed = min(max(counts[level], placed + min(8, scheme.fields.batch)), counts[0])
        counts[level] = placed
    return np.append(np.full(exact + 1, placed), counts)


def _rounds(
    old: Stored, route: SampledRoute, levels: Levels, data: Data
) -> Iterator[tuple[float, np.ndarray, Data, Data]]:
    """Each round's part of the exponent, its mean counts, all data before it, and its own."""
    start, length = old["first_round"], levels.length + 2
    for draw in old["draws"] or [None]:
        before = replace(data, groups=data.groups[:start])
        stop = start + len(draw["means"]) if draw else None
        if draw:
            counts = [mean[0] for mean in draw["means"]] @ _reached(draw["means"], length)
        else:
            counts = _planned_counts(cast(Scheme, levels), before, route)
        yield (
            draw["part"] if draw else 1.0,
            counts,
            before,
            replace(data, groups=data.groups[start:stop]),
        )
        start = stop


def _poisson_terms(
    levels: Levels, counts: np.ndarray, before: Data, own: Data
) -> tuple[np.ndarray, np.ndarray]:
    """The c and the z_j of a round with drawn counts, whose estimate was exp(c) Π (1 + z_j)."""
    outputs = levels.problem.outputs
    if isinstance(levels, Fitted):
        known, used, improved = before.done, levels.controls.usable(before.done), []
        for y, x, floors in levels.regressions(
            replace(own, groups=before.groups + own.groups), outputs
        ):
            improved.append(
                y
                - x[:, :used]
                @ Fit(y[:known], x[:known, :used], floors[:used], levels.real).coefficients
            )
        centre = np.mean(np.transpose(improved)[:known], axis=0)
        return centre, (np.transpose(improved)[known:] - centre) / counts[-1]
    tally = levels.tally(before, outputs)
    exact = tally.exact.shape[1] - 1
    means = (
        sum(np.pad(g.sum(axis=0), [(0, 0), (0, len(counts) - g.shape[2])]) for g in tally.samples)
        / tally.counts
    )
    parts = (np.arange(len(counts)) > exact) / counts
    samples = (levels.samples(group, outputs) for group in own.groups)
    terms = [(g - means[:, : g.shape[2]]) @ parts[: g.shape[2]] for g in samples]
    return tally.values(tally.equal_parts(exact)), np.concatenate(terms)


def _fixed_parts(old: Stored, levels: Levels) -> list[list[np.ndarray]]:
    """The parts of the groups of each round with fixed counts. In a round of two noises by solves,
    the whole one counted a third as much as the other."""
    rounds = []
    for draw in old["draws"]:
        noises, _, solved = np.array(draw["means"], float).T
        pair = bool(old["pilots"][0]["stages"]) and noises.sum() == 2
        reached = _reached(draw["means"], levels.length + 2)
        weights = reached * np.where(pair * solved, 1 / 3, 1)[:, None]
        parts = draw["part"] * weights / (noises @ weights) * (np.arange(levels.length + 2) > 0)
        rounds.append([own[: reach.sum()] for own, reach in zip(parts, reached, strict=True)])
    return rounds


def _fixed_variances(old: Stored, levels: Levels, data: Data, tally: Tally) -> np.ndarray:
    """The variances of weights with fixed counts, as version 4 blended them from the pilot's
    forecast, each whole noise's |h η|² and the scatter. The logarithm lost half of them."""
    [pilot], groups = old["pilots"], iter(data.groups)
    squares = np.concatenate([found.values[:, 0].imag for found in data.whole])
    foreseen, stages, fits, count = pilot["variances"], pilot["stages"], pilot["fits"], len(squares)
    trusted = (squares.sum(axis=0) <= 3 * count * foreseen) & (not stages)
    blind = ~trusted & (pilot["count"] > 0)
    weight = np.select([trusted, blind], [12, 0], 1)
    modes = np.where(blind & (not stages and count > 1), 1, 3)
    least = foreseen if stages and pilot["count"] and count == 1 else pilot["least"]
    whole = ((weight * foreseen + squares.sum(axis=0)) / (weight + count - 1 / modes)).clip(
        0 if least is None else least
    )
    forecasts = (
        whole[:, None] * stages["shares"]
        if stages
        else np.append(fits["variances"][:-1], whole)[None]
        if fits
        else whole[:, None]
    )
    forecasts, evidence = np.pad(forecasts, [(0, 0), (1, 0)]), tally.counts - 1
    centred = [own.real * np.sqrt(evidence / tally.counts)[: own.shape[2]] for own in tally.centred]
    scatter = sum(
        np.pad(np.sum(own**2, axis=0), [(0, 0), (0, len(evidence) - own.shape[2])])
        for own in centred
    )
    forecasts = np.maximum(forecasts, scatter / evidence.clip(1) - 8 * forecasts)
    prior, total = 16 + 8 * count * (not levels.length), np.zeros(len(foreseen))
    for parts in _fixed_parts(old, levels):
        weights = sum(
            next(groups).done * np.pad(own**2, (0, len(evidence) - len(own))) for own in parts
        ) / (evidence + prior)
        deviations = np.concatenate([own @ np.sqrt(weights[: own.shape[2]]) for own in centred])
        total += np.square(list(map(_old_error, deviations.T, prior * forecasts @ weights)))
    return total


def _finished_weights(
    old: Stored, route: SampledRoute, levels: Levels, data: Data, plain: Outcome
) -> Outcome:
    """The outcome with the value that each weight had. `plain` is that of the plain means.

    The error is the one that the last round had foreseen, unless the samples show twice as much. If
    none was stored, it is the one that the samples show.
    """
    phase, fixed = phase_of(levels, route.options, True), old["pilots"][0].get("fixed")
    tally = levels.tally(data, levels.problem.outputs)
    sampled = tally.values(tally.equal_parts(tally.exact.shape[1] - 1))
    if fixed:
        logs = tally.values([own for parts in _fixed_parts(old, levels) for own in parts]) - sampled
        variances = _fixed_variances(old, levels, data, tally)
    else:
        logs, terms = -sampled, list[np.ndarray]()
        for part, counts, before, own in _rounds(old, route, levels, data):
            centre, found = _poisson_terms(levels, counts, before, own)
            logs, terms = logs + part * centre, [*terms, part * found]
        found = np.concatenate(terms)
        if phase is phase.IGNORED:
            logs, found = logs.real, found.real
        logs = logs + np.log(1 + 0j + found).sum(axis=0)
        variances = phase.squares(found).sum(axis=0)
    if old["draws"] and (foreseen := old["draws"][-1]["variances"]) is not None:
        variances = np.where(variances > 4 * foreseen, variances, foreseen)
    values = plain.values + logs - bool(fixed) * variances / 2
    return replace(
        plain, values=values, deviations=0 * plain.deviations, errors=np.sqrt(variances)
    ).exponentiated()
