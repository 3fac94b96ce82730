"""The action for GPT's HMC, against dense algebra and along trajectories."""

import gc
import json
import sys
from inspect import signature

import numpy as np
import pytest
from dense import OPEN, PERIODIC, TINY, TWISTED, critical, links, open_links
from scipy.linalg import expm, fractional_matrix_power
from threadpoolctl import ThreadpoolController

import gpt_pz as pz

KAPPA = 0.13


@pytest.fixture(autouse=True)
def _on_any_numpy(g):
    from gpt_pz._backends.gpt.versions import on_any_numpy

    with on_any_numpy():
        yield


@pytest.fixture
def U(on):
    return on.gauge_field(dims=TINY)


@pytest.fixture
def make(g, on, algorithms, U):
    def make(kappa=KAPPA, U=U, phases=TWISTED, terms=None, **params):
        M = on.clover(U, kappa, boundary_phases=list(phases), **terms or {})
        action = algorithms.determinant.action(M, **params)
        return action, U + action.pseudofermions(), M

    return make


def trajectory(g, action, fields, momenta, length, steps, remainder):
    """Move along a trajectory with the action's two parts on two time scales.

    It takes the value of the remainder at the start, and gives ΔH and that value at the end.
    """
    U, symplectic = fields[:4], g.algorithms.integrator.symplectic
    gauge, kinetic = g.qcd.gauge.action.wilson(2.0) + action.loops, g.qcd.scalar.action.mass_term()

    def energy():
        return kinetic(momenta) + gauge(U)

    move = symplectic.update_q(U, lambda: momenta)
    inner = symplectic.OMF2(1, symplectic.update_p(momenta, lambda: gauge.gradient(U, U)), move)
    force = symplectic.update_p(momenta, lambda: action.remainder.gradient(fields, U))
    before = energy() + remainder
    symplectic.leap_frog(steps, force, inner)(length)
    remainder = action.remainder(fields)
    return energy() + remainder - before, remainder


ANISOTROPIC = {"isAnisotropic": True, "xi_0": 2.0, "nu": 1.4}


@pytest.mark.parametrize(
    "flavours, dims, phases, terms",
    [
        (2, (2, 2, 4, 4), TWISTED, {}),
        (1, TINY, TWISTED, {}),
        (4.3, TINY, PERIODIC, ANISOTROPIC),
        (0.01, (2, 2, 2, 8), OPEN, {}),
    ],
    ids=["two", "one", "anisotropic", "open"],
)
def test_it_is_the_determinant_and_has_its_force(g, on, make, flavours, dims, phases, terms):
    U = on.links_from_array(open_links(dims) if phases is OPEN else links(dims))
    action, fields, M = make(KAPPA, U, phases, terms, flavours=flavours)
    drawn = action.draw(fields, rng := g.random("draw"))
    assert action(fields) == pytest.approx(drawn, rel=1e-11)

    sites, dense = np.asarray(g.coordinates(U[0])), on.to_dense(M)
    inside = np.repeat((sites[:, 3] + 1) % dims[3] > (1 if phases is OPEN else -1), 12)
    even, hop = np.repeat(sites.sum(axis=1) % 2 == 0, 12), dense * inside / dense.diagonal().max()
    A = hop[even][:, ~even] @ hop[~even][:, even]
    S, P = np.eye(len(A)) - A, A + A @ A / 2
    filtered, total, log_integral = S @ expm(P), 0.0, 0.0
    for phi, left in zip(fields[4:], np.arange(flavours, 0, -2), strict=True):
        whole = g.vspincolor(U[0].grid)
        whole[:] = 0
        g.set_checkerboard(whole, phi)
        F = fractional_matrix_power(filtered, -min(left, 2) / 2)
        total += np.linalg.norm(F @ whole[:].ravel()[even]) ** 2
        log_integral -= 2 * np.linalg.slogdet(F)[1]
    assert action.remainder(fields) == pytest.approx(total, rel=1e-11)
    assert log_integral - action.loops(U) == pytest.approx(flavours * np.linalg.slogdet(S)[1])
    count = len(A) * len(fields[4:])  # of Gaussian numbers in the heat bath
    assert abs(total - count) < 4 * count**0.5
    action.assert_gradient_error(rng, fields, U, 1e-3, 1e-7)


def test_the_gradient_in_the_pseudofermions(g, make):
    action, fields, _ = make(flavours=1)
    action.draw(fields, g.random("draw"))
    # The remainder is quadratic in them.
    [gradient] = action.gradient(fields, fields[4:])
    assert g.inner_product(fields[4], gradient) == pytest.approx(2 * action.remainder(fields))


def test_a_field_of_zeros_leaves_the_force_of_the_loops(g, make, U):
    action, fields, _ = make(flavours=3)
    assert [g.norm2(force) for force in action.remainder.gradient(fields, U)] == [0] * 4


