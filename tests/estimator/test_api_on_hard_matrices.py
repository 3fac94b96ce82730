"""Modes that Z2 noise can miss, short Krylov spaces, and operators that promise little."""

import numpy as np
import pytest
import scipy.sparse as sparse
from dense import agrees
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import gpt_pz as pz
from gpt_pz.reference import exact_log_det

METHODS = ["auto", "paper", "lanczos", "chebyshev"]
FORMS = [np.array, aslinearoperator]
BLOCK = np.array([[0.9, 0.5], [0.1, 0.6]])


def kernel(jitter, points=100):
    """A covariance matrix with one point twice, and so the eigenvalue `jitter` on e_i - e_j."""
    x = np.r_[np.arange(float(points)), points // 2]
    return np.exp(-2 * (x[:, None] - x) ** 2) + jitter * np.eye(points + 1)


def expected(matrix, method):
    value = exact_log_det(matrix)
    return value.real if method in ("lanczos", "chebyshev") else value


@pytest.mark.parametrize(("seed", "form"), list(enumerate(FORMS * 3, 18)))
@pytest.mark.parametrize("jitter", [1e-4, 1e-6])
def test_a_point_that_is_there_twice(jitter, form, seed):
    matrix = kernel(jitter)
    agrees(pz.pade_z2(noises=20, seed=seed)(form(matrix)), exact_log_det(matrix), largest_error=4)


@pytest.mark.parametrize("method", METHODS)
def test_without_the_jitter_it_is_singular_for_every_seed(method):
    for seed, form in enumerate(FORMS * 3, 18):
        with pytest.raises(pz.Error, match="singular"):
            pz.pade_z2(noises=30, seed=seed, method=method)(form(kernel(0, 30)))


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=8)
@given(
    sites=st.lists(st.integers(0, 39), min_size=2, max_size=4, unique=True),
    phases=st.lists(st.sampled_from([1, -1, 1j]), min_size=4, max_size=4),
    eigenvalue=st.sampled_from([1e-2, 2e-3, 300.0]),
    form=st.sampled_from(FORMS),
    seed=st.integers(0, 10**6),
)
def test_a_planted_mode_of_small_support_is_found(method, sites, phases, eigenvalue, form, seed):
    mode = np.zeros(40, complex)
    mode[sites] = np.divide(phases[: len(sites)], np.sqrt(len(sites)))
    onto = np.outer(mode, mode.conj())
    rest = np.eye(40) - onto
    matrix = rest @ sparse.diags([0.1, 1, 0.1], [-1, 0, 1], (40, 40)) @ rest + eigenvalue * onto
    result = pz.pade_z2(noises=60, seed=seed, method=method)(form(matrix))
    agrees(result, expected(matrix, method), largest_error=abs(np.log(eigenvalue)) / 5)


@pytest.mark.parametrize("method", ["auto", "lanczos", "chebyshev"])
@pytest.mark.parametrize(
    "matrix",
    [BLOCK, np.kron(np.eye(200), BLOCK), 1 + np.eye(100), np.array([[1.0, 2], [2, 1]])],
    ids=["block", "blocks", "ones", "indefinite"],
)
def test_a_short_krylov_space_is_accepted_for_every_seed(matrix, method):
    for seed, form in enumerate(FORMS * 3):
        result = pz.pade_z2(noises=100, seed=seed, method=method)(form(matrix))
        agrees(result, expected(matrix, method), largest_error=1.5)


CHAIN = sparse.diags([-1, 3, -0.5], [-1, 0, 1], (50, 50), "csr")


def flat_only(matrix):
    def multiply(vector):
        assert vector.ndim == 1
        return matrix @ vector

    return multiply


def own_buffer(matrix):
    buffer = np.empty(matrix.shape[0])

    def multiply(vector):
        buffer[:] = matrix @ vector.ravel()
        return buffer

    return multiply


def broadcasts(matrix):
    """Right for a flat vector, and of another meaning for a column."""
    diagonal, rest = matrix.diagonal(), matrix - sparse.diags(matrix.diagonal())
    return lambda vector: diagonal * vector + rest @ vector


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("product", [flat_only, own_buffer, broadcasts])
def test_operators_that_scipys_solvers_accept(product, method):
    operator = LinearOperator(CHAIN.shape, product(CHAIN), product(CHAIN.T), dtype=float)
    estimate = pz.pade_z2(noises=30, method=method)
    usual = estimate(aslinearoperator(CHAIN))
    agrees(estimate(operator), exact_log_det(CHAIN), largest_error=1.01 * usual.error)


def test_a_general_matrix_gets_no_advice_about_kappa():
    with pytest.raises(pz.ConvergenceError) as refusal:
        pz.pade_z2(noises=30, maxiter=2)(CHAIN)
    assert "maxiter" in str(refusal.value) and "kappa" not in str(refusal.value)
