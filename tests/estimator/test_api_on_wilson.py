"""Estimates for Wilson operators, against dense determinants and the free field."""

import json

import numpy as np
import pytest
from dense import TWISTED, agrees, critical, links, wilson
from fields import free_field, free_log_det

import gpt_pz as pz
from gpt_pz import reference

PERIODIC = {"boundary_phases": (1, 1, 1, 1)}


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dims": (3, 2, 2, 3)},
        {"dims": (2, 4, 2, 2), "boundary_phases": TWISTED},
        {"kappa": 0.11, "csw": 1.3},
        {"mu": 0.4},
        {"kappa": 0.11, "csw": 1.0, "mu": -0.3, "dims": (2, 2, 1, 3)},
    ],
)
def test_log_det(method, options):
    M, exact = wilson(**options)
    result = pz.pade_z2(seed=1, method=method, error=0.04)(M)
    agrees(result, exact, largest_error=0.04)
    assert result.offset == 0


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_the_gauge_transformed_free_field(method):
    dims = (4, 4, 4, 6)
    result = pz.pade_z2(seed=2, method=method, noises=24)(pz.wilson(free_field(dims, 1), 0.1))
    agrees(result, free_log_det(dims, 0.1), largest_error=0.1)
    assert result.noises == 24


@pytest.mark.parametrize("kappa", [1e-3, 0.05, 0.13])
@pytest.mark.parametrize("goal", [{"error": 0.01}, {"noises": 77}])
def test_the_bias_stays_under_a_fifth_of_the_error(kappa, goal):
    M, exact = wilson(kappa)
    result = pz.pade_z2(**goal)(M)
    agrees(result, exact, largest_error=0.02)
    assert result.bias < max(result.error / 5, 1e-11)
    assert result.noises == goal.get("noises", result.noises)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_ratios_gain_from_common_noise(method):
    estimate = pz.pade_z2(seed=3, method=method, noises=40)
    (M1, exact1), (M2, exact2) = wilson(), wilson(seed=2)
    agrees(estimate.ratio(M1, M2), exact1 - exact2, largest_error=0.15)
    alone, errors = estimate(M1).error, []
    for step in (1e-2, 1e-5):
        U = links() @ links(seed=5, spread=step)
        exact = exact1 - reference.exact_log_det(reference.wilson_matrix(U, 0.13))
        result = estimate.ratio(M1, pz.wilson(U, 0.13))
        agrees(result, exact, largest_error=30 * step * alone)
        errors.append(result.error)
    assert errors[1] < errors[0] / 300
    same = estimate.ratio(M1, wilson()[0])
    assert (same.value, same.error) == (0, 0)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_several_kappas_share_one_solve(method):
    estimate, kappas = pz.pade_z2(seed=4, method=method, noises=40), [0.12, 0.13, 0.129]
    (M, _), exact = wilson(0.13), [wilson(kappa)[1] for kappa in kappas]
    results, alone = estimate.scan(M, kappas), estimate(M)
    for result, value in zip(results, exact, strict=True):
        agrees(result, value, largest_error=0.06)
    agrees(results[1] - results[2], exact[1] - exact[2], largest_error=results[1].error / 5)
    ratio = estimate.ratio(M, wilson(0.12)[0])
    agrees(ratio, exact[1] - exact[0], largest_error=0.06)
    assert max(results[0].hops, ratio.hops) < 1.2 * alone.hops


def test_a_scan_with_a_clover_term():
    results = pz.pade_z2(noises=40).scan(wilson(0.1, csw=1.0)[0], [0.11, 0.112])
    exact = [wilson(kappa, csw=1.0)[1] for kappa in (0.11, 0.112)]
    agrees(results[1], exact[1], largest_error=0.03)
    agrees(results[1] - results[0], exact[1] - exact[0], largest_error=results[1].error / 2)


def test_subtraction_order_by_order():
    M, exact = wilson(0.11)
    result = pz.pade_z2(method="paper", noises=200)(M)
    assert [row.order for row in result.orders] == [0, 1, 2, 3, 4, 5, 6, 7, 9, 11]
    errors = [row.error for row in result.orders]
    assert np.all(np.diff(errors[:8]) < 0)
    assert all(
        abs(row.value.real - exact.real) < 4 * row.error + result.bias for row in result.orders
    )
    assert [result.orders[-1].coefficients[p] for p in (1, 2)] == pytest.approx([1, 1], abs=0.1)
    plain = pz.pade_z2(method="paper", noises=200, subtract=())(M)
    assert (plain.value, plain.error) == pytest.approx(
        (result.orders[0].value, errors[0]), abs=1e-3
    )
    assert result.table().splitlines()[-1].split() == ["11", str(result)]


