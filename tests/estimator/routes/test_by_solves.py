"""The errors of weights by solves, on a diagonal Q whose low modes are chosen to be hard."""

import numpy as np
import pytest
from dense import links

import gpt_pz as pz
from gpt_pz._estimator.krylov.linear import Solution
from gpt_pz._estimator.routes.spectral import route
from gpt_pz._estimator.routes.spectral.by_solves import sample
from gpt_pz._estimator.solvers.hermitian import Hermitian

LOWEST = [0.073, 0.083, 0.108, 0.126, 0.15, 0.184, -0.188, -0.204, 0.239, 0.244, 0.251, -0.264]
"""The lowest eigenvalues of Q on the 8³×32 field of the calibration."""
MU = 0.03


def h(values):
    return np.log((values**2 + MU**2) ** 2 / (values**2 * (values**2 + 2 * MU**2)))


@pytest.fixture
def runs(monkeypatch):
    """A function that gives the deviations, the errors and the solves of so many seeds."""

    def run(lowest, seeds, **options):
        rest = np.linspace(0.28, 2, 384 - len(lowest))
        values, solves = np.r_[lowest, rest * (-1) ** np.arange(len(rest))], np.zeros(seeds)

        class Diagonal(Hermitian):
            """A Q with these eigenvalues, whose solves are exact and cost as the multigrid's do."""

            def solve(self, field, factor, guess=None):
                solves[len(weights)] += 1
                self.even_odd._family.spend(150)
                return Solution(field / values[:, None], 0 * field)

        monkeypatch.setattr(route, "WholeHermitian", Diagonal)
        monkeypatch.setattr(route.Spectral, "explore", route.Spectral._by_solves)
        M, weights = pz.wilson(links((2, 2, 4, 4)), 0.1), []
        estimate = pz.pade_z2(noise="gaussian", precision="double", **options)
        for seed in range(seeds):
            weights.append(estimate.modified(seed=seed).twisted_mass_weight(M, MU))
        logs, errors = np.transpose([(w.log.real, w.relative_error) for w in weights])
        return np.expm1(logs + h(values).sum()), errors, solves

    return run


def test_close_modes_rarely_make_a_run_miss_its_goal_or_take_many_times_the_solves(runs):
    """One run in about 1000 is so long, and over one in 15 if unseen partners are ignored."""
    _, errors, solves = runs(LOWEST, 80, error=0.001)
    assert np.count_nonzero(errors > 0.001) <= 2
    assert np.count_nonzero(solves > 2 * np.median(solves)) <= 1


def test_the_shortest_run_has_at_least_the_error_of_a_mode_that_its_pilot_has_seen(runs):
    """That mode gives a sample the variance h². Two noises count for 1/8 each, and two for 3/8."""
    _, errors, _ = runs([0.06], 20, error=0.04, max_modes=0)
    assert errors.min() > h(0.06) * np.linalg.norm([1, 1, 3, 3]) / 8


def test_a_level_that_is_far_worse_than_foreseen_shows_in_the_error(runs, monkeypatch):
    honest = sample.solved
    monkeypatch.setattr(sample, "solved", lambda *arguments: 5 * honest(*arguments))
    deviations, errors, _ = runs(LOWEST[4:], 30, error=0.04)
    assert np.std(deviations / errors) < 1 + 3 / np.sqrt(2 * 30)
