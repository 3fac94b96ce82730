import numpy as np
import pytest

import gpt_pz as pz
from gpt_pz._backends.numpy.matrix import UserMatrix
from gpt_pz._estimator.krylov import m3r
from gpt_pz._estimator.noise import Noise


@pytest.mark.parametrize("relax", [1.0, 1.2])
def test_every_solution_has_its_true_residual(relax):
    A = 0.7 * np.random.default_rng(0).normal(size=(80, 80, 2)).view(complex)[..., 0] / np.sqrt(160)
    matrix, shifts = UserMatrix(np.eye(80) - A), [0.5, 0.0, 7.0, 1e6]
    source = Noise(0).draw(matrix.fields, [0])
    solutions = [np.full_like(source, np.nan) for _ in shifts]
    m3r.solve(matrix, source, shifts, solutions, 1e-13, 500, relax, lambda *_: None)
    for shift, solution in zip(shifts, solutions, strict=True):
        residual = source - (1 + shift) * solution + A @ solution
        assert np.linalg.norm(residual) <= 1e-13 * np.linalg.norm(source)
    for eps, maxiter, cause in ((1e-13, 3, "3 iterations"), (1e-18, 500, "precision")):
        with pytest.raises(pz.ConvergenceError, match=cause):
            m3r.solve(matrix, source, shifts, solutions, eps, maxiter, relax, lambda *_: None)
