"""Reweighting an ensemble from the action that it was made with to another."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import _checks as checks
from .._backends.dispatch import as_operator
from .._errors import Error, InputError, warn
from .._estimator.api import pade_z2
from .._estimator.result import import_pyerrors
from .._estimator.weight import Weight
from .._formats.weights import configuration_numbers
from .saved_runs import SavedRuns
from .targets import Targets, targets

_FEWEST_FOR_PYERRORS = 5


@dataclass(frozen=True, eq=False)
class Reweighting:
    """The weights that carry an ensemble to one target."""

    kappa: tuple[float, ...]
    """The target: one kappa for each mass."""
    names: tuple
    """The configurations, in the order of the other fields."""
    weights: np.ndarray
    """Normalised to a mean of 1."""
    errors: np.ndarray
    """What the noise adds to `weights`, through their normalisation too."""
    estimates: tuple[Weight, ...]
    """The unbiased ratios of det(1 - κD), before normalising."""
    twisted_mass: float | None = None
    kind: str | None = None
    """Those of a twisted-mass weight, whose `kappa` is the ensemble's own."""
    _unnamed: bool = field(default=False, repr=False)

    @property
    def numbers(self) -> list[int]:
        """The last integer in each name. Configurations that came without names count from 1."""
        if self._unnamed:
            return list(range(1, len(self.names) + 1))
        return configuration_numbers(self.names)

    def to_pyerrors(self, name: str) -> Any:
        """The weights as a `pyerrors.Obs` of this ensemble, over the configuration numbers."""
        numbers = self.numbers
        if len(numbers) < _FEWEST_FOR_PYERRORS:
            raise InputError(f"pyerrors needs at least {_FEWEST_FOR_PYERRORS} configurations")
        weights = self.weights[np.argsort(numbers)]
        return import_pyerrors().Obs([weights], [name], idl=[sorted(numbers)])

    @property
    def effective_size(self) -> float:
        """(Σ w)² / Σ w²: how many configurations of equal weight the ensemble is worth."""
        return float(self.weights.sum() ** 2 / np.sum(self.weights**2))

    @property
    def collapsed(self) -> bool:
        """Whether a tenth of the ensemble is left, or fewer than ten and at most half."""
        size = len(self.weights)
        return self.effective_size < max(size / 10, min(10, (size + 1) / 2))

    def __str__(self) -> str:
        twist = f", {self.kind} at mu {self.twisted_mass}" if self.kind else ""
        return (
            f"kappa {','.join(map(str, self.kappa))}{twist}: effective sample size "
            f"{self.effective_size:.1f} of {len(self.weights)}"
        )


class Reweighter:
    """`reweight`, one configuration at a time."""

    def __init__(self, estimate: pade_z2, targets: Targets, names: Collection[Any] | None) -> None:
        """`names` are those of the configurations to come, or None if they have only positions."""
        if not isinstance(estimate, pade_z2):
            raise InputError(f"estimate must be made by pade_z2, not {type(estimate).__name__}")
        self._estimate, self._targets, self._unnamed = estimate, targets, names is None
        self._prefix = f"{estimate.next_seed()}/{targets.stream}"
        folder = estimate.options["checkpoint"]
        self._saved = folder and SavedRuns(folder, self._prefix, [str(n) for n in names or ()])

    def weigh(self, name: Any, operator: Any, **options: Any) -> list[Weight]:
        """The name picks the noise, so the order does not. The options are the estimator's."""
        operator = as_operator(operator)

        def run(seed: str, checkpoint: str | None) -> list[Weight]:
            estimate = self._estimate.modified(seed=seed, checkpoint=checkpoint, **options)
            return self._targets.weights(estimate, operator)

        if self._saved:
            weights = self._saved.resume(str(name), operator.ranks, run)
        else:
            weights = run(self._prefix + str(name), None)
        return [replace(w, log=w.log - w.offset, offset=0.0) for w in weights]

    def results(self, found: Mapping[Any, list[Weight]]) -> list[Reweighting]:
        """From what `weigh` gave for each name."""
        if not found:
            raise InputError("there are no configurations to reweight")
        columns, names = zip(*found.values(), strict=True), tuple(found)
        results = [
            Reweighting(kappa, names, *_normalised(estimates), estimates, mu, kind, self._unnamed)
            for (kappa, mu, kind), estimates in zip(self._targets.each, columns, strict=True)
        ]
        for result in results:
            if result.collapsed:
                advice = ". Choose a nearer target" * (not result.kind)
                warn(f"the weights have collapsed at {result}{advice}", RuntimeWarning)
            if negative := np.count_nonzero(result.weights < 0):
                warn(
                    f"{negative} weights are negative at {result}. Keep their signs", RuntimeWarning
                )
        return results


def _normalised(estimates: Sequence[Weight]) -> tuple[np.ndarray, np.ndarray]:
    logs = np.array([estimate.log for estimate in estimates])
    values = np.exp(logs - logs.real.max()).real
    if values.sum() <= 0:
        raise Error("the weights do not have a positive sum. Ask for a smaller error")
    shares = values / values.sum()
    relative = np.array([estimate.relative_error for estimate in estimates])
    # d log w_i = Σ_j (δ_ij - share_j) d log f_j, and the noises of the f_j are independent.
    parts = (shares * relative) ** 2
    variances = ((1 - shares) * relative) ** 2 + (parts.sum() - parts)
    weights = len(shares) * shares
    return weights, abs(weights) * np.sqrt(variances)


@checks.naming_typos
def reweight(
    operators: Mapping[Any, Any] | Iterable[Any],
    estimate: pade_z2,
    *,
    kappa: float | Sequence[float],
    to: Sequence[float | Sequence[float]] | None = None,
    flavours: float | Sequence[float] | None = None,
    twisted_mass: float | Sequence[float] | None = None,
    kind: str | None = None,
) -> list[Reweighting]:
    """For each target in `to`, the weights of an ensemble that was made at `kappa`.

    `operators` has a Wilson operator for each configuration, whose own kappa is ignored. It may be
    a generator, or a dict by name. Each name, or else each position, has noise of its own.

    With several masses, `kappa`, `flavours` and each target are lists with an entry for each.
    All masses and targets share one solve per noise. The `error` of `estimate` is the relative
    error of each weight, and its `checkpoint` names a folder.

    With `twisted_mass` in place of `to` and `flavours`, each of its values is a target, and the
    weights are those of `pade_z2.twisted_mass_weight` of this `kind`.
    """
    if not isinstance(operators, Iterable) or isinstance(operators, str):
        raise InputError(f"operators must be a list, a generator or a dict, not {operators!r}")
    names = operators.keys() if isinstance(operators, Mapping) else None
    reweighter = Reweighter(estimate, targets(kappa, to, flavours, twisted_mass, kind), names)
    named = operators.items() if isinstance(operators, Mapping) else enumerate(operators)
    found: dict[Any, list[Weight]] = {}
    for name, operator in named:
        if str(name) in map(str, found):
            raise InputError(f"the configuration {name} is given twice")
        found[name] = reweighter.weigh(name, operator)
    return reweighter.results(found)
