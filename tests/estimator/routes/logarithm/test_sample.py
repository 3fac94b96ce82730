import numpy as np
import pytest
from dense import links
from samples import sampler
from scipy.linalg import logm

import gpt_pz as pz
from gpt_pz import reference
from gpt_pz._backends.numpy.fields import ArrayFields
from gpt_pz._estimator.noise import Noise
from gpt_pz._estimator.sampling.scheme import Accuracy


def test_the_sample_is_that_of_the_reference_and_of_dense_algebra():
    dims = (2, 2, 2, 3)
    matrix = reference.wilson_matrix(links(dims), 0.12)
    paper = sampler(pz.wilson(links(dims), 0.12), method="paper", seed=3, tolerance=1e-13)
    value, pade_error, _ = paper.sample([4], Accuracy())[:, 0, 0]
    eta = Noise(3).draw(ArrayFields.flat(matrix.shape[0]), [4])[:, 0]
    assert value == pytest.approx(reference.sample(matrix, eta, tolerance=1e-13), abs=1e-10)
    exact = np.vdot(eta, logm(matrix.toarray()) @ eta)
    assert 1e-5 < abs(value - exact) < 0.1
    assert value - exact == pytest.approx(pade_error, abs=1e-8)
