"""The pilot on Q⁻¹, where its noise may have little of one of two close modes."""

import numpy as np
from dense import links

import gpt_pz as pz
from gpt_pz._estimator.krylov.linear import Solution
from gpt_pz._estimator.routes.spectral import route
from gpt_pz._estimator.solvers.hermitian import Hermitian

LOWEST = [0.073, 0.083, 0.108, 0.126, 0.15, 0.184, -0.188, -0.204, 0.239, 0.244, 0.251, -0.264]
"""The lowest eigenvalues of Q on the 8³×32 field of the calibration."""


def test_no_run_misses_its_goal_by_far_or_takes_many_times_the_solves(monkeypatch):
    rest = np.linspace(0.28, 2, 384 - len(LOWEST))
    values, solves = np.r_[LOWEST, rest * (-1) ** np.arange(len(rest))], []

    class Diagonal(Hermitian):
        """A Q with these eigenvalues, whose solves are exact and cost as the multigrid's do."""

        def solve(self, field, factor, guess=None):
            solves[-1] += 1
            self.even_odd._family.spend(150)
            return Solution(field / values[:, None], 0 * field)

    monkeypatch.setattr(route, "WholeHermitian", Diagonal)
    M, errors = pz.wilson(links((2, 2, 4, 4)), 0.1), []
    estimate = pz.pade_z2(error=0.001, noise="gaussian", precision="double")
    monkeypatch.setattr(route.Spectral, "explore", route.Spectral._by_solves)
    for seed in range(80):
        solves.append(0)
        errors.append(estimate.modified(seed=seed).twisted_mass_weight(M, 0.03).relative_error)
    assert np.count_nonzero(np.array(errors) > 0.001) <= 2
    assert max(solves) < 2 * np.median(solves)
