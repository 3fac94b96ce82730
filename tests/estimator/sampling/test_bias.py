"""`bias` against the true systematic error, and the warnings that go with it."""

import numpy as np
import pytest
from dense import agrees, links, wilson
from fields import free_field, free_log_det
from samples import sampler
from scipy.linalg import logm

import gpt_pz as pz
from gpt_pz import reference
from gpt_pz._backends.numpy.fields import ArrayFields
from gpt_pz._estimator.noise import Noise
from gpt_pz._estimator.pade import PadeLog
from gpt_pz._estimator.sampling.scheme import Accuracy


@pytest.mark.parametrize(("order", "z0"), [(5, 0.1), (7, 0.1), (2, 1.0)])
def test_a_coarse_approximant_is_measured_and_warned_of(order, z0):
    M, exact = wilson(0.12)
    values = np.linalg.eigvals(reference.wilson_matrix(links(), 0.12).toarray())
    true = abs(PadeLog(order, z0)(values).sum() - exact)
    with pytest.warns(pz.BiasWarning, match=rf"order {order}.*Use order=\d+ and z0="):
        result = pz.pade_z2(method="paper", noises=150, order=order, z0=z0)(M)
    assert result.bias == pytest.approx(true, rel=0.15)


def dense_samples(kappa, noises):
    """η† log(M) η for the first noises of the seed 0."""
    logarithm = logm(reference.wilson_matrix(links(), kappa).toarray())
    eta = Noise(0).draw(ArrayFields.flat(len(logarithm)), range(noises))
    return np.sum(eta.conj() * (logarithm @ eta), axis=0)


FINE = {"method": "paper", "order": 24, "z0": 0.5, "subtract": (), "noises": 40}
"""Options that leave no Padé error to speak of."""


@pytest.mark.filterwarnings("ignore::gpt_pz.BiasWarning")
@pytest.mark.parametrize("kappa", [0.12, 0.14])
@pytest.mark.parametrize("tolerance", [1e-1, 1e-2, 1e-3])
def test_the_solver_part_is_between_two_thirds_and_ten_times_the_error_of_a_sample(
    kappa, tolerance
):
    """The errors of the samples may cancel in their mean, which `bias` must not count on."""
    M, _ = wilson(kappa)
    solved = sampler(M, **FINE, tolerance=tolerance).sample(range(40), Accuracy())[0, 0]
    result = pz.pade_z2(**FINE, tolerance=tolerance)(M)
    assert result.value.real == pytest.approx(solved.mean().real, abs=1e-10)
    assert 2 / 3 < result.bias / abs(solved - dense_samples(kappa, 40)).mean() < 10


def test_a_loose_solver_is_warned_of():
    with pytest.warns(pz.BiasWarning, match="tolerance"):
        pz.pade_z2(method="paper", noises=60, order=24, tolerance=0.3)(wilson(0.12)[0])


def test_the_precision_part_covers_the_error_of_single_precision():
    estimate, exact = pz.pade_z2(**FINE), dense_samples(0.13, 40).mean().real
    single = estimate.modified(precision="single", tolerance=1e-5)(wilson()[0])
    double = estimate.modified(precision="double", tolerance=1e-12)(wilson()[0])
    assert abs(double.value.real - exact) < 1e-10 < abs(single.value.real - exact) < single.bias
    assert single.bias < 1e-4


def test_single_precision_is_left_when_it_would_show_unless_it_is_demanded():
    M, exact = pz.wilson(free_field((4, 4, 4, 4), 1), 3e-3), free_log_det((4, 4, 4, 4), 3e-3)
    result = pz.pade_z2(noises=30)(M)
    agrees(result, exact, largest_error=1e-6)
    assert result.bias < result.error / 5
    with pytest.warns(pz.BiasWarning, match="precision='double'"):
        pz.pade_z2(noises=30, precision="single")(M)
