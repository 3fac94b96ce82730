"""The sign of det M, against all eigenvalues of the dense matrix."""

from functools import cache

import numpy as np
import pytest
from dense import OPEN, PERIODIC, TINY, Exceptional, copied, links, open_links, with_spectrum
from fields import free_field

import gpt_pz as pz
from gpt_pz import reference
from gpt_pz._backends.numpy.matrix import UserMatrix
from gpt_pz._estimator.real_modes import search
from gpt_pz._su3 import random_links

E, ROUGH = Exceptional, random_links((2, 2, 4, 4), 7, 0.6)


@cache
def spectrum():
    """The eigenvalues of M / 2κ on the rough field at κ = 1/8, and the real ones in order."""
    values = np.linalg.eigvals(4 * reference.wilson_matrix(ROUGH, 1 / 8, PERIODIC, 2.2).toarray())
    return values, np.sort(values.real[abs(values.imag) < 1e-8])


@pytest.mark.parametrize("crossed", range(4))
def test_none_to_three_crossed_modes(make_wilson, crossed):
    real = spectrum()[1]
    step = min(0.01, np.diff(real[:4]).min() / 3)
    mass = -real[crossed - 1] - step if crossed else -real[0] + step
    estimate, M = pz.pade_z2(maxiter=5000), make_wilson(ROUGH, 0.5 / (4 + mass), PERIODIC, csw=2.2)
    found = estimate.sign_report(M)
    assert found.value == (-1) ** crossed and 0 < found.chance <= 1e-4
    assert found.resolved and found.nearest == pytest.approx(-step if crossed else step, rel=0.2)


def test_complex_pairs_left_of_zero_do_not_count(make_wilson):
    U = links((2, 2, 4, 4))
    values = np.linalg.eigvals(4 * reference.wilson_matrix(U, 1 / 8).toarray())
    mass = -np.sort(values.real)[6] - 1e-3
    assert np.all(abs(values.imag[(values + mass).real < 0]) > 1e-3)
    sign = pz.pade_z2(maxiter=5000).sign(make_wilson(U, 0.5 / (4 + mass)))
    assert sign == 1 and type(sign) is int


@pytest.mark.parametrize("mass", [1e-3, -1e-3, 1e-8, -1e-8])
def test_a_mode_next_to_zero(mass):
    found = pz.pade_z2(maxiter=5000).sign_report(E.operator(mass))
    assert found.value == np.sign(mass) and found.nearest == pytest.approx(mass, rel=0.05)


def test_twelve_degenerate_modes_that_have_all_crossed():
    found = pz.pade_z2(maxiter=5000).sign_report(pz.wilson(free_field(TINY, 1), 0.126, PERIODIC))
    assert found.value == 1 and "12 modes" in found.route
    assert found.nearest == pytest.approx(0.5 / 0.126 - 4, rel=0.02)


def test_a_singular_matrix_has_no_sign():
    with pytest.raises(pz.Error, match="singular"):
        pz.pade_z2().sign(pz.wilson(free_field(TINY, 1), 0.125, PERIODIC))


@pytest.mark.parametrize("seed", range(6))
def test_a_clover_term_with_negative_eigenvalues_of_its_own(seed):
    U, terms = random_links(TINY, seed, 1.0), {"csw": 4.5}
    expected = reference.sign(reference.wilson_matrix(U, 0.11, **terms))
    assert pz.pade_z2().sign(pz.wilson(U, 0.11, **terms)) == expected


def test_the_real_field_with_two_crossings(gauge, make_wilson):
    U = pz.load(gauge / "exceptional_4448.nersc")
    signs = [pz.pade_z2().sign(make_wilson(U, k, csw=1.9)) for k in (0.1352, 0.1364, 0.14)]
    assert signs == [1, -1, 1]


def test_the_chance_of_a_miss_is_what_it_says(monkeypatch):
    """A search that is content with a chance of 0.3 must miss a mode at times, but no oftener."""
    monkeypatch.setattr(search, "CHANCE", 0.3)
    values = np.append(-0.02, 1 + 0.7 * np.exp(1j * np.linspace(-3, 3, 239)))
    matrix, rng, misses, chances = UserMatrix(np.diag(1 - values)), np.random.default_rng(0), 0, 0
    for _ in range(200):
        noise = rng.normal(size=(240, 2)).view(complex) / 2**0.5
        found = search.search(matrix, search.Start(noise), 1000)
        misses += not found.modes
        if not found.modes:
            assert abs(noise[0, 0]) ** 2 <= found.chance <= 0.3
        chances += abs(noise[0, 0]) ** 2 <= 0.3
    assert 0 < misses <= chances


def test_open_boundaries_odd_extents_and_plain_matrices():
    estimate = pz.pade_z2()
    assert estimate.sign(pz.wilson(open_links(), 0.13, OPEN, csw=1.5, cF=1.2)) == 1
    U = random_links((2, 2, 2, 3), 1, 0.45)
    values = np.linalg.eigvals(4 * reference.wilson_matrix(U, 1 / 8, PERIODIC, 1.9).toarray())
    kappa = 0.5 / (3.99 - values.real[abs(values.imag) < 1e-8].min())
    found = estimate.sign_report(pz.wilson(U, kappa, PERIODIC, csw=1.9))
    assert (found.value, found.chance, str(found)) == (-1, None, "-1")
    assert estimate.sign(np.diag([2.0, -1, 3])) == -1
    assert estimate.sign(with_spectrum([-2.0, -1, 3])) == 1
    assert estimate.modified(method="exact").sign(E.operator(-0.01)) == -1


@pytest.mark.parametrize(
    ("M", "cause"),
    [(pz.wilson(links(), 0.1, mu=0.1), "complex"), (np.diag([1j, 1, 2]), "not known to be real")],
)
def test_a_complex_determinant_is_refused(M, cause):
    with pytest.raises(pz.InputError, match=cause):
        pz.pade_z2().sign(M)


def test_a_spectrum_that_surrounds_zero_gives_no_sign():
    with pytest.raises(pz.SpectrumError, match="more than 32 modes"):
        pz.pade_z2(maxiter=100).sign(pz.wilson(ROUGH, 0.2, PERIODIC, csw=2.2))
    with pytest.raises(pz.ConvergenceError, match="maxiter"):
        search.search(
            UserMatrix(np.diag(1 - np.exp(2j * np.arange(1200)))),
            search.Start(np.ones((1200, 1), complex)),
            1,
        )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mass", [0.05, -0.01, -1e-6])
def test_it_uses_the_inverter(g, on, mass):
    terms = {"csw_r": E.csw, "csw_t": E.csw, "boundary_phases": list(PERIODIC)}
    w = on.clover(on.links_from_array(copied(E.U, (2, 2, 2, 1)).links()), E.kappa(mass), **terms)
    for inverter in ("multigrid", on.counting_inverter(calls := [])):
        found = pz.pade_z2(inverter=inverter).sign_report(w.adj() if mass > 0 else w)
        assert found.value == np.sign(mass) and found.solves
    assert found.solves == len(calls)
