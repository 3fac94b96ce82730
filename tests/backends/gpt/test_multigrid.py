"""Weights by the multigrid and by the user's solver, against dense algebra on periodic copies.

This file is also the script that several ranks run.
"""

import gc
import json
import pickle
import signal
import sys
from functools import cache

import numpy as np
import pytest
from dense import OPEN, PERIODIC, Exceptional, agrees, copied, links, weighs
from fields import free_field, free_log_det

import gpt_pz as pz

pytestmark = [pytest.mark.gpt, pytest.mark.filterwarnings("error::UserWarning")]
COUNTS, CSW = (2, 2, 2, 1), Exceptional.csw
kappa = Exceptional.kappa


def operator(mass, counts=COUNTS, cell=Exceptional.U, phases=PERIODIC, **terms):
    import on_gpt as on

    terms = {"csw_r": CSW, "csw_t": CSW, "boundary_phases": list(phases)} | terms
    return on.clover(
        on.links_from_array(copied(cell, counts, phases).links()), kappa(mass), **terms
    )


def log_det(mass, counts=COUNTS, cell=Exceptional.U, phases=PERIODIC, **terms):
    field = copied(cell, counts, phases)
    rows = 12 * np.prod(field.dims[:3]) * (field.dims[3] - 2 * (phases == OPEN))
    return field.log_det(kappa(mass), **{"csw": CSW} | terms) - rows * np.log(2 * kappa(mass))


@cache
def log_ratio(new, old, counts=COUNTS):
    return log_det(new, counts) - log_det(old, counts)


@cache
def twisted(mass, mu, kind="rwtm2_eo", counts=COUNTS):
    field = copied(Exceptional.U, counts, PERIODIC)
    return field.log_twisted_mass_weight(kappa(mass), mu, kind, csw=CSW)


def mass_weight(estimate, new, old, w=None):
    return estimate.weights(w or operator(old), [kappa(new), kappa(old)], [[1, -1]])[0]


@pytest.fixture(params=["multigrid", "the user's"])
def inverter(on, request):
    return "multigrid" if request.param == "multigrid" else on.counting_inverter([])


@pytest.mark.parametrize("kind", ["rwtm1", "rwtm2", "rwtm1_eo", "rwtm2_eo"])
def test_each_kind_of_twisted_mass_weight(inverter, kind):
    mus = [0.005, 0.01] if "1" in kind else [0.02, 0.04]
    exacts = [twisted(0.05, mu, kind) for mu in mus]
    goal = -exacts[0] / 10
    weights = pz.pade_z2(error=goal, inverter=inverter).twisted_mass_weights(
        operator(0.05), mus, kind
    )
    for weight, exact in zip(weights, exacts, strict=True):
        weighs(weight, exact, goal)
        assert weight.solves and weight.modes


@pytest.mark.parametrize("mass", [1e-4, -0.01])
def test_a_twisted_mass_weight_with_a_mode_near_zero(inverter, mass):
    weight = pz.pade_z2(error=0.01, inverter=inverter).twisted_mass_weight(operator(mass), 0.02)
    weighs(weight, twisted(mass, 0.02), 0.01)


@pytest.mark.parametrize(
    ("new", "old", "modes"), [(0.2, 0.201, False), (0.002, 0.004, True), (-0.002, 0.0021, True)]
)
def test_mass_weights_with_low_modes_and_a_change_of_sign(inverter, new, old, modes):
    weight = mass_weight(pz.pade_z2(error=0.03, inverter=inverter), new, old)
    weighs(weight, log_ratio(new, old), 0.03)
    assert (weight.modes > 0) == modes and 0 < weight.solves < 40
    assert np.cos(weight.log.imag) == np.sign(new)


@pytest.mark.parametrize(
    ("new", "old", "options"),
    [(1e-6, 0.002, {}), (0.004, -1e-8, {}), (1e-8, 0.002, {"tolerance": 1e-3})],
)
def test_a_mass_weight_that_starts_or_ends_next_to_a_zero(inverter, new, old, options):
    weight = mass_weight(pz.pade_z2(error=0.02, inverter=inverter, **options), new, old)
    weighs(weight, log_ratio(new, old), 0.02)
    assert weight.solves and weight.bias < 0.02 / 5


