"""Reweighting an ensemble from the action that it was made with to another."""

import os
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.spatial import KDTree

from .. import _checks as checks
from .._backends.dispatch import as_operator
from .._backends.protocol import GaugeField, Operator, QuarkOperator
from .._errors import InputError, warn
from .._estimator.api import pade_z2
from .._estimator.meter import Forecast, Foreseen
from .._estimator.result import Weight, import_pyerrors
from .._estimator.routes.rational import Rational
from .._formats import numbering
from .._formats.numbering import FEWEST_CONFIGURATIONS, Label, Patterns
from .saved_runs import SavedRuns
from .targets import KAPPA, Target, asked_for

_SAME_TRACES = 1e-4
"""Each of the eight `GaugeField.traces` differs by about 0.3 between two fields, and by under 1e-6
between copies in two precisions. So two fields pass for one with a chance below 1e-25."""


@dataclass(frozen=True, eq=False)
class Reweighting:
    """The weights that carry an ensemble to one target."""

    kappa: tuple[float, ...] | None
    """The target: one kappa for each quark, or None if it was given by `mass`."""
    names: tuple
    """The configurations, in the order of the other fields."""
    weights: np.ndarray
    """The weights, normalised to a mean of 1, or without a positive sum to a mean modulus of 1."""
    errors: np.ndarray
    """The standard errors of `weights` from the noise, including that of their normalisation."""
    estimates: tuple[Weight, ...]
    """The unbiased ratios of det(1 - κD), or of the Möbius determinant, before normalising."""
    twisted_mass: float | None = None
    kind: str | None = None
    """The μ and the kind of one of openQCD's weights, or None. `kappa` is then the ensemble's.
    The product of all factors of an input file has the kind "whole"."""
    rational: Rational | None = None
    """The degree, ra and rb of a rational weight, whose kind is "rwrat"."""
    mass: tuple[float, ...] | None = None
    """The target as one bare mass for each quark, if it was given so."""
    _patterns: Patterns | None = field(default=None, repr=False)
    """How the names show the replicas and the numbers. None if they are only places in a list."""
    _target: Target | None = field(default=None, repr=False)

    @property
    def _labels(self) -> list[Label]:
        if self._patterns is None:
            return [Label("", place + 1) for place in range(len(self.names))]
        numbering.require_distinct(labels := numbering.labels(self.names, self._patterns))
        return list(labels.values())

    @property
    def numbers(self) -> list[int]:
        """The configuration numbers: the integer that varies among the names, or else 1, 2, …."""
        return [label.number for label in self._labels]

    @property
    def replicas(self) -> list[str]:
        """The name of each configuration's replica."""
        return [label.replica for label in self._labels]

    def to_pyerrors(self, name: str, values: Mapping[Any, float] | None = None) -> Any:
        """The weights as a `pyerrors.Obs` of this ensemble, over the configuration numbers.

        Each of several replicas is one of the `Obs`, such as "H101|r000" for the name "H101" and
        the files H101r000n1, H101r000n2, and so on. With `values`, which has an observable for each
        of the `names`, it is that observable's `Obs` over the same configurations.
        """
        if values is not None and (absent := [own for own in self.names if own not in values]):
            raise InputError(f"values has nothing under the name {absent[0]!r}")
        numbers = self.weights if values is None else [values[own] for own in self.names]
        replicas = dict[str, dict[int, float]]()
        for (replica, number), value in sorted(zip(self._labels, numbers, strict=True)):
            replicas.setdefault(replica, {})[number] = value
        if min(map(len, replicas.values())) < FEWEST_CONFIGURATIONS:
            raise InputError(
                f"pyerrors needs at least {FEWEST_CONFIGURATIONS} configurations in each replica, "
                f"and here are {', '.join(f'{len(own)} in {r!r}' for r, own in replicas.items())}"
            )
        names = (
            [f"{name}|{r.removeprefix(name)}" for r in replicas] if len(replicas) > 1 else [name]
        )
        samples = [np.array(list(own.values()), float) for own in replicas.values()]
        return import_pyerrors().Obs(samples, names, idl=list(map(list, replicas.values())))

    @property
    def effective_size(self) -> float:
        """(Σ w)² / Σ w²: how many configurations of equal weight the ensemble is worth."""
        return float(self.weights.sum() ** 2 / np.sum(self.weights**2))

    @property
    def collapsed(self) -> bool:
        """Whether the effective size of N weights is under N / 10, or both 10 and (N + 1) / 2."""
        size = len(self.weights)
        return self.effective_size < max(size / 10, min(10, (size + 1) / 2))

    def __str__(self) -> str:
        size = f"{self.effective_size:.1f} of {len(self.weights)}"
        return f"{self._target}: effective sample size {size}"


