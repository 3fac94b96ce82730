"""What a method must supply: η† log(1 - x A) η for single noise vectors."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..family import System
from ..noise import Noise
from ..options import Options

DEFAULT_MAXITER = 10_000


class Accuracy(NamedTuple):
    single: bool
    tolerance: float
    """The absolute error allowed in one sample."""


class Logarithm(ABC):
    """Its `pilot` holds all that it has learnt about the spectrum, as plain numbers and arrays."""

    def __init__(self, system: System, options: Options, pilot: dict, single: bool) -> None:
        self.system, self.options = system, options
        self.noise = Noise(options.seed, kind=options.noise)
        self.pilot = pilot or self._explore(Noise(options.seed, "pilot"), single)
        self.pilot.setdefault("hops", system.hops)  # about what one sample takes

    @abstractmethod
    def _explore(self, noise: Noise, single: bool) -> dict:
        """The pilot run. It sets at least `inverse`, which is η† (1 - x A)⁻¹ η for each x."""

    @abstractmethod
    def sample(self, indices: Sequence[int], accuracy: Accuracy) -> np.ndarray:
        """[value, error of the approximation, error of the solver] for each x and each noise."""

    @property
    def real(self) -> bool:
        """Whether the trace is known to be real."""
        return True

    def series(self, power: int) -> np.ndarray:
        """The coefficient of A^power in the hopping expansion, for each x."""
        return -(self.system.xs**power) / power

    def rounding_bias(self, single: bool) -> np.ndarray:
        """What finite precision does to the trace, for each x.

        A change δ of the matrix changes it by Tr M⁻¹ δ. Independent roundoffs add up as √N, while
        a drift of all entries is extensive. So are the roundoffs of the sums in double precision.
        """
        matrix = self.system.matrix(single)
        size, inverse = matrix.fields.size, self.pilot["inverse"]
        scattered = 4 * matrix.rounding * np.maximum(abs(inverse), size) / np.sqrt(size)
        return scattered + 2 * matrix.drift * abs(inverse - size) + 16 * np.finfo(float).eps * size