def test_a_mass_weight_that_ends_on_a_zero_is_refused(inverter):
    with pytest.raises(pz.SpectrumError, match="zero of the determinant"):
        mass_weight(pz.pade_z2(error=0.02, inverter=inverter), 0.0, 0.002)


@pytest.fixture
def cg(g):
    """A solver of the user's that, unlike GPT's BiCGStab, converges next to a zero."""
    inv, even_odd = g.algorithms.inverter, g.qcd.fermion.preconditioner.eo2_ne()
    return lambda eps=1e-7: inv.preconditioned(even_odd, inv.cg(eps=eps, maxiter=3000))


def test_two_masses_next_to_a_zero_are_solved_in_double_precision(cg):
    weight = mass_weight(pz.pade_z2(error=0.02, inverter=cg()), 1e-6, 2e-6)
    weighs(weight, log_ratio(1e-6, 2e-6), 1e-4)
    assert "by the inverter" in weight.route


def test_the_forecast_for_the_users_solver_has_what_the_modes_leave_and_not_the_modes(cg):
    from gpt_pz._estimator.routes.masses.route import NearbyMasses
    from gpt_pz._estimator.routes.route import Question
    from gpt_pz._estimator.sampling.scheme import Group, Request

    options, kappas = pz.pade_z2(error=0.02, inverter=cg())._options, [kappa(1e-4), kappa(2e-4)]
    question = Question([operator(2e-4)], options, np.array([[1, -1]]), np.eye(1), kappas)
    scheme = NearbyMasses(question).start()
    group = Group(Request(16, scheme.length, True))
    for n in range(16):
        group.record(scheme.measure(0, group.request, range(n, n + 1), scheme.accuracy))
    samples, forecast = scheme.samples(group, scheme.problem.outputs)[:, 0], scheme.forecast
    assert 0.2 < forecast[-1] / samples[:, -1].var() < 5
    assert 0.2 < forecast.sum() / samples.sum(axis=1).var() < 5


def test_a_twisted_mass_weight_next_to_a_zero_is_left_to_the_sequences_of_x():
    estimate = pz.pade_z2(error=0.01, inverter="multigrid")
    with pytest.warns(UserWarning, match="one lies next to zero"):
        weighs(estimate.twisted_mass_weight(operator(2e-6), 0.01), twisted(2e-6, 0.01), 0.01)
        with pytest.raises(pz.SpectrumError, match="singular"):
            estimate.twisted_mass_weight(operator(1e-8), 0.01, "rwtm1")


def test_a_quotient_next_to_a_zero_does_not_depend_on_the_solvers_accuracy(g, cg):
    new, old = operator(1e-8), operator(0.002)
    plain = g.matrix_operator(new.mat, new.adj_mat, vector_space=new.vector_space)
    rough, fine = (pz.pade_z2(noises=10, inverter=cg(e)).ratio(plain, old) for e in (1e-5, 1e-12))
    assert abs(rough.value - fine.value) < rough.bias < 0.1


def test_a_ratio_has_the_phase_and_a_fractional_power_is_refused():
    estimate, pair = (
        pz.pade_z2(error=0.05, inverter="multigrid"),
        (operator(-0.002), operator(0.003)),
    )
    agrees(result := estimate.ratio(*pair), log_ratio(-0.002, 0.003), largest_error=0.05)
    assert str(result).endswith("+ πi") and result.solves > 0
    with pytest.raises(pz.InputError, match="whole numbers of flavours"):
        estimate.weight(*pair, flavours=0.5)


def test_twelve_degenerate_modes_that_all_cross(inverter):
    """One sequence finds only one of the free field's twelve, so it takes twelve searches."""
    import on_gpt as on

    dims, kappas = (4, 4, 4, 4), [0.12502, 0.12495]
    w = on.clover(on.links_from_array(free_field(dims, 1)), kappas[0], boundary_phases=[1] * 4)
    [weight] = pz.pade_z2(error=0.05, inverter=inverter).weights(w, kappas, [[1, -1]])
    new, old = (free_log_det(dims, own, PERIODIC) for own in kappas)
    weighs(weight, new - old + weight.offset, 0.05)
    assert weight.modes >= 12


