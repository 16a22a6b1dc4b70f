"""Chooses the order in which states are eliminated, and finds the entries that fill in.

Communicating classes come in topological order. Within them, the given order is kept if the graph
is nearly full or already has a narrow band. Otherwise the order is reverse Cuthill-McKee if its
levels (the layers of a breadth-first search) are narrow or no order is likely to fit in memory, and
minimum degree if not. This depends only on the graph, so it serves any rates.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

import repairable_kernels as kernels
from repairable._chain.graph import Graph, by_row
from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.limits import TooLarge, limit, require_memory
from repairable._core.threads import off_main_thread

# This is the memory that each entry of the factors takes, with its index.
_BYTES_AN_ENTRY = 16
# With more neighbours to a state, minimum degree is slow and saves too little to fit in memory.
_MANY_NEIGHBOURS = 12
# Fill is counted up to this multiple of what memory holds, since counting takes time too.
_COUNT_PAST_MEMORY = 4.0


class Elimination(NamedTuple):
    """A symbolic factorisation: the sparsity structure that the kernels fill with numbers."""

    structure: "kernels.sparse.elimination.SymbolicFactors"
    order: Array  # the state at each position
    position: Array

    @property
    def entries(self) -> int:
        return int(self.structure.columns.size + 3 * self.order.size)


def adjacency(size: int, source: Array, target: Array) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(source)), (source, target)), shape=(size, size))


def _ranks(order: Array) -> Array:
    """Invert a permutation."""
    position = np.empty(len(order), np.int64)
    position[order] = np.arange(len(order))
    return position


def _position_for_little_fill(size: int, source: Array, target: Array) -> Array:
    """Give each state's position, in the given, reverse Cuthill-McKee or minimum degree order."""
    if size <= 2 or len(source) == 0 or len(source) > size * size / 4:
        return np.arange(size)
    if abs(source - target).max() <= thresholds.NARROW_LEVELS / 2:
        return np.arange(size)
    ends = [np.concatenate(x, dtype=np.int32) for x in ((source, target), (target, source))]
    graph = adjacency(size, *ends)
    position = _ranks(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    bandwidth = np.zeros(size, np.intp)
    later = np.maximum(position[source], position[target])
    np.maximum.at(bandwidth, later, abs(position[source] - position[target]))
    is_dense = graph.nnz > _MANY_NEIGHBOURS * size
    hopeless = is_dense and _BYTES_AN_ENTRY * np.median(bandwidth) * size > limit("memory")
    if bandwidth.mean() <= thresholds.NARROW_LEVELS or hopeless:
        return position
    start, neighbours = (x.astype(np.int32, copy=False) for x in (graph.indptr, graph.indices))
    kernels.sparse.minimum_degree.order(start, neighbours, position)
    return position


def _block_ranks(size: int, source: Array, target: Array) -> Array:
    """Rank each state's class, in an order in which classes lead only to later ones."""
    label, closed = Graph(size, source, target).classes
    return len(closed) - 1 - label.astype(np.intp)


class Ordering(NamedTuple):
    """An order of elimination, and upper bounds on what it takes."""

    order: Array
    block: Array  # the rank of each state's communicating class
    entries: float
    operations: float


class TooWide(TooLarge):
    """Elimination would not fit in memory, or in 32-bit indices."""


def fits(ordering: Ordering) -> bool:
    """Say whether the factors fit in memory, and in 32-bit indices."""
    return ordering.entries * _BYTES_AN_ENTRY <= limit("memory") and ordering.entries < 2**32


def _require_room(size: int, entries: float) -> None:
    what = f"the levels of this chain of {size:,} states are so wide that eliminating them takes"
    require_memory(entries * _BYTES_AN_ENTRY, what, TooWide)
    if entries >= 2**32:
        raise TooWide(f"{what} {entries:.1e} entries, past the limit of 2**32")


def order_states(size: int, source: Array, target: Array) -> Ordering:
    """Find an order of elimination with little fill, and bound its entries and operations."""

    def analyse() -> Ordering:
        block = _block_ranks(size, source, target)
        inside = (block[source] == block[target]) & (source != target)
        i, j = source[inside], target[inside]
        order = np.lexsort((_position_for_little_fill(size, i, j), block))
        position = _ranks(order)
        i, j = position[i], position[j]
        start, earlier, _ = by_row(size, np.maximum(i, j), np.minimum(i, j), i)
        most = _COUNT_PAST_MEMORY * limit("memory") / _BYTES_AN_ENTRY
        entries, operations = kernels.sparse.pattern.fill_bound(start, earlier, most)
        if entries > most:
            # Counting stopped early, so `entries` is no bound. This call raises before it is kept.
            _require_room(size, entries)
        return Ordering(order, block, entries, operations)

    return off_main_thread(analyse, size > thresholds.SLOW_FROM_STATES)


def factorise_symbolically(
    ordering: Ordering, source: Array, target: Array, rate: Array
) -> Elimination:
    """Find where the transitions fill in when states are eliminated in the given order.

    `rate` holds the index at which each transition's rate will be found.
    """
    order, block, size = ordering.order, ordering.block, len(ordering.order)
    _require_room(size, ordering.entries)
    inside, position = block[source] == block[target], _ranks(order)
    row, column = position[source], position[target]
    edges = start, columns, _ = by_row(size, row[inside], column[inside], rate[inside])
    exits = by_row(size, row[~inside], column[~inside], rate[~inside])
    block_start = np.r_[0, np.cumsum(np.bincount(block))].astype(np.uint32)
    pattern = off_main_thread(
        lambda: kernels.sparse.pattern.fill_pattern(start, columns, int(ordering.entries)),
        size > thresholds.SLOW_FROM_STATES,
    )
    structure = kernels.sparse.elimination.SymbolicFactors(
        *edges, *exits, block_start, *pattern, order.astype(np.uint32)
    )
    return Elimination(structure, order, position)
