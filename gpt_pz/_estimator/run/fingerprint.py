"""What tells the checkpoint of one run from that of another."""

from typing import Any, NamedTuple

import numpy as np

from ..krylov.powers import local_moments
from ..noise import Noise
from ..options import Options
from ..problem import Problem


class Fingerprint(NamedTuple):
    options: dict[str, Any]
    """The options that a later run must not change."""
    numbers: np.ndarray
    """Numbers that change with any entry of any operator."""
    slack: np.ndarray
    """How far rounding, and so another layout of the ranks, can move each of them."""

    def difference(self, options: dict[str, Any], numbers: np.ndarray) -> str | None:
        """In words, how a stored fingerprint differs from this one. None if it does not."""
        for name, value in self.options.items():
            if options.get(name) != value:
                return f"its {name} is {options.get(name)!r}, not {value!r}"
        if numbers.shape != self.numbers.shape or np.any(abs(numbers - self.numbers) > self.slack):
            return "its gauge field, operator or kappa differs"
        return None


def fingerprint(problem: Problem, options: Options, fixed_goal: bool) -> Fingerprint:
    """That of a run. With `fixed_goal`, a later run cannot carry it on to another goal."""
    fixed = options.recorded() | {"backend": problem.families[0].hopping.backend}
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
    return Fingerprint(fixed, array, np.array(slack) + 1e-11 * abs(array))