def test_solves_counts_the_calls_of_the_inverter(on):
    estimate = pz.pade_z2(error=0.05, inverter=on.counting_inverter(calls := []))
    weights = (
        mass_weight(estimate, 0.002, 0.004),
        estimate.twisted_mass_weight(operator(0.05), 0.02),
    )
    assert sum(weight.solves for weight in weights) == len(calls)
    assert mass_weight(estimate.modified(inverter=None), 0.2, 0.201).solves == 0


def test_open_boundaries():
    cell = links((2, 2, 2, 8), 2)
    cell[3, :, :, :, -1] = 0
    field = {"cell": cell, "phases": OPEN, "cF": 1.1}
    w, estimate = operator(0.3, **field), pz.pade_z2(error=0.02, inverter="multigrid")
    weighs(
        mass_weight(estimate, 0.298, 0.3, w), log_det(0.298, **field) - log_det(0.3, **field), 0.02
    )
    exact = copied(cell, COUNTS, OPEN).log_twisted_mass_weight(kappa(0.3), 0.15, csw=CSW, cF=1.1)
    weighs(weight := estimate.modified(error=0.002).twisted_mass_weight(w, 0.15), exact, 0.002)
    assert "multigrid" in weight.route


@pytest.mark.parametrize(
    "case", ["clover", "daggered", "twisted", "single", "double only", "odd x"]
)
def test_the_multigrid_is_quicker_than_its_smoother_for_each_operator(g, on, case):
    """A wrong coarse operator would still give right answers, but take several times the cycles."""
    from gpt_pz._backends.dispatch import as_operator
    from gpt_pz._estimator.noise import Noise
    from gpt_pz._estimator.options import Options
    from gpt_pz._estimator.problem import Family
    from gpt_pz._estimator.solvers import even_odd, inverse

    w = operator(0.03, {"double only": (2, 2, 1, 1), "odd x": (3, 2, 2, 1)}.get(case, COUNTS))
    w = {"daggered": w.adj(), "single": case == "single" and w.converted(g.single)}.get(case, w)
    w = as_operator(on.twisted(w.U, 0.17, 0.02) if case == "twisted" else w)
    family = Family(w.at_mass(w.params["mass"]))
    schur = even_odd.EvenOdd(family, family.hopping.fastest)
    solver = inverse.asked_for(family, Options(inverter="multigrid"))
    # A noise itself may have little of the few low modes, which are all that a coarse grid holds.
    source = solver(schur, Noise(1).draw(schur.fields, [0])).vectors
    solution = solver(schur, source).vectors
    squares = solver.multigrid.fit(source, solution).squares
    assert family.solves == 2 and squares[1] < 0.6 * squares[0] and len(squares) <= 5
    if case != "twisted":  # the images of a stage rest on this
        pair = source, Noise(1).draw(schur.fields, [1])
        sources = (schur.divided(schur.blocks.gamma5(vector)) for vector in pair)
        table = schur.fields.table(pair, [solver.multigrid.summed(v, [1.2, 0.7]) for v in sources])
        assert table == pytest.approx(table.conj().T, rel=1e-3)


def test_the_coarse_solve_does_not_grow_dear_as_a_mode_nears_zero():
    """Without the third level, its polynomial would have to resolve that mode."""
    from gpt_pz._backends.dispatch import as_operator
    from gpt_pz._estimator.options import Options
    from gpt_pz._estimator.problem import Family
    from gpt_pz._estimator.solvers.inverse import ByMultigrid

    w, options = as_operator(operator(0.03, (4, 2, 2, 2))), Options()
    hops = [
        ByMultigrid(Family(w.at_mass(w.params["mass"] - lower)), options).multigrid.hops.coarse
        for lower in (0, 0.02, 0.03, 0.04, 0.05, 0.06)
    ]
    assert max(hops) < 1.5 * hops[0]


