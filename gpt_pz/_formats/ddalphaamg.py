"""DDalphaAMG's files: openQCD's header and size, with sites and links in the order t, z, y, x."""

from typing import BinaryIO

import numpy as np

from . import openqcd
from .header import Block, Dims, Header, x_fastest

recognises = openqcd.recognises


def _locate(dims: Dims, block: Block) -> np.ndarray:
    return 4 * x_fastest(dims, block)[..., None] + np.arange(4)[::-1]


def read_header(file: BinaryIO, dims: Dims | None) -> Header:
    alike = openqcd.read_header(file, dims)
    z, y, x, t = alike.dims
    return Header(
        "DDalphaAMG",
        (x, y, z, t),
        alike.offset,
        alike.dtype,
        locate=_locate,
        records_per_site=4,
        claims=alike.claims,
    )
