"""What tells the checkpoint of one run from that of another."""

from typing import Any, NamedTuple

import numpy as np

from ..krylov.powers import local_moments
from ..noise import Noise
from ..routes.route import SampledRoute
from .checkpoint import Saved


class Fingerprint(NamedTuple):
    """The options and numbers by which a checkpoint is known to belong to a run."""

    route: str
    options: dict[str, Any]
    """The options that a later run must not change."""
    numbers: np.ndarray
    """Numbers that change with any entry of any operator."""
    slack: np.ndarray
    """How far rounding, and so another layout of the ranks, can move each of them."""

    def difference(self, saved: Saved) -> str | None:
        """In words, how a saved run differs from this one. None if it does not."""
        for name, value in self.options.items():
            if saved.options.get(name) != value:
                return f"its {name} is {saved.options.get(name)!r}, not {value!r}"
        alike = saved.state.route == self.route and saved.numbers.shape == self.numbers.shape
        if not alike or np.any(abs(saved.numbers - self.numbers) > self.slack):
            return "its gauge field, operator or kappa differs"
        return None


def fingerprint(route: SampledRoute, fixed_goal: bool) -> Fingerprint:
    """The fingerprint of a run on this route. With `fixed_goal`, the goal is a part of it."""
    problem, options = route.problem, route.options
    fixed = options.recorded() | {"backend": route.question.operators[0].backend}
    for name in ("error", "noises", "maxiter"):
        del fixed[name]
    fixed["combination"] = problem.outputs.tolist()
    fixed["goal"] = list(options.goal) if fixed_goal else None
    values, slack = [], []
    for family in problem.families:
        matrix = family.hopping.matrix()
        source = Noise(0, "fingerprint").draw(matrix.fields, [0])
        local = [*local_moments(matrix, source, (1, 2))]
        for own in options.matrices:
            local.extend(local_moments(family.hopping.adopt(own), source, [1]))
        moments = matrix.fields.total(np.array(local))[:, 0]
        numbers = [n for d in family.determinants for n in d.numbers]
        values += [*moments, *numbers]
        slack += [100 * matrix.rounding * (abs(moments).max() + 1)] * len(moments)
        slack += [1e-12 * (abs(number) + 1e-3) for number in numbers]
    array = np.array(values, complex)
    return Fingerprint(route.name, fixed, array, np.array(slack) + 1e-11 * abs(array))