def test_a_useless_coarse_grid_leaves_no_bias(monkeypatch):
    from gpt_pz._estimator.solvers import multigrid

    def noises(matrix, count, degree):
        return (multigrid._noise(matrix.fields, n) for n in range(count))

    monkeypatch.setattr(multigrid, "_low_vectors", noises)
    estimate, w = pz.pade_z2(error=0.02, inverter="multigrid"), operator(0.05)
    weighs(mass_weight(estimate, 0.049, 0.05, w), log_ratio(0.049, 0.05), 0.02)
    weighs(estimate.modified(error=0.002).twisted_mass_weight(w, 0.04), twisted(0.05, 0.04), 0.002)


def test_a_mass_weight_takes_no_notice_of_the_multigrids_error_in_a_deflated_mode(monkeypatch):
    """Where that mode is near zero, the residual hardly shows such an error."""
    from gpt_pz._estimator.modes.splitting import Splitting
    from gpt_pz._estimator.solvers.multigrid import Multigrid

    split, steps, modes = Splitting.split, Multigrid.steps, []

    def noted(splitting, source):
        modes[:] = splitting.right
        return split(splitting, source)

    def spoilt(multigrid, source):
        fields, mode = multigrid.fields, multigrid.fields.converted(modes[0])
        part = 100 * fields.overlaps([mode], fields.converted(source))[0, 0]
        return (fields.combination((1, step), (part, mode)) for step in steps(multigrid, source))

    estimate = pz.pade_z2(noises=10, inverter="multigrid")
    plain = mass_weight(estimate, -0.002, 0.003)
    monkeypatch.setattr(Splitting, "split", noted)
    monkeypatch.setattr(Multigrid, "steps", spoilt)
    weight = mass_weight(estimate, -0.002, 0.003)
    assert weight.relative_error == pytest.approx(plain.relative_error, rel=0.01)
    weighs(weight, log_ratio(-0.002, 0.003), 0.03)


def test_the_modes_determinant_needs_no_fine_solves_where_the_middle_mass_is_nearly_critical():
    """Both runs have the same noises, so only the error of their solves sets them apart."""
    usual, fine = (
        mass_weight(pz.pade_z2(noises=10, inverter="multigrid", tolerance=residual), -0.002, 0.0021)
        for residual in (None, 1e-5)
    )
    assert usual.log == pytest.approx(fine.log, abs=usual.relative_error / 5)


def test_the_stages_of_a_long_twisted_mass_run_spare_it_most_solves():
    estimate = pz.pade_z2(noises=150, inverter="multigrid", max_modes=0)
    weight = estimate.twisted_mass_weight(operator(0.05), 0.04)
    weighs(weight, twisted(0.05, 0.04), -twisted(0.05, 0.04) / 8)  # one mode has nearly all of it
    assert weight.noises == 150 and weight.solves < 100


def test_one_set_up_serves_all_weights_of_a_field_and_is_let_go_for_the_next(g):
    from gpt_pz._estimator.solvers.multigrid import SETUP_HOPS

    set_up = SETUP_HOPS / 2  # blocks as small as these have half of the vectors
    estimate, w = pz.pade_z2(error=0.05, inverter="multigrid"), operator(0.05)
    first, second = (estimate.modified().twisted_mass_weight(w, 0.04) for _ in range(2))
    assert first.log == second.log and first.hops - second.hops > set_up / 2
    fresh = mass_weight(pickle.loads(pickle.dumps(estimate)), 0.2, 0.201, w)
    weighs(shared := mass_weight(estimate, 0.2, 0.201, w), log_ratio(0.2, 0.201), 0.05)
    assert shared.hops < fresh.hops - set_up / 3
    held = []
    for seed in (1, 2):
        mass_weight(estimate, 0.5, 0.501, operator(0.5, cell=links((2, 2, 2, 4), seed)))
        gc.collect()
        held.append(len(g.get_mem_book()))
    assert held[0] == held[1]


RUNS = {
    "sign": lambda estimate: mass_weight(estimate.modified(error=0.03), -0.002, 0.0021),
    "twisted": lambda estimate: estimate.modified(error=0.003).twisted_mass_weight(
        operator(0.05), 0.04
    ),
    "stages": lambda estimate: estimate.modified(error=3e-4, max_modes=2).twisted_mass_weight(
        operator(0.05), 0.04
    ),
}


