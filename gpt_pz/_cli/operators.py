"""Reading a gauge or matrix file and making its operator, on either backend."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .. import _checks as checks
from .. import _formats as formats
from .._backends.gauge_field import lattice_in_words
from .._backends.numpy import wilson as numpy_wilson
from .._backends.protocol import USUAL
from .._errors import Error, InputError
from .._formats.files import is_gpt_directory, naming, refusing
from .._formats.gauge import read_headers
from .._su3 import is_open
from . import processes

_GAUGE_OPTIONS = ("kappa", "csw", "mu", "dims", "boundary_phases", "cF", "clover")


def _matrix(path: str, args: Namespace) -> Any:
    for name in _GAUGE_OPTIONS:
        if getattr(args, name):
            flag = name.replace("_", "-")
            raise InputError(f"{path} holds a matrix, and --{flag} is for gauge files")
    if args.backend == "gpt":
        raise InputError(f"{path} holds a matrix, which needs --backend numpy")
    return formats.load_matrix(path)


def _holds_matrix(path: str, args: Namespace) -> bool:
    if args.backend != "gpt":
        return formats.is_matrix_file(path)
    from .._backends.gpt.load import reading

    # A file that only one rank cannot open must stop them all.
    def holds() -> bool:
        return not is_gpt_directory(path) and formats.is_matrix_file(path)

    return any(reading(processes.ranks(), holds, bool)[1])


def check(args: Namespace) -> None:
    """Refuse, once and before any file is read, numbers that no operator can have."""
    for kappa in np.ravel(args.kappa or []).tolist():
        checks.scale("kappa", kappa)
    for name in ("csw", "mu", "cF"):
        checks.coefficient(name, getattr(args, name) or 0)


def _require_boundaries(args: Namespace, links_are_open: bool) -> None:
    """Refuse a field whose boundaries are not those of the input file of --openqcd."""
    if getattr(args, "openqcd", None) and links_are_open != (args.boundary_phases[3] == 0):
        own, stated = ("open", "periodic") if links_are_open else ("periodic", "open")
        raise InputError(f"the field has {own} boundaries, but {args.openqcd} has {stated} ones")


def load(path: str, args: Namespace) -> Callable[[Any], Any]:
    """Read the file. The function returned makes its operator for a kappa (None for a matrix)."""
    if _holds_matrix(path, args):
        matrix = _matrix(path, args)
        return lambda kappa: matrix
    if not args.kappa:
        with naming(path):  # a file that is no gauge file has a better refusal
            look = refusing()(lambda: is_gpt_directory(path) or len(read_headers(path, args.dims)))
            processes.ranks().on_root(look)
        raise InputError(f"{path} is a gauge file, which needs --kappa")
    options = {name: getattr(args, name) for name in ("boundary_phases", "csw", "mu")}
    options |= {"cF": 1.0 if args.cF is None else args.cF, "clover": args.clover or USUAL}
    if args.backend == "gpt":
        from .._backends.gpt import load as gpt_load
        from .._backends.gpt import wilson as gpt_wilson

        links, info = gpt_load.read(path, args.dims, processes.ranks())
        _require_boundaries(args, info.boundaries == "open")
        return partial(gpt_wilson.wilson, links, **options)
    _require_boundaries(args, is_open(U := formats.load(path, args.dims)))
    return partial(numpy_wilson.wilson, U, **options)


def lattices(paths: Sequence[str], args: Namespace) -> dict[str, str]:
    """The lattice of each gauge file, in words. A file without a readable header is skipped."""

    def look() -> dict[str, str]:
        found = {}
        for path in paths:
            with suppress(Error), refusing():
                header = read_headers(path, args.dims)[0]
                found[path] = lattice_in_words(header.dims, header.is_open)
        return found

    return processes.ranks().on_root(look)


def recorded(args: Namespace) -> dict[str, Any]:
    """The operator's options by their JSON keys. With the gauge file, they fix the operator."""
    record = {name: getattr(args, name) for name in _GAUGE_OPTIONS}
    if args.boundary_phases:
        record["boundary_phases"] = [str(p) if p.imag else p.real for p in args.boundary_phases]
    return record
