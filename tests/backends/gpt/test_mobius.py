"""Möbius weights, derivatives and the monitor, against the operator's form in four dimensions."""

import json
import signal
import sys

import numpy as np
import pytest
from dense import (
    agrees,
    links,
    mobius_derivative,
    mobius_log_det,
    overlap_values,
    weighs,
)
from fields import constant_flux

import gpt_pz as pz

pytestmark = [pytest.mark.gpt, pytest.mark.filterwarnings("error::gpt_pz.BiasWarning")]
DIMS = (2, 2, 4, 4)


@pytest.fixture(scope="module")
def M(on):
    return on.mobius(on.gauge_field(), mass=0.1)


@pytest.fixture(scope="module")
def values():
    return overlap_values(links(DIMS))


def log(values, masses, row):
    return np.dot(row, [mobius_log_det(values, mass) for mass in masses])


@pytest.mark.parametrize(
    "masses, rows",
    [
        ([0.1, 0.09, 0.11, 0.095], [[-2, 2, 0, 0], [-1, 0, 1, 0], [-1.5, 0, 0, 1.5], [0, 0, 0, 0]]),
        ([0.05, 0.045, 0.4, 0.38], [[-2, 2, -1, 1], [0, 0, -1, 1]]),
        ([0.2, 0.02], [[-0.3, 0.3]]),
        ([0.08, 0.1, 0.12], [[5, -10, 5]]),
    ],
    ids=["targets", "two quarks", "far", "no slope"],
)
def test_weights(M, values, masses, rows):
    weights = pz.pade_z2(error=0.01).weights(M, masses=masses, exponents=rows)
    for weight, row in zip(weights, rows, strict=True):
        assert weight.is_real and weight.offset == 0 and "walls" in weight.route
        if any(row):
            weighs(weight, log(values, masses, row), 0.01)
        else:
            assert (weight.value, weight.error) == (1, 0)


def test_other_heights_scales_and_phases(on):
    params = {"M5": 1.8, "b": 1.2, "c": 0.7, "Ls": 6, "boundary_phases": [1j, 1, 1, 1]}
    M, values = (
        on.mobius(on.gauge_field(), mass=0.3, **params),
        overlap_values(links(DIMS), **params),
    )
    [weight] = pz.pade_z2(error=0.01).weights(M, masses=[0.1, 0.09], exponents=[[-1, 1]])
    weighs(weight, log(values, [0.1, 0.09], [-1, 1]), 0.01)


def test_the_errors_of_near_and_far_targets_are_their_scatter(M, values):
    masses, rows = [0.1, 0.098, 0.09], [[-2, 2, 0], [-2, 0, 2]]
    exact, pulls = [log(values, masses, row) for row in rows], []
    for seed in range(50):
        weights = pz.pade_z2(error=0.05, seed=seed).weights(M, masses=masses, exponents=rows)
        pulls.append(
            [
                np.expm1(w.log.real - x) / w.relative_error
                for w, x in zip(weights, exact, strict=True)
            ]
        )
    assert np.all(abs(np.mean(pulls, axis=0)) < 3 / 50**0.5)
    assert np.all(abs(np.std(pulls, axis=0) - 1) < 3 / 100**0.5)


def test_five_targets_take_the_solves_of_the_farthest(M):
    estimate, ends = pz.pade_z2(error=0.005), [0.098, 0.096, 0.094, 0.092, 0.09]
    [[one], [five]] = [
        pz.reweight([M], estimate, mass=0.1, to=to, flavours=2)[-1].estimates
        for to in (ends[-1:], ends)
    ]
    assert five.solves < 1.5 * one.solves


