"""Ratios of masses on GPT's operators, with our solver and with the user's."""

import json

import numpy as np
import pytest
from dense import PERIODIC, TWISTED, agrees, links, weighs
from scipy import sparse

import gpt_pz as pz
from gpt_pz import reference

pytestmark = [pytest.mark.gpt, pytest.mark.filterwarnings("error::gpt_pz.BiasWarning")]
ANISOTROPIC = {"isAnisotropic": True, "xi_0": 1.3, "nu": 1.1, "csw_r": 0.8, "csw_t": 1.2}
CASES = {
    "clover": lambda on, U, k: on.clover(U, k, csw_r=1.5, csw_t=1.5),
    "anisotropic": lambda on, U, k: on.clover(U, k, **ANISOTROPIC, boundary_phases=list(TWISTED)),
    "clover, daggered": lambda on, U, k: on.clover(U, k, csw_r=1.5, csw_t=1.5).adj(),
    "twisted": lambda on, U, k: on.twisted(U, k),
    "twisted, daggered": lambda on, U, k: on.twisted(U, k).adj(),
    "plain": lambda on, U, k: on.clover(U, k),
}


def log_ratio(on, new, old):
    (above, high), (below, low) = (np.linalg.slogdet(on.to_dense(own)) for own in (new, old))
    return high - low + np.log(above / below)


@pytest.fixture(scope="module")
def clover(on):
    operators = [CASES["clover"](on, on.gauge_field(), kappa) for kappa in (0.133, 0.13)]
    return operators, log_ratio(on, *operators)


def even_odd(g, solver):
    return g.algorithms.inverter.preconditioned(g.qcd.fermion.preconditioner.eo2(), solver)


def counted(g, inverter, calls):
    def make(operator):
        inverse = inverter(operator)

        def apply(dst, src):
            calls.append(1)
            inverse(dst, src)

        return g.matrix_operator(apply, vector_space=inverse.vector_space)

    return make


@pytest.mark.parametrize("case", CASES)
def test_each_operator_against_its_dense_matrices(g, on, case):
    U = on.gauge_field()
    new, old = (CASES[case](on, U, kappa) for kappa in (0.133, 0.13))
    exact, calls = log_ratio(on, new, old), []
    inverter = counted(g, even_odd(g, g.algorithms.inverter.bicgstab(eps=1e-8, maxiter=500)), calls)
    for estimate in (pz.pade_z2(error=0.03), pz.pade_z2(error=0.03, inverter=inverter)):
        agrees(estimate.ratio(new, old), exact, largest_error=0.03)
        weighs(estimate.weight(new, old), exact, 0.03)
    assert len(calls) >= 8


def test_a_mixed_precision_solver(g, clover):
    inverter = g.algorithms.inverter
    inner = even_odd(g, inverter.bicgstab(eps=1e-3, maxiter=200))
    mixed = inverter.defect_correcting(
        inverter.mixed_precision(inner, g.single, g.double), eps=1e-7, maxiter=10
    )
    pz.register()
    estimate = g.algorithms.determinant.pade_z2(3, error=0.03, inverter=mixed)
    [weight] = estimate.weights(clover[0][0], [0.133, 0.13], [[1, -1]])
    weighs(weight, clover[1], 0.03)
    assert "inverter" not in weight.options


def test_multigrid(g, on):
    from gpt_pz._backends.gpt.versions import on_any_numpy

    inverter, rng, calls = g.algorithms.inverter, g.random("null vectors"), []
    U = on.gauge_field(dims=(4, 4, 8, 8))
    new, old = (CASES["clover"](on, U, kappa) for kappa in (0.1302, 0.13))
    vectors = rng.cnormal([old.vector_space[0].lattice() for _ in range(5)])
    basis = [g(v + sign * g(g.gamma[5] * v)) for sign in (1, -1) for v in vectors]
    blocks = g.block.map(grid := g.block.grid(old.F_grid, [2] * 4), basis)
    blocks.orthonormalize()
    rough = {"eps": 0.1, "maxiter": 4, "restartlen": 4, "checkres": False}
    on_master = blocks, lambda blocks, operator: blocks.coarse_operator(operator)
    level = (grid, basis) if hasattr(inverter, "multi_grid_setup") else on_master
    cycle = inverter.sequence(
        inverter.coarse_grid(inverter.fgmres(rough), *level), inverter.fgmres(rough)
    )
    multigrid = inverter.fgmres(eps=1e-6, maxiter=100, restartlen=20, prec=cycle)
    with on_any_numpy():
        theirs = pz.pade_z2(error=0.05, inverter=counted(g, multigrid, calls)).ratio(new, old)
    ours = pz.pade_z2(error=0.02, seed=1, order=24).ratio(new, old)  # each determinant by itself
    assert abs(theirs.value - ours.value) < 4 * np.hypot(theirs.error, ours.error) < 0.25
    assert 4 <= len(calls) <= 16


