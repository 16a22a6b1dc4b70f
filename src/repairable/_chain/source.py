"""Where a chain's states and rates come from: blocks, a generator or a rule."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from repairable._grid import Array, Chunk, Shape

if TYPE_CHECKING:
    from repairable._chain.graph import Graph


def balance_tolerance(*given: Any) -> float:
    """How closely a diagonal must balance its row, which depends on the precision it came in."""
    dtypes = {getattr(x, "dtype", None) for x in given}
    return 1e-5 if {np.dtype(np.float32), np.dtype(np.float16)} & dtypes else 1e-9


class Source(ABC):
    shape: Shape
    size: int
    has_start = False  # whether state 0 is known to be where the chain starts

    @property
    def states(self) -> Sequence[Hashable]:
        return range(self.size)

    @property
    @abstractmethod
    def graph(self) -> "Graph":
        """The transitions that have a positive rate at some point."""

    @abstractmethod
    def rates(self, chunk: Chunk) -> Array:
        """The rates of the graph's transitions, as (transitions, points)."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments."""

    @property
    def doubles(self) -> int:
        """How many numbers describe one point."""
        return len(self.graph.source) + self.size