def test_both_of_two_zero_modes_are_found(on):
    U, masses = constant_flux(DIMS), [0.02, 0.018]
    exact = log(values := overlap_values(U, Ls=8), masses, [-2, 2])
    assert np.sum(abs(values + 1) < 0.02) == 2
    M, estimate = on.mobius(on.links_from_array(U), mass=0.1, Ls=8), pz.pade_z2(error=0.04)
    [few], [many] = (
        estimate.modified(max_modes=most).weights(M, masses=masses, exponents=[[-2, 2]])
        for most in (32, 1)
    )
    weighs(few, exact, 0.04)
    weighs(many, exact, 0.04)
    assert few.modes >= 2 and many.modes == 1 and few.noises < 10 < many.noises
    plain = pz.pade_z2(noises=10, max_modes=0)
    [none] = plain.weights(M, masses=masses, exponents=[[-2, 2]])
    assert few.hops / few.solves < 0.8 * none.hops / none.solves  # they shorten the solves too


def test_weights_between_equal_masses_take_no_solve(M):
    [result] = pz.reweight([M], pz.pade_z2(), mass=0.1, to=[0.1], flavours=2)
    assert [(w.value, w.error, w.hops) for w in result.estimates] == [(1, 0, 0)]
    assert pz.pade_z2().ratio(M, M).value == 0


def test_a_solver_that_is_deflated_at_the_mass_of_the_ensemble(g, on, M, values):
    from gpt_pz._backends.gpt.versions import on_any_numpy

    algorithms, even_odd = g.algorithms, g.qcd.fermion.preconditioner.eo2_ne()
    normal = even_odd(M).Mpc
    start = g.vspincolor(M.F_grid_eo).checkerboard(g.odd)
    start[:] = 1
    lanczos = algorithms.eigen.irl(
        Nk=8, Nstop=4, Nm=24, resid=1e-6, betastp=0, maxiter=99, Nminres=0
    )
    with on_any_numpy():
        vectors, _ = lanczos(
            algorithms.polynomial.chebyshev(low=0.5, high=9, order=10)(normal), start
        )
    lowest = [g.inner_product(vector, normal * vector).real for vector in vectors]
    inverter = algorithms.inverter
    deflated = inverter.sequence(inverter.deflate(vectors, lowest), inverter.cg(eps=1e-6))
    estimate = pz.pade_z2(error=0.01, inverter=inverter.preconditioned(even_odd, deflated))
    [weight] = estimate.weights(M, masses=[0.1, 0.09], exponents=[[-2, 2]])
    weighs(weight, log(values, [0.1, 0.09], [-2, 2]), 0.01)


@pytest.mark.parametrize("kind", ["suspended", "single", "mixed CG", "no modes", "double"])
def test_the_ways_that_users_hold_an_operator_and_a_solver(g, on, values, kind):
    M = on.mobius(on.gauge_field(precision=g.single if kind == "single" else g.double), mass=0.1)
    if kind == "suspended":
        M.suspend()
    mixed = g.algorithms.inverter.mixed_precision(on.normal_cg(1e-7), g.single, g.double)
    options = {
        "mixed CG": {"inverter": mixed},
        "no modes": {"max_modes": 0},
        "double": {"precision": "double"},
    }
    estimate = pz.pade_z2(error=0.01, **options.get(kind, {}))
    [weight] = estimate.weights(M, masses=[0.1, 0.09], exponents=[[-2, 2]])
    weighs(weight, log(values, [0.1, 0.09], [-2, 2]), 0.01)
    assert (M.interface.obj is None) == (kind == "suspended")


def test_the_bias_of_loose_solves_is_reported(M):
    estimate = pz.pade_z2(noises=10, max_modes=0)
    fine, loose = (estimate.modified(tolerance=t).derivative(M) for t in (1e-8, 3e-3))
    assert fine.bias < 1e-5 < abs(fine.value - loose.value) < 3 * loose.bias


def test_the_derivative(M, values):
    agrees(pz.pade_z2(error=0.2).derivative(M), mobius_derivative(values, 0.1), 0.2)


