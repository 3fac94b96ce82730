"""Exact answers on large lattices, from periodic copies of a small field."""

from collections.abc import Iterator, Sequence
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from .._errors import InputError, SpectrumError
from . import factors
from .exact import real_sign, require_memory
from .paths import ANTIPERIODIC, dagger, with_phases
from .wilson import hopping_matrix, wilson_matrix

_ENTRIES = 2**20
"""The dense matrices of one batch have about this many entries, which outweighs Python's overhead
on a cell of one site."""


def _random_su3(rng: np.random.Generator, shape: Sequence[int]) -> np.ndarray:
    unitary = np.linalg.qr(rng.normal(size=(*shape, 3, 3, 2)).view(complex)[..., 0])[0]
    return unitary / np.linalg.det(unitary)[..., None, None] ** (1 / 3)


class Copies:
    """The lattice `dims`, filled with periodic copies of the links `cell` in a random gauge.

    By Bloch's theorem, an operator on n copies in a direction has the eigenvalues of the cell's
    operator at all n roots of that direction's boundary phase. So each answer takes dense algebra
    on the cell once for each copy. The `terms` of a method are those of `wilson_matrix`.
    """

    def __init__(
        self,
        cell: np.ndarray,
        dims: Sequence[int],
        boundary_phases: Sequence[complex] = ANTIPERIODIC,
    ) -> None:
        self._extents = with_phases(cell, boundary_phases).shape[1:5]
        if len(dims) != 4 or min(dims) < 1 or np.mod(dims, self._extents).any():
            raise InputError(f"dims must be multiples of the cell's {self._extents}, not {dims}")
        self._cell, self.boundary_phases = np.array(cell, complex), tuple(boundary_phases)
        self.dims = tuple(map(int, dims))
        self._counts = np.floor_divide(self.dims, self._extents)
        if not np.allclose(np.abs(boundary_phases)[self._counts > 1], 1, 0, 1e-12):
            raise InputError("a direction with several copies needs a boundary phase of modulus 1")

    def links(self, block: Sequence[range] | None = None) -> np.ndarray:
        """The links U[mu, x, y, z, t, a, b], or those on a `block` of four ranges of sites."""
        rng, sites = np.random.default_rng(0), np.ix_(*(block or map(range, self.dims)))
        # A product of two tables differs from site to site, and a block needs no more than itself.
        left, right = _random_su3(rng, self.dims[:2]), _random_su3(rng, self.dims[2:])

        def gauge(step: Sequence[int]) -> np.ndarray:
            x, y, z, t = ((at + s) % n for at, s, n in zip(sites, step, self.dims, strict=True))
            return left[x, y] @ right[z, t]

        in_cell, here = tuple(map(np.mod, sites, self._extents)), gauge((0, 0, 0, 0))
        steps = zip(self._cell, np.eye(4, dtype=int).tolist(), strict=True)
        return np.array([here @ u[in_cell] @ dagger(gauge(step)) for u, step in steps])

    def _hoppings(self) -> Iterator[np.ndarray]:
        """The cell's dense hopping matrices at all Bloch phases, in batches.

        Each is linear in the real and in the imaginary part of each phase.
        """
        repeated = np.flatnonzero(self._counts > 1).tolist()
        phases = np.array(self.boundary_phases, complex)

        def hopping(direction: int | None = None, phase: complex = 1) -> sparse.csr_array:
            own = np.where(np.arange(4) == direction, phase, np.where(self._counts > 1, 1, phases))
            return hopping_matrix(self._cell, list(own))

        parts = [periodic := hopping()]
        require_memory(rows := periodic.shape[0])
        for mu in repeated:
            real = (periodic - hopping(mu, -1)) / 2
            parts += [real, hopping(mu, 1j) - periodic + real]
        stack = sparse.vstack([part.reshape(1, -1) for part in parts], "csr")
        count, batch = prod(self._counts), max(1, _ENTRIES // rows**2)
        for start in range(0, count, batch):
            numbers = np.unravel_index(np.arange(start, min(start + batch, count)), self._counts)
            weights = [np.ones(len(numbers[0]))]
            for mu in repeated:
                angles = (np.angle(phases[mu]) + 2 * np.pi * numbers[mu]) / self._counts[mu]
                weights += [np.cos(angles) - 1, np.sin(angles)]
            yield (np.transpose(weights) @ stack).reshape(-1, rows, rows)

    def _diagonal(self, kappa: float, terms: dict) -> np.ndarray:
        """The part of the cell's M that stays on each site, as [site, 12, 12]."""
        M = wilson_matrix(self._cell, kappa, self.boundary_phases, **terms)
        M = M + kappa * hopping_matrix(self._cell, self.boundary_phases)
        return np.array([M[n : n + 12, n : n + 12].toarray() for n in range(0, M.shape[0], 12)])

    def _matrices(self, kappa: float, terms: dict) -> Iterator[np.ndarray]:
        """The cell's M at all Bloch phases, in batches."""
        diagonal = sparse.block_diag(self._diagonal(kappa, terms), "coo")
        for M in self._hoppings():
            M *= -kappa
            M[:, diagonal.row, diagonal.col] += diagonal.data
            yield M

    def _squares(self, kappa: float, even_odd: bool, terms: dict) -> tuple[np.ndarray, float]:
        """The eigenvalues of D† D, and how often each counts. D is M / 2κ or its Schur complement.

        A shift by a cell with an odd extent exchanges the even and the odd sites. The complements
        on the two then have the same eigenvalues, and the cell gives those of both together.
        """
        matrices, share = self._matrices(kappa, terms), 1.0
        if even_odd:
            if any(extent % 2 for extent in self.dims):
                raise InputError("the Schur complement needs a lattice with even extents")
            parity = np.indices(self._extents).sum(axis=0) % 2
            odd = (parity[..., 1:-1] if self.boundary_phases[3] == 0 else parity).ravel() == 1
            even = ~odd
            if any(extent % 2 for extent in self._extents):
                even, odd, share = even | odd, even | odd, 0.5
            diagonal, e, o = self._diagonal(kappa, terms), np.repeat(even, 12), np.repeat(odd, 12)
            on_even = sparse.block_diag(diagonal[even]).toarray()
            inverse = sparse.block_diag(kappa**2 * np.linalg.inv(diagonal[odd])).toarray()
            matrices = (
                on_even - D[:, e][:, :, o] @ inverse @ D[:, o][:, :, e] for D in self._hoppings()
            )
        values = np.concatenate([np.linalg.svd(M, compute_uv=False).ravel() for M in matrices])
        return (values / (2 * kappa)) ** 2, share

    def log_det(self, kappa: float, **terms: Any) -> complex:
        """log |det M| + i arg det M. A weight between masses is the difference of two of these."""
        phase, log_modulus = 1, 0.0
        for phases, logs in map(np.linalg.slogdet, self._matrices(kappa, terms)):
            phase, log_modulus = phase * phases.prod(), log_modulus + logs.sum()
        if phase == 0:
            raise SpectrumError("the matrix is singular")
        return complex(log_modulus, np.angle(phase))

    def sign(self, kappa: float, **terms: Any) -> int:
        """The sign of a real det M."""
        return real_sign(self.log_det(kappa, **terms))

    def log_twisted_mass_weight(
        self, kappa: float, mu: float, kind: str = "rwtm2_eo", **terms: Any
    ) -> float:
        """The logarithm of the `twisted_mass_weight`."""
        factor = factors.twisted_mass(mu, kind)
        X, share = self._squares(kappa, kind.endswith("_eo"), terms)
        return share * float(np.log(factor(X)).sum())

    def log_rational_weight(
        self, kappa: float, degree: int, range: Sequence[float], **terms: Any
    ) -> complex:
        """The logarithm of the `rational_weight`, with iπ if that is negative."""
        factor = factors.rational(degree, range)
        X, share = self._squares(kappa, True, terms)
        return complex(share * np.log(factor(X)).sum(), np.pi * (self.sign(kappa, **terms) < 0))

    def log_domain_wall_weight(
        self, mass: float, to: float, M5: float, b: float, c: float, Ls: int
    ) -> complex:
        """log(det D(to) / det D(mass)) for the Möbius operator D, with the parameters of GPT's."""
        if not M5 < 4:
            raise InputError(f"M5 must be below 4, not {M5}")
        phase, log_modulus = 1, 0.0
        for M in self._matrices(0.5 / (4 - M5), {}):
            (old, new), logs = np.linalg.slogdet(factors.mobius((4 - M5) * M, [mass, to], b, c, Ls))
            phase, log_modulus = phase * np.prod(new / old), log_modulus + np.sum(logs[1] - logs[0])
        return complex(log_modulus, np.angle(phase))
