"""Ratios by the user's solver: domain-wall masses, and any other pair, against dense matrices."""

import numpy as np
import pytest
from dense import TINY, agrees, weighs

import gpt_pz as pz
from gpt_pz import reference


@pytest.fixture(scope="module")
def U(on):
    return on.gauge_field(dims=TINY)


def dense_ratio(on, first, second):
    one, other = (reference.exact_log_det(on.to_dense(w)) for w in (first, second))
    return one - other


@pytest.fixture(scope="module")
def masses(g, on, U):
    light, heavy = on.mobius(U, mass=0.08), on.mobius(U, mass=0.1)
    return light, heavy, dense_ratio(on, light, heavy)


def test_mobius_masses(on, masses):
    light, heavy, exact = masses
    estimate = pz.pade_z2(error=0.004, inverter=on.normal_cg())
    result = estimate.ratio(light, heavy)
    agrees(result, exact, 0.004)
    assert abs(exact) > 20 * result.error
    assert result.error_imag == 0  # which only the walls know
    weight = estimate.modified(error=0.01).weight(heavy.adj(), light.adj(), flavours=1.5)
    weighs(weight, -1.5 * exact, 0.01)
    assert weight.is_real


def test_the_two_chiralities_may_have_masses_of_their_own(g, on, U, masses):
    split, heavy = on.mobius(U, mass_plus=0.12, mass_minus=0.09), masses[1]
    result = pz.pade_z2(error=0.03, inverter=on.normal_cg()).ratio(split, heavy)
    agrees(result, dense_ratio(on, split, heavy), 0.03)
    assert result.error_imag == 0


def test_a_negative_mass_needs_no_solver_either(on, U, masses):
    light, heavy = on.mobius(U, mass=-0.01), on.mobius(U, mass=0.02)
    result = pz.pade_z2(error=0.03).ratio(light, heavy)
    agrees(result, dense_ratio(on, light, heavy), 0.03)
    assert "quotient" in result.route


def test_wrapped_operators_may_differ_off_the_walls(g, on, U, masses):
    heavy, other = masses[1], on.mobius(U, mass=0.1, M5=1.41)
    wrapped = g.matrix_operator(other, vector_space=other.vector_space)
    result = pz.pade_z2(noises=16, inverter=on.normal_cg()).ratio(wrapped, heavy)
    agrees(result, dense_ratio(on, other, heavy), 0.2)
    assert result.error_imag > 0


@pytest.mark.parametrize("kind", ["mobius", "daggered", "single", "twisted beside a wrapper"])
def test_links_that_were_changed_in_place_are_refused_until_the_update(g, on, kind):
    precision = g.single if kind == "single" else g.double
    U, other = (on.gauge_field(seed, precision) for seed in (1, 2))

    def pair(links):
        if kind == "twisted beside a wrapper":
            w = on.twisted(other, 0.1, 0.05)
            return on.twisted(links, 0.1, 0.06), g.matrix_operator(w, vector_space=w.vector_space)
        both = [on.mobius(links, mass=mass) for mass in (0.09, 0.1)]
        return [w.adj() for w in both] if kind == "daggered" else both

    inverter = g.algorithms.inverter.bicgstab(eps=1e-9, maxiter=200) if " " in kind else None
    estimate, operators = pz.pade_z2(noises=10, inverter=inverter or on.normal_cg(1e-6)), pair(U)
    g.copy(U, other)
    for changed in operators[: 1 if inverter else 2]:
        with pytest.raises(pz.InputError, match=r"update\(U\)"):
            estimate.ratio(*operators)
        changed.update(U)
    assert estimate.ratio(*operators).value == estimate.ratio(*pair(other)).value


def test_a_weight_leaves_no_more_operators_each_time(on, masses):
    from gpt.qcd.fermion.operator.interface import operator_tag

    estimate = pz.pade_z2(noises=10)
    estimate.weight(*masses[:2])
    before = len(operator_tag)
    estimate.weight(*masses[:2])
    assert len(operator_tag) == before


def test_mobius_weights_of_other_masses_or_links_have_noise_of_their_own(g, on, U):
    from gpt_pz._estimator.options import Options
    from gpt_pz._estimator.routes.route import Question

    def digest(links, mass):
        pair = [on.mobius(links, mass=own) for own in (mass, 0.1)]
        return Question(pair, Options(), np.array([[1, -1]]), np.eye(1)).digest

    found = [digest(U, 0.09), digest(U, 0.08), digest(on.gauge_field(2, dims=TINY), 0.09)]
    assert len(set(found)) == 3 and digest(g.copy(U), 0.09) == found[0]


def test_operators_of_any_kind_and_size(g, on, U):
    w, inv = on.clover(U, 0.1), g.algorithms.inverter
    first, second = on.twisted(U, 0.1, 0.05), g.matrix_operator(w, vector_space=w.vector_space)

    def multiply(dst, src):
        dst @= 1000 * first * src

    scaled = g.matrix_operator(multiply, vector_space=w.vector_space)
    estimate = pz.pade_z2(noises=20, inverter=inv.bicgstab(eps=1e-9, maxiter=200))
    for numerator in (first, scaled):
        agrees(estimate.ratio(numerator, second), dense_ratio(on, numerator, second), 0.1)


def test_single_precision(g, on):
    U = on.gauge_field()
    exact = pz.pade_z2(noises=10, inverter=on.normal_cg(1e-9))
    rough, single = exact.modified(inverter=on.normal_cg(1e-6)), g.convert(U, g.single)
    one = exact.ratio(on.mobius(U, mass=0.09), on.mobius(U, mass=0.1))
    other = rough.ratio(on.mobius(single, mass=0.09), on.mobius(single, mass=0.1))
    assert abs(one.value - other.value) < other.bias < other.error / 3


def test_a_failing_solver_is_refused(on, masses):
    with pytest.raises(pz.ConvergenceError, match="The inverter failed"):
        pz.pade_z2(inverter=on.normal_cg(maxiter=2)).weight(*masses[:2])


def test_equal_operators_have_the_weight_one(on, masses):
    weight = pz.pade_z2(inverter=on.normal_cg()).weight(masses[1], masses[1])
    assert weight.value == pytest.approx(1, abs=1e-8)


def test_a_run_resumes(on, masses, tmp_path):
    estimate = pz.pade_z2(noises=10, inverter=on.normal_cg(), checkpoint=tmp_path / "run")
    first, again = (estimate.ratio(*masses[:2]) for _ in range(2))
    assert np.isclose(first.value, again.value, rtol=1e-12) and first.hops == again.hops
    with pytest.raises(pz.FileError, match="another run"):
        estimate.ratio(masses[1], masses[0])
