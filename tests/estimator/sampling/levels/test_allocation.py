import numpy as np
import pytest

from gpt_pz._estimator.sampling.levels import allocation


def test_allocation_is_the_square_root_rule_pooled_where_it_would_rise():
    variances, costs = np.array([4.0, 4, 1, 0.04]), np.array([7.0, 1, 4, 1])
    shape = allocation.proportions(variances, costs)
    assert shape == pytest.approx([1, 1, 0.5, 0.2])
    counts = allocation.for_variance(variances, shape, np.full(4, 30), 0.1)
    assert np.sum(variances / counts) == pytest.approx(0.1, rel=1e-3)
    assert counts[3] == 30
