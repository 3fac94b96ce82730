"""The even-odd pieces against the dense operator, with and without random vectors as modes."""

import numpy as np
import pytest
from dense import TWISTED, as_array, links

import gpt_pz as pz
from gpt_pz import reference
from gpt_pz._backends.protocol import Precision
from gpt_pz._estimator.family import Family
from gpt_pz._estimator.noise import Noise
from gpt_pz._estimator.routes.masses.schur import Schur

DIMS, MASS, TERMS = (2, 2, 2, 6), -0.2, {"csw": 1.3, "mu": 0.1}
KAPPA = 0.5 / (4 + MASS)
G = (
    np.linalg.inv(reference.wilson_matrix(links(DIMS), KAPPA, TWISTED, **TERMS).toarray())
    * 2
    * KAPPA
)


def make(modes):
    family = Family(pz.wilson(links(DIMS), 0.1, TWISTED, **TERMS).at_mass(MASS))
    fields = family.matrix().fields
    right, left = ([Noise(seed).draw(fields, [i]) for i in range(modes)] for seed in (1, 2))
    plain = Schur(family, Precision.DOUBLE)
    return plain.with_modes(right, left) if modes else plain


@pytest.mark.parametrize("modes", [0, 3])
def test_the_parts_add_up_to_the_trace_of_the_inverse(modes):
    schur = make(modes)
    unit, A = np.eye(schur.fields.size, dtype=complex), as_array(schur.matrix)
    Y, sources = schur.derivative_adjoint(unit).conj().T, schur.deflated(unit)
    assert np.linalg.matrix_rank(sources) == len(unit) - modes
    noisy = np.trace(Y @ np.linalg.solve(unit - A, sources))
    assert schur.known_trace + noisy == pytest.approx(np.trace(G), rel=1e-11)
    powers = [np.trace(Y @ np.linalg.matrix_power(A, n) @ sources) for n in range(3)]
    assert schur.exact_traces(3) == pytest.approx(powers, abs=1e-10)


def test_the_inverse_on_the_whole_lattice():
    schur = make(0)
    halves = [Noise(0).draw(fields, [0]) for fields in (schur.fields, schur.odd_fields)]
    rows = np.concatenate([12 * f.sites + np.arange(12) for f in (schur.fields, schur.odd_fields)])
    found = schur.inverse(*halves, lambda b: np.linalg.solve(as_array(schur.shifted), b))
    assert np.vstack(found) == pytest.approx(
        G[np.ix_(rows.ravel(), rows.ravel())] @ np.vstack(halves)
    )
