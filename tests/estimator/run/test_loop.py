import numpy as np
import pytest
from dense import wilson

import gpt_pz as pz


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("goal", [{"error": 1e-9}, {"error": 1e-300}, {"noises": 10**12}])
def test_a_goal_out_of_reach_is_refused_after_the_pilot(method, goal):
    seen = []
    estimate = pz.pade_z2(method=method, progress=lambda done, _: seen.append(done), **goal)
    with pytest.raises(pz.LimitError, match=r"hops, or .* (years|days).*1\.0e\+07.*max_hops"):
        estimate(wilson()[0])
    assert max(seen) < 50


def test_the_limit_can_be_raised():
    estimate, (M, _) = pz.pade_z2(error=0.003, max_hops=2000), wilson()
    with pytest.raises(pz.LimitError):
        estimate(M)
    assert estimate.modified(max_hops=np.inf)(M).error <= 0.003


@pytest.mark.parametrize("method", ["auto", "paper", "lanczos", "chebyshev"])
def test_a_solve_that_does_not_converge_never_becomes_a_sample(method):
    with pytest.raises(pz.ConvergenceError, match="did not converge"):
        pz.pade_z2(method=method, maxiter=3)(wilson()[0])
