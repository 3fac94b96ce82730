"""Arnoldi's iteration with a short window. For a Hermitian matrix it is the Lanczos iteration."""

from collections.abc import Callable

import numpy as np

from ..._backends.protocol import Field
from .sequence import Krylov, Step, divide


def _least_squares(
    krylov: Krylov, vectors: list[Field], overlaps: np.ndarray, squares: np.ndarray, real: bool
) -> np.ndarray:
    """The coefficients of the projection of a field on `vectors`, which need not be orthogonal.

    `overlaps` are their inner products with that field, and `squares` their own squares.
    """
    rows, columns = np.triu_indices(len(vectors), 1)
    upper = krylov.dots([(vectors[i], vectors[j]) for i, j in zip(rows, columns, strict=True)]).T
    upper = upper.real if real else upper
    diagonal = np.where(squares > 0, squares, 1).T
    gram = diagonal[..., None] * np.eye(len(vectors), dtype=upper.dtype)
    gram[:, rows, columns], gram[:, columns, rows] = upper, upper.conj()
    return (np.linalg.pinv(gram, hermitian=True) @ overlaps.T[..., None])[..., 0].T


def orthogonal_step(krylov: Krylov, window: int, real: bool) -> Step:
    """The step that makes `krylov.image` orthogonal to the last `window` vectors, and as long as
    the noise. With `real`, its coefficients are real."""
    image = krylov.image
    vectors = krylov.vectors[max(0, len(krylov.vectors) - window) :]
    sums = krylov.dots([*((image, vector) for vector in vectors), (image, image)])
    overlaps, total = sums[:-1].real if real else sums[:-1].conj(), sums[-1].real
    squares = np.reshape(krylov.squares[len(krylov.squares) - len(vectors) :], overlaps.shape)
    parts = divide(overlaps, squares, 0.0)
    rest = total - np.sum(abs(parts) ** 2 * squares, axis=0)
    if len(vectors) > 1 and np.any(rest < total / 2):
        # Much cancels, which would amplify what the window lacks in orthogonality at each step.
        parts = _least_squares(krylov, vectors, overlaps, squares, real)
        rest = total - np.sum(overlaps.conj() * parts, axis=0).real
    rest = np.maximum(rest, krylov.matrix.rounding * total)
    gain = np.sqrt(divide(krylov.squares[0], rest, 1.0))
    return Step(gain, -gain * parts)


def arnoldi(krylov: Krylov, real: bool) -> Callable[[], None]:
    """A function that takes one Arnoldi step, against all the vectors that `krylov` keeps."""

    def step() -> None:
        krylov.multiply()
        krylov.advance(orthogonal_step(krylov, krylov.keep, real))

    return step
