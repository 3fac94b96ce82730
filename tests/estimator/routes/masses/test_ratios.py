import numpy as np
import pytest
from dense import links

import gpt_pz as pz
from gpt_pz._estimator.routes.masses.ratios import mass_problem

M = pz.wilson(links(), 0.1, csw=1.0)


def groups(masses, rows):
    kappas = [0.5 / (4 + mass) for mass in masses]
    problem = mass_problem([M], M.masses(kappas), np.array(rows, float), None)
    return problem and [
        family.determinants[0].shifts.round(9).tolist() for family in problem.families
    ]


@pytest.mark.parametrize(
    ("masses", "rows", "shifts"),
    [
        ([0.02, 0, 0.01], [[1, -1, 0], [0, -2, 2]], [[-0.01, 0, 0.01]]),
        ([0, 0.002, 0.1, 0.096], [[-2, 2, -1, 1]], [[-0.001, 0.001], [-0.002, 0.002]]),
        ([0, 0.01, 0.02, 0.03], [[-1, 1, 1, -1]], [[-0.015, -0.005, 0.005, 0.015]]),
        ([0, 0.01, 0.3], [[-1, 1, 0]], [[-0.005, 0.005]]),
        ([0, 0.01], [[-1, 2]], None),
        ([0, 0.6], [[-1, 1]], None),
        ([0, 0], [[-1, 1]], None),
    ],
)
def test_masses_are_grouped_where_their_exponents_cancel(masses, rows, shifts):
    assert groups(masses, rows) == shifts


def test_the_coefficients_are_those_of_the_logarithm():
    [ratio] = mass_problem(
        [M], M.masses([0.12, 0.121, 0.123]), np.array([[-3, 2, 1.0]]), None
    ).determinants
    orders = np.arange(1, 30)
    exact = ratio.exponents @ np.log(1 + 2.5 * ratio.shifts)
    assert ratio.coefficients(orders) @ 2.5**orders == pytest.approx(exact, rel=1e-12)
