import warnings

import numpy as np
import pytest
from dense import TWISTED, links

import gpt_pz as pz
from gpt_pz import reference

DIMS = (2, 2, 2, 4)
KAPPA = 0.11


@pytest.fixture
def U(g):
    from on_gpt import gauge_field

    return gauge_field(dims=DIMS)


@pytest.fixture
def make(g, U):
    from on_gpt import clover

    pz.register()

    def make(estimate=None, **params):
        given = {
            "rng": g.random("step"),
            "action": g.qcd.gauge.action.wilson(5.6),
            "w": clover(U, KAPPA),
            "estimate": estimate or pz.pade_z2(error=0.3),
        }
        positional = [params.pop(name, value) for name, value in given.items()]
        return g.algorithms.determinant.determinant_hmc(
            *positional, **{"tau": 0.1, "steps": 1} | params
        )

    return make


def array(U):
    sites = np.ascontiguousarray(np.indices(DIMS, np.int32).reshape(4, -1).T)
    return np.reshape([link[sites] for link in U], (4, *DIMS, 3, 3))


def log_det(U, kappa):
    return reference.exact_log_det(reference.wilson_matrix(array(U), kappa)).real


@pytest.mark.parametrize("dims", [DIMS, (2, 2, 6, 4)])
def test_the_loops_are_the_hopping_series_and_have_its_force(g, dims):
    from on_gpt import gauge_field

    from gpt_pz._backends.gpt.versions import on_any_numpy
    from gpt_pz._backends.gpt.wilson import wilson
    from gpt_pz._plugin.loops import LoopAction

    U, flavours = gauge_field(dims=dims), {0.15: 2, 0.12: 0.5}
    action = LoopAction(wilson(U, 0.1, TWISTED), flavours, (2, 4, 6))
    D = reference.hopping_matrix(links(dims), TWISTED)
    halves = {2: D, 4: D @ D, 6: D @ D @ D}
    series = sum(
        n * kappa**p / p * half.multiply(half.T).sum().real
        for p, half in halves.items()
        for kappa, n in flavours.items()
    )
    assert action(U) == pytest.approx(series, rel=1e-10)
    action.coefficients["4"] = 1.7
    with on_any_numpy():
        action.assert_gradient_error(g.random("direction"), U, U, 1e-3, 1e-7)


def test_the_dynamics_is_reversible(g, make, U):
    class Reversed(g.random):
        """Gives the opposite of the momenta that the trajectory before ended with."""

        last = None

        def normal_element(self, momenta, **params):
            if self.last is None:
                super().normal_element(momenta, **params)
            else:
                g.copy(momenta, [g(-p) for p in self.last])
            self.last = momenta

    step, first = make(rng=Reversed("momenta"), tau=0.6, steps=2, gauge_steps=2), array(U)
    there = step._evolve(U)
    assert abs(array(U) - first).max() > 0.1
    assert step._evolve(U) == pytest.approx(-there, abs=1e-8)
    assert abs(array(U) - first).max() < 1e-10


@pytest.mark.parametrize("flavours", [1.5, {0.11: 2, 0.09: 1}])
def test_the_energy_has_the_true_action_and_the_dense_determinant(g, make, U, flavours):
    # A twin with the same generator shows the proposal, and its change of kinetic energy plus S_G.
    proposal, twin = g.copy(U), make(flavours=flavours, tau=0.3)
    twin._start(proposal)
    without = twin._evolve(proposal)
    powers = flavours if isinstance(flavours, dict) else {KAPPA: flavours}
    change = sum(n * (log_det(proposal, k) - log_det(U, k)) for k, n in powers.items())
    outcome = make(pz.pade_z2(error=0.05), flavours=flavours, tau=0.3)(U)
    assert abs(change) > 0.6
    assert outcome.delta_h == pytest.approx(without - change, abs=4 * 0.05 * np.sqrt(2))


def test_a_rejection_keeps_the_links_and_their_estimate(make, U):
    step, first = make(tau=3.0), array(U)
    assert not step(U)
    estimate = step._state.weight
    assert not step(U)
    assert step._state.weight is estimate
    assert np.array_equal(array(U), first)


