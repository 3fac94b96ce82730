import numpy as np
import pytest

from gpt_pz._estimator.jackknife import mean
from gpt_pz._estimator.sampling.fitted.fit import Fit


def test_the_deviations_of_a_mean_are_the_jackknife():
    y = np.random.default_rng(0).normal(size=25)
    left_out = np.array([np.delete(y, j).mean() for j in range(25)])
    assert np.linalg.norm(mean(y).deviations) == pytest.approx(np.sqrt(24 * left_out.var()))
    assert Fit(y, np.zeros((25, 0)), np.zeros(0), True).estimate().deviations == pytest.approx(
        mean(y).deviations
    )
