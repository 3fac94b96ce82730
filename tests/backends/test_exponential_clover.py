"""The exponential clover term on both backends, against the reference's own exponential."""

import numpy as np
import pytest
from dense import OPEN, PERIODIC, TWISTED, agrees, copied, links, open_links, weighs

import gpt_pz as pz
from gpt_pz import reference
from gpt_pz._su3 import random_links

pytestmark = pytest.mark.filterwarnings("error")
DIMS, FORM = (2, 2, 4, 4), {"clover": "exponential"}
CASES = {
    "periodic": (links(DIMS), {"boundary_phases": TWISTED, "csw": 1.9}),
    "open": (open_links(DIMS), {"boundary_phases": OPEN, "csw": 1.9, "cF": 1.3}),
}


def on_gpt(U, kappa, boundary_phases, csw, cF=1):
    import gpt as g
    from on_gpt import links_from_array

    pz.register()
    params = {"xi_0": 1, "nu": 1, "isAnisotropic": False, "boundary_phases": list(boundary_phases)}
    U = links_from_array(U)
    return g.qcd.fermion.exponential_clover(U, params, kappa=kappa, csw_r=csw, csw_t=csw, cF=cF)


@pytest.fixture(params=["numpy", pytest.param("gpt", marks=pytest.mark.gpt)])
def make(request):
    return on_gpt if request.param == "gpt" else lambda *a, **k: pz.wilson(*a, **k, **FORM)


def log_det(U, kappa, **terms):
    return reference.exact_log_det(reference.wilson_matrix(U, kappa, **terms, **FORM))


@pytest.mark.parametrize("more", [{}, {"mu": 0.1}])
@pytest.mark.parametrize("case", CASES)
def test_the_matrix(case, more):
    U, terms = CASES[case]
    expected = reference.wilson_matrix(U, 0.13, **terms, **more, **FORM).toarray()
    assert abs(pz.wilson(U, 0.13, **terms, **more, **FORM).toarray() - expected).max() < 1e-13
    assert abs(pz.wilson(U, 0.13, **terms, **more).toarray() - expected).max() > 0.01


def test_the_real_field(gauge, exact_weights, make):
    [case] = exact_weights["exponential_clover"]
    M = make(pz.load(gauge / case["file"]), case["kappa"], OPEN, csw=case["csw"], cF=case["cF"])
    weight = pz.pade_z2(error=0.003).twisted_mass_weight(M, case["mu"])
    weighs(weight, np.log(case["weight"]), 0.003)


@pytest.mark.parametrize("case", CASES)
def test_log_det_and_a_scan(make, case):
    U, terms = CASES[case]
    results = pz.pade_z2(error=0.1).scan(make(U, 0.12, **terms), [0.11, 0.125])
    for result, kappa in zip(results, [0.11, 0.125], strict=True):
        agrees(result - result.offset, log_det(U, kappa, **terms), largest_error=0.1)


@pytest.mark.parametrize("case", CASES)
def test_nearby_masses(make, case):
    """Adding the mass to the diagonal would be off by over ten errors."""
    (U, terms), kappas = CASES[case], [0.12, 0.1205, 0.122]
    rows, logs = [[-1, 1, 0], [-2, 0, 2], [1, -2, 1]], [log_det(U, k, **terms) for k in kappas]
    weights = pz.pade_z2(error=0.004).weights(make(U, 0.13, **terms), kappas, rows)
    for weight, exact in zip(weights, np.dot(rows, logs), strict=True):
        weighs(weight, exact + weight.offset, 0.004)
        assert "series in the mass" in weight.route
    M = reference.wilson_matrix(U, 0.12, **terms, **FORM).toarray()
    shifted = (M + (0.12 / 0.122 - 1) * np.eye(len(M))) * 0.122 / 0.12
    assert 2 * abs(reference.exact_log_det(shifted) - logs[2]) > 0.04


def test_two_operators_and_one_with_the_usual_term(make, make_wilson):
    (U, terms), estimate = CASES["periodic"], pz.pade_z2(error=0.05)
    result = estimate.ratio(make(U, 0.121, **terms), make(U, 0.12, **terms))
    agrees(result - result.offset, log_det(U, 0.121, **terms) - log_det(U, 0.12, **terms), 0.05)
    if (make is on_gpt) == (make_wilson is not pz.wilson):
        result = estimate.ratio(make(U, 0.121, **terms), make_wilson(U, 0.12, **terms))
        usual = reference.exact_log_det(reference.wilson_matrix(U, 0.12, **terms))
        agrees(result - result.offset, log_det(U, 0.121, **terms) - usual, 0.05)


def test_an_unknown_form_is_refused():
    with pytest.raises(pz.InputError, match="did you mean 'exponential'"):
        pz.wilson(links(), 0.1, csw=1, clover="exp0nential")


@pytest.mark.parametrize("case", CASES)
def test_the_operator_in_a_gpt_script(g, on, case):
    U, terms = CASES[case]
    w, rng = on_gpt(U, 0.12, **terms), g.random("source")
    inside = np.isin(g.coordinates(w.F_grid)[:, 3], [1, 2]) | (case == "periodic")
    source = rng.cnormal(g.vspincolor(w.F_grid))
    source[:] = source[:] * inside[:, None, None]
    order = np.lexsort(np.asarray(g.coordinates(source)).T[::-1])
    order = order[inside[order]]
    D = reference.wilson_matrix(U, 0.12, **terms, **FORM).toarray() / 0.24
    inv, even_odd = g.algorithms.inverter, g.qcd.fermion.preconditioner.eo2()
    solver = inv.preconditioned(even_odd, inv.bicgstab(eps=1e-12, maxiter=500))
    moved = on_gpt(np.roll(U, 1, 1), 0.12, **terms)
    g(moved * source)
    moved.update(w.U)
    for operator, matrix in (
        (w, D),
        (w.adj(), D.conj().T),
        (w.G5M, np.tile(np.repeat([1, 1, -1, -1], 3), len(order))[:, None] * D),
        (solver(w), np.linalg.inv(D)),
        (w.converted(g.single).converted(g.double), D),
        (moved, D),
    ):
        image = g(operator * source)[:][order].ravel()
        assert image == pytest.approx(matrix @ source[:][order].ravel(), abs=1e-5)


@pytest.mark.parametrize("name", ["multigrid", "the user's"])
def test_a_change_of_sign_by_an_inverter(g, on, name):
    field = copied(random_links((2, 2, 2, 4), 5, 0.45), (2, 2, 2, 1), PERIODIC)
    kappas = [0.1493, 0.1491]
    new, old = (field.log_det(kappa, csw=1.9, **FORM) for kappa in kappas)
    w = on_gpt(field.links(), kappas[0], PERIODIC, 1.9)
    estimate = pz.pade_z2(error=0.02, inverter=on.counting_inverter([]) if "user" in name else name)
    [weight] = estimate.weights(w, kappas, [[1, -1]])
    weighs(weight, new - old + weight.offset, 0.02)
    assert np.cos(weight.log.imag) == -1 == estimate.sign(w) and weight.solves and weight.modes
