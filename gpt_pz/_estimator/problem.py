"""What a run is asked for: sums of multiples of the logarithms of some determinants."""

from collections.abc import Sequence

import numpy as np

from .._backends.protocol import Determinant
from .family import families_of


class Problem:
    """Output o is the sum over d of outputs[o, d] · log det d.

    The determinants are kept family by family, and the columns of `outputs` follow them.
    """

    def __init__(self, determinants: Sequence[Determinant], outputs: np.ndarray) -> None:
        self.families, self._order = families_of(determinants)
        self.determinants = [determinants[index] for index in self._order]
        self.outputs = self.reordered(outputs)
        self.constants = np.array([determinant.constant for determinant in self.determinants])
        """The part of each log det that is known exactly."""
        self.offsets = np.array([determinant.offset for determinant in self.determinants])

    def reordered(self, table: np.ndarray) -> np.ndarray:
        """A table with a column for each determinant as it was given, in the order kept here."""
        return table[:, self._order]

    def per_family(self, outputs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Sum values[determinant, n] with the weights of `outputs`, to [output, family, n]."""
        count = len(self.families)
        owners = np.repeat(range(count), [len(family.xs) for family in self.families])
        return np.einsum("od,sd,dn->osn", outputs, owners == np.arange(count)[:, None], values)

    @property
    def hops(self) -> int:
        return sum(family.hops for family in self.families)

    @property
    def is_real(self) -> bool:
        """Whether all the determinants are known to be real, though not that they are positive."""
        return all(
            d.hopping.real and abs(np.sin(complex(d.constant).imag)) < 1e-9
            for d in self.determinants
        )
