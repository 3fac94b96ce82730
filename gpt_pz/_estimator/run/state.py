"""What a run has measured so far. This is all that a checkpoint needs to hold."""

from dataclasses import dataclass, field

import numpy as np


@dataclass
class Group:
    """The noises start, start + 1, ..., which are all measured in the same way."""

    start: int
    count: int
    depth: int
    """The moments 0 to `depth` are measured."""
    solved: bool
    """Whether the logarithm itself is too."""
    moments: np.ndarray
    """[noise, system, moment]"""
    solves: np.ndarray
    """[noise, (value, error of the approximation, error of the solver), determinant]"""
    done: int = 0


@dataclass
class State:
    pilots: list[dict] = field(default_factory=list)
    traces: list[dict[int, complex]] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)
    first_round: int = 0
    """How many of the groups are the first round."""
    goal: list = field(default_factory=list)
    """The error and the number of noises that the unfinished groups were planned for."""
    single: bool = False
    tolerance: float = float("inf")
    hops: int = 0
    seconds: float = 0.0

    @property
    def done(self) -> int:
        return sum(group.done for group in self.groups)

    @property
    def planned(self) -> int:
        return sum(group.count for group in self.groups)
