"""Putting the paper's scheme together."""

from collections.abc import Sequence

from ...._backends.protocol import Precision
from ...options import Options
from ...problem import Problem
from ..logarithm import Logarithm
from ..scheme import Scheme
from .control_variates import ControlVariates
from .planner import FitPlanner
from .sampler import FitSampler
from .statistics import FitStatistics


def fitted_scheme(
    problem: Problem, logarithms: Sequence[Logarithm], options: Options, precision: Precision
) -> Scheme:
    """The scheme that solves for every noise, and subtracts control variates with fitted λ."""
    controls = ControlVariates(problem.families, options)
    statistics = FitStatistics(problem, logarithms, controls)
    planner = FitPlanner(logarithms, controls, statistics, problem.outputs, options.goal)
    batch = problem.families[0].matrix(precision).fields.batch
    return Scheme(FitSampler(logarithms, controls, batch), statistics, planner)
