import numpy as np
import pytest
from dense import links
from samples import sampler
from scipy.linalg import logm

import gpt_pz as pz
from gpt_pz._estimator.krylov.polynomials import Polynomials
from gpt_pz._estimator.noise import Noise


def test_frozen_polynomials_match_dense_algebra():
    M = pz.wilson(links(), 0.14)
    logarithm = sampler(M.even_odd())
    matrix, basis = logarithm.family.matrix(), Polynomials(logarithm.pilot.recurrence)
    dense = matrix.fields.new(192)
    matrix.apply(dense, np.eye(192, dtype=complex))
    phi = [np.eye(192)]
    for row in basis.recurrence:
        phi.append(np.tensordot(row, [*phi[1 - len(row) :], dense @ phi[-1]], 1))
    powers = [np.trace(np.linalg.matrix_power(dense, n)) for n in range(5)]
    assert basis.traces(powers) == pytest.approx([np.trace(p) for p in phi[:5]], abs=1e-9)
    [series] = basis.logarithm(logarithm.approximant, logarithm.family.xs)
    assert np.tensordot(series, phi, 1) == pytest.approx(
        logm(np.eye(192) - 0.14**2 * dense), abs=1e-4
    )
    eta = Noise(1).draw(matrix.fields, range(3))
    moments = np.array([np.sum(eta.conj() * (p @ eta), axis=0) for p in phi])
    assert 8 <= basis.by_powers < len(phi) - 1
    for depth in (basis.by_powers, len(phi) - 1):
        found = basis.local_moments(matrix, eta, depth)
        assert found == pytest.approx(moments[: depth + 1])
