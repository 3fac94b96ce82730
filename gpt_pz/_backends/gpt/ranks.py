"""The ranks of a GPT grid, and those of the whole job."""

from typing import Any

import numpy as np

from ..ranks import Ranks
from .importing import import_gpt

g = import_gpt()


class GridRanks(Ranks):
    def __init__(self, grid: Any) -> None:
        self._grid, self.index, self.count = grid, grid.processor, grid.Nprocessors

    def _broadcast(self, sender: int, data: bytes) -> bytes:
        length = int(self._grid.globalsum(float(len(data) * (self.index == sender))))
        buffer = np.frombuffer(data.ljust(length)[:length], np.uint8).copy()
        self._grid.broadcast(sender, buffer)
        return buffer.tobytes()


class WorldRanks(Ranks):
    def __init__(self) -> None:
        self.index, self.count = g.rank(), g.ranks()

    def _broadcast(self, sender: int, data: bytes) -> bytes:
        return g.broadcast(sender, data)
