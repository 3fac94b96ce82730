"""GPT's operators, against their own dense matrices and against the NumPy backend."""

import numpy as np
import pytest
from dense import TWISTED, agrees, links, wilson
from fields import free_field, free_log_det
from gauge_writers import write_nersc
from samples import sampler

import gpt_pz as pz
from gpt_pz import reference
from gpt_pz._backends.dispatch import as_operator
from gpt_pz._backends.numpy.fields import ArrayFields
from gpt_pz._backends.protocol import Precision
from gpt_pz._estimator.noise import Noise
from gpt_pz._estimator.sampling.scheme import Accuracy
from gpt_pz._estimator.traces import loops
from gpt_pz.reference import exact_log_det

ANISOTROPIC = {"xi_0": 1.3, "nu": 1.1, "isAnisotropic": True}


def test_one_noise_gives_the_same_sample_on_all_three_routes(on):
    U = links(on.DIMS)
    eta = Noise(0).draw(ArrayFields.flat(768), [7])[:, 0]
    expected = reference.sample(reference.wilson_matrix(U, 0.13), eta, tolerance=1e-13)
    for operator in (pz.wilson(U, 0.13), on.clover(on.gauge_field())):
        sample = sampler(operator, method="paper", tolerance=1e-13).sample([7], Accuracy())
        assert sample[0, 0, 0] == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("noise", ["z2", "gaussian"])
def test_the_papers_method_gives_numpys_answer(on, noise):
    estimate = pz.pade_z2(method="paper", noises=20, noise=noise, precision="double")
    ours = estimate(on.clover(on.gauge_field(), boundary_phases=list(TWISTED)))
    theirs = estimate(wilson(dims=on.DIMS, boundary_phases=TWISTED)[0])
    assert ours.offset == pytest.approx(-768 * np.log(0.26))
    assert (ours.value - ours.offset, ours.error) == pytest.approx(
        (theirs.value, theirs.error), abs=1e-7
    )


@pytest.mark.parametrize(
    ("dims", "precision"), [((2, 6, 2, 4), Precision.DOUBLE), ((4, 2, 4, 8), Precision.SINGLE)]
)
def test_loops_in_grids_stencil_match_numpys(on, dims, precision):
    operators = (
        on.clover(on.gauge_field(dims=dims), boundary_phases=list(TWISTED)),
        pz.wilson(links(dims), 0.1, TWISTED),
    )
    ours, theirs = (as_operator(M).determinants()[0].hopping.links for M in operators)
    for length in (2, 4, 6, 8):
        program = loops.program(dims, length, ours.split)
        expected = theirs.run(program, Precision.DOUBLE)
        close = 1e-5 if precision is Precision.SINGLE else 1e-11
        assert ours.run(program, precision) == pytest.approx(expected, rel=close)


CASES = {
    "plain": lambda on, U: on.clover(U),
    "twisted boundaries": lambda on, U: on.clover(U, boundary_phases=list(TWISTED)).adj(),
    "anisotropic": lambda on, U: on.clover(U, **ANISOTROPIC),
    "anisotropy switched off": lambda on, U: on.clover(U, **ANISOTROPIC | {"isAnisotropic": False}),
    "clover": lambda on, U: on.clover(U, 0.11, csw_r=1.2, csw_t=0.9, **ANISOTROPIC),
    "legacy clover": lambda on, U: on.clover(U, 0.11, csw_r=1, csw_t=1, use_legacy=True).adj(),
    "twisted mass": lambda on, U: on.twisted(U),
    "daggered twisted mass": lambda on, U: on.twisted(U).adj(),
}


@pytest.mark.parametrize("case", CASES)
def test_each_operator_against_its_dense_matrix(on, case):
    operator = CASES[case](on, on.gauge_field())
    agrees(pz.pade_z2(error=0.04)(operator), exact_log_det(on.to_dense(operator)), 0.04)


@pytest.mark.parametrize("method", ["paper", "lanczos", "chebyshev"])
def test_the_other_methods_with_a_diagonal_term(on, method):
    result = pz.pade_z2(method=method, noises=20, subtract=(1, 2, 3))(
        on.twisted(on.gauge_field(), 0.1)
    )
    agrees(result - result.offset, wilson(0.1, on.DIMS, mu=0.3)[1], largest_error=0.4)


def test_the_phase_of_a_daggered_operator_is_reversed(on):
    operator, estimate = on.twisted(on.gauge_field(), 0.15, mu=0.1), pz.pade_z2(noises=12)
    exact = wilson(0.15, on.DIMS, mu=0.1)[1]
    agrees(estimate.ratio(operator, operator.adj()), 2j * exact.imag, largest_error=0.3)


def test_single_precision_on_the_free_field(g, on):
    dims = (4, 4, 4, 8)
    U = g.convert(on.links_from_array(free_field(dims, 1)), g.single)
    result = pz.pade_z2(error=0.03)(on.clover(U, 0.1))
    agrees(result - result.offset, free_log_det(dims, 0.1), largest_error=0.03)


def test_a_lattice_that_exists_only_in_double_precision(on):
    dims = (2, 2, 2, 4)
    result = pz.pade_z2(noises=30)(on.clover(on.gauge_field(dims=dims)))
    agrees(result - result.offset, wilson(dims=dims)[1], largest_error=0.1)


