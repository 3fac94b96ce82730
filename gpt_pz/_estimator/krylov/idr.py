"""Multi-shift IDR(s), for the spectra on which minimal-residual methods stall.

It needs neither a definite matrix nor its adjoint, and in exact arithmetic it ends after
N (1 + 1/s) steps. See van Gijzen, Sleijpen and Zemke, "Flexible and multi-shift induced dimension
reduction algorithms for solving large sparse linear systems" (2015).
"""

from collections.abc import Callable

import numpy as np

from ..noise import Noise
from .arnoldi import orthogonal_step
from .sequence import WINDOW, Krylov, Step, divide

_SMALLEST_COSINE = 0.7
"""Where the minimal-residual step would be far too short, it is lengthened as if its angle had this
cosine. Sleijpen and van der Vorst recommend 0.7 for BiCGStab."""


def induced_dimension_reduction(krylov: Krylov, z: float) -> Callable[[], None]:
    """A function that takes one IDR step on a fresh Krylov sequence, for the system of z - A."""
    fields, width = krylov.fields, krylov.width
    krylov.keep = WINDOW + 1
    shadows = [Noise(0, "shadows").draw(fields, [i] * width) for i in range(WINDOW)]
    mixed = fields.new(width)
    projections: list[np.ndarray] = []
    root = np.zeros(width, complex)

    def next_root() -> np.ndarray:
        image = krylov.image
        cross, image_square, square = krylov.dots([(image, mixed), (image, image), (mixed, mixed)])
        overlap = z * square - cross
        length = abs(z**2 * square - 2 * z * cross.real + image_square)
        size = np.maximum(abs(overlap), _SMALLEST_COSINE * np.sqrt(length * square.real))
        return z - divide(length, size * np.exp(1j * np.angle(overlap)), 1.0)

    def step() -> None:
        projections.append(krylov.dots([(shadow, krylov.vectors[-1]) for shadow in shadows]))
        del projections[: -krylov.keep]
        taken = len(krylov.steps)
        if taken < WINDOW:
            krylov.multiply()
            return krylov.advance(orthogonal_step(krylov, WINDOW, real=False))
        table = np.transpose(projections, (2, 1, 0))
        gamma = (np.linalg.pinv(table[..., :-1]) @ table[..., -1:])[..., 0].T
        mix = np.vstack([-gamma, np.ones(width)])
        fields.combine(mixed, mix, krylov.vectors)
        krylov.matrix.apply(krylov.image, mixed)
        made = (taken - WINDOW) % (WINDOW + 1)  # vectors that the present space already has
        if made == 0:
            root[:] = next_root()
        # Orthogonalise (A - root) w against them. It takes the place of A w for that time.
        product, krylov.image = krylov.image, fields.new(width)
        fields.combine(krylov.image, np.array([np.ones(width), -root]), [product, mixed])
        gain, parts, _ = orthogonal_step(krylov, made, real=False)
        krylov.image = product
        back = -gain * root * mix
        back[len(back) - made :] += parts
        krylov.advance(Step(gain, back, mix))

    return step
