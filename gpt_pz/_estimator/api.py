"""The estimator that users call."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .. import _checks as checks
from .._backends.dispatch import as_operators
from .._errors import InputError
from . import weight
from .options import Options
from .result import Result
from .run.loop import Run
from .run.signals import deferred
from .weight import Weight


def _kappas(kappas: Any) -> list[float]:
    return [checks.positive("kappa", kappa) for kappa in checks.sequence("kappas", kappas)]


class pade_z2:
    """Estimate log det M, with an error bar.

    All options are keywords:

    error, noises
        Stop at this standard error of the real part (0.15 if neither is given), or after this
        many noise vectors.
    seed
        An integer or a string, 0 by default. It fixes the noise, and so the answer.
    method
        "auto" is the fastest unbiased route, and "paper" the algorithm of hep-lat/9707001.
        "chebyshev" and "lanczos" give log |det M| from M† M.
    order, z0
        The Padé approximant. "paper" defaults to 11 and 0.1 for Wilson operators. Otherwise they
        are chosen from the spectrum. The branch cut lies opposite to z0.
    subtract
        Powers of the hopping term, and traceless matrices of your own. () subtracts nothing.
    checkpoint
        A file that the run is saved to and resumed from.
    noise
        "z2", or "gaussian" for comparison.
    precision
        "auto", "single" or "double".
    tolerance, maxiter, relax
        The solver's relative residual (by default it follows the error), its largest number of
        iterations, and the over-relaxation of M³R.
    max_hops
        A goal that would take more hops than this is refused. The default is 1e7.
    progress
        A function that is called with the noises done and planned, as the run goes on.
    """

    def __init__(self, **options: Any) -> None:
        self._options = Options.checked(options)

    def __repr__(self) -> str:
        defaults = Options.defaults()
        changed = [f"{k}={v!r}" for k, v in self._options.recorded().items() if v != defaults[k]]
        return f"pade_z2({', '.join(changed)})"

    def modified(self, **options: Any) -> "pade_z2":
        """An estimator with these options changed. Giving `error` or `noises` replaces both."""
        kept = {name: getattr(self._options, name) for name in Options.defaults()}
        if options.keys() & {"error", "noises"}:
            kept |= {"error": None, "noises": None}
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__, _options=Options.checked(kept | options))
        return other

    def _next_options(self) -> Options:
        """Those of the run that is about to start."""
        return self._options

    @contextmanager
    def _run(
        self,
        matrices: list,
        kappas: list[float] | None,
        outputs: np.ndarray,
        is_weight: bool = False,
    ) -> Iterator[Run]:
        started, options = time.perf_counter(), self._next_options()
        with deferred(bool(options.checkpoint or options.progress)) as signals:
            # The user's own z0 and matrices are meant for the matrix as the user gave it.
            rescale = not (options.matrices or options.z0)
            even_odd = options.subtract is None and options.method == "auto"
            determinants = [
                determinant
                for operator in as_operators(matrices)
                for determinant in operator.determinants(kappas, even_odd, rescale)
            ]
            # A weight's number of noises is drawn once, so it cannot be carried on to another goal.
            identity = {"goal": [options.error, options.noises]} if is_weight else {}
            yield Run(determinants, outputs, options, signals, identity, started)

    def _estimate(self, matrices: list, kappas: list[float] | None, outputs: Any) -> list[Result]:
        with self._run(matrices, kappas, np.array(outputs, float)) as run:
            results = run.finish()
            run.bias.judge([result.error for result in results])
        return results

    def _weigh(
        self, matrices: list, kappas: list[float] | None, bases: np.ndarray, exponents: np.ndarray
    ) -> list[Weight]:
        with self._run(matrices, kappas, exponents @ bases, is_weight=True) as run:
            return weight.weights(run, bases, exponents)

    def __call__(self, M: Any) -> Result:
        """log det M, for a Wilson operator, an array, a LinearOperator or a GPT operator."""
        return self._estimate([M], None, [[1]])[0]

    def ratio(self, M1: Any, M2: Any) -> Result:
        """log(det M1 / det M2), on common noise."""
        return self._estimate([M1, M2], None, [[1, -1]])[0]

    def scan(self, M: Any, kappas: Sequence[float]) -> list[Result]:
        """log det of a Wilson operator with each kappa in place of its own, on common noise."""
        kappas = _kappas(kappas)
        return self._estimate([M], kappas, np.eye(len(kappas)))

    def weight(self, M1: Any, M2: Any = None, flavours: float = 1) -> Weight:
        """(det M1 / det M2)^flavours without bias, or (det M1)^flavours if there is no M2.

        `error` is then the relative error of the weight, and `noises` the mean number of noises.
        """
        exponent = np.array([[checks.real_number("flavours", flavours)]])
        matrices = [M1] if M2 is None else [M1, M2]
        return self._weigh(matrices, None, np.array([[1.0, -1.0][: len(matrices)]]), exponent)[0]

    def weights(self, M: Any, kappas: Sequence[float], exponents: Any) -> list[Weight]:
        """For each row of `exponents`, the product of (det M at kappas[i])^row[i], without bias."""
        kappas = _kappas(kappas)
        rows = [
            checks.sequence("a row of exponents", r)
            for r in checks.sequence("exponents", exponents)
        ]
        if any(len(row) != len(kappas) for row in rows):
            raise InputError(
                f"each row of exponents needs {len(kappas)} numbers, one for each kappa"
            )
        table = np.array([[checks.real_number("an exponent", n) for n in row] for row in rows])
        return self._weigh([M], kappas, np.eye(len(kappas)), table)