def stopped(estimate, run, after=2):
    def stop(done, planned):
        if done > after:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(pz.Interrupted):
        run(estimate.modified(progress=stop))


@pytest.mark.parametrize(
    ("inverter", "run"),
    [
        ("multigrid", "sign"),
        ("multigrid", "stages"),
        ("the user's", "sign"),
        ("the user's", "twisted"),
    ],
    indirect=["inverter"],
)
def test_a_stopped_run_ends_as_an_unbroken_one(inverter, run, tmp_path):
    saving = {"inverter": inverter, "checkpoint": tmp_path / "run"}
    stopped(pz.pade_z2(**saving), RUNS[run])
    resumed, whole = RUNS[run](pz.pade_z2(**saving)), RUNS[run](pz.pade_z2(inverter=inverter))
    assert resumed.log == whole.log
    assert resumed.solves > whole.solves  # since it finds its modes again


@pytest.mark.parametrize("inverter", ["multigrid", "krylov"])
def test_a_run_that_resumes_with_other_levels_adds_to_its_samples(tmp_path, inverter):
    """It began on the coarse grid of another mass, which a new estimator does not have."""
    shared, run, seen = pz.pade_z2(inverter="multigrid"), RUNS["stages"], []
    mass_weight(shared, 0.2, 0.201)
    stopped(shared.modified(checkpoint=tmp_path / "run"), run, after=20)
    later = pz.pade_z2(
        checkpoint=tmp_path / "run", inverter=inverter, progress=lambda n, _: seen.append(n)
    )
    weighs(run(later), twisted(0.05, 0.04), 3e-4)
    assert seen[0] >= 20


def test_where_there_is_no_multigrid_it_says_so_and_goes_on(monkeypatch):
    from gpt_pz._estimator.solvers import multigrid

    estimate = pz.pade_z2(error=0.03, inverter="multigrid")
    with pytest.warns(RuntimeWarning, match="no multigrid, since each rank has 2x2x2x4 sites"):
        weight = estimate.twisted_mass_weight(operator(0.05, (1, 1, 1, 1)), 0.04)
    weighs(weight, twisted(0.05, 0.04, counts=(1, 1, 1, 1)), 0.03)
    monkeypatch.setattr(multigrid, "_VECTORS", 14)  # no build has pieces of 10 in a size of 14
    with pytest.warns(RuntimeWarning, match="this build of GPT has no coarse fields"):
        weighs(weight := mass_weight(estimate, 0.2, 0.201), log_ratio(0.2, 0.201), 0.03)
    assert weight.solves == 0


def test_a_run_that_would_have_taken_the_multigrid_says_why_it_cannot(monkeypatch):
    from gpt_pz._backends.gpt import coarse
    from gpt_pz._estimator.routes.masses import survey
    from gpt_pz._estimator.routes.spectral import route
    from gpt_pz._estimator.solvers import inverse, multigrid

    shifted = coarse.from_behind
    monkeypatch.setattr(coarse, "from_behind", lambda *given: 1.01 * shifted(*given))
    monkeypatch.setattr(route, "_FEWEST_SITES", 0)
    monkeypatch.setattr(inverse, "multigrid_price", lambda *_: 0.0)
    monkeypatch.setattr(multigrid.Cycle, "solve", 1.0)
    monkeypatch.setattr(survey, "_multigrid_pays", lambda found, *_: found.converge(8))
    estimate = pz.pade_z2(error=0.03)
    with pytest.warns(RuntimeWarning, match="no multigrid, since .* coarse grid is wrong") as heard:
        mass, light = mass_weight(estimate, 0.2, 0.201), operator(0.05)
        weighs(weight := estimate.twisted_mass_weight(light, 0.04), twisted(0.05, 0.04), 0.03)
    weighs(mass, log_ratio(0.2, 0.201), 0.03)
    assert len(heard) == 2 and mass.solves == weight.solves == 0


