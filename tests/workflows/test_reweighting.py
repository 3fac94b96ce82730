import numpy as np
import pytest
from dense import Exceptional, links, wilson

import gpt_pz as pz
from gpt_pz._workflows.reweighting import reweight

DIMS = (2, 2, 2, 2)


def log_det(kappa, seed=1):
    return wilson(kappa, DIMS, seed)[1].real


def ensemble(size=3):
    return {f"conf.{seed}": wilson(0.1, DIMS, seed)[0] for seed in range(1, size + 1)}


def pull(samples):
    """Of their mean from 1."""
    return (samples.mean(axis=0) - 1) / samples.std(axis=0, ddof=1) * np.sqrt(len(samples))


@pytest.mark.filterwarnings("ignore:the logarithm of a weight scatters")
def test_weight_is_unbiased_where_the_exponential_is_not():
    # One flavour, and one and a half, against heavier ones. They share their solves, for speed.
    kappas, exponents = [0.11, 0.05, 0.075], np.array([[1, -1, 0], [1.5, 0, -1.5]])
    operators, logs = zip(*(wilson(kappa, DIMS) for kappa in kappas), strict=True)
    weights, exponentials = [], []
    for seed in range(150):
        estimate = pz.pade_z2(seed=seed, noises=10, subtract=())
        weights.append([f.value for f in estimate.weights(operators[0], kappas, exponents)])
        scan = [result.value.real for result in estimate.scan(operators[0], kappas)]
        exponentials.append(np.exp(exponents @ scan))
    exact = np.exp(exponents @ np.real(logs))
    assert np.all(abs(pull(weights / exact)) < 3)
    assert np.all(pull(exponentials / exact) > 3)


def test_several_masses_and_targets_match_the_dense_weights():
    sea, flavours, targets = (0.10, 0.08), (2, 1), [(0.102, 0.08), (0.099, 0.085)]
    results = reweight(
        ensemble(), pz.pade_z2(error=0.004), kappa=sea, to=targets, flavours=flavours
    )
    for target, result in zip(targets, results, strict=True):
        changes = list(zip(flavours, target, sea, strict=True))
        logs = [
            sum(n * (log_det(k, s) - log_det(k0, s)) for n, k, k0 in changes) for s in (1, 2, 3)
        ]
        exact = np.exp(logs) / np.mean(np.exp(logs))
        assert result.kappa == target
        assert np.all(abs(result.weights - exact) < 4 * result.errors)
        assert abs(exact - 1).max() > 8 * result.errors.max()
        assert result.effective_size == pytest.approx(9 / np.sum(exact**2), rel=0.01)
        for estimate, log in zip(result.estimates, logs, strict=True):
            assert abs(estimate.value - np.exp(log)) < 4 * estimate.error


def test_errors_include_the_noise_of_the_normalisation():
    [result] = reweight(ensemble(), pz.pade_z2(noises=20), kappa=0.1, to=[0.11], flavours=2)
    values, errors = zip(*((f.value, f.error) for f in result.estimates), strict=True)
    draws = np.random.default_rng(1).normal(values, errors, (20000, 3))
    scatter = np.std(draws / draws.mean(axis=1, keepdims=True), axis=0)
    assert result.errors == pytest.approx(scatter, rel=0.03)


@pytest.mark.filterwarnings("ignore:.*holds the same field")
def test_noise_follows_the_name_and_not_the_order():
    M = wilson(0.1, DIMS)[0]
    forward, backward = (
        reweight(dict.fromkeys(names, M), pz.pade_z2(noises=10), kappa=0.1, to=[0.11], flavours=1)[
            0
        ]
        for names in ("ab", "ba")
    )
    assert forward.weights[0] != forward.weights[1]
    assert list(forward.weights) == list(backward.weights[::-1])


def test_all_targets_share_the_solves():
    def hops(to):
        operators = (M for M in ensemble(1).values())
        results = reweight(operators, pz.pade_z2(noises=40), kappa=0.1, to=to, flavours=1)
        return results[0].estimates[0].hops

    assert hops([0.101, 0.102, 0.103, 0.104, 0.105]) < 1.5 * hops([0.105])


def test_the_ensembles_own_kappa_gives_equal_weights():
    result = reweight(ensemble(2), pz.pade_z2(), kappa=0.1, to=[0.1, 0.101], flavours=2)[0]
    assert list(result.weights) == [1, 1] and list(result.errors) == [0, 0]


def test_a_collapse_is_warned_of():
    with pytest.warns(RuntimeWarning, match="collapsed at kappa 0.12:") as caught:
        near, far = reweight(ensemble(), pz.pade_z2(), kappa=0.1, to=[0.1005, 0.12], flavours=8)
    assert len(caught) == 1 and far.collapsed and not near.collapsed


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"kappa": -0.1}, "kappa must be positive"),
        ({"to": []}, "to must be a list"),
        ({"to": [(0.1, 0.2)]}, "a target needs one number for each kappa"),
        ({"kappa": [0.1, 0.09]}, "flavours needs one number for each kappa"),
        ({"flavours": float("nan")}, "flavours must be a finite"),
        ({"operators": []}, "no configurations"),
        ({"operators": 3}, "operators must be"),
        ({"estimate": None}, "made by pade_z2"),
    ],
)
def test_refusals(change, cause):
    given = {"operators": ensemble(1), "estimate": pz.pade_z2(), "kappa": 0.1, "to": [0.11]}
    with pytest.raises(pz.InputError, match=cause):
        reweight(**given | {"flavours": 1} | change)


