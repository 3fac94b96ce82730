import numpy as np
import pytest
from dense import Exceptional, as_array, links
from scipy.linalg import logm

import gpt_pz as pz
from gpt_pz._estimator.krylov.sketch import Sketcher
from gpt_pz._estimator.noise import Noise
from gpt_pz._estimator.pade import PadeLog


def begin(M):
    [determinant] = M.even_odd().determinants()
    matrix = determinant.hopping.matrix()
    source = Noise(0).draw(matrix.fields, [0])
    return Sketcher(matrix, source, determinant.hopping.real), matrix, source, determinant.x


def basis(sketch, matrix, source):
    """The Ψ_n(A) η, as rows."""
    vectors = [v[:, 0].copy() for v in sketch.polynomials.vectors(matrix, source, sketch.length)]
    return sketch.polynomials.orthonormal(np.array(vectors))


@pytest.mark.parametrize("terms", [{"csw": 1.0}, {"mu": 0.2}])
def test_on_a_small_lattice_it_is_full_arnoldi(terms):
    sketcher, matrix, source, x = begin(pz.wilson(links(), 0.14, **terms))
    sketch, converged = sketcher.converged(np.array([x]), 1e-5, 100)
    A, eta, psi = as_array(matrix), source[:, 0], basis(sketch, matrix, source)
    gram = psi.conj() @ psi.T / len(eta)
    assert converged
    assert (gram if "mu" in terms else gram.real) == pytest.approx(np.eye(len(psi)), abs=1e-6)
    assert psi[:-1] @ A.T == pytest.approx(sketch.hessenberg.T @ psi, abs=1e-6)
    solution = sketch.resolvent(x) @ psi[:-1]
    residual = np.linalg.norm(eta - solution + x * A @ solution) / np.linalg.norm(eta)
    assert residual == pytest.approx(sketch.residuals(x)[-1], rel=1e-2)
    assert residual < 1e-5 < sketch.residuals(x)[-2]
    [series] = sketch.logarithm(PadeLog(24, 0.5), np.array([x]))
    assert series @ psi == pytest.approx(logm(np.eye(len(A)) - x * A) @ eta, abs=1e-4)
    coefficients, square = sketcher.expansion(solution[:, None])
    assert coefficients[: sketch.length] == pytest.approx(sketch.resolvent(x), abs=1e-6)
    assert square == pytest.approx(np.vdot(solution, solution).real / len(eta))


def test_a_quarter_of_the_sites_gives_nearly_orthonormal_polynomials():
    sketcher, matrix, source, _ = begin(pz.wilson(links((8, 8, 8, 8)), 0.14))
    psi = basis(sketcher.sketch(24), matrix, source)
    distance = abs((psi.conj() @ psi.T).real / matrix.fields.size - np.eye(25)).max()
    assert 1e-4 < distance < 0.1


def test_its_ritz_pairs_find_the_lowest_mode():
    sketcher, matrix, _, x = begin(Exceptional.operator(0.02))
    values, _, residuals, _ = sketcher.sketch(70).ritz
    exact = np.linalg.eigvals(as_array(matrix))
    lowest = abs(1 - x * values).argmin()
    assert values[lowest] == pytest.approx(exact[abs(1 - x * exact).argmin()], rel=1e-6)
    assert x * residuals[lowest] < 1e-5


def test_a_short_krylov_space_ends_it_without_a_breakdown():
    free = np.broadcast_to(np.eye(3), (4, 2, 2, 2, 2, 3, 3))
    sketcher, _, _, x = begin(pz.wilson(free, 0.1))
    sketch, converged = sketcher.converged(np.array([x]), 1e-5, 100)
    assert converged and sketch.length <= 8
    assert not sketcher.converged(np.array([x]), 1e-30, 100)[1]
