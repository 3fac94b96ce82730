"""Links in another order are read if the order is named, and refused if it is not."""

from itertools import permutations

import numpy as np
import pytest
from dense import links
from fields import gauge_transformed
from gauge_writers import lime_records, write_lime, write_milc, write_nersc

import gpt_pz as pz

DIMS = (4, 2, 6, 8)
U = gauge_transformed(links(DIMS), 2)


@pytest.fixture
def saved(tmp_path):
    def save(array):
        np.save(path := tmp_path / "U.npy", array)
        return path

    return save


def ordered(axes, links=U):
    return links.transpose(*map(["mu", *"xyzt"].index, axes), 5, 6).copy()


@pytest.mark.parametrize("order", list(permutations("xyzt"))[1::2], ids="".join)
def test_each_order_is_named_and_then_read(saved, order):
    path = saved(ordered(axes := ["mu", *order]))
    with pytest.raises(pz.InputError, match=f"the axes {','.join(axes)} give.*--axes"):
        pz.load(path)
    assert np.array_equal(pz.load(path, axes=",".join(axes)), U)


@pytest.mark.parametrize("arrange", [np.ascontiguousarray, np.asfortranarray])
@pytest.mark.parametrize("axes", ["t,z,y,x,mu", "x,y,z,t,mu", "z,mu,t,x,y"])
def test_the_direction_may_be_any_axis(saved, axes, arrange):
    path = saved(arrange(ordered(axes.split(","))))
    with pytest.raises(pz.InputError, match="--axes"):
        pz.load(path)
    assert np.array_equal(pz.load(path, DIMS, axes.split(",")), U)


def test_time_may_be_the_first_direction_too(saved):
    """No plaquette can tell this array from one in the usual order."""
    path = saved(ordered(["mu", *"txyz"], np.roll(U, 1, axis=0)))
    assert pz.load(path).shape[1:5] == (8, 4, 2, 6)
    assert np.array_equal(pz.load(path, axes="mu,t,x,y,z"), U)


def test_open_boundaries_do_not_hide_the_order(saved):
    opened = U.copy()
    opened[3, :, :, :, -1] = 0
    path = saved(ordered(["mu", *"tzyx"], opened))
    with pytest.raises(pz.InputError, match="the axes mu,t,z,y,x give"):
        pz.load(path)
    assert np.array_equal(pz.load(path, axes="mu,t,z,y,x"), opened)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (ordered(["mu", *"tzyx"]), "the axes mu,t,z,y,x give"),
        (U.swapaxes(5, 6), "colour indices swapped"),
        (ordered([*"tzyx", "mu"]).reshape(U.shape), r"\(8, 6, 2, 4, 4\) with the axes t,z,y,x,mu"),
    ],
)
def test_an_array_in_memory_is_refused_as_its_file_is(saved, array, cause):
    for use in (lambda: pz.load(saved(array)), lambda: pz.wilson(array, 0.1)):
        with pytest.raises(pz.InputError, match=cause):
            use()


def test_wrong_axes_are_refused(saved, tmp_path):
    with pytest.raises(pz.InputError, match="the axes mu,x,y,z,t give"):
        pz.load(saved(U), axes="mu,t,z,y,x")
    with pytest.raises(pz.InputError, match="in some order"):
        pz.load(saved(U), axes="t,z,y,x")
    with pytest.raises(pz.InputError, match="is for .npy arrays"):
        pz.load(write_nersc(tmp_path / "conf", U), axes="mu,t,z,y,x")


@pytest.mark.parametrize("dims", [(8, 6, 2, 4), (4, 2, 12, 4), (8, 2, 3, 8), (4, 4, 4, 6)])
def test_any_wrong_dims_of_the_right_volume(tmp_path, dims):
    bare = {"ildg-binary-data": lime_records(U)["ildg-binary-data"]}
    misshapen = U.transpose(0, 4, 3, 2, 1, 5, 6).reshape(4, *dims[::-1], 3, 3)
    stating = write_milc(tmp_path / "b", misshapen.transpose(0, 4, 3, 2, 1, 5, 6))
    for path in (write_lime(tmp_path / "a", bare), stating):
        with pytest.raises(pz.InputError, match="the dims 4x2x6x8 give"):
            pz.load(path, dims)


@pytest.mark.parametrize("charge", [1, 2, 4])
@pytest.mark.parametrize("dims", [(4, 4, 4, 4), (8, 4, 2, 4)])
def test_a_constant_flux_is_not_taken_for_another_order(dims, charge):
    x, angles = np.indices(dims), np.zeros((4, *dims))
    for a, b in ((0, 1), (2, 3)):
        field = 2 * np.pi * charge / (dims[a] * dims[b])
        angles[a], angles[b] = -field * dims[a] * x[b] * (x[a] == dims[a] - 1), field * x[a]
    flux = np.exp(1j * angles[..., None, None] * np.array([1, -1, 0])) * np.eye(3)
    assert pz.wilson(flux, 0.1).shape[0] == 12 * np.prod(dims)


@pytest.mark.parametrize("name", ["milc_4444.milc", "milc_6666.nersc", "b59_8.nersc"])
def test_real_fields_as_pyquda_holds_them(gauge, saved, name):
    """The first two are in a fixed gauge."""
    path = saved(ordered(["mu", *"tzyx"], field := pz.load(gauge / name)))
    with pytest.raises(pz.InputError, match="the axes mu,t,z,y,x give"):
        pz.load(path)
    assert np.array_equal(pz.load(path, axes="mu,t,z,y,x"), field)
