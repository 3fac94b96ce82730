"""A weight meets its goal, and has no bias however it got there."""

import numpy as np
import pytest
from dense import wilson

import gpt_pz as pz


@pytest.mark.parametrize(
    ("options", "terms", "kappa"),
    [
        ({"error": 0.05}, {}, 0.15),
        ({"error": 0.05}, {"csw": 1.5}, 0.14),
        ({"error": 0.2, "subtract": ()}, {}, 0.135),
    ],
)
def test_every_run_meets_its_goal_with_an_honest_error(options, terms, kappa):
    (new, exact), (old, before) = (wilson(k, (2, 2, 2, 2), **terms) for k in (kappa, 0.13))
    weights = [pz.pade_z2(seed=seed, **options).weight(new, old) for seed in range(60)]
    errors = np.array([weight.relative_error for weight in weights])
    assert errors.max() <= options["error"]
    ratios = np.array([weight.value for weight in weights]) / np.exp(exact - before).real
    pulls = (ratios - 1) / errors
    assert abs(pulls.mean()) < 3 / np.sqrt(60)
    assert pulls.std() == pytest.approx(1, abs=3 / np.sqrt(120))


def test_several_rounds_leave_no_bias_at_a_large_error():
    """The exponential of an estimate with this error would be 20% too large."""
    matrix = np.eye(40) + np.random.default_rng(0).normal(size=(40, 40)) / 14
    estimate, exact = pz.pade_z2(error=0.6, subtract=()), np.linalg.det(matrix) ** 2
    weights = [estimate.modified(seed=seed).weight(matrix, flavours=2) for seed in range(300)]
    assert np.mean([weight.relative_error for weight in weights]) > 0.5
    ratios = np.array([weight.value for weight in weights]) / exact
    assert abs(ratios.mean() - 1) < 3 * ratios.std() / np.sqrt(300) < 0.15


def test_a_weight_beyond_the_limit_is_refused():
    with pytest.raises(pz.LimitError, match="max_hops"):
        pz.pade_z2(error=1e-30).weight(wilson(0.13)[0], wilson(0.12)[0])
