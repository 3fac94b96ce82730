"""The paper (hep-lat/9707001) in plain NumPy and SciPy, to be read beside it.

It is slow, and shares no numerical code with the rest of the package, so each checks the other.

    wilson       the matrices D and M = 1 - κD
    pade         section 2.1, the Padé approximant of the logarithm
    noise        section 2.2, complex Z2 noise
    solver       section 2.2, M³R
    loops        section 3, Tr D⁴ and Tr D⁶ from Wilson loops
    subtraction  section 3, the traceless matrices, their fit and the jackknife
    estimator    section 4, log-determinants and ratios
    density      section 5, the density of states
    exact        the answers, from dense algebra
    factors      what each kind of weight is the determinant of
    copies       all answers on large lattices, from periodic copies of a small field
    weights      openQCD's weights on one small field
"""

from .copies import Copies
from .density import density_of_states
from .estimator import pade_z2, pade_z2_ratio, sample
from .exact import exact_log_det, sign
from .loops import hopping_trace
from .noise import z2_noise
from .pade import pade_log
from .solver import m3r
from .weights import rational_weight, twisted_mass_weight
from .wilson import hopping_matrix, wilson_matrix

__all__ = [
    "Copies",
    "density_of_states",
    "exact_log_det",
    "hopping_matrix",
    "hopping_trace",
    "m3r",
    "pade_log",
    "pade_z2",
    "pade_z2_ratio",
    "rational_weight",
    "sample",
    "sign",
    "twisted_mass_weight",
    "wilson_matrix",
    "z2_noise",
]
