"""Matrices that are not Wilson operators."""

import numpy as np
import pytest
import scipy.sparse as sparse
from dense import agrees, wilson, with_spectrum
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import gpt_pz as pz
from gpt_pz.reference import exact_log_det

RNG, N = np.random.default_rng(0), 90
RANDOM = RNG.normal(size=(N, N)) / np.sqrt(N)
SHIFTED = 1.6 * np.eye(N) + RANDOM
RADII = RNG.uniform(0.5, 2, N)
CHAIN = sparse.diags([-1, 2.3, -0.7j], [-1, 0, 1], shape=(301, 301))


@pytest.mark.parametrize(
    "form",
    [np.array, sparse.csr_array, sparse.coo_matrix, aslinearoperator, np.ndarray.tolist],
)
@pytest.mark.parametrize("method", ["auto", "paper"])
def test_every_form_of_a_matrix(form, method):
    result = pz.pade_z2(method=method, noises=50)(form(SHIFTED))
    agrees(result, exact_log_det(SHIFTED), largest_error=1 if form is aslinearoperator else 0.05)


def test_a_linear_operator_that_takes_only_real_vectors_and_overwrites_them():
    def multiply(vector):
        assert not np.iscomplexobj(vector)
        image, vector[:] = SHIFTED @ vector, 0
        return image

    result = pz.pade_z2(noises=50)(LinearOperator((N, N), multiply, dtype=float))
    agrees(result, exact_log_det(SHIFTED), largest_error=1)


def test_known_entries_give_exact_traces_that_cut_the_error():
    estimate = pz.pade_z2(noises=100)
    known, unknown = estimate(CHAIN), estimate(aslinearoperator(CHAIN))
    agrees(known, exact_log_det(CHAIN), largest_error=unknown.error / 20)


@pytest.mark.parametrize(
    "matrix",
    [
        pytest.param(-SHIFTED[1:, 1:], id="negative"),
        pytest.param(np.exp(2j) * SHIFTED, id="turned"),
        pytest.param(
            with_spectrum(RADII * np.r_[-np.ones(3), np.ones(N - 3)]), id="three negative"
        ),
        pytest.param(with_spectrum(RADII * RNG.choice([-1, 1], N)), id="indefinite"),
        pytest.param(with_spectrum(RADII * np.exp(1j * RNG.uniform(1.2, 5.0, N))), id="arc"),
        pytest.param(with_spectrum(np.r_[1e3, 1e4, RADII[2:]]), id="outliers"),
        pytest.param(with_spectrum(np.logspace(-4, 0, 40)), id="ill-conditioned"),
    ],
)
@pytest.mark.parametrize("form", [np.array, aslinearoperator])
def test_the_cut_is_turned_into_a_gap(matrix, form):
    agrees(pz.pade_z2(noises=48)(form(matrix)), exact_log_det(matrix), largest_error=4)


def test_far_outliers_cost_only_a_few_steps():
    matrix = with_spectrum(np.r_[1e3, 1e4, RADII[2:]])
    assert pz.pade_z2(noises=20)(aslinearoperator(matrix)).hops < 20 * N


def test_the_users_z0_places_the_cut():
    matrix = 50 * with_spectrum(RADII * np.r_[-np.ones(3), np.ones(N - 3)])
    agrees(pz.pade_z2(noises=40, z0=50j)(matrix), exact_log_det(matrix), largest_error=0.5)
    with pytest.raises(pz.SpectrumError, match="branch cut.*z0 = 50.*gap"):
        pz.pade_z2(noises=40, z0=50)(matrix)


def test_a_spectrum_round_the_origin_has_only_a_modulus():
    matrix = with_spectrum(
        1.5 * np.exp(2j * np.pi * np.arange(300) / 300) * RNG.uniform(1, 1.1, 300)
    )
    with pytest.raises(pz.Error, match="no ray"):
        pz.pade_z2(noises=20, maxiter=500)(matrix)
    for method in ("lanczos", "chebyshev"):
        agrees(pz.pade_z2(noises=30, method=method)(matrix), exact_log_det(matrix).real, 0.3)