@pytest.mark.parametrize(
    "options",
    [
        {"noise": "gaussian"},
        {"relax": 1.25, "method": "paper"},
        {"subtract": [1, 2, 3, 4, 8]},
        {"order": 30, "z0": 0.4},
        {"z0": np.exp(0.5j)},
        {"precision": "single", "method": "paper"},
        {"precision": "double"},
    ],
)
def test_options_keep_it_unbiased(options):
    M, exact = wilson(0.12)
    result = pz.pade_z2(noises=30, **options)(M)
    agrees(result, exact, largest_error=0.15)
    assert pz.pade_z2(**json.loads(json.dumps(result.options)))(M).value == result.value


def test_gaussian_noise_adds_the_variance_of_the_diagonal():
    (M, exact), estimate = wilson(0.12), pz.pade_z2(method="paper", noises=100)
    z2, gaussian = estimate(M), estimate.modified(noise="gaussian")(M)
    agrees(gaussian, exact)
    added = exact.real**2 / M.shape[0] / 100
    assert gaussian.error**2 - z2.error**2 == pytest.approx(added, rel=0.5)


def test_a_distant_goal_is_not_overshot():
    M, _ = wilson(0.16, dims=(2, 2, 2, 2))
    for seed in range(3):
        result = pz.pade_z2(seed=seed, error=0.002)(M)
        assert result.noises > 1000
        assert 0.0017 < result.error <= 0.002


def test_a_seed_fixes_the_answer():
    M, _ = wilson()
    first, again, other = (pz.pade_z2(seed=seed, noises=20)(M) for seed in (1, 1, "one"))
    assert first.value == again.value != other.value


@pytest.mark.parametrize("options", [{}, {"method": "paper", "order": 64, "z0": 0.05}])
def test_next_to_the_critical_kappa(options):
    M, exact = wilson(0.999 * critical()[0], **PERIODIC)
    agrees(pz.pade_z2(noises=40, **options)(M), exact, largest_error=1)


def test_past_the_critical_kappa_the_sign_is_right():
    M, exact = wilson(critical()[:2].mean(), **PERIODIC)
    assert abs(exact.imag) == pytest.approx(np.pi)
    result = pz.pade_z2(error=0.25)(M)
    agrees(result, exact, largest_error=0.25)
    assert (result.value.imag, result.error_imag) == (np.pi, 0)
    assert str(result).endswith("+ πi")
    with pytest.raises(pz.SpectrumError, match="branch cut.*critical"):
        pz.pade_z2(method="paper", noises=30)(M)


def test_far_past_the_critical_kappa_it_refuses():
    with pytest.raises(pz.Error, match="no ray.*critical"):
        pz.pade_z2(noises=20, maxiter=200)(wilson(0.5, dims=(4, 2, 2, 4))[0])


@pytest.mark.parametrize("method", ["chebyshev", "lanczos"])
@pytest.mark.parametrize("terms", [{}, {"csw": 1.0, "mu": 0.3}])
def test_the_other_estimators_gain_fivefold_from_subtraction(method, terms):
    M, exact = wilson(0.11, **terms)
    result = pz.pade_z2(method=method, noises=60)(M)
    agrees(result, exact, largest_error=result.orders[0].error / 5)
    assert (result.value.imag, result.error_imag) == (0, np.pi)


def test_the_exact_answers_of_real_files(gauge, exact):
    for name, kappa in (("milc_4444.milc", "0.15"), ("tmlqcd_4444.ildg", "0.14")):
        result = pz.pade_z2(error=0.05)(pz.wilson(pz.load(gauge / name), float(kappa)))
        agrees(result, exact["files"][name]["log_det"][kappa], largest_error=0.05)


@pytest.mark.parametrize("terms", [{}, {"csw": 1.0}])
def test_fewer_noises_never_cost_more(terms):
    M = pz.wilson(links((4, 4, 4, 4)), 0.1, **terms)
    results = [pz.pade_z2(noises=noises).scan(M, [0.1, 0.101])[0] for noises in (10, 20, 32, 64)]
    assert [result.noises for result in results] == [10, 20, 32, 64]
    assert [result.hops for result in results] == sorted(result.hops for result in results)


def test_the_route_is_reported():
    M, _ = wilson()
    assert pz.pade_z2()(M).route.startswith("levels, exact to order")
    assert pz.pade_z2(subtract=[1], noises=20)(M).route.startswith("a full solve for each noise")
    clover = [wilson(kappa, csw=1.0)[0] for kappa in (0.11, 0.1101)]
    assert pz.pade_z2().weight(*clover).route.startswith("a series in the mass")
