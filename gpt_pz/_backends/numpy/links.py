"""Products of links, for Wilson loops and the clover term, on NumPy arrays."""

from functools import cache

import numpy as np

from ..dirac import GAMMA
from ..protocol import Links, Precision, Program


def neighbours(dims: tuple[int, ...], point: tuple[int, ...] | np.ndarray) -> np.ndarray:
    """The index of x + point for each site x."""
    index = np.arange(np.prod(dims)).reshape(dims)
    return np.roll(index, [-p for p in point], range(4)).ravel()


def dagger(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    product = left[:, 0, None] * right[0]
    product += left[:, 1, None] * right[1]
    product += left[:, 2, None] * right[2]
    return product


class ArrayLinks(Links):
    def __init__(self, links: np.ndarray) -> None:
        self.links = links

    def run(self, program: Program, precision: Precision) -> float:
        dims = self.links.shape[1:5]
        links = self.links.reshape(4, -1, 3, 3).transpose(0, 2, 3, 1)
        registers = dict(enumerate(links.astype(precision.dtype, order="C")))
        shift = cache(lambda point: neighbours(dims, program.points[point]))

        def fetch(register: int, point: int, adjoint: int) -> np.ndarray:
            field = registers[register]
            if any(program.points[point]):
                field = field.take(shift(point), axis=2, mode="clip")
            return field.conj().swapaxes(0, 1) if adjoint else field

        for stage in program.stages:
            for target, add, weight, factors in stage:
                product = fetch(*factors[0])
                for factor in factors[1:]:
                    product = _times(product, fetch(*factor))
                if weight != 1 or len(factors) == 1:
                    product = weight * product
                if add:
                    registers[target] += product
                else:
                    registers[target] = product
        return float(np.trace(registers[program.result]).real.sum(dtype=float))


def clover_term(links: np.ndarray) -> np.ndarray:
    """-1/2 sum_{mu<nu} γ_mu γ_nu F_mu,nu as [site, 12, 12]: what GPT adds for each unit of csw."""

    def at(field: np.ndarray, *steps: tuple[int, int]) -> np.ndarray:
        return np.roll(field, [-n for _, n in steps], [mu for mu, _ in steps])

    term = np.zeros((links[0].size // 9, 4, 3, 4, 3), complex)
    for mu in range(4):
        for nu in range(mu + 1, 4):
            u, v = links[mu], links[nu]
            # The plaquette that starts at x is a b c d; each other corner starts it one later.
            a, b, c, d = u, at(v, (mu, 1)), dagger(at(u, (nu, 1))), dagger(v)
            ab, cd, bc, da = a @ b, c @ d, b @ c, d @ a
            leaves = ab @ cd + at(bc @ da, (mu, -1)) + at(da @ bc, (nu, -1))
            leaves += at(cd @ ab, (mu, -1), (nu, -1))
            strength = (leaves - dagger(leaves)).reshape(-1, 3, 3) / 8
            term -= 0.5 * np.einsum("st,xab->xsatb", GAMMA[mu] @ GAMMA[nu], strength)
    return term.reshape(-1, 12, 12)
