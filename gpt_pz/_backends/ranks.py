"""The processes of an MPI job, and how they come to refuse together."""

import pickle
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from .._errors import Error

T = TypeVar("T")


class Ranks:
    """The processes that work together. This base class is a single process on its own.

    A rank that raised an error alone would leave the others waiting for ever. So work that can be
    refused on only some ranks, such as opening a file, goes through `on_root` or `on_each`. All
    ranks must call them together.
    """

    index: int = 0
    count: int = 1

    def _broadcast(self, sender: int, data: bytes) -> bytes:
        """Send `data` from the rank `sender`, and return it on every rank."""
        return data

    def _exchange(self, senders: Iterable[int], step: Callable[[], Any]) -> list:
        """Run `step` on the `senders`, and give all ranks the results or raise any refusal."""
        senders, outcome = list(senders), None
        if self.index in senders:
            try:
                outcome = step()
            except Error as refusal:
                outcome = refusal
        message = pickle.dumps(outcome)
        outcomes = [pickle.loads(self._broadcast(sender, message)) for sender in senders]
        for outcome in outcomes:
            if isinstance(outcome, Error):
                raise outcome
        return outcomes

    def any(self, flag: bool) -> bool:
        """Whether `flag` is true on any rank."""
        return any(self.on_each(lambda: flag, bool)[1])

    def on_root(self, step: Callable[[], T]) -> T:
        """Run `step` on the first rank alone, and give its result on every rank."""
        return self._exchange([0], step)[0]

    def on_each(self, step: Callable[[], T], report: Callable[[T], Any]) -> tuple[T, list]:
        """Run `step` on every rank. Gives this rank's result, and the `report` of each result."""
        results: list[T] = []

        def run() -> Any:
            results.append(step())
            return report(results[0])

        reports = self._exchange(range(self.count), run)
        return results[0], reports
