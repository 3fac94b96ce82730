"""The small files that the examples of the manual use."""

import io
import os

import numpy as np
import scipy.io
import scipy.sparse as sparse

from .._errors import FileError
from .._formats import nersc
from .._su3 import random_links

_DIMS = (4, 4, 4, 4)


def _contents() -> dict[str, bytes]:
    """A random gauge field, another close to it, and a positive tridiagonal matrix."""
    U, matrix = random_links(_DIMS, seed=1, spread=0.3), io.BytesIO()
    chain = sparse.diags([-1, np.linspace(2.5, 3.5, 200), -1], [-1, 0, 1], shape=(200, 200))
    scipy.io.mmwrite(matrix, chain)
    return {
        "conf.nersc": nersc.encode(U),
        "conf2.nersc": nersc.encode(U @ random_links(_DIMS, seed=2, spread=0.02)),
        "matrix.mtx": matrix.getvalue(),
    }


def _holds(path: str, content: bytes) -> bool:
    if not os.path.isfile(path) or os.path.getsize(path) != len(content):
        return False
    with open(path, "rb") as file:
        return file.read() == content


def write(folder: str) -> list[str]:
    """Put the files into a folder, and give their paths. Any other file in the way stops all."""
    files = {os.path.join(folder, name): content for name, content in _contents().items()}
    try:
        missing = [path for path, content in files.items() if not _holds(path, content)]
        if taken := [path for path in missing if os.path.lexists(path)]:
            raise FileError(f"{taken[0]} exists and is not overwritten; name another folder")
        os.makedirs(folder, exist_ok=True)
        for path in missing:
            with open(path, "xb") as file:
                file.write(files[path])
    except OSError as error:
        raise FileError(f"cannot write the examples to {folder!r}: {error.strerror}") from None
    return list(files)
