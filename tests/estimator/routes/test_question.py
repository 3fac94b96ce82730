"""Weights that answer different questions have noise of their own, and log dets share theirs."""

import numpy as np
import pytest
from dense import PERIODIC, links, wilson
from scipy.sparse.linalg import aslinearoperator

import gpt_pz as pz
from gpt_pz._estimator import options
from gpt_pz._su3 import random_links


def test_two_weights_of_one_estimator_are_uncorrelated():
    """On common noise, these two would correlate by nearly 1."""
    M, seeds = wilson(0.1, (2, 2, 2, 2))[0], range(60)
    logs = [
        [pz.pade_z2(seed=s, noises=10).weights(M, [0.1, k], [[-1, 1]])[0].log.real for s in seeds]
        for k in (0.101, 0.1011)
    ]
    assert abs(np.corrcoef(logs)[0, 1]) < 4 / np.sqrt(len(seeds))


@pytest.fixture
def seed_of(monkeypatch):
    """A function that starts a run, and gives the seed of its samples."""

    def stop(seed, kind):
        raise LookupError(seed)

    def find(task):
        with pytest.raises(LookupError) as found:
            task(pz.pade_z2(noises=10))
        return found.value.args[0]

    monkeypatch.setattr(options, "Noise", stop)
    return find


def test_any_change_of_the_question_changes_the_noise(seed_of, make_wilson):
    U = links((2, 2, 4, 4))
    M, near = make_wilson(U, 0.1), make_wilson(U @ random_links((2, 2, 4, 4), 3, 1e-3), 0.1)
    others = near, make_wilson(U, 0.1, csw=1), make_wilson(U, 0.1, PERIODIC)
    tasks = [
        *(lambda e, A=A: e.weights(A, [0.1, 0.101], [[-1, 1]]) for A in (M, *others)),
        lambda e: e.weights(M, [0.1, 0.101 + 1e-9], [[-1, 1]]),
        lambda e: e.weights(M, [0.1, 0.101], [[-2, 2]]),
        lambda e: e.weight(M),
        lambda e: e.weight(M, near),
        lambda e: e.weight(near, M),
        *(lambda e, A=A: e.twisted_mass_weight(A, 0.1) for A in (M, near)),
        lambda e: e.twisted_mass_weight(M, 0.2),
        lambda e: e.twisted_mass_weight(M, 0.1, "rwtm1"),
        *(lambda e, n=n: e.rational_weight(M, n, (0.5, 9)) for n in (3, 4)),
    ]
    seeds = list(map(seed_of, tasks))
    assert len(set(seeds)) == len(tasks)
    assert seed_of(lambda e: e.weights(pz.wilson(U, 0.12), (0.1, 0.101), [[-1.0, 1]])) == seeds[0]
    assert seed_of(lambda e: e(M)) == seed_of(lambda e: e.ratio(near, M))


@pytest.mark.parametrize("kind", [np.array, aslinearoperator])
def test_each_matrix_has_noise_of_its_own(seed_of, kind):
    chain = 3 * np.eye(50) + np.eye(50, k=1)
    matrices = chain, chain.T, 1.001 * chain, chain + 1e-4 * np.eye(50, k=-49)
    assert len({seed_of(lambda e, A=A: e.weight(kind(A))) for A in matrices}) == len(matrices)