@pytest.mark.parametrize("factor", [1e-280, 1e280])
@pytest.mark.parametrize("form", [np.array, aslinearoperator])
def test_a_common_scale_neither_overflows_nor_underflows(factor, form):
    exact = exact_log_det(SHIFTED) + N * np.log(factor)
    agrees(pz.pade_z2(noises=40)(form(factor * SHIFTED)), exact, largest_error=1.2)


@pytest.mark.parametrize("sides", [(1, 0), (0, 1), (1, 1)])
def test_badly_scaled_rows_and_columns(sides):
    left, right = np.random.default_rng(1).uniform(-300, 300, (2, N)) * np.c_[list(sides)]
    matrix = np.exp(left)[:, None] * SHIFTED * np.exp(right)
    exact = exact_log_det(SHIFTED) + left.sum() + right.sum()
    agrees(pz.pade_z2(noises=40)(matrix), exact, largest_error=0.05)


@pytest.mark.parametrize(
    "matrix",
    [[[-2]], [[1, 2], [3, 4]], np.diag(RADII), np.eye(4)[[1, 2, 3, 0]], np.triu(np.ones((5, 5)))],
)
def test_small_and_special_matrices(matrix):
    agrees(pz.pade_z2(error=0.05)(matrix), exact_log_det(np.array(matrix)), largest_error=0.05)


def test_a_ratio_of_matrices():
    other = SHIFTED + 0.01 * RANDOM.T
    exact = exact_log_det(SHIFTED) - exact_log_det(other)
    agrees(pz.pade_z2(noises=40).ratio(SHIFTED, other), exact, largest_error=0.005)


def test_a_ratio_of_a_wilson_operator_and_a_matrix():
    (M1, exact1), (M2, exact2) = wilson(0.12), wilson(0.11)
    agrees(pz.pade_z2(noises=40).ratio(M1, M2.toarray()), exact1 - exact2, largest_error=0.5)


def test_the_users_traceless_matrices():
    traceless = [Q - np.trace(Q) / N * np.eye(N) for Q in (RANDOM, RANDOM @ RANDOM)]
    operator = aslinearoperator(SHIFTED)
    result = pz.pade_z2(noises=60, subtract=[traceless[0], aslinearoperator(traceless[1])])(
        operator
    )
    agrees(result, exact_log_det(SHIFTED), largest_error=result.orders[0].error / 3)
    for matrix in (traceless[0] + 1e-4 * np.eye(N), aslinearoperator(SHIFTED)):
        with pytest.raises(pz.InputError, match="not traceless"):
            pz.pade_z2(noises=60, subtract=[matrix])(operator)
    with pytest.raises(pz.InputError, match="size 3"):
        pz.pade_z2(noises=60, subtract=[np.zeros((3, 3))])(operator)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.ones((3, 4)), "not square"),
        (sparse.eye(3, 4), "not square"),
        (np.zeros((0, 0)), "empty"),
        (np.ones(3), "two axes"),
        ("matrix.mtx", "not str"),
        ([[1, np.nan], [0, 1]], "not finite"),
        (aslinearoperator(np.full((2, 2), np.inf)), "not finite"),
        (np.diag([1, 0, 1]), "singular"),
        (aslinearoperator(np.zeros((3, 3))), "singular"),
        (np.ones((3, 3)), "singular"),
        (with_spectrum(np.r_[0, RADII[1:30]]), "singular"),
    ],
)
@pytest.mark.parametrize("method", ["auto", "lanczos"])
def test_refusals_name_the_cause(matrix, cause, method):
    with pytest.raises(pz.Error, match=cause):
        pz.pade_z2(noises=30, method=method, maxiter=300)(matrix)


@pytest.mark.parametrize("method", ["auto", "paper", "lanczos", "chebyshev"])
@pytest.mark.parametrize("healthy_calls", [3, 25, 60])
def test_a_nan_in_one_solve_stops_the_run(method, healthy_calls):
    calls = iter(range(10**6))

    def multiply(vectors):
        image = SHIFTED @ vectors
        image[0, -1] *= np.nan if next(calls) == healthy_calls else 1
        return image

    operator = LinearOperator((N, N), SHIFTED.dot, SHIFTED.T.dot, multiply, float)
    with pytest.raises(pz.ConvergenceError, match="not finite"):
        pz.pade_z2(noises=2000, method=method)(operator)
