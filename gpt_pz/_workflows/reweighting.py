"""Reweighting an ensemble from the quark masses it was made with to others."""

import hashlib
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np

from .. import _checks as checks
from .._errors import Error, FileError, InputError
from .._estimator.api import pade_z2
from .._estimator.weight import Weight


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
        return (
            f"kappa {','.join(map(str, self.kappa))}: effective sample size "
            f"{self.effective_size:.1f} of {len(self.weights)}"
        )


def _per_mass(name: str, values: Any, check: Any, masses: int | None = None) -> tuple[float, ...]:
    items = [values] if isinstance(values, Number) else checks.sequence(name, values)
    if masses and len(items) != masses:
        raise InputError(f"{name} needs one number for each kappa, so {masses}, not {len(items)}")
    return tuple(check(name, item) for item in items)


class Reweighter:
    """`reweight`, one configuration at a time."""

    def __init__(self, estimate: pade_z2, kappa: Any, to: Any, flavours: Any) -> None:
        if not isinstance(estimate, pade_z2):
            raise InputError(f"estimate must be made by pade_z2, not {type(estimate).__name__}")
        sea = _per_mass("kappa", kappa, checks.positive)
        counts = _per_mass("flavours", flavours, checks.real_number, len(sea))
        self._targets = [
            _per_mass("a target", target, checks.positive, len(sea))
            for target in checks.sequence("to", to)
        ]
        self._kappas = sorted({*sea, *(k for target in self._targets for k in target)})
        is_at = np.equal.outer([sea, *self._targets], self._kappas)
        powers = np.einsum("m,tmk->tk", counts, is_at)
        self._exponents = powers[1:] - powers[0]
        self._estimate, self._seed = estimate, estimate.next_seed()
        self._found: dict[Any, list[Weight]] = {}
        if folder := estimate.options["checkpoint"]:
            try:
                os.makedirs(folder, exist_ok=True)
            except OSError as error:
                raise FileError(
                    f"cannot use {folder} as the folder of the checkpoints: {error.strerror}"
                ) from None

    def add(self, name: Any, operator: Any, **options: Any) -> None:
        """The name picks the noise, so the order does not. The options are the estimator's."""
        if str(name) in map(str, self._found):
            raise InputError(f"the configuration {name} is given twice")
        if folder := self._estimate.options["checkpoint"]:
            digest = hashlib.sha256(os.fsencode(str(name))).hexdigest()
            options["checkpoint"] = os.path.join(folder, f"{digest[:16]}.npz")
        estimate = self._estimate.modified(seed=f"{self._seed}/{name!s}", **options)
        weights = estimate.weights(operator, self._kappas, self._exponents)
        if not all(weight.is_real for weight in weights):
            raise InputError("the determinant is complex, so it gives no weight")
        self._found[name] = [replace(w, log=w.log - w.offset, offset=0.0) for w in weights]

    def results(self) -> list[Reweighting]:
        if not self._found:
            raise InputError("there are no configurations to reweight")
        columns = zip(*self._found.values(), strict=True)
        results = [
            Reweighting(target, tuple(self._found), *_normalised(estimates), estimates)
            for target, estimates in zip(self._targets, columns, strict=True)
        ]
        for result in results:
            if result.collapsed:
                message = f"the weights have collapsed at {result}. Choose a nearer target"
                warnings.warn(message, RuntimeWarning, stacklevel=3)
            if negative := np.count_nonzero(result.weights < 0):
                message = f"{negative} weights are negative at {result}. Keep their signs"
                warnings.warn(message, RuntimeWarning, stacklevel=3)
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


def reweight(
    operators: Mapping[Any, Any] | Iterable[Any],
    estimate: pade_z2,
    *,
    kappa: float | Sequence[float],
    to: Sequence[float | Sequence[float]],
    flavours: float | Sequence[float],
) -> list[Reweighting]:
    """For each target in `to`, the weights of an ensemble that was made at `kappa`.

    `operators` has a Wilson operator for each configuration, whose own kappa is ignored. It may be
    a generator, or a dict by name. Each name, or else each position, has noise of its own.

    With several masses, `kappa`, `flavours` and each target are lists with an entry for each.
    All masses and targets share one solve per noise. The `error` of `estimate` is the relative
    error of each weight, and its `checkpoint` names a folder.
    """
    if not isinstance(operators, Iterable) or isinstance(operators, str):
        raise InputError(f"operators must be a list, a generator or a dict, not {operators!r}")
    reweighter = Reweighter(estimate, kappa, to, flavours)
    named = operators.items() if isinstance(operators, Mapping) else enumerate(operators)
    for name, operator in named:
        reweighter.add(name, operator)
    return reweighter.results()