@pytest.mark.parametrize("method", ["auto", "lanczos", "exact"])
@pytest.mark.parametrize("flavours", [1, 2.5])
def test_a_complex_determinant_is_refused(method, flavours):
    M = wilson(0.1, DIMS, mu=0.2)[0]
    with pytest.raises(pz.InputError, match="complex"):
        reweight([M], pz.pade_z2(method=method), kappa=0.1, to=[0.11], flavours=flavours)


def test_a_sum_that_is_not_positive_keeps_its_signs_and_the_other_targets():
    kappa, *to = map(Exceptional.kappa, (0.015, -0.015, 0.02))
    operators, estimate = [Exceptional.operator(0.015)], pz.pade_z2(method="exact")
    with pytest.warns(RuntimeWarning) as caught:
        crossed, near = reweight(operators, estimate, kappa=kappa, to=to, flavours=1)
    assert (list(crossed.weights), list(near.weights)) == ([-1], [1])
    assert sum("positive sum" in str(warning.message) for warning in caught) == 1
    exact = np.exp(Exceptional.log_det(-0.015) - Exceptional.log_det(0.015))
    assert crossed.estimates[0].value == pytest.approx(exact)


def test_another_lattice_and_a_repeated_field_are_named(make_wilson):
    fields = {"a": links(), "odd": links((2, 2, 4, 4)), "b": links(seed=2), "again": links()}
    operators = {name: make_wilson(U, 0.1) for name, U in fields.items()}
    with pytest.warns(RuntimeWarning) as caught:
        reweight(operators, pz.pade_z2(), kappa=0.1, to=[0.1001], flavours=2)
    stranger, copy = (str(warning.message) for warning in caught)
    assert "odd does not belong: it is 2x2x4x4" in stranger
    assert "again holds the same field as a" in copy


def test_to_pyerrors_keeps_the_replicas_apart_and_their_relative_weight():
    pyerrors = pytest.importorskip("pyerrors")
    seeds = {f"H1r00{r}n{n}": 10 * r + n for r in (1, 0) for n in range(5, 0, -1)}
    operators = {name: pz.wilson(links(DIMS, seed), 0.1) for name, seed in seeds.items()}
    [result] = reweight(operators, pz.pade_z2(method="exact"), kappa=0.1, to=[0.11], flavours=2)
    values = [np.arange(1.0, 6), np.arange(11.0, 16)]
    observable = pyerrors.Obs(values, ["H1|r000", "H1|r001"])
    [found] = pyerrors.reweight(result.to_pyerrors("H1"), [observable])
    exact = np.exp([2 * (log_det(0.11, seed) - log_det(0.1, seed)) for seed in seeds.values()])
    assert found.value == pytest.approx(np.average(list(seeds.values()), weights=exact))


def test_to_pyerrors_is_over_the_configuration_numbers():
    pyerrors, numbers = pytest.importorskip("pyerrors"), [40, 10, 20, 30, 70]
    operators = {f"run2/ckpoint_lat.{n}": pz.wilson(links(seed=n), 0.1) for n in numbers}
    options = {"estimate": pz.pade_z2(noises=10), "kappa": 0.12, "to": [0.125], "flavours": 2}
    [result] = pz.reweight(operators, **options)
    observable = pyerrors.Obs([np.sqrt(sorted(numbers))], ["run2"], idl=[sorted(numbers)])
    [found] = pyerrors.reweight(result.to_pyerrors("run2"), [observable])
    assert found.value == pytest.approx(np.mean(result.weights * np.sqrt(numbers)), rel=1e-12)
    [unnamed] = pz.reweight(operators.values(), **options)
    assert list(unnamed.to_pyerrors("run2").idl["run2"]) == [1, 2, 3, 4, 5]
    [few] = pz.reweight(list(operators.values())[:4], **options)
    with pytest.raises(pz.InputError, match="at least 5"):
        few.to_pyerrors("run2")


def test_streams_with_other_numbers_are_replicas_in_pyerrors():
    names = [f"r{s}/conf.{n + 500 * (s == 'b')}" for s in "ab" for n in range(4, 24, 4)]
    operators = dict(zip(names, ensemble(10).values(), strict=True))
    wanted = {"kappa": 0.1, "to": [0.101], "flavours": 2}
    [result] = reweight(operators, pz.pade_z2(method="exact"), **wanted)
    assert result.to_pyerrors("E").idl == {"E|ra": range(4, 24, 4), "E|rb": range(504, 524, 4)}
    values = result.to_pyerrors("E", dict(zip(names[::-1], range(10), strict=True)))
    assert (values.deltas["E|ra"] + values.r_values["E|ra"]).tolist() == [9, 8, 7, 6, 5]
    with pytest.raises(pz.InputError, match="nothing under the name 'ra/conf.4'"):
        result.to_pyerrors("E", {})
    [joined] = reweight(operators, pz.pade_z2(method="exact"), **wanted, replica="(conf)")
    assert joined.to_pyerrors("E").names == ["E"]
