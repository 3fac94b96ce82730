import numpy as np
import pytest
from dense import TWISTED, links, power_traces

import gpt_pz as pz
from gpt_pz import reference
from gpt_pz._backends.numpy.links import ArrayLinks
from gpt_pz._backends.protocol import Precision
from gpt_pz._estimator.traces import loops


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
    field = pz.wilson(links(dims), 0.1, TWISTED).determinants()[0].hopping.links
    for length in range(1, highest + 1):
        program = loops.program(dims, length, field.split)
        found = field.run(program, Precision.DOUBLE) if program else 0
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
    whole = field.run(loops.program(dims, 6, field.split), Precision.DOUBLE)
    assert field.run(moved, Precision.DOUBLE) == pytest.approx(whole, rel=1e-12)