def test_a_solver_that_only_logs_its_failure_is_caught(g, clover):
    feeble = g.algorithms.inverter.bicgstab(eps=1e-10, maxiter=1)
    with pytest.raises(pz.ConvergenceError, match="true residual.*inverter failed"):
        pz.pade_z2(inverter=feeble).weight(*clover[0])
    with pytest.raises(pz.InputError, match="g.matrix_operator"):
        pz.pade_z2(inverter=lambda operator: 3).weight(*clover[0])


def test_an_operator_whose_links_were_changed_in_place_is_refused(g, on):
    U = on.gauge_field()
    new, old = (CASES["clover"](on, U, kappa) for kappa in (0.133, 0.13))
    g.copy(U, on.gauge_field(seed=2))
    new.update(U)
    with pytest.raises(pz.InputError, match="update"):
        pz.pade_z2().ratio(new, old)


FIELD = (4, 4, 4, 4), 3, 0.45
"""With csw = 1.9, a real mode of this field crosses zero at κ = 0.14289."""
WEIGHTS = {
    "levels": ([0.1400, 0.1402], 0.05),
    "deflated": ([0.1417, 0.1420], 0.02),
    "sign": ([0.1420, 0.1434], 0.15),
}


def by_parity(kappa):
    """log det on `FIELD`, from the odd sites and their Schur complement: half the rows."""
    M = reference.wilson_matrix(links(*FIELD), kappa, PERIODIC, csw=1.9)
    odd = np.repeat(np.indices(FIELD[0]).sum(axis=0).ravel() % 2 == 1, 12)
    blocks = M[odd][:, odd].tobsr((12, 12)).data
    inverse = sparse.block_diag(np.linalg.inv(blocks), "csr")
    complement = M[~odd][:, ~odd] - M[~odd][:, odd] @ inverse @ M[odd][:, ~odd]
    return sum(map(reference.exact_log_det, [complement, *blocks]))


def test_one_and_two_ranks_give_the_same_weights(python):
    runs = python(__file__, gpt=True), python(__file__, "--mpi", "2.1.1.1", ranks=2)
    assert [run.stderr for run in runs if run.returncode] == []
    one, two = (json.loads(run.stdout.split("FOUND")[1].splitlines()[0]) for run in runs)
    for name, (_, error) in WEIGHTS.items():
        assert two[name] == pytest.approx(one[name], abs=error / 20), name
    assert [one[name][3] > 0 for name in WEIGHTS] == [False, True, True]
    old, new = map(by_parity, WEIGHTS["sign"][0])
    size, phase, error, _ = two["sign"]
    assert abs(np.exp(complex(size, phase) - new + old) - 1) < 4 * error and phase == np.pi


def work():
    import gpt as g

    from gpt_pz._backends.gpt.load import links_from_array
    from gpt_pz._backends.gpt.wilson import LatticeWilson

    params = {"mass": 0.0, "csw_r": 1.9, "csw_t": 1.9, "xi_0": 1, "nu": 1, "isAnisotropic": False}
    U = links_from_array(links(*FIELD))
    M = LatticeWilson("wilson_clover", U, params | {"boundary_phases": [1, 1, 1, 1]})
    found = {}
    for name, (kappas, error) in WEIGHTS.items():
        [weight] = pz.pade_z2(error=error).weights(M, kappas, [[-1, 1]])
        found[name] = [
            weight.log.real - weight.offset,
            weight.log.imag,
            weight.relative_error,
            weight.modes,
        ]
    if g.rank() == 0:
        print("\nFOUND", json.dumps(found))


if __name__ == "__main__":
    work()