def test_every_proposal_has_new_noise(make, U):
    step, seeds = make(pz.pade_z2(seed=1, noises=10), tau=0.01), []
    for _ in range(3):
        if step(U):
            seeds.append(step._state.weight.options["seed"])
    assert len(set(seeds)) == len(seeds) > 1


def test_changed_links_start_afresh_but_reunitarised_ones_do_not(g, make, U):
    from on_gpt import gauge_field

    step = make(tau=3.0)
    step(U)
    estimate = step._state.weight
    for link in U:
        g.project(link, "defect")
    step(U)
    assert step._state.weight is estimate
    other = gauge_field(2, dims=DIMS)
    with pytest.warns(RuntimeWarning, match="changed between two steps"):
        assert not step(other)
    weight = step._state.weight
    assert weight.log.real - weight.offset == pytest.approx(2 * log_det(other, KAPPA), abs=1.2)


def test_negative_estimates_are_reported(make, U):
    step = make(pz.pade_z2(noises=10, subtract=()), flavours=8, tau=3.0)
    signs = []
    while -1 not in signs and len(signs) < 30:
        step._state = None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            signs.append(step(U).sign)
        assert any("negative" in str(w.message) for w in caught) == (signs[-1] < 0)
    assert -1 in signs


def test_a_failure_leaves_the_links_as_they_were(make, U):
    step, first = make(), array(U)
    step._state = step._start(U)[0]
    step._estimate = pz.pade_z2(error=1e-6)
    with pytest.raises(pz.LimitError):
        step(U)
    assert np.array_equal(array(U), first)


def test_tuning_recovers_the_series_for_heavy_quarks(make, U):
    # At so small a kappa the series is nearly all of log det, whatever the tuning starts from.
    step = make(pz.pade_z2(error=0.05), flavours={0.05: 40}, coefficients={"2 winding": 0.3})
    tuned = step.tune(U, 4)
    assert tuned == step.coefficients
    assert tuned["2 winding"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"rng": 1}, "rng must be a g.random"),
        ({"action": 5.6}, "action must be a gauge action"),
        ({"flavours": 0}, "no flavours"),
        ({"flavours": {-0.1: 1}}, "kappa must be positive"),
        ({"flavors": 1}, "did you mean 'flavours'"),
        ({"tau": 0}, "tau must be positive"),
        ({"steps": 1.5}, "steps must be a positive integer"),
        ({"coefficients": {"8": 1}}, "unknown option '8'"),
        ({"coefficients": [1]}, "must be a dict"),
    ],
)
def test_refusals(make, change, cause):
    with pytest.raises(pz.InputError, match=cause):
        make(**change)


def test_an_action_with_pseudofermions_is_refused(g, on, make, U):
    w, cg = on.clover(U, KAPPA), g.algorithms.inverter.cg()
    theirs, gauge = g.qcd.pseudofermion.action.two_flavor(w, cg), g.qcd.gauge.action.wilson(5.6)
    for action in (theirs, gauge + theirs, g.algorithms.determinant.action(w)):
        with pytest.raises(pz.InputError, match="has no pseudofermions"):
            make(action=action)


def test_single_precision_and_complex_determinants_are_refused(g, make, U):
    from on_gpt import gauge_field, twisted

    with pytest.raises(pz.InputError, match="double precision"):
        make()(gauge_field(precision=g.single))
    with pytest.raises(pz.InputError, match="complex"):
        make(w=twisted(U, KAPPA), flavours=1)(U)


def test_a_twisted_doublet_has_the_square_of_the_modulus(g, make, U):
    from on_gpt import twisted

    step = make(pz.pade_z2(error=0.03), w=twisted(U, KAPPA, 0.3), flavours=2)
    weight = step._start(U)[0].weight
    exact = reference.exact_log_det(reference.wilson_matrix(links(DIMS), KAPPA, mu=0.3))
    assert abs(weight.log - weight.offset - 2 * exact.real) < 4 * weight.relative_error
    assert step(U).sign == 1


def test_a_chain_is_not_warned_of_error_bars_that_it_does_not_use(make, U):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        step = make(pz.pade_z2(noises=10, subtract=()))
        assert step._start(U)[0].weight.relative_error > 0.5
    assert caught == []
