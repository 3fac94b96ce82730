"""The powers of A on a vector: Aⁿ η, and the moments η† Aⁿ η."""

from collections.abc import Callable, Collection, Iterator
from itertools import count, islice

import numpy as np

from ..._backends.protocol import Field, Fields, Matrix

_RESCALE = 8
"""After this many powers a vector is brought back to about its first length. Single precision holds
the eighth power of any Wilson hopping term with room to spare."""


def images(
    apply: Callable[[Field, Field], None],
    fields: Fields,
    source: Field,
    sizes: np.ndarray | None = None,
) -> Iterator[tuple[float, Field]]:
    """Aⁿ η for n = 1, 2, ..., each as a scale and a vector. Later steps overwrite the vector.

    The scale is 1, unless `sizes[n]` gives about |Aⁿ η| / |η|. It then keeps the vectors within the
    range of single precision.
    """
    width = fields.width(source)
    vector, spare, scale = fields.new(width), fields.new(width), 1.0
    apply(vector, source)
    for power in count(2):
        yield scale, vector
        if sizes is not None and power % _RESCALE == 0:  # by a power of two, which is exact
            factor = 2.0 ** np.round(np.log2(sizes[power] / scale))
            fields.combine(spare, np.full((1, width), 1 / factor), [vector])
            vector, spare, scale = spare, vector, scale * factor
        apply(spare, vector)
        vector, spare = spare, vector


def local_moments(
    matrix: Matrix,
    source: Field,
    powers: Collection[int],
    sizes: np.ndarray | None = None,
    left: Field = None,
) -> np.ndarray:
    """η† Aⁿ η for each n in `powers`, lowest first, summed over this process's sites only.

    A field `left` takes the place of the first η. For `sizes`, see `images`.
    """
    fields, moments = matrix.fields, []
    free_square = left is None and 0 in powers and 1 in powers  # GPT gives it with another product
    left = source if left is None else left
    if 0 in powers and not free_square:
        moments.append(fields.dots([(left, source)])[0])
    steps = islice(images(matrix.apply, fields, source, sizes), max(powers, default=0))
    for power, (scale, vector) in enumerate(steps, start=1):
        if power == 1 and free_square:
            moments += [*fields.dots([(source, vector), (source, source)])[::-1]]
        elif power in powers:
            moment = fields.dot(left, vector)
            moments.append(moment if scale == 1 else np.multiply(scale, moment))
    return np.array(moments)