class Reweighter:
    """Estimates the weights of an ensemble's configurations one at a time, before normalising."""

    def __init__(
        self, estimate: pade_z2, targets: Sequence[Target], names: Collection[Any] | None
    ) -> None:
        """`names` are those of the configurations to come, or None if they have only positions."""
        if not isinstance(estimate, pade_z2):
            raise InputError(f"estimate must be made by pade_z2, not {type(estimate).__name__}")
        self._estimate, self._runs = estimate, list[tuple[Sequence[Target], str, Any]]()
        seed, folder = estimate.next_seed(), estimate.options["checkpoint"]
        # The factors of one weight must not share noise, so each has a run and a folder of its own.
        factors = {f"factor{t.factor}/": [t] for t in targets if t.factor is not None}
        for key, own in (factors or {"": list(targets)}).items():
            prefix, known = f"{seed}/{key}{own[0].seed_part}", list(map(str, names or ()))
            saved = folder and SavedRuns(
                os.path.join(folder, key) if key else folder, prefix, known
            )
            self._runs.append((own, prefix, saved))

    def weigh(self, name: Any, operator: Operator, **options: Any) -> list[Weight]:
        """One configuration's weight for each target, as ratios of det M and not of GPT's M / 2κ.

        The noise follows from `name`, and not from the order of the calls. `options` are pade_z2's.
        """

        def run(own: Sequence[Target], seed: str, checkpoint: str | None) -> list[Weight]:
            estimate = self._estimate.modified(seed=seed, checkpoint=checkpoint, **options)
            return own[0].weights(own, estimate, operator)

        weights, forecasts = [], []
        for own, prefix, saved in self._runs:
            try:
                if saved:
                    weights += saved.resume(str(name), operator.ranks, partial(run, own))
                else:
                    weights += run(own, prefix + str(name), None)
            except Foreseen as end:
                forecasts.append(end.forecast)
        if forecasts:
            raise Foreseen(Forecast.in_turn(forecasts))
        return [replace(w, log=w.log - w.offset, offset=0.0) for w in weights]


def _over_their_mean(estimates: Sequence[Weight]) -> tuple[np.ndarray, np.ndarray]:
    """The weights divided by their mean, and the standard errors of those quotients.

    A mean that is not positive would turn their signs over, so the mean modulus stands in for it.
    """
    logs = np.array([estimate.log for estimate in estimates])
    values = np.exp(logs - logs.real.max()).real
    terms = values if values.sum() > 0 else abs(values)
    shares = terms / terms.sum()
    relative = np.array([estimate.relative_error for estimate in estimates])
    # d log w_i = Σ_j (δ_ij - share_j) d log f_j, and the noises of the f_j are independent.
    parts = (shares * relative) ** 2
    variances = ((1 - shares) * relative) ** 2 + (parts.sum() - parts)
    weights = len(values) * (values / terms.sum())
    return weights, abs(weights) * np.sqrt(variances)


def normalised(
    wanted: Sequence[Target], found: Mapping[Any, Sequence[Weight]], patterns: Patterns | None
) -> list[Reweighting]:
    """Normalise the weights in `found`, which has each configuration's by name, target by target.

    Without `patterns`, the names are only the places of the configurations.
    """
    results = []
    for target, estimates in zip(wanted, zip(*found.values(), strict=True), strict=True):
        mu, kind, rational = (
            getattr(target, k, None) for k in ("twisted_mass", "kind", "rational")
        )
        kappa, mass = (target.quarks, None) if target.by == KAPPA else (None, target.quarks)
        values = kappa, tuple(found), *_over_their_mean(estimates), estimates
        whole = replace(target, factor=None)
        results.append(result := Reweighting(*values, mu, kind, rational, mass, patterns, whole))
        if result.collapsed:
            advice = ". Choose a nearer target" * (not result.kind)
            warn(f"the weights have collapsed at {result}{advice}", RuntimeWarning)
        if negative := np.count_nonzero(result.weights < 0):
            warn(f"{negative} weights are negative at {result}. Keep their signs", RuntimeWarning)
        if result.weights.sum() <= 0:
            warn(
                f"the weights do not have a positive sum at {result}, so they are normalised to a "
                "mean modulus of 1. They give an average only together with more configurations",
                RuntimeWarning,
            )
    return results