def test_smeared_links_sums_and_multiples(g, make, U):
    action, fields, _ = make(flavours=1.5)
    rng, stout = g.random("draw"), g.qcd.gauge.smear.stout(rho=0.1)
    smeared = action.transformed(stout).transformed(stout)
    drawn = smeared.draw(fields, rng)
    assert drawn == pytest.approx(action(stout(stout(fields))), rel=1e-11)
    assert drawn == pytest.approx(smeared(fields), rel=1e-11) != action(fields)
    (smeared + 0.5 * action.loops).assert_gradient_error(rng, fields, U, 1e-3, 1e-7)


def test_a_projection_picks_its_fields_from_those_of_a_whole_chain(g, make, U):
    action, fields, _ = make()
    if "projection" not in signature(g.group.differentiable_functional.transformed).parameters:
        pytest.skip("this GPT has no projection")
    stout, whole = g.qcd.gauge.smear.stout(rho=0.1), [*U, *action.pseudofermions(), fields[4]]
    drawn = action.transformed(stout, projection=[0, 1, 2, 3, 5]).draw(whole, g.random("draw"))
    assert drawn == pytest.approx(action(stout(U) + fields[4:]), rel=1e-11)
    assert g.norm2(whole[4]) == 0


def test_blas_has_one_thread_only_within_the_action(g, algorithms, make, U):
    pools, seen = ThreadpoolController().select(threading_layer="pthreads"), set()

    def inverter(matrix):
        def solve(out, source):
            seen.update(pool["num_threads"] for pool in pools.info())
            algorithms.inverter.cg(eps=1e-10)(matrix)(out, source)

        return solve

    action, fields, _ = make(inverter=inverter)
    with pools.limit(limits=2):
        action.draw(fields, g.random("draw"))
        action.gradient(fields, U)
        action(fields)
        assert (seen, {pool["num_threads"] for pool in pools.info()}) == ({1}, {2})


@pytest.mark.parametrize("kind", ["cg", "sloppy", "mixed"])
def test_the_users_solver(g, on, algorithms, make, kind):
    inverter, U = algorithms.inverter, on.gauge_field()
    solver = cg = inverter.cg(eps={"cg": 1e-10, "sloppy": 1e-4, "mixed": 1e-5}[kind])
    if kind == "mixed":
        single = inverter.mixed_precision(cg, g.single, g.double)
        solver = inverter.defect_correcting(single, eps=1e-10, maxiter=9)
    (ours, fields, _), (theirs, *_) = make(U=U), make(U=U, inverter=solver)
    assert ours.draw(fields, g.random("draw")) == pytest.approx(theirs(fields), rel=1e-11)
    [first], [second] = (action.gradient(fields, U[:1]) for action in (ours, theirs))
    assert g.norm2(first - second) < (1e-3 if kind == "sloppy" else 1e-7) ** 2 * g.norm2(first)
    assert cg.history


def test_a_solver_that_fails_refuses_the_trajectory(g, algorithms, make, U):
    action, fields, _ = make(inverter=algorithms.inverter.cg(maxiter=2))
    action.draw(fields, g.random("draw"))
    start = g.copy(U[0])
    for call in (lambda: action(fields), lambda: action.remainder.gradient(fields, U)):
        U[0] @= U[1]
        with pytest.raises(pz.ConvergenceError, match="inverter failed"):
            call()
        assert g.norm2(U[0] - start) == 0
    U[0] @= U[1]
    with pytest.raises(pz.ConvergenceError):
        action(g.copy(fields))
    assert g.norm2(U[0] - U[1]) == 0  # those fields were not the chain's


def test_a_negative_eigenvalue_refuses_the_trajectory_and_restores_the_thin_links(g, on, make):
    U = on.links_from_array(links(TINY, 2, 2.0))
    action, fields, _ = make(1.02 * critical()[0], U, PERIODIC, flavours=1)
    action = action.transformed(g.qcd.gauge.smear.stout(rho=1e-4))
    action.draw(fields, g.random("draw"))
    start, beyond = g.copy(fields), on.gauge_field(dims=TINY)
    for link, other in zip(U, beyond, strict=True):
        link[:] = other[:]
    with pytest.raises(pz.SpectrumError, match=r"negative axis.*links are as at its start"):
        action.gradient(fields, U)
    assert [g.norm2(a - b) for a, b in zip(fields, start, strict=True)] == [0] * 5


def test_two_flavours_go_on_beyond_a_change_of_sign(g, make):
    action, fields, _ = make(1.02 * critical()[0], phases=PERIODIC)
    assert action.draw(fields, g.random("draw")) == pytest.approx(action(fields), rel=1e-10)


