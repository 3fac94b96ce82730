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


@pytest.mark.parametrize(
    "task",
    [
        lambda e, M: e(M),
        lambda e, M: e.modified(method="paper")(M),
        lambda e, M: e.modified(method="lanczos")(M),
        lambda e, M: e.weights(M, [0.12, 0.121], [[-1, 1]]),
        lambda e, M: e.twisted_mass_weight(M, 0.1),
        lambda e, M: e.rational_weight(M, 4, (0.5, 9)),
    ],
)
def test_many_noises_are_refused_before_they_pass_the_limit_of_hops(task):
    seen = []
    estimate = pz.pade_z2(noises=3000, max_hops=3000, progress=lambda done, _: seen.append(done))
    with pytest.raises(pz.LimitError, match="3000 noises would take"):
        task(estimate, wilson(0.12, csw=1)[0])
    assert max(seen, default=0) <= 64
