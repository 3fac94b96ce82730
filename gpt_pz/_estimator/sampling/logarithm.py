"""What every method supplies: η† log(1 - x A) η for single noise vectors η."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..._backends.protocol import Hopping, Precision
from ..family import Family
from ..krylov.fallback import Algorithm
from ..noise import Noise
from ..routes.logarithm.pilot import Pilot

P = TypeVar("P", bound=Pilot)
LONGEST_RESIDUAL = 0.02
"""Noise has a part of order 1 along an eigenvector, which so short a residual cannot hide."""


class Accuracy(NamedTuple):
    """How finely a sample is computed."""

    precision: Precision = Precision.DOUBLE
    tolerance: float = np.inf
    """The absolute error that the solver may leave in one sample."""


@dataclass(frozen=True)
class Settings:
    """What the user and the method have fixed about a sample. None leaves a choice to the pilot.

    The names are those of the options of `pade_z2`.
    """

    seed: int | str = 0
    noise: str = "z2"
    order: int | None = None
    z0: complex | None = None
    tolerance: float | None = None
    maxiter: int | None = None
    relax: float = 1.0
    solver: Algorithm = Algorithm.ARNOLDI
    """The first one to try."""
    tries: int | None = None
    """How many solvers the pilot may try, if not all."""
    pilot_noise: int = 0
    """The number of the pilot's noise."""


def pilot_noise(seed: int | str, hopping: Hopping) -> Noise:
    """Gaussian, unless the matrix is a Wilson operator, whose modes spread over many elements.

    Z2 noise is exactly orthogonal to a mode such as e_i - e_j one time in four.
    """
    return Noise(seed, "pilot", "z2" if hopping.dims else "gaussian")


def longest_residual(hopping: Hopping) -> float:
    """That of a pilot. Its square is the chance that the noise has less of a mode, and hides it."""
    return LONGEST_RESIDUAL if hopping.dims or hopping.solves else 1e-3


class Logarithm(ABC, Generic[P]):
    """Samples of Tr log(1 - x A), for all the x of a family at once."""

    def __init__(
        self, family: Family, settings: Settings, precision: Precision, pilot: P | None = None
    ) -> None:
        """Without the `pilot` of an earlier run, it makes its own, starting in this precision."""
        self.family, self.settings = family, settings
        self.noise = Noise(settings.seed, kind=settings.noise)
        self.pilot: P = pilot or self._explore(
            pilot_noise(settings.seed, family.hopping), precision
        )

    @abstractmethod
    def _explore(self, noise: Noise, precision: Precision) -> P:
        """Solve for one vector of this noise, and say what that shows of the spectrum."""

    @abstractmethod
    def sample(self, indices: Sequence[int], accuracy: Accuracy) -> np.ndarray:
        """An array [3, x, noise]: the value, the error of the approximation, and the solver's."""

    @property
    def real(self) -> bool:
        """Whether the trace is known to be real."""
        return True

    def series(self, power: int) -> np.ndarray:
        """The coefficient of A^power in the hopping expansion, for each x."""
        return -(self.family.xs**power) / power

    def rounding_bias(self, precision: Precision) -> np.ndarray:
        """How far this precision may move the trace, for each x.

        A change δ of the matrix changes it by Tr M⁻¹ δ. Independent roundoffs add up as √N, while
        a drift of all entries is extensive. So are the roundoffs of the sums in double precision.
        """
        matrix = self.family.matrix(precision)
        size, inverse = matrix.fields.size, self.pilot.inverse
        scattered = 4 * matrix.rounding * np.maximum(abs(inverse), size) / np.sqrt(size)
        return scattered + 2 * matrix.drift * abs(inverse - size) + 16 * np.finfo(float).eps * size