@checks.naming_typos
def reweight(
    operators: Mapping[Any, Any] | Iterable[Any],
    estimate: pade_z2,
    *,
    kappa: float | Sequence[float] | None = None,
    mass: float | Sequence[float] | None = None,
    to: Sequence[float | Sequence[float]] | None = None,
    flavours: float | Sequence[float] | None = None,
    twisted_mass: float | Sequence[float] | None = None,
    kind: str | None = None,
    rational: Sequence[float] | None = None,
    number: str | None = None,
    replica: str | None = None,
) -> list[Reweighting]:
    """For each target in `to`, the weights of an ensemble that was made at `kappa`.

    `operators` has a Wilson or a Möbius operator for each configuration, whose own mass is ignored.
    It may be a generator, or a dict by name. Each name, or else each position, has noise of its
    own. With `mass` in place of `kappa`, as Möbius needs it, that and the targets are bare masses.

    With several masses, `kappa`, `flavours` and each target are lists with an entry for each.
    All masses and targets share one solve per noise. The `error` of `estimate` is the relative
    error of each weight, and its `checkpoint` names a folder. Operators with a twisted mass need
    even `flavours`, each two of which are a doublet.

    With `twisted_mass` in place of `to` and `flavours`, each of its values is a target, and the
    weights are those of `pade_z2.twisted_mass_weight` of this `kind`. With
    `rational=(degree, ra, rb)` in their place, they are those of `pade_z2.rational_weight`.

    `number` and `replica` are regular expressions whose one group finds those in each name.
    """
    if not isinstance(operators, Iterable) or isinstance(operators, str):
        raise InputError(f"operators must be a list, a generator or a dict, not {operators!r}")
    names = operators.keys() if isinstance(operators, Mapping) else None
    given = {"to": to, "flavours": flavours, "twisted_mass": twisted_mass, "kind": kind}
    wanted = asked_for(given | {"rational": rational, "kappa": kappa, "mass": mass})
    patterns, reweighter = Patterns.checked(number, replica), Reweighter(estimate, wanted, names)
    named = operators.items() if isinstance(operators, Mapping) else enumerate(operators)
    found, fields = dict[Any, list[Weight]](), dict[Any, GaugeField]()
    seen = set[str]()
    for name, matrix in named:
        if str(name) in seen:
            raise InputError(f"the configuration {name} is given twice")
        seen.add(str(name))
        found[name] = reweighter.weigh(name, operator := as_operator(matrix))
        fields[name] = cast(QuarkOperator, operator).field  # no other kind has a weight
        del operator  # with its copy of the links, before a generator makes the next
    if not found:
        raise InputError("there are no configurations to reweight")
    for fault in misfits(fields, patterns).values():
        warn(f"the configuration {fault}", RuntimeWarning)
    return normalised(wanted, found, None if names is None else patterns)


def strangers(lattices: Mapping[Any, str]) -> dict[Any, str]:
    """A message, by name, for each configuration whose lattice is not the most common one."""
    counts = Counter(lattices.values())
    usual = max(counts, key=counts.__getitem__, default="")
    example = next((name for name, lattice in lattices.items() if lattice == usual), None)
    return {
        name: f"{name} does not belong: it is {lattice}, and {example} is {usual}"
        for name, lattice in lattices.items()
        if lattice != usual
    }


def _originals(fields: Mapping[Any, GaugeField]) -> dict[Any, Any]:
    """Map each configuration that repeats an earlier field to the last one that held that field."""
    if not fields:
        return {}
    traces, rows = np.unique([f.traces for f in fields.values()], axis=0, return_inverse=True)
    close = KDTree(traces).query_ball_point(traces, _SAME_TRACES + 1e-6 * abs(traces).max(), np.inf)
    found, last = {}, dict[int, Any]()
    for name, row in zip(fields, rows.ravel().tolist(), strict=True):
        if (field := min(close[row])) in last:
            found[name] = last[field]
        last[field] = name
    return found


def misfits(fields: Mapping[Any, GaugeField], patterns: Patterns) -> dict[Any, str]:
    """A message, by name, for each configuration of another lattice and each copy of another field.

    A chain that rejects all trajectories between two configurations has the same field in both,
    and both must count. So a field that repeats the one just before it in its replica is no copy,
    and only gives a warning.
    """
    found = strangers({name: field.lattice for name, field in fields.items()})
    order = [name for name in fields if name not in found]
    if labels := numbering.labels_if_any(order, patterns):
        order.sort(key=labels.__getitem__)
    before = dict(zip(order[1:], order, strict=False))
    for name, original in _originals({name: fields[name] for name in order}).items():
        own, other = labels.get(name), labels.get(original)
        follows = own and other and own.replica == other.replica and own.number > other.number
        fault = f"{name} holds the same field as {original}"
        if follows and before[name] == original:
            message = f"{fault}. Both count, which is right only after rejected trajectories"
            warn(message, RuntimeWarning)
        else:
            found[name] = fault
    return found