def test_ratios_and_scans(g, on):
    estimate, first = pz.pade_z2(noises=30), on.clover(on.gauge_field())
    exact = {
        (kappa, seed): wilson(kappa, on.DIMS, seed)[1] - 768 * np.log(2 * kappa)
        for kappa, seed in ((0.13, 1), (0.13, 2), (0.12, 1))
    }
    second = on.clover(on.gauge_field(2, g.single))
    agrees(estimate.ratio(first, second), exact[0.13, 1] - exact[0.13, 2], largest_error=0.15)
    heavy, light = estimate.scan(first, [0.12, 0.13])
    agrees(heavy, exact[0.12, 1], largest_error=0.1)
    ratio = estimate.ratio(first, on.clover(on.gauge_field(), 0.12))
    agrees(ratio, exact[0.13, 1] - exact[0.12, 1], largest_error=0.1)
    assert ratio.hops < 1.2 * light.hops
    for other in (on.clover(on.gauge_field(dims=(2, 2, 2, 4))), wilson(dims=on.DIMS)[0]):
        with pytest.raises(pz.InputError, match="same kind and shape"):
            estimate.ratio(first, other)


@pytest.mark.parametrize("terms", [{}, {"csw_r": 1, "csw_t": 1}])
def test_it_leaves_the_operator_alone_and_follows_its_updates(g, on, terms):
    U, other, estimate = on.gauge_field(), on.gauge_field(2), pz.pade_z2(noises=10)
    operator = on.clover(U, 0.11, **terms)
    vector = g.random("vector").cnormal(g.vspincolor(U[0].grid))
    image, first = g(operator * vector), estimate(operator)
    assert g.norm2(operator * vector - image) == 0
    assert all(g.norm2(a - b) == 0 for a, b in zip(U, on.gauge_field(), strict=True))
    g.copy(U, other)
    with pytest.raises(pz.InputError, match=r"update\(U\)"):
        estimate(operator)
    operator.update(U)
    expected = estimate(on.clover(other, 0.11, **terms)).value
    assert estimate(operator).value == expected != first.value
    operator.suspend()
    assert estimate(operator).value == expected


def test_a_ratio_of_fields_from_gpts_own_reader(g, on, tmp_path):
    operators = []
    for seed in (1, 2):
        write_nersc(tmp_path / f"{seed}.nersc", links(on.DIMS, seed))
        operators.append(on.clover(g.load(str(tmp_path / f"{seed}.nersc"))))
    estimate, exact = (
        pz.pade_z2(noises=20),
        wilson(dims=on.DIMS)[1] - wilson(dims=on.DIMS, seed=2)[1],
    )
    agrees(estimate.ratio(*operators), exact, largest_error=0.15)
    agrees(estimate.ratio(on.clover(on.gauge_field()), operators[1]), exact, largest_error=0.15)
    same = estimate.ratio(on.clover(on.gauge_field()), operators[0])
    assert abs(same.value) < 1e-6


def test_refusals(on):
    estimate = pz.pade_z2(noises=10)
    for factor, cause in (
        (np.nan, "not finite"),
        (1.01, "not unitary"),
        (1j, "determinant is not 1"),
    ):
        U = on.gauge_field()
        U[2][1, 0, 3, 2] = U[2][1, 0, 3, 2] * factor
        with pytest.raises(pz.InputError, match=cause):
            estimate(on.clover(U))
    with pytest.raises(pz.InputError, match="kappa must be positive"):
        estimate(on.clover(on.gauge_field(), -0.1))


def test_any_matrix_operator(g, on):
    operator, estimate = on.clover(on.gauge_field(precision=g.single), 0.1), pz.pade_z2(noises=20)
    exact = wilson(0.1, on.DIMS)[1] - 768 * np.log(0.2)
    agrees(estimate(operator.adj() * operator), 2 * exact, largest_error=6)
    schur = g.qcd.fermion.preconditioner.eo2_ne()(operator).Mpc
    agrees(estimate(schur), exact_log_det(on.to_dense(schur)), largest_error=2)
    link = on.gauge_field()[0]

    def covariant(dst, src):
        dst @= 3 * src + link * g.cshift(src, 2, 1)

    space = g.vector_space.explicit_grid_otype(link.grid, g.ot_vector_color(3))
    coloured = g.matrix_operator(covariant, vector_space=space)
    agrees(estimate(coloured), exact_log_det(on.to_dense(coloured)), largest_error=1.2)
    for bad, cause in (
        (g.matrix_operator(covariant), "vector_space"),
        (operator.Meooe, "not square"),
    ):
        with pytest.raises(pz.InputError, match=cause):
            estimate(bad)
    with pytest.raises(pz.InputError, match="adj_mat"):
        estimate.modified(method="lanczos")(coloured)


def test_it_holds_at_most_eight_fermion_vectors(g, on, monkeypatch):
    operator, book, held = on.clover(on.gauge_field()), g.get_mem_book(), []
    before, create = set(book), g.lattice.__init__

    def counting(*args):
        create(*args)
        held.append(
            sum(key not in before and entry[1].shape == (4, 3) for key, entry in book.items())
        )

    monkeypatch.setattr(g.lattice, "__init__", counting)
    pz.pade_z2(noises=50, order=40).scan(operator, np.linspace(0.1, 0.13, 10))
    assert 4 <= max(held) <= 8


@pytest.mark.parametrize("case", range(5))
def test_the_stored_determinants(g, on, gauge, exact, case):
    stored = exact["gpt_operators"]
    case = stored["cases"][case]
    U = on.links_from_array(pz.load(gauge / stored["file"]))
    result = pz.pade_z2(error=0.05)(getattr(g.qcd.fermion, case["operator"])(U, case["params"]))
    assert result.offset == pytest.approx(-3072 * np.log(stored["scaled_by"]))
    agrees(result - result.offset, complex(case["value"], case["phase"]), largest_error=0.05)
