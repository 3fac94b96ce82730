"""A `progress` function that is told of the work itself, since noises differ much in cost."""

from abc import ABC, abstractmethod


class Meter(ABC):
    @abstractmethod
    def show(self, fraction: float | None) -> None:
        """How much of the sampling is done, once the first round has shown how much there is."""

    def __call__(self, done: int, planned: int) -> None:
        """For a caller whose noises are all alike, and known beforehand."""
        self.show(done / planned)
