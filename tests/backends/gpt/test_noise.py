"""Noises that are products of others, here on lattices far smaller than those that use them."""

import numpy as np
import pytest
from dense import links

import gpt_pz as pz
from gpt_pz import reference
from gpt_pz._estimator import noise
from gpt_pz._estimator.noise import PRODUCTS, Noise


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(noise, "_LARGE", 0)


@pytest.fixture
def fields(g, on, large):
    from gpt_pz._backends.gpt.fields import Fermions

    return Fermions(on.gauge_field()[0].grid, g.none)


def drawn(fields, indices):
    source = Noise(1, kind=PRODUCTS)
    return np.array([fields.read(source.draw(fields, [i])).ravel().copy() for i in indices])


def test_any_two_are_independent_z2_noises_in_whatever_order_they_are_drawn(fields):
    etas = drawn(fields, range(130))
    assert set(etas.ravel()) == {1, 1j, -1, -1j}
    for power in (1, 2):  # the quotient of two is then uniform on the four roots
        overlaps = etas**power @ (etas**power).conj().T / fields.size
        assert abs(overlaps - np.eye(130)).max() < 5 / np.sqrt(fields.size)
    order = np.random.default_rng(0).permutation(130)[:40].tolist()
    assert np.array_equal(drawn(fields, order), etas[order])


def test_the_host_makes_one_in_64(fields, monkeypatch):
    write, calls = fields.write, []
    monkeypatch.setattr(fields, "write", lambda *arguments: calls.append(write(*arguments)))
    drawn(fields, range(640))
    assert len(calls) == 10 + 6


def test_the_errors_cover(on, large):
    w = on.clover(on.gauge_field(), 0.13)
    exact = reference.exact_log_det(reference.wilson_matrix(links(on.DIMS), 0.13)).real
    results = [pz.pade_z2(seed=seed, noises=100)(w) for seed in range(40)]
    pulls = [(float(r) - r.offset - exact) / r.error for r in results]
    assert abs(np.mean(pulls)) < 0.5 and 0.65 < np.std(pulls) < 1.35


def test_a_checkpoint_of_version_1_goes_on_with_the_noise_that_it_had(on, monkeypatch, tmp_path):
    from gpt_pz._estimator.run import layout

    w, stored = on.clover(on.gauge_field()), layout.stored
    with monkeypatch.context() as old:
        old.setattr(layout, "stored", lambda state: stored(state) | {"products": False})
        for name in ("one", "other"):
            pz.pade_z2(noises=40, checkpoint=tmp_path / name)(w)
        unbroken = pz.pade_z2(noises=90, checkpoint=tmp_path / "one")(w)
    monkeypatch.setattr(noise, "_LARGE", 0)
    pz.pade_z2(noises=40, checkpoint=tmp_path / "other")(w)  # which writes it in today's format
    assert pz.pade_z2(noises=90, checkpoint=tmp_path / "other")(w).value == unbroken.value
    assert pz.pade_z2(noises=90)(w).value != unbroken.value


@pytest.mark.parametrize("is_open", [False, True])
def test_probing_vectors_are_those_of_the_host(g, on, is_open):
    from gpt_pz._backends.gpt.fields import Fermions
    from gpt_pz._backends.protocol import Fields

    fields = Fermions(on.clover(on.gauge_field()).F_grid_eo, g.odd, is_open)
    colours = fields.sites % 3
    pairs = list(zip(fields.probes(colours, 3), Fields.probes(fields, colours, 3), strict=True))
    assert len(pairs) == 36
    for ours, plain in pairs:
        assert ours.checkerboard() is g.odd and g.norm2(ours - plain) == 0 < g.norm2(plain)
