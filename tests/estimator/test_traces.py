import numpy as np
import pytest
import scipy.sparse as sparse
from dense import TWISTED, links

import gpt_pz as pz
from gpt_pz import reference
from gpt_pz._backends.dispatch import as_operator
from gpt_pz._backends.numpy.links import ArrayLinks
from gpt_pz._estimator.family import System
from gpt_pz._estimator.traces import loops, probing
from gpt_pz._estimator.traces import routes as traces


def power_traces(matrix, highest):
    powers = [sparse.identity(matrix.shape[0], format="csr"), sparse.csr_array(matrix)]
    while 2 * len(powers) - 2 < highest:
        powers.append(powers[-1] @ powers[1])
    return [powers[n // 2].multiply(powers[(n + 1) // 2].T).sum() for n in range(highest + 1)]


def hopping_of(operator, even_odd=False):
    return as_operator(operator).determinants(None, even_odd, True)[0].hopping


@pytest.mark.parametrize(
    ("dims", "highest"),
    [
        ((2, 2, 2, 2), 6),
        ((2, 4, 6, 2), 6),
        ((3, 3, 3, 3), 7),
        ((5, 2, 3, 4), 7),
        ((1, 6, 5, 2), 6),
        ((4, 4, 4, 3), 8),
    ],
)
def test_loops_give_the_traces_of_powers(dims, highest):
    expected = power_traces(reference.hopping_matrix(links(dims), TWISTED), highest)
    field = hopping_of(pz.wilson(links(dims), 0.1, TWISTED)).links
    for length in range(1, highest + 1):
        program = loops.program(dims, length, field.split)
        found = field.run(program, single=False) if program else 0
        assert found == pytest.approx(expected[length], rel=1e-10, abs=1e-7)


@pytest.mark.parametrize("length", [2, 4, 6, 8, 10])
def test_loop_weights_give_the_free_traces(length):
    # Tr D^n per site on unit links is the mean over momenta of 12 Re (K + i|S|)^n.
    p = np.stack(np.meshgrid(*[2 * np.pi * np.arange(11) / 11] * 4))
    values = 2 * np.cos(p).sum(0) + 2j * np.sqrt((np.sin(p) ** 2).sum(0))
    _, weights = loops.loops((12,) * 4, length)
    assert 3 * weights.sum() == pytest.approx(12 * np.mean(values**length).real, abs=1e-4)


def test_moving_loops_out_of_the_rear_halo_keeps_the_trace():
    dims = (4, 4, 2, 6)
    field = ArrayLinks(links(dims))
    moved = loops.program(dims, 6, (True, False, False, True))
    assert max(point[3] for point in moved.points) <= moved.reach[3]
    whole = field.run(loops.program(dims, 6, field.split), False)
    assert field.run(moved, False) == pytest.approx(whole, rel=1e-12)


@pytest.mark.parametrize("even_only", [False, True])
@pytest.mark.parametrize("distance", [2, 4, 6])
@pytest.mark.parametrize("dims", [(4, 4, 4, 8), (2, 6, 10, 12)])
def test_sites_of_one_colour_are_far_apart(dims, distance, even_only):
    cell = probing.colouring(dims, distance, even_only)
    colours = np.tile(cell, np.array(dims) // cell.shape)
    assert np.array_equal(colours < 0, even_only & (np.indices(dims).sum(0) % 2 == 1))
    for colour in range(colours.max() + 1):
        sites = np.argwhere(colours == colour)
        gaps = abs(sites[:, None] - sites)
        gaps = np.minimum(gaps, dims - gaps).sum(-1)
        assert np.sum(gaps <= distance) == len(sites)


@pytest.mark.parametrize("dims", [(2, 2, 4, 8), (3, 2, 5, 2)])
@pytest.mark.parametrize("terms", [{}, {"csw": 1.2, "mu": 0.3}])
def test_exact_traces_by_whichever_route(dims, terms):
    U, kappa = links(dims), 0.12
    D = reference.hopping_matrix(U, TWISTED)
    diagonal = (reference.wilson_matrix(U, kappa, TWISTED, **terms) + kappa * D).tobsr((12, 12))
    diagonal.data[:] = (
        np.linalg.pinv(diagonal.data, rcond=1e-9)
        * (abs(diagonal.data).max((1, 2)) > 1e-9)[:, None, None]
    )
    expected = power_traces(diagonal @ D, 5)
    M = pz.wilson(U, kappa, TWISTED, **terms)
    found = traces.exact(System(hopping_of(M)), range(1, 6), single=False)
    assert list(found.values()) == pytest.approx(expected[1:], rel=1e-10, abs=1e-7)
    if (hopping := hopping_of(M, even_odd=True)).even_odd:
        found = traces.exact(System(hopping), [1, 2], single=False)
        assert [2 * found[1], 2 * found[2]] == pytest.approx(expected[2::2], rel=1e-10)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_traces_from_entries(form):
    matrix = np.eye(30) + 0.1 * np.random.default_rng(0).normal(size=(30, 30))
    hopping = hopping_of(form(matrix))
    values = np.linalg.eigvals(np.eye(30) - matrix / matrix.diagonal())
    found = traces.exact(System(hopping), range(1, 7), single=False)
    assert list(found.values()) == pytest.approx(
        [np.sum(values**n) for n in range(1, 7)], abs=1e-10
    )
