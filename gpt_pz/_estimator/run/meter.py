"""A `progress` function that is told of the work itself, since noises differ much in cost."""

from abc import ABC, abstractmethod

from ..options import Options
from .forecast import Forecast


class Meter(ABC):
    dry = False
    """Whether the run should stop after its first round, and raise `Foreseen`."""

    @abstractmethod
    def show(self, fraction: float | None) -> None:
        """How much of the sampling is done, once the first round has shown how much there is."""

    def __call__(self, done: int, planned: int) -> None:
        """For a caller whose noises are all alike, and known beforehand."""
        self.show(done / planned)


def is_dry(options: Options) -> bool:
    return isinstance(options.progress, Meter) and options.progress.dry


class Foreseen(Exception):
    """How a dry run ends."""

    def __init__(self, forecast: Forecast) -> None:
        super().__init__(forecast)
        self.forecast = forecast
