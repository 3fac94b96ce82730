"""The auxiliary data of the subtraction: η† Q η for Q of known trace (paper, section 3)."""

from collections.abc import Sequence

import numpy as np

from ..._backends.protocol import Field, Matrix
from ..._errors import InputError

COMMUTATORS = 3


def powers(matrix: Matrix, source: Field, wanted: Sequence[int]) -> list[np.ndarray]:
    """This process's share of η† Aⁿ η."""
    fields, vector, shares = matrix.fields, source, []
    pair = [fields.new(fields.width(source)) for _ in range(2)]
    for power in range(1, max(wanted, default=0) + 1):
        matrix.apply(pair[power % 2], vector)
        vector = pair[power % 2]
        if power in wanted:
            shares.append(fields.dots([(source, vector)])[0])
    return shares


def commutators(matrix: Matrix, source: Field) -> list[np.ndarray]:
    """Its share of the traceless terms by which log M† M differs from log M† + log M at first.

    They are A†A - AA†, A†AA - AA†A and AAA† - AA†A.
    """
    fields = matrix.fields
    u, v, au, av = (fields.new(fields.width(source)) for _ in range(4))
    matrix.apply(u, source)
    matrix.apply_adjoint(v, source)
    matrix.apply(au, u)
    matrix.apply(av, v)
    uu, vv, left, middle, right = fields.dots([(u, u), (v, v), (u, au), (av, u), (v, av)])
    return [uu - vv, left - middle, right - middle]


def of_matrices(matrices: Sequence[Matrix], source: Field) -> list[np.ndarray]:
    """Its share of η† Q η for the user's matrices."""
    shares = []
    for matrix in matrices:
        image = matrix.fields.new(matrix.fields.width(source))
        matrix.apply(image, source)
        shares.append(matrix.fields.dots([(source, image)])[0])
    return shares


def _not_traceless(index: int, trace: float) -> InputError:
    return InputError(f"matrix {index + 1} to subtract is not traceless: |Tr| is about {trace:.3g}")


def require_zero_sum(index: int, diagonal: np.ndarray | None) -> None:
    """Refuse a user's matrix whose diagonal is known and does not add up to 0."""
    if diagonal is not None and abs(diagonal.sum()) > 1e-9 + 1e-12 * abs(diagonal).sum():
        raise _not_traceless(index, abs(diagonal.sum()))


def require_traceless(samples: np.ndarray) -> None:
    """Refuse a user's matrix whose samples, [noise, matrix], cannot have the mean 0."""
    means, errors = abs(samples.mean(axis=0)), samples.std(axis=0, ddof=1)
    limits = (6 + 40 / len(samples)) * errors / np.sqrt(len(samples))
    for index in np.flatnonzero(means > limits + 1e-9).tolist():
        raise _not_traceless(index, means[index])
