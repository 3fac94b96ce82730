"""Results and weights from factorisations. They have no statistical error."""

import os
import time
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ...._backends.protocol import Operator
from ...._errors import BiasWarning, LimitError, warn
from ...options import Options
from ...result import Result, principal, without_noise
from ...weight import Weight, require_real_powers
from .costs import Cost, cost
from .factorisation import log_det


def _memory() -> float:
    """Half of this machine's, or a modest guess where it does not tell."""
    return (
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2 if os.name == "posix" else 4e9
    )


def _route(arrays_are_sparse: Iterable[bool]) -> str:
    kinds = {"sparse" if is_sparse else "dense" for is_sparse in arrays_are_sparse}
    return f"exact {' and '.join(sorted(kinds))} LU"


def _affordable(array: Any, operator: Operator) -> Cost:
    if found := cost(array, memory := _memory()):
        return found
    raise LimitError(
        f"factorising {operator.description} would take more than half of the memory, "
        f"{memory / 1e9:.0f} GB. Use method='auto'"
    )


def exact_plan(
    operators: Sequence[Operator], kappas: Sequence[float] | None
) -> tuple[str, list[Cost]]:
    """The route of `Factorised`, and the cost of each determinant."""
    found = [
        (sparse.issparse(array), _affordable(array, operator))
        for operator in operators
        for array in operator.arrays(kappas, _memory() / 64)
    ]
    return _route(kind for kind, _ in found), [each for _, each in found]


class Factorised:
    """The determinants of some operators, each at each kappa."""

    def __init__(
        self,
        operators: Sequence[Operator],
        kappas: Sequence[float] | None,
        options: Options,
        started: float,
        hops: int,
    ) -> None:
        """An estimate that was given up began at the time `started`, and took these hops."""
        found, kinds = [], []
        for operator in operators:
            for array in operator.arrays(kappas, _memory() / 64):
                if options.method.name == "exact":
                    _affordable(array, operator)
                found.append(log_det(array, operator.has_real_determinant))
                kinds.append(sparse.issparse(array))
        self._values, self._biases, real = map(np.array, zip(*found, strict=True))
        self._real, self._options, self._hops = bool(real.all()), options, hops
        self._route = _route(kinds)
        self._seconds = time.perf_counter() - started

    def _bias(self, outputs: np.ndarray) -> list[float]:
        biases = abs(outputs) @ self._biases
        if biases.max() > (self._options.error or np.inf):
            message = (
                f"the matrix is so nearly singular that rounding leaves about {biases.max():.2g}"
            )
            warn(message, BiasWarning)
        return biases.tolist()

    def results(self, outputs: np.ndarray) -> list[Result]:
        cost = self._hops, self._seconds
        return [
            without_noise(
                principal(value), bias, self._real, *cost, self._options.recorded(), self._route
            )
            for value, bias in zip(outputs @ self._values, self._bias(outputs), strict=True)
        ]

    def weights(self, bases: np.ndarray, exponents: np.ndarray) -> list[Weight]:
        logs = np.array([principal(value) for value in bases @ self._values])
        if self._options.modulus:
            logs = logs.real
        if real := self._real or self._options.modulus:
            require_real_powers(exponents, logs.imag)
        cost, options = (0, self._hops, self._seconds), self._options.recorded()
        return [
            Weight(principal(log), 0.0, 0.0, bias, *cost, options, real, route=self._route)
            for log, bias in zip(exponents @ logs, self._bias(exponents @ bases), strict=True)
        ]
