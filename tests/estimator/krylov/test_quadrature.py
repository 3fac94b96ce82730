import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpt_pz._backends.numpy.matrix import UserMatrix
from gpt_pz._estimator.krylov.quadrature import quadrature
from gpt_pz._estimator.options import Options
from gpt_pz._estimator.routes.twisted import Factor


def factor(mu, order):
    return Factor(None, 1.0, mu=mu, order=order)


@given(st.floats(-4, 1), st.floats(-9, 0), st.sampled_from([1, 2]))
def test_the_fractions_are_the_function(log_mu, log_floor, order):
    own, values = factor(10**log_mu, order), 10**log_floor * np.array([1, 1.5, 10, 1e3])
    shifts, weights = own.fractions(10**log_floor)
    found = weights @ (1 / np.add.outer(shifts, values))
    assert found == pytest.approx(own.h(values), rel=1e-9, abs=1e-15 * own.mu**2 / values[0])


@pytest.mark.parametrize("claimed", [1, 1000], ids=["known lowest", "missed lowest"])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-7])
def test_the_exact_value_lies_between_the_bounds(tolerance, claimed):
    rng, singular = np.random.default_rng(1), np.r_[0.004, np.linspace(0.15, 7, 299)]
    left, right = np.linalg.qr(rng.normal(size=(2, 300, 300)))[0]
    sources = np.ascontiguousarray(right @ rng.choice([1, 1j, -1, -1j], (300, 3)))
    factors, matrix = [factor(0.05, 1), factor(0.3, 2)], UserMatrix(left * singular @ right.T)
    values, gaps = quadrature(
        matrix, sources, factors, claimed * 0.004**2, np.full(2, tolerance), Options()
    )
    missing = np.array([[own.h(singular**2).sum()] for own in factors]) - values
    assert np.all(missing > -1e-9) and np.all(missing < gaps + 1e-9) and gaps.max() <= tolerance
