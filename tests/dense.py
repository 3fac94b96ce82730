"""Dense answers to compare with, and small problems that have them."""

from functools import cache

import numpy as np
import scipy.sparse as sparse

import gpt_pz as pz
from gpt_pz import reference
from gpt_pz._su3 import random_links

TINY = (2, 2, 2, 4)
OPEN = (1, 1, 1, 0)
TWISTED = (np.exp(0.3j), 1, np.exp(-1.1j), -1)


@cache
def links(dims=TINY, seed=1, spread=0.35):
    return random_links(dims, seed, spread)


def open_links(dims=(2, 2, 2, 8), seed=1):
    U = links(dims, seed).copy()
    U[3, :, :, :, -1] = 0
    return U


def twisted_log(U, kappa, mu, kind, boundary_phases=(1, 1, 1, -1), **options):
    """The logarithm of a twisted-mass weight, from the determinants of D + iμγ5 that define it."""
    D = reference.wilson_matrix(U, kappa, boundary_phases, **options).toarray() / (2 * kappa)
    if kind.endswith("_eo"):
        parities = np.indices(U.shape[1:5]).sum(axis=0) % 2
        odd = np.repeat(parities[..., 1:-1] if boundary_phases[3] == 0 else parities, 12) == 1
        D = D[~odd][:, ~odd] - D[~odd][:, odd] @ np.linalg.solve(D[odd][:, odd], D[odd][:, ~odd])
    gamma5 = np.diag(np.resize(np.repeat([1, -1], 6), len(D)))
    logs = [2 * np.linalg.slogdet(D + 1j * mu * n**0.5 * gamma5)[1] for n in range(3)]
    return np.dot([1, -2, 1] if "2" in kind else [1, -1, 0], logs)


def overlap_values(U, M5=1.4, b=1.5, c=0.5, Ls=4, boundary_phases=(1, 1, 1, -1)):
    """The eigenvalues of γ5 ε for a Möbius operator, from its transfer matrix in four dimensions.

    Its determinant over that at the Pauli-Villars mass is det((1 + m) / 2 + (1 - m) / 2 · γ5 ε).
    """
    D = (4 - M5) * reference.wilson_matrix(U, 0.5 / (4 - M5), boundary_phases).toarray()
    gamma5 = np.resize(np.repeat([1, -1], 6), len(D))[:, None]
    h, vectors = np.linalg.eigh(gamma5 * np.linalg.solve(2 * np.eye(len(D)) + (b - c) * D, D))
    up, down = (1 + (b + c) * h) ** Ls, (1 - (b + c) * h) ** Ls
    return np.linalg.eigvals(gamma5 * (vectors * (up - down) / (up + down)) @ vectors.conj().T)


def mobius_log_det(values, mass):
    return np.log((1 + mass) / 2 + (1 - mass) / 2 * values).real.sum()


def mobius_derivative(values, mass):
    return np.sum((1 - values) / (1 + mass + (1 - mass) * values)).real


def wilson(kappa=0.13, dims=TINY, seed=1, **options):
    """The operator, and its log det from the reference's own matrix."""
    U = links(dims, seed)
    exact = reference.exact_log_det(reference.wilson_matrix(U, kappa, **options))
    return pz.wilson(U, kappa, **options), exact


@cache
def critical(dims=TINY, seed=1):
    """The values of kappa at which a real eigenvalue passes zero, with periodic boundaries."""
    values = np.linalg.eigvals(reference.hopping_matrix(links(dims, seed), (1, 1, 1, 1)).toarray())
    return np.sort(1 / values.real[(abs(values.imag) < 1e-8) & (values.real > 0)])


PERIODIC = (1, 1, 1, 1)


class Exceptional:
    """A clover field whose lowest eigenvalue is real and stands alone.

    Its masses count from the one at which that eigenvalue is zero.
    """

    U, csw = random_links(TINY, 5, 0.45), 1.9

    @classmethod
    @cache
    def _values(cls):
        matrix = reference.wilson_matrix(cls.U, 1 / 8, PERIODIC, csw=cls.csw)
        return np.linalg.eigvals(4 * matrix.toarray())

    @classmethod
    def kappa(cls, mass):
        return 0.5 / (4 + mass - cls._values().real.min())

    @classmethod
    def operator(cls, mass):
        return pz.wilson(cls.U, cls.kappa(mass), PERIODIC, csw=cls.csw)

    @classmethod
    def log_det(cls, mass):
        logs = np.log(2 * cls.kappa(mass) * (cls._values() + mass - cls._values().real.min()))
        return complex(logs.real.sum(), np.pi * (mass < 0))


def as_array(matrix):
    """A `Matrix` of the NumPy backend, entry by entry."""
    array = matrix.fields.new(matrix.fields.size)
    matrix.apply(array, np.eye(matrix.fields.size, dtype=array.dtype))
    return array


def weighs(weight, log, goal):
    """The weight is within four errors of exp(log), and its error meets the goal."""
    assert 0 < weight.relative_error <= goal
    assert abs(np.exp(weight.log - log) - 1) <= 4 * weight.relative_error + 2 * weight.bias
    assert weight.bias < goal / 5


def power_traces(matrix, highest):
    powers = [sparse.identity(matrix.shape[0], format="csr"), sparse.csr_array(matrix)]
    while 2 * len(powers) - 2 < highest:
        powers.append(powers[-1] @ powers[1])
    return [powers[n // 2].multiply(powers[(n + 1) // 2].T).sum() for n in range(highest + 1)]


def with_spectrum(values, seed=0):
    rng = np.random.default_rng(seed)
    shape = (len(values),) * 2
    unitary = np.linalg.qr(rng.normal(size=shape) + 1j * rng.normal(size=shape))[0]
    return (unitary * values) @ unitary.conj().T


def agrees(result, exact, largest_error=np.inf):
    """Within four errors, the phase modulo 2π, and with an error that makes this a real test."""
    difference = result.value - exact
    phase = np.angle(np.exp(1j * difference.imag))
    slack = 2 * result.bias + 1e-13 * (100 + abs(exact))
    assert abs(difference.real) <= 4 * result.error + slack, (result, exact)
    assert abs(phase) <= 4 * result.error_imag + slack, (result, exact)
    assert result.error <= largest_error


def copied(cell, counts, phases=(1, 1, 1, -1)):
    """So many periodic copies of a field in each direction."""
    return reference.Copies(cell, np.multiply(cell.shape[1:5], counts), phases)
