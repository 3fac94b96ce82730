import numpy as np
import pytest
from dense import with_spectrum

from gpt_pz._backends.numpy.matrix import UserMatrix
from gpt_pz._estimator.krylov.eigcg import RitzWindow
from gpt_pz._estimator.krylov.linear import normal_cg
from gpt_pz._estimator.noise import Noise


def test_a_solve_shows_the_lowest_singular_vectors():
    sizes = np.r_[0.002, 0.01, 0.03, np.linspace(0.2, 1, 297)]
    matrix = UserMatrix(dense := with_spectrum(sizes * np.exp(1j * np.arange(300))))
    window = RitzWindow(matrix.fields, 3)
    normal_cg(matrix, 10_000, window)(Noise(0).draw(matrix.fields, [0]), np.array([1e-6]))
    overlaps = np.linalg.svd(dense)[2][:-4:-1] @ np.hstack(window.modes())
    assert abs(overlaps) == pytest.approx(np.eye(3), abs=1e-3)
