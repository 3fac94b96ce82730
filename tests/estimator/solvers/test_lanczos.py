"""The Lanczos sequence of Q⁻¹ on loose solves, against the dense inverse."""

import numpy as np
import pytest
from dense import Exceptional, as_array

from gpt_pz._backends.protocol import Precision
from gpt_pz._estimator.family import Family
from gpt_pz._estimator.noise import Noise
from gpt_pz._estimator.options import Options
from gpt_pz._estimator.routes.spectral.by_solves.rule import converged
from gpt_pz._estimator.routes.twisted import Factor
from gpt_pz._estimator.solvers.even_odd import EvenOdd
from gpt_pz._estimator.solvers.hermitian import Hermitian
from gpt_pz._estimator.solvers.inverse import Krylov
from gpt_pz._estimator.solvers.lanczos import InverseLanczos


@pytest.fixture
def sequence():
    """A new sequence, and the dense Q⁻¹."""
    family = Family(Exceptional.operator(0.1).at_mass(0.5 / Exceptional.kappa(0.1) - 4))
    even_odd = EvenOdd(family, Precision.DOUBLE)
    hermitian = Hermitian(even_odd, Krylov(family, Options()))
    Q = even_odd.blocks.gamma5(even_odd.multiplied(as_array(even_odd.shifted)))
    return InverseLanczos(hermitian, hermitian.draw(Noise(1), 0)), np.linalg.inv(Q)


def test_its_matrix_errs_only_in_the_second_order_of_the_residuals(sequence):
    sequence, B = sequence
    for _ in range(6):
        sequence.step()
    V, residuals = np.hstack(sequence.vectors[:-1]), np.array(sequence.residuals)
    errors = abs(sequence.matrix[:-1, :-1] - V.conj().T @ B @ V)
    assert np.all(errors <= np.linalg.norm(B, 2) * np.outer(residuals, residuals))
    assert residuals.max() > 1e-3


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("mu", [0.02, 0.3])
def test_a_rule_is_within_its_errors(sequence, mu, order):
    (sequence, B), function = sequence, Factor(None, mu=mu, order=order)
    values, vectors = np.linalg.eigh(B)
    parts = abs(sequence.norm * vectors.conj().T @ sequence.vectors[0][:, 0]) ** 2
    exact, h = function.h(values**-2.0) @ parts, function.h(values**-2.0)
    for _ in range(4):
        sequence.step()
    start, edge = np.array([[sequence.norm]]), abs(values).max()
    found = converged([function], sequence, start, edge, np.array([1e-3 * exact]))
    assert abs(found.values[0] - exact) <= found.truncation[0] + found.solver[0] < 3e-3 * exact
    assert np.sum(abs(found.images) ** 2) == pytest.approx(h**2 @ parts, rel=0.05)