def test_a_stopped_weight_resumes_to_the_same_value(M, tmp_path):
    def weigh(**options):
        estimate = pz.pade_z2(error=0.01, **options)
        return estimate.weights(M, masses=[0.1, 0.09], exponents=[[-2, 2]])[0]

    def stop(done, _):
        if done == 5:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(pz.Interrupted):
        weigh(checkpoint=tmp_path / "run", progress=stop)
    assert weigh(checkpoint=tmp_path / "run").log == pytest.approx(weigh().log, abs=1e-9)


def test_the_monitor_divides_by_the_pauli_villars_determinant(g, on):
    pz.register()
    old, new = links(DIMS), links(DIMS) @ links(DIMS, 2, 0.02)
    U = on.links_from_array(old)
    monitor = g.algorithms.determinant.monitor(on.mobius(U, mass=0.3), pz.pade_z2(error=0.03))
    exact = np.diff([mobius_log_det(overlap_values(own), 0.3) for own in (old, new)])[0]
    agrees(monitor(on.links_from_array(new)), exact, 0.03)


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"Ls": 6}, "Ls = 6"),
        ({"M5": 1.5}, "differ in M5"),
        ({"b": 1.6, "c": 0.6}, "differ in b and c"),
        ({"seed": 2}, "differ in links"),
        ({"mass": 1.0}, "Pauli-Villars"),
    ],
)
def test_a_pair_that_differs_in_more_than_a_light_mass_is_refused(on, M, change, cause):
    params = {"mass": 0.09} | change
    other = on.mobius(on.gauge_field(params.pop("seed", 1)), **params)
    with pytest.raises(pz.InputError, match=cause):
        pz.pade_z2().weight(other, M)


@pytest.mark.parametrize(
    "keywords, cause",
    [
        ({"masses": [0.9, 1.0]}, "Pauli-Villars"),
        ({"masses": [0.01, 0.0]}, "must be positive"),
        ({"kappas": [0.12, 0.121]}, "no kappa"),
        ({"masses": [0.1, 0.09], "exponents": [[1, 1]]}, "add up to 0"),
        ({"masses": [0.1, 0.09], "kappas": [0.12, 0.121]}, "either kappas or masses"),
    ],
)
def test_weights_that_there_cannot_be_are_refused(M, keywords, cause):
    with pytest.raises(pz.InputError, match=cause):
        pz.pade_z2().weights(M, **{"exponents": [[-1, 1]]} | keywords)


def test_an_odd_fifth_extent_is_refused(on):
    with pytest.raises(pz.InputError, match="Ls is odd"):
        pz.pade_z2().derivative(on.mobius(on.gauge_field(), mass=0.1, Ls=3))


def on_ranks(folder):
    """A weight on the whole job, and one that only the last sub-grid works on."""
    import gpt as g
    import on_gpt as on

    whole = on.mobius(on.gauge_field(dims=(4, 4, 4, 4)), mass=0.8, M5=0.5, Ls=2)
    for name, M in (("whole", whole), ("part", whole.split([1, 2, 1, 1]))):
        if (grid := M.U_grid).srank == grid.sranks - 1:
            [w] = pz.pade_z2(error=0.03).weights(M, masses=[0.8, 0.799], exponents=[[-1, 1]])
            if grid.processor == 0:
                with open(f"{folder}/{name}", "w") as file:
                    json.dump([w.log.real, w.relative_error], file)
    g.barrier()


def test_four_ranks_and_their_sub_grids_give_the_weight_of_one(python, on, tmp_path):
    done = python(__file__, tmp_path, "--mpi", "2.2.1.1", ranks=4, timeout=120)
    assert done.returncode == 0, done.stderr
    M = on.mobius(on.gauge_field(dims=(4, 4, 4, 4)), mass=0.8, M5=0.5, Ls=2)
    [alone] = pz.pade_z2(error=0.03).weights(M, masses=[0.8, 0.799], exponents=[[-1, 1]])
    for name in ("whole", "part"):
        found = json.loads((tmp_path / name).read_text())
        assert found == pytest.approx([alone.log.real, alone.relative_error], abs=1e-3)


if __name__ == "__main__":
    on_ranks(sys.argv[1])
