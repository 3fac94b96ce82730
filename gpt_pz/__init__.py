"""Fermion determinants by the Padé-Z2 method (hep-lat/9707001).

    import gpt_pz as pz

    M = pz.wilson(pz.load("conf.nersc"), kappa=0.150)
    print(pz.pade_z2(seed=1, error=0.15)(M))

The names in `__all__`, here and in `reference`, are public. GPT is imported only on demand.
"""

from . import reference
from ._backends.numpy.wilson import wilson
from ._errors import (
    BiasWarning,
    ConvergenceError,
    Error,
    FileError,
    InputError,
    LimitError,
    SpectrumError,
)
from ._estimator.api import pade_z2
from ._estimator.result import Interrupted, Result
from ._estimator.weight import Weight
from ._formats import load
from ._plugin import register
from ._version import __version__
from ._workflows.density import Density, density_of_states
from ._workflows.reweighting import Reweighting, reweight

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
    "SpectrumError",
    "Weight",
    "__version__",
    "density_of_states",
    "load",
    "pade_z2",
    "reference",
    "register",
    "reweight",
    "wilson",
]
