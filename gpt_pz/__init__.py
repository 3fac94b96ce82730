"""Fermion determinants by the Padé-Z2 method (hep-lat/9707001).

    import gpt_pz as pz

    M = pz.wilson(pz.load("conf.nersc"), kappa=0.150)
    print(pz.pade_z2(seed=1, error=0.15)(M))

The names in `__all__`, here and in `reference`, are public. GPT is imported only on demand.
"""

# ruff: noqa: F403, F405

import importlib as _importlib
import typing as _typing

from ._version import __version__

if _typing.TYPE_CHECKING:
    from . import reference
    from ._public import *

__all__ = [
    "BiasWarning",
    "ConvergenceError",
    "Density",
    "Error",
    "FileError",
    "InputError",
    "Interrupted",
    "LimitError",
    "Result",
    "Reweighting",
    "Sign",
    "SpectrumError",
    "Weight",
    "__version__",
    "density_of_states",
    "load",
    "pade_z2",
    "read_weights",
    "reference",
    "register",
    "reweight",
    "wilson",
]


def __getattr__(name: str) -> _typing.Any:
    # NumPy and SciPy take long to import, and the command line must be able to stop meanwhile.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    _importlib.import_module(".reference", __name__)
    public = vars(_importlib.import_module("._public", __name__))
    globals().update({key: public[key] for key in __all__ if key in public})
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
