"""One fixed noise vector, so that every comparison is exact and none is statistical."""

import numpy as np
import pytest
from dense import links, with_spectrum
from scipy.linalg import logm

import gpt_pz as pz
from gpt_pz import reference
from gpt_pz._backends.numpy.fields import ArrayFields
from gpt_pz._backends.numpy.matrix import UserMatrix
from gpt_pz._estimator.family import share
from gpt_pz._estimator.logarithm.pade_sample import PadeZ2
from gpt_pz._estimator.logarithm.sample import Accuracy
from gpt_pz._estimator.noise import Noise
from gpt_pz._estimator.options import Options
from gpt_pz._estimator.solvers import m3r
from gpt_pz._estimator.solvers.arnoldi import arnoldi
from gpt_pz._estimator.solvers.idr import induced_dimension_reduction
from gpt_pz._estimator.solvers.krylov import Krylov
from gpt_pz._estimator.solvers.shifts import Fractions, Shifts, Solve, Stalled
from gpt_pz._estimator.subtraction.polynomials import Polynomials

SOLVERS = {
    "m3r": lambda krylov: m3r.minimal_residual(krylov, 1.0, 1.0),
    "over-relaxed": lambda krylov: m3r.minimal_residual(krylov, 1.0, 1.3),
    "arnoldi": lambda krylov: arnoldi(krylov, real=False),
    "idr": lambda krylov: induced_dimension_reduction(krylov, 1.0),
}
A = 0.7 * np.random.default_rng(0).normal(size=(80, 80, 2)).view(complex)[..., 0] / np.sqrt(160)
POINTS = np.array([1.0, 1.4, 30, 1e9, 1.5 + 0.2j])


def begin(matrix=A):
    matrix = UserMatrix(matrix)
    krylov = Krylov(matrix, Noise(0).draw(matrix.fields, range(3)))
    krylov.measure()
    return krylov


def resolvents(matrix, eta):
    solutions = [np.linalg.solve(z * np.eye(len(eta)) - matrix, eta) for z in POINTS]
    return np.sum(eta.conj() * solutions, axis=1)


@pytest.mark.parametrize("name", SOLVERS)
def test_scalars_alone_give_every_shift(name):
    krylov = begin()
    solve = Solve(krylov, Fractions.resolvents(POINTS))
    values, _ = solve.converge(SOLVERS[name](krylov), 1e-11, np.inf, 500, 500)
    assert values == pytest.approx(resolvents(A, krylov.source), rel=1e-10)


@pytest.mark.parametrize("name", SOLVERS)
def test_the_residuals_are_the_true_ones(name):
    krylov = begin()
    step, vectors = SOLVERS[name](krylov), []
    for _ in range(12):
        vectors.append(krylov.vectors[-1].copy())
        step()
    fractions = Fractions.resolvents(POINTS[:2])
    claimed = Shifts(krylov, fractions).follow().residuals()
    # With one component of each vector in place of its overlap, the values are the solution's.
    solutions = []
    for component in range(80):
        krylov.overlaps = [vector[component] for vector in vectors]
        solutions.append(Shifts(krylov, fractions).follow().values())
    for z, solution, size in zip(POINTS, np.swapaxes(solutions, 0, 1), claimed, strict=False):
        residual = krylov.source - z * solution + A @ solution
        assert np.linalg.norm(residual, axis=0) == pytest.approx(size, rel=1e-6)


def test_idr_converges_where_m3r_stalls():
    angles = np.linspace(-2.2, 2.2, 60)
    matrix = np.eye(60) - with_spectrum(np.exp(1j * angles))
    krylov = begin(matrix)
    with pytest.raises(Stalled, match="residual"):
        Solve(krylov, Fractions.resolvents(POINTS[:1])).converge(
            SOLVERS["m3r"](krylov), 1e-8, np.inf, 999, 64
        )
    krylov = begin(matrix)
    solve = Solve(krylov, Fractions.resolvents(POINTS[:1]))
    values, _ = solve.converge(SOLVERS["idr"](krylov), 1e-8, np.inf, 999, 999)
    assert values == pytest.approx(resolvents(matrix, krylov.source)[:1], rel=1e-6)


def test_a_residual_below_the_rounding_is_refused():
    krylov = begin()
    with pytest.raises(Stalled, match="true residual"):
        Solve(krylov, Fractions.resolvents(POINTS)).converge(
            SOLVERS["m3r"](krylov), 1e-18, np.inf, 999, 999
        )


@pytest.mark.parametrize("relax", [1.0, 1.2])
def test_m3r_with_solution_vectors(relax):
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


def sampler(M, even_odd=False, **options):
    [system], _ = share(M.determinants(None, even_odd, False))
    return PadeZ2(system, Options.checked(options), {}, single=False)


def test_the_sample_is_that_of_the_reference_and_of_dense_algebra():
    dims = (2, 2, 2, 3)
    matrix = reference.wilson_matrix(links(dims), 0.12)
    paper = sampler(pz.wilson(links(dims), 0.12), method="paper", seed=3, tolerance=1e-13)
    value, pade_error, _ = paper.sample([4], Accuracy(False, np.inf))[:, 0, 0]
    eta = Noise(3).draw(ArrayFields.flat(matrix.shape[0]), [4])[:, 0]
    assert value == pytest.approx(reference.sample(matrix, eta, tolerance=1e-13), abs=1e-10)
    exact = np.vdot(eta, logm(matrix.toarray()) @ eta)
    assert 1e-5 < abs(value - exact) < 0.1
    assert value - exact == pytest.approx(pade_error, abs=1e-8)


def test_frozen_polynomials_match_dense_algebra():
    M = pz.wilson(links(), 0.14)
    logarithm = sampler(M, even_odd=True)
    matrix, basis = logarithm.system.matrix(False), Polynomials(logarithm.pilot["recurrence"])
    dense = matrix.fields.new(192)
    matrix.apply(dense, np.eye(192, dtype=complex))
    phi = [np.eye(192)]
    for row in basis.recurrence:
        phi.append(np.tensordot(row, [*phi[1 - len(row) :], dense @ phi[-1]], 1))
    powers = [np.trace(np.linalg.matrix_power(dense, n)) for n in range(5)]
    assert basis.traces(powers) == pytest.approx([np.trace(p) for p in phi[:5]], abs=1e-9)
    [series] = basis.logarithm(logarithm.approximant, logarithm.system.xs)
    assert np.tensordot(series, phi, 1) == pytest.approx(
        logm(np.eye(192) - 0.14**2 * dense), abs=1e-4
    )
    eta = Noise(1).draw(matrix.fields, range(3))
    moments = np.array([np.sum(eta.conj() * (p @ eta), axis=0) for p in phi])
    assert 8 <= basis.by_powers < len(phi) - 1
    for depth in (basis.by_powers, len(phi) - 1):
        found = basis.moments(matrix, Noise(1), range(3), depth)
        assert found == pytest.approx(moments[: depth + 1])
