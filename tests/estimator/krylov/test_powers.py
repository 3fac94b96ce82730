import numpy as np
import pytest
from dense import with_spectrum
from scipy.linalg import fractional_matrix_power

import gpt_pz as pz
from gpt_pz._backends.numpy.matrix import UserMatrix
from gpt_pz._backends.protocol import Precision
from gpt_pz._estimator.krylov.powers import Powers
from gpt_pz._estimator.noise import Noise

BULK = 1 + 0.7 * np.exp(1j * np.arange(58)) * np.linspace(0, 1, 58)


def root(lowest, power):
    S = with_spectrum(np.r_[lowest, np.conj(lowest), BULK])
    matrix = UserMatrix(np.eye(len(S)) - S)
    source = Noise(0).draw(matrix.fields, [0])
    weights, _, solutions = Powers({Precision.DOUBLE: matrix}).root(power, source, 1e-10)
    return np.hstack(solutions) @ weights, fractional_matrix_power(S, -power) @ source[:, 0]


@pytest.mark.parametrize(
    ("lowest", "power"),
    [(0.5, 1e-3), (0.5, 0.999), (2e-3, 0.999), (0.01 + 0.05j, 1e-3), (-0.1 + 0.2j, 0.5)],
)
def test_the_root_is_the_dense_one_anywhere_off_the_negative_axis(lowest, power):
    found, exact = root(lowest, power)
    assert np.linalg.norm(found - exact) < 1e-9 * np.linalg.norm(exact)


@pytest.mark.parametrize("lowest", [-0.05, 1e-6, -0.1 + 1e-3j])
def test_an_eigenvalue_on_or_next_to_that_axis_is_refused(lowest):
    with pytest.raises(pz.SpectrumError, match="negative axis"):
        root(lowest, 0.5)