def test_an_inverter_that_is_not_used_is_not_ignored_in_silence(g, inverter):
    w, estimate = operator(1.0), pz.pade_z2(noises=10, inverter=inverter)
    with pytest.warns(UserWarning, match="inverter is not used"):
        assert estimate(w).solves == 0
    with pytest.raises(pz.InputError, match="multigrid is for operators of Wilson's type"):
        estimate.modified(inverter="multigrid").ratio(w * w, w * w)


def test_a_twisted_mass_far_above_many_modes_is_left_to_the_sequences_of_x(inverter):
    exact, estimate = twisted(0.05, 3.0), pz.pade_z2(noises=10, inverter=inverter)
    with pytest.warns() as heard:
        weight = estimate.twisted_mass_weight(operator(0.05), 3.0)
    assert any("too many modes lie below" in str(warning.message) for warning in heard)
    assert weight.route.split(", ")[0] == "Gauss quadrature" and " by " not in weight.route
    assert weight.log.real == pytest.approx(exact, rel=0.05)


def test_the_multigrid_is_taken_unasked_only_where_solves_are_long(monkeypatch):
    from gpt_pz._estimator.routes.spectral import route
    from gpt_pz._estimator.solvers import inverse

    counts, estimate = (4, 2, 2, 2), pz.pade_z2(error=0.05)
    monkeypatch.setattr(inverse, "_FEWEST_SITES", 0)
    monkeypatch.setattr(route, "_FEWEST_SITES", 0)
    heavy, light = operator(0.5, counts), operator(-0.15, counts)
    weighs(
        weight := estimate.twisted_mass_weight(heavy, 0.1), twisted(0.5, 0.1, counts=counts), 0.05
    )
    assert "BiCGStab" in weight.route and mass_weight(estimate, 0.5, 0.501, heavy).solves == 0
    weighs(
        weight := estimate.twisted_mass_weight(light, 0.01),
        twisted(-0.15, 0.01, counts=counts),
        0.05,
    )
    assert "multigrid" in weight.route and weight.solves
    weight = mass_weight(pz.pade_z2(error=0.05), -0.15, -0.1499, light)
    weighs(weight, log_ratio(-0.15, -0.1499, counts), 0.05)
    assert "multigrid" in weight.route
    monkeypatch.delattr(inverse, "ByMultigrid")
    stopped(pz.pade_z2(inverter="krylov"), lambda own: own.twisted_mass_weight(light, 0.01), 0)


LARGE = (4, 4, 2, 1)


def work(split):
    """With `split`, only the last sub-grid works, so nothing that it does may need the others."""
    import gpt as g

    w = operator(0.003, (4, 2, 2, 1) if split else LARGE)
    w = w.split([1, 1, 1, 1]) if split else w
    if w.F_grid.srank == w.F_grid.sranks - 1:
        estimate = pz.pade_z2(error=0.1, inverter="multigrid")
        found = mass_weight(estimate, -0.001, 0.003, w), estimate.twisted_mass_weight(w, 0.02)
        if w.F_grid.processor == 0:
            rows = [[x.log.real, x.log.imag, x.relative_error, x.route] for x in found]
            print("\nFOUND", json.dumps(rows), flush=True)
    g.barrier()


@pytest.mark.parametrize(
    ("ranks", "mpi", "split", "counts"),
    [(4, "2.2.1.1", "", LARGE), (2, "2.1.1.1", "split", (4, 2, 2, 1))],
)
def test_four_ranks_and_one_sub_grid_alone(python, ranks, mpi, split, counts):
    run = python(__file__, split, "--mpi", mpi, ranks=ranks, timeout=200)
    assert run.returncode == 0, run.stderr
    exacts = log_ratio(-0.001, 0.003, counts), twisted(0.003, 0.02, counts=counts)
    found = json.loads(run.stdout.split("FOUND")[1].splitlines()[0])
    for (size, phase, error, route), exact in zip(found, exacts, strict=True):
        assert abs(np.exp(complex(size, phase) - exact) - 1) < 4 * error and "multigrid" in route


if __name__ == "__main__":
    work(sys.argv[1])
