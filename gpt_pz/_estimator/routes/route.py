"""The interface of a route, which is all that a run knows of one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._backends.protocol import Fields, Precision
from ..._errors import ConvergenceError
from ..options import Options
from ..problem import Problem
from ..sampling.bias import Samples
from ..sampling.scheme import Accuracy, Data, Scheme
from . import pilots
from .question import Question

_SINGLE_SITES_WITH_LEVELS, _SINGLE_SITES_WITHOUT = 128, 2048
"""Single precision is taken from this many sites on. On fewer, Python's overhead leaves it no gain.
A full solve for each noise has more of that overhead than levels have."""


class GiveWay(Exception):
    """Raised by a route that leaves its question to the next one in the table."""


class Route(ABC):
    """One way to answer one question."""

    name: ClassVar[str]
    """A checkpoint holds this name. Routes that share one can resume from each other's pilots."""
    stream = ""
    """Weights of different streams never share noise, so that their product has no bias."""
    takes_inverter = False
    """Whether it leaves its solves to the `inverter` of the options."""

    def __init__(self, question: Question, subject: str) -> None:
        """`subject` is the `Options.subject` of the run, which is empty for logarithms."""
        self.question = question
        self.options = replace(question.options, stream=self.stream, subject=subject)

    @abstractmethod
    def accepts(self) -> bool:
        """Whether the question is of this route's kind. It may still give way later."""

    @abstractmethod
    def answer(self, run: Callable[["SampledRoute"], list]) -> list:
        """A `Result` or a `Weight` for each output. `run` gets them from a route's samples."""


class Setup(NamedTuple):
    """All that a run works with besides its state."""

    problem: Problem
    """The route's problem, with any low modes taken out."""
    scheme: Scheme
    samples: Sequence[Samples]
    """One for each family, with that family's pilot."""
    accuracy: Accuracy
    """The accuracy at which the first samples are taken."""
    modes: int
    """How many low modes are deflated."""
    algorithm: str
    """The start of the `route` that a result reports."""

    @property
    def fields(self) -> Fields:
        return self.problem.families[0].matrix(self.accuracy.precision).fields

    def described(self, data: Data) -> str:
        """The route in a few words, with the exact traces that these data have."""
        exact = max(data.powers, default=0) * self.problem.families[0].hopping.form.steps
        traces = f", exact to order {exact}" * bool(exact)
        return self.algorithm + f", {self.modes} modes deflated" * bool(self.modes) + traces


class SampledRoute(Route):
    """A route that runs a pilot for each family, and then leaves the noises to a `Scheme`."""

    pilot_type: ClassVar[type]
    """The dataclass of its pilots. The names of the fields are keys of the checkpoint."""

    def answer(self, run: Callable[["SampledRoute"], list]) -> list:
        return run(self)

    @abstractmethod
    def _problem(self) -> Problem:
        """The question in terms of this route's determinants. It may raise `GiveWay`."""

    @cached_property
    def problem(self) -> Problem:
        """The route's problem before any deflation. Making its operators can take long."""
        self.question.problems.append(problem := self._problem())
        return problem

    @abstractmethod
    def explore(self) -> Setup:
        """Run the pilots, and set up a run that has no samples yet. It may raise `GiveWay`."""

    def start(self) -> Setup:
        """`explore`, and again in double precision if the inverter's solves fail in single.

        Next to a zero of the determinant a solution is so long that rounding it spoils it.
        """
        free = self.options.precision == "auto" and self._first_precision is Precision.SINGLE
        if free and self.takes_inverter and self.options.has_inverter:
            with suppress(ConvergenceError):
                return self.explore()
            self._first_precision = Precision.DOUBLE
        return self.explore()

    @abstractmethod
    def resume(self, saved: Sequence[Any], precision: Precision, options: Options) -> Setup:
        """Set up a run from its `saved` pilots, and make their low modes again."""

    def foresee(self, hops: float) -> None:
        """Learn that the goal will take this many hops more. It may raise `GiveWay`."""
        return None

    @classmethod
    def stored(cls, pilot: Any) -> dict[str, Any]:
        """A pilot as the dicts, lists, numbers and arrays that a checkpoint can hold."""
        return pilots.stored(pilot)

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Any:
        """The pilot that `stored` turned into these values."""
        return pilots.restored(cls.pilot_type, stored)

    @cached_property
    def _first_precision(self) -> Precision:
        """Single precision where it is allowed, is to be had and pays, and else double."""
        options, hoppings = self.options, [family.hopping for family in self.problem.families]
        enough = _SINGLE_SITES_WITH_LEVELS if options.multilevel else _SINGLE_SITES_WITHOUT
        pays = np.prod(hoppings[0].dims or 0) >= enough
        wanted = options.precision == "single" or (options.precision == "auto" and pays)
        offered = all(hopping.fastest is Precision.SINGLE for hopping in hoppings)
        return Precision.SINGLE if wanted and offered and not options.matrices else Precision.DOUBLE
