import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import pade

import gpt_pz as pz
from gpt_pz._estimator.pade import PadeLog


def test_table_1_of_the_paper_with_its_signs_corrected():
    found = PadeLog(11)
    assert found.b0 == pytest.approx(6.03975468975469, rel=1e-12)
    assert found.b[[0, 5, 10]] == pytest.approx([-0.02845031, -0.54585017, -234.892767], rel=1e-6)
    assert found.c[[0, 5, 10]] == pytest.approx([0.01100547288, 1, 90.86388296], rel=1e-8)


@pytest.mark.parametrize("order", [1, 2, 5])
def test_it_is_the_pade_approximant_of_the_taylor_series(order):
    top, bottom = pade([0] + [(-1) ** (n + 1) / n for n in range(1, 2 * order + 1)], order)
    z = np.array([0.05, 3 + 2j, 40])
    assert PadeLog(order)(z) == pytest.approx(top(z - 1) / bottom(z - 1), rel=1e-8)


@given(st.floats(-3, 3), st.floats(-5, 5), st.floats(-2.5, 2.5))
def test_the_cut_lies_opposite_to_z0(angle, size, offset):
    z0, z = np.exp(size + 1j * angle), np.exp(size + 0.5 + 1j * (angle + offset))
    assert PadeLog(80, z0)(z) == pytest.approx(size + 0.5 + 1j * (angle + offset), abs=1e-9)


@pytest.mark.parametrize(("order", "z0"), [(0, 1), (2.5, 1), (3, 0), (3, np.nan), (3, "1")])
def test_bad_arguments(order, z0):
    with pytest.raises(pz.InputError, match="order|z0"):
        PadeLog(order, z0)
