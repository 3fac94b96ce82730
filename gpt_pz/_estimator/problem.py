"""What a run is asked for: sums of multiples of the logarithms of some determinants."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from .._backends.protocol import Determinant
from .family import Family, families_of


class Problem:
    """Sums of multiples of log dets: output o is the sum over d of outputs[o, d] · log det d.

    The determinants are kept family by family, and the columns of `outputs` follow them.
    """

    def __init__(
        self,
        determinants: Sequence[Determinant],
        bases: np.ndarray,
        exponents: np.ndarray | None = None,
    ) -> None:
        """Define the outputs of a run as `bases`, or else as exponents @ bases.

        Each row of `bases` has a power for each of the `determinants`, and stands for their
        product. A weight takes the phase of that product in (-π, π] before it raises it to a power.
        """
        self.families, order = families_of(determinants)
        self.determinants = [determinants[index] for index in order]
        self.bases = bases[:, order]
        self.exponents = exponents
        self.outputs = self.bases if exponents is None else exponents @ self.bases
        sizes = [len(family.determinants) for family in self.families]
        self.owners = np.repeat(range(len(sizes)), sizes)
        """The number of each determinant's family."""
        self.constants = np.array([determinant.constant for determinant in self.determinants])
        """The part of each log det that is known exactly."""
        self.offsets = np.array([determinant.offset for determinant in self.determinants])

    def columns(self, family: Family) -> np.ndarray:
        """The columns of `outputs` that belong to a family."""
        return self.outputs[
            :, [any(d is own for own in family.determinants) for d in self.determinants]
        ]

    @property
    def largest_gain(self) -> float:
        """The most by which an error in every log det can add up in one output."""
        return float(abs(self.outputs).sum(axis=1).max())

    @property
    def hops(self) -> float:
        return sum(family.hops for family in self.families)

    @property
    def solves(self) -> int:
        return sum(family.solves + family.hopping.solves for family in self.families)

    def plus(self, constants: np.ndarray) -> "Problem":
        """This problem with a number added to each log det. For a real one, its phase is 0 or π."""
        other = copy(self)
        other.constants = self.constants + constants
        return other

    @property
    def is_real(self) -> bool:
        """Whether all the determinants are known to be real, though not that they are positive."""
        return all(
            d.hopping.real and abs(np.sin(complex(d.constant).imag)) < 1e-9
            for d in self.determinants
        )