def test_a_kappa_far_beyond_the_critical_one_is_refused(g, make):
    action, fields, _ = make(1.0)
    with pytest.raises(pz.SpectrumError, match="far beyond critical"):
        action.draw(fields, g.random("draw"))


def test_a_rough_force_leaves_the_action_exact(g, make, U):
    (fine, fields, _), (rough, *_) = make(flavours=1), make(flavours=1, eps=0.01)
    assert fine.draw(fields, g.random("draw")) == pytest.approx(rough(fields), rel=1e-11)
    [first], [second] = (action.gradient(fields, U[:1]) for action in (fine, rough))
    assert 1e-10 < g.norm2(first - second) / g.norm2(first) < 0.1**2


def test_a_chain_holds_no_more_fields_as_it_goes_on(g, make, U):
    action, fields, _ = make(flavours=3)
    rng, counts = g.random("chain"), []
    gc.collect()
    gc.disable()
    for _ in range(3):
        action.draw(fields, rng)
        action.gradient(fields, U)
        action(fields)
        counts.append(len(g.get_mem_book()))
    gc.enable()
    assert len(set(counts)) == 1


@pytest.mark.parametrize(
    "params, cause",
    [
        ({"terms": {"csw_r": 1.0}}, "no force for a clover term"),
        ({"flavours": 0}, "flavours must be positive"),
        ({"flavours": 1e6}, "at most 200"),
        ({"flavors": 1}, "did you mean 'flavours'"),
        ({"eps": 1e-20}, "eps must be between"),
        ({"inverter": "multigrid"}, "solver for a positive matrix"),
    ],
)
def test_refused_options(make, params, cause):
    with pytest.raises(pz.InputError, match=cause):
        make(**params)


def test_refused_operators_solvers_and_fields(g, on, algorithms, make, U):
    for M, cause in ((on.twisted(U), "twisted mass"), (on.mobius(U, mass=0.1), "not mobius")):
        with pytest.raises(pz.InputError, match=cause):
            algorithms.determinant.action(M)
    with pytest.raises(pz.InputError, match="preconditioning itself"):
        make(inverter=on.normal_cg())
    action, fields, M = make()
    odd = g.vspincolor(M.F_grid_eo).checkerboard(g.odd)
    for others in (U, [*U, odd], [*U, g.vspincolor(M.F_grid)], fields + fields[4:]):
        with pytest.raises(pz.InputError, match=r"U \+ action.pseudofermions"):
            action.draw(others, g.random("draw"))
    with pytest.raises(pz.InputError, match="on the grid of M"):
        action(on.gauge_field() + fields[4:])


def on_ranks(path):
    """A chain of three flavours, and then trajectories there and back with ever shorter steps."""
    import gpt as g
    import on_gpt as on

    from gpt_pz._backends.gpt.versions import on_any_numpy

    pz.register()
    U, rng = on.links_from_array(links((4, 2, 2, 4), 1, 1.0)), g.random("chain")
    action = g.algorithms.determinant.action(on.clover(U, 0.11), flavours=3)
    fields, momenta = U + action.pseudofermions(), g.group.cartesian(U)
    found = {"chain": [], "there": [], "back": [], "distance": []}

    def move(length, steps):
        nonlocal remainder
        change, remainder = trajectory(g, action, fields, momenta, length, steps, remainder)
        return change

    with on_any_numpy():
        for _ in range(32):
            accept = g.algorithms.markov.metropolis(rng)(U)
            remainder = action.remainder.draw(fields, rng)
            rng.normal_element(momenta)
            found["chain"].append(change := move(0.6, 1))
            accept(change, 0)
        start, remainder = g.copy(U), action.remainder(fields)
        for steps in (2, 4):
            found["there"].append([move(0.2, steps) for _ in range(3)])
            found["back"].append(move(-0.6, 3 * steps))
            found["distance"] += [g.norm2(a - b) ** 0.5 for a, b in zip(U, start, strict=True)]
    if g.rank() == 0:
        with open(path, "w") as file:
            json.dump(found, file)


def test_trajectories_on_two_ranks(python, tmp_path):
    done = python(__file__, tmp_path / "found", "--mpi", "2.1.1.1", ranks=2)
    assert done.returncode == 0, done.stderr
    found = json.loads((tmp_path / "found").read_text())
    weights = np.exp(-np.array(found["chain"][8:]))
    assert abs(weights.mean() - 1) < 3 * weights.std() / len(weights) ** 0.5 < 0.4
    assert max(found["distance"]) < 1e-8
    assert found["back"] == pytest.approx(-np.sum(found["there"], axis=1), abs=1e-8)
    assert np.divide(*np.linalg.norm(found["there"], axis=1)) == pytest.approx(4, rel=0.1)


if __name__ == "__main__":
    on_ranks(sys.argv[1])
