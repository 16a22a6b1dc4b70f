"""`Chain`: a user's own model."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from repairable._chain import selectors
from repairable._chain.blocks import Blocks
from repairable._chain.source import Source
from repairable._checks import subscript
from repairable._grid import Array, Chunk, Shape, allocate, for_chunks, unwrap
from repairable._results import Value

if TYPE_CHECKING:
    from repairable._chain.graph import Graph

_CHUNK_DOUBLES = 2**18


class Chain:
    """A finite continuous-time Markov chain, or a sweep of chains over the same states.

    A `start` is a state or a distribution over the states. A `target` is a mask over the states
    or a function of a state.
    """

    __slots__ = ("_source",)
    _source: Source

    @classmethod
    def _of(cls, source: Source) -> "Chain":
        chain = object.__new__(cls)
        chain._source = source
        return chain

    @classmethod
    def from_blocks(cls, down: Any, local: Any, up: Any) -> "Chain":
        """A level-dependent QBD, whose states are numbered level by level.

        `local[i]` holds the rates within level i, `up[i]` those from level i to i + 1, and
        `down[i]` those from i + 1 to i. Each is a list of blocks of any sizes, or an array
        (..., levels, m, m) whose leading axes are a sweep. The diagonal of `local` is either
        all zero or balances the rows.
        """
        return cls._of(Blocks(down, local, up))

    @property
    def shape(self) -> Shape:
        """The shape of the sweep."""
        return self._source.shape

    @property
    def states(self) -> list[Hashable]:
        """The states, in the order of results."""
        return list(self._source.states)

    def replace(self, **changes: Any) -> "Chain":
        """A chain with some of its constructor's arguments changed."""
        return self._of(type(self._source)(**{**self._source.arguments(), **changes}))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (type(self._source), self._source.arguments())

    def __repr__(self) -> str:
        sweep = f", sweep of shape {self.shape}" if self.shape else ""
        return f"<Chain of {self._source.size:,} states{sweep}>"

    def stationary(self, start: Any = None) -> Array:
        """The long-run distribution, of shape (..., states); transient states get 0.

        With several closed classes it depends on the `start`, which is then required.
        """
        initial = self._long_run_start(start)
        result = allocate((*self.shape, self._source.size))
        flat = result.reshape(-1, self._source.size)
        self._for_chunks(lambda part: self._limit(part, initial, flat[part.start : part.stop]))
        return result

    def mean_time_to(self, target: Any, start: Any = None) -> Value:
        """The mean time until `target` is first reached; `inf` if it may never be."""
        source = self._source
        ends, initial = selectors.target(source, target), selectors.start(source, start)
        result = allocate(self.shape)

        def solve(chunk: Chunk) -> None:
            out = result.reshape(-1)[chunk.start : chunk.stop]
            left: Any = slice(None)
            if isinstance(source, Blocks):
                times = np.empty((chunk.size, source.size))
                left = source.eliminate(chunk, times, ends, initial)
                times[left] = 0.0
                with np.errstate(over="ignore"):
                    out[:] = times.sum(axis=1)
            for graph, rates, points in self._structures(chunk, left):
                out[points] = _long_run().mean_time_to(graph, rates, initial, ends)

        self._for_chunks(solve)
        return unwrap(result)

    def _long_run_start(self, start: Any) -> Array | None:
        known = start is not None or self._source.has_start
        return selectors.start(self._source, start) if known else None

    def _for_chunks(self, task: Callable[[Chunk], None], shape: Shape | None = None) -> None:
        source = self._source
        cost = source.nanoseconds if isinstance(source, Blocks) else 5.0 * source.doubles
        points = max(1, min(_CHUNK_DOUBLES // source.doubles, int(2e7 / cost)))
        for_chunks(task, self.shape if shape is None else shape, cost, points)

    def _structures(self, chunk: Chunk, points: Any) -> Iterator[tuple["Graph", Array, Any]]:
        """(graph, rates, points) for each structure among the given points of a chunk."""
        if isinstance(points, slice) or len(points):
            rates = self._source.rates(chunk)[:, points]
            for graph, alike in self._source.graph.structures(rates):
                yield graph, rates[:, alike], alike if isinstance(points, slice) else points[alike]

    def _limit(self, chunk: Chunk, initial: Array | None, out: Array) -> None:
        source = self._source
        left = source.eliminate(chunk, out) if isinstance(source, Blocks) else slice(None)
        for graph, rates, points in self._structures(chunk, left):
            try:
                out[points] = _long_run().limit(graph, rates, initial).T
            except _long_run().SeveralClosedClasses as found:
                raise self._ask_for_start(found.args, chunk, points) from None

    def _ask_for_start(self, states: Sequence[int], chunk: Chunk, points: Any) -> ValueError:
        position = chunk.position(np.arange(chunk.size)[points][0])
        where = f" at point {subscript(position)} of the sweep" if position else ""
        return ValueError(
            f"the chain has {len(states)} closed classes{where} (one holds state {states[0]}, "
            f"another state {states[1]}), so its long run depends on where it starts: pass start="
        )


def _long_run() -> Any:
    """Imported late: SciPy's graph routines take longer to load than most solves."""
    from repairable._chain import long_run

    return long_run


def _restore(kind: Callable[..., Source], arguments: dict[str, Any]) -> Chain:
    return Chain._of(kind(**arguments))
