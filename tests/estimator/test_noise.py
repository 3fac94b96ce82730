import numpy as np
import pytest

from gpt_pz._backends.numpy.fields import ArrayFields
from gpt_pz._backends.protocol import Precision
from gpt_pz._estimator.noise import Noise


def test_z2_takes_its_four_values_equally_often():
    values, counts = np.unique(Noise(1).draw(ArrayFields.flat(1001), range(40)), return_counts=True)
    assert set(values) == {1, -1, 1j, -1j}
    assert np.all(abs(counts - 10010) < 4 * np.sqrt(40040 * 3 / 16))


@pytest.mark.parametrize("kind", ["z2", "gaussian"])
def test_elements_and_vectors_are_uncorrelated(kind):
    eta = Noise(2, kind=kind).draw(ArrayFields.flat(500), range(500))
    for rows in (eta, eta.T):
        for moment, expected in ((rows @ rows.conj().T, np.eye(500)), (rows @ rows.T, 0)):
            excess = abs(moment / 500 - expected) ** 2 * 500
            assert excess.mean() == pytest.approx(1, abs=0.02)
            assert excess.max() < 25
    assert np.mean(abs(eta) ** 4) == pytest.approx(1 if kind == "z2" else 2, abs=0.04)


@pytest.mark.parametrize("kind", ["z2", "gaussian"])
@pytest.mark.parametrize("indices", [[5], [2, 5], [0, 1, 5], [7, 6, 5, 4]])
def test_a_noise_depends_only_on_seed_index_and_site(kind, indices):
    noise = Noise("a", kind=kind)
    whole = noise.draw(ArrayFields.flat(120), range(8)).reshape(10, 12, 8)
    sites = np.array([7, 2, 3])
    part = noise.draw(ArrayFields(sites, 36, Precision.DOUBLE), indices)
    assert np.array_equal(part.reshape(3, 12, -1), whole[sites][..., indices])


def test_seeds_and_streams_differ():
    noises = Noise(1), Noise(2), Noise(1, "pilot")
    a, b, c = (noise.draw(ArrayFields.flat(4000), [0]) for noise in noises)
    assert max(abs(np.vdot(a, b)), abs(np.vdot(a, c))) < 4 * np.sqrt(4000)
