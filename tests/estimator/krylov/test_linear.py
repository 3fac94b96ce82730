import numpy as np
import pytest
from dense import with_spectrum

import gpt_pz as pz
from gpt_pz._backends.numpy.matrix import UserMatrix
from gpt_pz._estimator.krylov import linear
from gpt_pz._estimator.noise import Noise

GOALS = np.array([1e-9, 1e-3, 1e-9])
EASY = with_spectrum(1 + 0.8 * np.exp(1j * np.arange(60)) * np.linspace(0, 1, 60))
RING = with_spectrum(np.exp(2j * np.pi * np.arange(60) / 60))


def solve(dense, solvers):
    matrix = UserMatrix(dense)
    source = Noise(0).draw(matrix.fields, range(3))
    source[:, 2] = 0
    found = linear.solve(matrix, source, GOALS, linear.Attempts(solvers(matrix), "Try again"))
    assert found.residuals == pytest.approx(source - dense @ found.vectors, abs=1e-13)
    return np.linalg.norm(found.residuals, axis=0)


@pytest.mark.parametrize("solver", [linear.bicgstab, linear.normal_cg])
def test_each_vector_reaches_its_own_goal(solver):
    residuals = solve(EASY, lambda matrix: [solver(matrix, 1000)])
    assert np.all(residuals <= GOALS) and residuals[1] > 1e-6


def test_the_normal_equations_take_over_where_bicgstab_fails():
    with pytest.raises(pz.ConvergenceError, match="true residual.*Try again"):
        solve(RING, lambda matrix: [linear.bicgstab(matrix, 40)] * 2)
    assert np.all(solve(RING, lambda matrix: linear.own_attempts(matrix, 40).solvers) <= GOALS)


def test_a_rough_solver_is_applied_to_its_own_residual_and_a_broken_one_is_passed_over():
    def rough(source, goals):
        return 0.9999 * np.linalg.solve(EASY, source)

    assert np.all(solve(EASY, lambda _: [lambda b, _: b * np.nan, *[rough] * 3]) <= GOALS)
    with pytest.raises(pz.ConvergenceError, match="residual is 1.0e-08"):
        solve(EASY, lambda _: [rough] * 2)
