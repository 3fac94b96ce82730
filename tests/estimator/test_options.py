import inspect

import numpy as np
import pytest
from dense import links, wilson

import gpt_pz as pz
from gpt_pz._estimator.options import Options


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"eror": 0.1}, "did you mean 'error'"),
        ({"method": "papr"}, "did you mean 'paper'"),
        ({"noise": 400}, "unknown noise"),
        ({"error": 0.1, "noises": 50}, "not both"),
        ({"error": -1}, "positive"),
        ({"error": np.nan}, "finite"),
        ({"noises": 2.5}, "integer"),
        ({"noises": 9}, "too few noises"),
        ({"noises": 19, "method": "paper"}, "too few noises for the fit.*at least 20"),
        ({"seed": 1.5}, "seed"),
        ({"z0": 0}, "z0"),
        ({"order": 10**6}, "order"),
        ({"subtract": 3}, "list"),
        ({"subtract": [0]}, "positive integer"),
        ({"subtract": [1, "matrix"]}, "Put the matrix itself"),
        ({"max_modes": -1}, "at least 0"),
        ({"inverter": "cg"}, "one of GPT's solvers"),
        ({"inverter": print, "method": "paper"}, "inverter needs method='auto'"),
        ({"relax": 2, "method": "paper"}, "below 2"),
        ({"relax": 1.2}, "only method 'paper'"),
        ({"method": "lanczos", "order": 5}, "no order"),
        ({"tolerance": 2}, "below 1"),
        ({"checkpoint": 3}, "path"),
        ({"progress": True}, "function"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(pz.InputError, match=cause):
        pz.pade_z2(**options)(wilson()[0])


def test_the_signatures_show_every_option_with_its_default():
    shown = inspect.signature(pz.pade_z2).parameters
    assert {name: parameter.default for name, parameter in shown.items()} == Options.defaults()
    assert list(inspect.signature(pz.wilson).parameters)[:5] == [
        "U",
        "kappa",
        "boundary_phases",
        "csw",
        "mu",
    ]


def test_an_estimator_and_a_result_each_give_options_that_repeat_the_run():
    M, _ = wilson()
    estimate = pz.pade_z2(seed="a", method="paper", noises=15, subtract=[1, 2], z0=0.5 + 0.1j)
    result = estimate(M)
    for options in (estimate.options, result.options):
        assert pz.pade_z2(**options)(M).value == result.value


def test_bad_pairs_and_scans():
    estimate, (M, _) = pz.pade_z2(), wilson()
    with pytest.raises(pz.InputError, match="2x2x2x4 and .*2x2x4x2"):
        estimate.ratio(M, wilson(dims=(2, 2, 4, 2))[0])
    for kappas, cause in (([], "one or more"), (0.1, "list"), ([0.1, -0.1], "positive")):
        with pytest.raises(pz.InputError, match=cause):
            estimate.scan(M, kappas)
    with pytest.raises(pz.InputError, match="only a Wilson operator"):
        estimate.scan(np.eye(3), [0.1])
    with pytest.raises(pz.InputError, match="pz.wilson"):
        estimate(links())
