import numpy as np
import pytest

from gpt_pz._backends.protocol import Form
from gpt_pz._estimator.traces import probing


@pytest.mark.parametrize("form", Form)
@pytest.mark.parametrize("distance", [2, 4, 6])
@pytest.mark.parametrize("dims", [(4, 4, 4, 8), (2, 6, 10, 12)])
def test_sites_of_one_colour_are_far_apart(dims, distance, form):
    cell = probing.colouring(dims, distance, form)
    colours = np.tile(cell, np.array(dims) // cell.shape)
    assert np.array_equal(colours < 0, (form is Form.EVEN_ODD) & (np.indices(dims).sum(0) % 2 == 1))
    for colour in range(colours.max() + 1):
        sites = np.argwhere(colours == colour)
        gaps = abs(sites[:, None] - sites)
        gaps = np.minimum(gaps, dims - gaps).sum(-1)
        assert np.sum(gaps <= distance) == len(sites)
