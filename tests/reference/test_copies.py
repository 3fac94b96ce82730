"""Periodic copies, against dense algebra on their whole lattice."""

import numpy as np
import pytest
from dense import OPEN, PERIODIC, TWISTED, Exceptional, links, open_links
from fields import free_log_det

import gpt_pz as pz
from gpt_pz import reference
from gpt_pz._su3 import check_links
from gpt_pz.reference import Copies

FIELDS = {
    "even cell": (links((2, 2, 2, 2)), (4, 2, 2, 4), (1, 1, 1, -1), {"csw": 1.2}),
    "one site": (links((1, 1, 1, 1)), (2, 4, 2, 2), TWISTED, {"csw": 1.2, "clover": "exponential"}),
    "odd cell": (links((3, 1, 2, 1)), (6, 2, 2, 2), TWISTED, {}),
    "open": (open_links((2, 1, 2, 4)), (4, 2, 2, 4), OPEN, {"csw": 1.2, "cF": 1.2}),
}


@pytest.mark.parametrize("name", FIELDS)
def test_the_answers_are_those_of_the_whole_lattice(name):
    cell, dims, phases, terms = FIELDS[name]
    copies = Copies(cell, dims, phases)
    M = reference.wilson_matrix(U := copies.links(), 0.13, phases, **terms)
    check_links(U, 1e-13, open_end=phases == OPEN)
    assert copies.log_det(0.13, **terms) == pytest.approx(reference.exact_log_det(M), abs=1e-9)
    # The inverse of the Schur complement is a block of the inverse.
    inverse, parity = np.linalg.inv(M.toarray() / 0.26), np.indices(dims).sum(axis=0) % 2
    even = np.repeat(parity[..., 1:-1] if phases == OPEN else parity, 12) == 0
    X, X_eo = (np.linalg.svd(G, compute_uv=False) ** -2 for G in (inverse, inverse[even][:, even]))
    assert copies.log_twisted_mass_weight(0.13, 0.3, "rwtm1", **terms) == pytest.approx(
        np.log(X / (X + 0.09)).sum(), rel=1e-9
    )
    assert copies.log_twisted_mass_weight(0.13, 0.3, **terms) == pytest.approx(
        np.log(X_eo * (X_eo + 0.18) / (X_eo + 0.09) ** 2).sum(), rel=1e-9
    )
    assert np.exp(copies.log_rational_weight(0.13, 3, (0.3, 8), **terms)) == pytest.approx(
        reference.rational_weight(U, 0.13, 3, (0.3, 8), phases, **terms), rel=1e-9
    )


def test_a_lattice_of_many_batches():
    unit, dims = np.broadcast_to(np.eye(3), (4, 1, 1, 1, 1, 3, 3)), (12, 10, 8, 16)
    assert Copies(unit, dims).log_det(0.12) == pytest.approx(free_log_det(dims, 0.12), rel=1e-11)


@pytest.mark.parametrize(("mass", "sign"), [(0.01, 1), (-0.01, -1)])
def test_the_sign_of_a_mode_that_has_crossed_zero(mass, sign):
    copies, kappa = Copies(Exceptional.U, (4, 2, 2, 4), PERIODIC), Exceptional.kappa(mass)
    whole = reference.wilson_matrix(copies.links(), kappa, PERIODIC, csw=1.9)
    assert copies.sign(kappa, csw=1.9) == reference.sign(whole) == sign
    assert np.cos(copies.log_rational_weight(kappa, 6, (0.1, 8), csw=1.9).imag) == sign


def test_a_block_is_a_part_of_the_links_and_no_two_sites_are_alike():
    copies = Copies(links((1, 1, 1, 1)), (4, 2, 6, 4))
    U, block = copies.links(), [range(2, 4), range(2), range(3, 6), range(1, 3)]
    assert np.array_equal(copies.links(block), U[:, 2:, :, 3:, 1:3])
    assert len(np.unique(U[..., 0, 0].round(9))) == U[..., 0, 0].size


def test_the_domain_wall_weight_is_that_of_gpts_operator(g, on):
    copies = Copies(links((1, 2, 1, 2)), (2, 2, 2, 4), TWISTED)
    params = {"M5": 1.6, "b": 1.4, "c": 0.3, "Ls": 2}
    U, phases = on.links_from_array(copies.links()), list(map(complex, TWISTED))
    new, old = (
        reference.exact_log_det(
            on.to_dense(g.qcd.fermion.mobius(U, params, mass=mass, boundary_phases=phases))
        )
        for mass in (0.05, 0.2)
    )
    assert copies.log_domain_wall_weight(0.2, 0.05, **params) == pytest.approx(new - old, abs=1e-8)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Copies(links(), (4, 4, 4, 6)), "multiples of the cell"),
        (lambda: Copies(links(), (4, 4, 4)), "multiples of the cell"),
        (lambda: Copies(links(), (2, 2, 2, 8), OPEN), "modulus 1"),
        (lambda: Copies(links((1,) * 4), (3, 2, 2, 2)).log_twisted_mass_weight(0.1, 0.1), "even"),
        (lambda: Copies(links(), (2, 2, 2, 4)).sign(0.13, mu=0.3), "not real"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(pz.InputError, match=cause):
        call()
