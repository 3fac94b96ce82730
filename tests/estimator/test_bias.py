"""`bias` against the true systematic error, and the warnings that go with it."""

import numpy as np
import pytest
from dense import agrees, links, wilson
from fields import free_field, free_log_det

import gpt_pz as pz
from gpt_pz import reference
from gpt_pz._estimator.logarithm.pade import PadeLog


@pytest.mark.parametrize(("order", "z0"), [(5, 0.1), (7, 0.1), (2, 1.0)])
def test_a_coarse_approximant_is_measured_and_warned_of(order, z0):
    M, exact = wilson(0.12)
    values = np.linalg.eigvals(reference.wilson_matrix(links(), 0.12).toarray())
    true = abs(PadeLog(order, z0)(values).sum() - exact)
    with pytest.warns(pz.BiasWarning, match=rf"order {order}.*Use order=\d+ and z0="):
        result = pz.pade_z2(method="paper", noises=150, order=order, z0=z0)(M)
    assert result.bias == pytest.approx(true, rel=0.15)


@pytest.mark.filterwarnings("ignore::gpt_pz.BiasWarning")
@pytest.mark.parametrize("tolerance", [1e-1, 1e-2, 1e-3])
def test_the_solver_error_is_covered_and_not_wildly_overstated(tolerance):
    M, _ = wilson(0.14)
    estimate = pz.pade_z2(method="paper", noises=40, order=24, z0=0.5, subtract=())
    loose, tight = (estimate.modified(tolerance=t)(M) for t in (tolerance, 1e-10))
    assert loose.bias / 300 < abs(loose.value - tight.value) < 1.5 * loose.bias


def test_a_loose_solver_is_warned_of():
    with pytest.warns(pz.BiasWarning, match="tolerance"):
        pz.pade_z2(method="paper", noises=60, order=24, tolerance=0.3)(wilson(0.12)[0])


def test_the_precision_error_is_covered():
    M, _ = wilson(0.13, dims=(4, 2, 2, 4))
    estimate = pz.pade_z2(method="paper", noises=30, order=24, z0=0.5, tolerance=1e-5)
    single, double = (estimate.modified(precision=p)(M) for p in ("single", "double"))
    assert 0 < abs(single.value - double.value) < single.bias < 1e-3


def test_single_precision_is_left_when_it_would_show_unless_it_is_demanded():
    M, exact = pz.wilson(free_field((4, 4, 4, 4), 1), 3e-3), free_log_det((4, 4, 4, 4), 3e-3)
    result = pz.pade_z2(noises=30)(M)
    agrees(result, exact, largest_error=1e-6)
    assert result.bias < result.error / 5
    with pytest.warns(pz.BiasWarning, match="precision='double'"):
        pz.pade_z2(noises=30, precision="single")(M)
