"""The samples of functions of D† D by solves: their stages, and the whole quadrature."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from ....._backends.protocol import Field, Precision
from ....krylov.sequence import project
from ....options import Options
from ....sampling.scheme import Accuracy, Measurements, Request
from ....solvers.hermitian import Hermitian
from ....solvers.lanczos import InverseLanczos
from ..function import Function
from ..pilot import SpectralPilot, tolerances
from ..sample import SpectralSampler
from .estimates import cycled, pilot_source, solved
from .rule import Rule, converged

_TIGHTER = 0.2 ** np.arange(1, 7)
"""The factors on the residuals of a sequence that is made again. Its error falls with their
square."""
_AGAIN = 4
"""A sequence is made again only if the bound on its residuals' error is this many times the
tolerance. The true error is about a fifth of the bound, and `bias` stays under an eighth of the
statistical error."""


class _Modes(NamedTuple):
    hermitian: Hermitian
    vectors: list[Field]
    part: Rule
    """Σ v† h(X) v over them."""


class SolvesSampler(SpectralSampler):
    """The sampler by solves. A whole sample includes the part of the modes that it was taken
    with."""

    def __init__(
        self,
        functions: Sequence[Function],
        options: Options,
        pilot: SpectralPilot,
        hermitian: Callable[[Precision], Hermitian],
        sequence: InverseLanczos | None = None,
    ) -> None:
        """`hermitian` gives Q⁻¹ in a precision. `sequence` is the pilot's, if that is at hand."""
        assert pilot.stages
        self.pilot, self._stages, self._functions = pilot, pilot.stages, functions
        self._options, self._noise = options, options.sample_noise()
        self._hermitian, self._sequence = hermitian, sequence
        self._modes: dict[tuple, _Modes] = {}

    def batch(self, request: Request) -> int:
        return 1

    def _rounding(self, precision: Precision) -> float:
        return self._hermitian(precision).even_odd.matrix.rounding

    def _accurate(
        self,
        sequences: Iterator[InverseLanczos],
        starts: Callable[[InverseLanczos], np.ndarray],
        steps: int,
        allowed: np.ndarray,
    ) -> tuple[InverseLanczos, Rule]:
        """The first of ever tighter sequences whose rule has the `allowed` errors, and that rule.

        Each has at least so many `steps`. It gives up when a tighter one gains nothing.
        """
        before = np.inf
        for sequence in sequences:
            sequence.reach(steps)
            found = converged(
                self._functions, sequence, starts(sequence), self._stages.edge, allowed
            )
            excess = np.max(found.solver / allowed)
            if excess <= _AGAIN or excess > before / 2:
                break
            before = excess
        return sequence, found

    def _sequence_of(self, hermitian: Hermitian, source: Field, factor: float) -> InverseLanczos:
        return InverseLanczos(hermitian, source, factor, loosest=self._stages.loosest)

    def _pilot_sequences(self, hermitian: Hermitian) -> Iterator[InverseLanczos]:
        own, self._sequence, factors = self._sequence, None, [1.0, *_TIGHTER]
        if own and own.hermitian.fields.precision is hermitian.fields.precision:
            yield own
            del factors[0]
        del own
        for factor in factors:
            yield self._sequence_of(hermitian, pilot_source(hermitian, self._options), factor)

    def _deflation(self, precision: Precision, allowed: np.ndarray) -> _Modes:
        """The pilot's modes in this precision, with their part to the `allowed` errors."""
        if (key := (precision, *allowed)) not in self._modes:
            self._modes.clear()
            hermitian, length, count = (
                self._hermitian(precision),
                self.pilot.length,
                self.pilot.count,
            )
            vectors, part = [], Rule(*[np.zeros(len(self._functions))] * 4)
            if count:

                def columns(sequence: InverseLanczos) -> np.ndarray:
                    return sequence.ritz(length).vectors[:, :count]

                sequence, part = self._accurate(
                    self._pilot_sequences(hermitian), columns, length, allowed
                )
                vectors = list(map(sequence.spanned, columns(sequence).T))
            self._sequence, self._modes[key] = None, _Modes(hermitian, vectors, part)
        return self._modes[key]

    def _whole(
        self, modes: _Modes, source: Field, begun: InverseLanczos, allowed: np.ndarray
    ) -> np.ndarray:
        """A noise's `samples`, from a sequence that is `begun` on it."""
        hermitian, power = modes.hermitian, self._functions[-1].power
        tighter = (self._sequence_of(hermitian, source, f) for f in self._stages.looser * _TIGHTER)
        sequence, found = self._accurate(
            chain([begun], tighter), lambda own: np.array([[own.norm]]), 2 * power, allowed
        )
        squares = np.sum(abs(found.images) ** 2, axis=1)
        if modes.vectors:  # what h leads back into the modes is no part of the variance
            overlaps = hermitian.fields.table(modes.vectors, sequence.vectors)
            squares -= np.sum(abs(found.images[:, :-1] @ overlaps.T) ** 2, axis=1)
        errors = sum(own.truncation + own.solver for own in (found, modes.part))
        of_modes, values, errors, squares = np.array(
            [modes.part.values, found.values, errors, squares]
        )[..., None]
        return self._samples(of_modes, values, errors, squares, values**2 / hermitian.fields.size)

    def measure(
        self, family: int, request: Request, indices: range, accuracy: Accuracy
    ) -> Measurements:
        allowed, stages = tolerances(self.pilot.variances, accuracy.tolerance), self._stages
        modes, power = self._deflation(accuracy.precision, allowed), self._functions[-1].power
        hermitian = modes.hermitian
        project(hermitian.fields, modes.vectors, source := hermitian.draw(self._noise, indices[0]))
        sequence = self._sequence_of(hermitian, source, stages.looser)
        estimates = []
        for steps in stages.steps[: request.depth]:
            if steps:
                factors = stages.factors[steps - 1, :steps]
                image = cycled(hermitian, modes.vectors, source, factors, power)
            else:
                image = solved(sequence, modes.vectors, power)
            estimates.append(hermitian.fields.squares(image)[0])
        moments = np.diff(estimates * stages.scales[: request.depth], prepend=[0, 0])
        whole = self._whole(modes, source, sequence, allowed) if request.solved else None
        return Measurements.of_family(moments[:, None].astype(complex), whole)
