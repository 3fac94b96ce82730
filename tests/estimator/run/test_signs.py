"""A method without a phase does not pass a modulus off as a weight."""

import numpy as np
import pytest
from dense import Exceptional, weighs, wilson

import gpt_pz as pz

pytestmark = pytest.mark.filterwarnings("error")


def test_a_weight_across_a_zero_crossing_has_its_sign_and_no_fractional_power():
    masses, estimate = (0.1, -0.1, 0.2), pz.pade_z2(method="lanczos", noises=60)
    logs = np.array([Exceptional.log_det(mass) for mass in masses])
    kappas, M = list(map(Exceptional.kappa, masses)), Exceptional.operator(0.1)
    rows = np.array([[-1, 1, 0], [-1, 0, 1]])
    for weight, log in zip(estimate.weights(M, kappas, rows), rows @ logs, strict=True):
        weighs(weight, log, 0.5)
        assert np.sign(weight.value) == np.sign(np.exp(log).real)
    with pytest.raises(pz.InputError, match="negative"):
        estimate.weights(M, kappas[:2], [[-0.5, 0.5]])


@pytest.mark.parametrize("method", ["lanczos", "chebyshev"])
@pytest.mark.parametrize(("flavours", "modulus"), [(1, False), (2, False), (3, False), (1, True)])
def test_a_matrix_with_one_negative_eigenvalue(method, flavours, modulus):
    Q = np.linalg.qr(np.random.default_rng(1).normal(size=(30, 30)))[0]
    values = np.r_[-1.0, np.linspace(1, 1.3, 29)]
    estimate = pz.pade_z2(method=method, error=0.1)
    weight = estimate.weight(Q * values @ Q.T, flavours=flavours, modulus=modulus)
    weighs(weight, flavours * np.log(abs(values) if modulus else values + 0j).sum(), 0.1)


def test_a_complex_weight_is_called_a_modulus_unless_that_was_asked_for():
    (new, exact), (old, before) = (wilson(kappa, mu=0.3) for kappa in (0.11, 0.1))
    estimate = pz.pade_z2(method="lanczos", error=0.1)
    with pytest.warns(RuntimeWarning, match="only the modulus.*modulus=True"):
        unasked = estimate.weight(new, old, 2)
    asked = estimate.weight(new, old, 2, modulus=True)
    weighs(asked, 2 * (exact - before).real, 0.1)
    assert unasked.value == asked.value and unasked.route == f"{asked.route}, modulus only"


def test_a_sign_that_cannot_be_found_is_not_made_up():
    from scipy.sparse.linalg import aslinearoperator

    ring = aslinearoperator(np.roll(np.eye(200), 1, axis=0))  # no ray is free, and det = -1
    with pytest.warns(RuntimeWarning, match="only the modulus.*no sign"):
        weight = pz.pade_z2(method="lanczos", noises=20, maxiter=100).weight(ring)
    assert weight.value == pytest.approx(1)
