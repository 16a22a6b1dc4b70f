"""The order of elimination and its fill: found once for a structure, reused for any rates."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

import repairable_kernels as kernels
from repairable._grid import Array
from repairable._limits import limits, require_memory
from repairable._threads import for_each

_NARROW_LEVELS = 12
_BYTES_AN_ENTRY = 24


class Elimination(NamedTuple):
    plan: Any  # `repairable_kernels.elimination.Plan`
    order: Array  # the state at each position
    position: Array
    operations: float

    @property
    def entries(self) -> int:
        return int(self.plan.columns.size + 3 * self.order.size)


def adjacency(size: int, source: Array, target: Array) -> Any:
    return sparse.csr_matrix((np.ones(len(source)), (source, target)), shape=(size, size))


def _ranks(order: Array) -> Array:
    position = np.empty(len(order), np.intp)
    position[order] = np.arange(len(order))
    return position


def _position_for_little_fill(size: int, source: Array, target: Array) -> Array:
    """Level by level while the levels are narrow, and by minimum degree otherwise."""
    if size <= 2 or len(source) == 0 or len(source) > size * size / 4:
        return np.arange(size)
    graph = adjacency(size, np.r_[source, target], np.r_[target, source])
    position = _ranks(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    reach = np.zeros(size, np.intp)
    np.maximum.at(
        reach,
        np.maximum(position[source], position[target]),
        abs(position[source] - position[target]),
    )
    if reach.mean() <= _NARROW_LEVELS:
        return position
    from scipy.sparse.linalg import spilu

    # SciPy exposes minimum degree only through a factorisation; this one drops all its fill.
    dominant = (sparse.identity(size) * 1e3 * len(source) - graph).tocsc()
    options = {"SymmetricMode": True}
    return spilu(dominant, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", options=options).perm_c


def _block_ranks(size: int, source: Array, target: Array) -> Array:
    """The rank of each state's class, in an order in which classes lead only to later ones."""
    count, label = csgraph.connected_components(adjacency(size, source, target), True, "strong")
    if np.all(label[source] >= label[target]):  # as Pearce's algorithm numbers them
        return count - 1 - label
    from graphlib import TopologicalSorter

    sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(count), ()))
    for before, after in set(zip(label[source].tolist(), label[target].tolist())):
        if before != after:
            sorter.add(after, before)
    return _ranks(np.array(list(sorter.static_order())))[label]


def _by_row(size: int, row: Array, column: Array, rate: Array) -> tuple[Array, ...]:
    order = np.argsort(row, kind="stable")
    starts = np.searchsorted(row[order], np.arange(size + 1))
    return tuple(x.astype(np.uint32) for x in (starts, column[order], rate[order]))


def plan_elimination(size: int, source: Array, target: Array, rate: Array) -> Elimination:
    """For the transitions source -> target, whose rates will be at the indices `rate`."""
    block = _block_ranks(size, source, target)
    inside = block[source] == block[target]
    order = np.lexsort((_position_for_little_fill(size, source[inside], target[inside]), block))
    position = _ranks(order)
    row, column = position[source], position[target]
    edges = _by_row(size, row[inside], column[inside], rate[inside])
    exits = _by_row(size, row[~inside], column[~inside], rate[~inside])
    block_start = np.r_[0, np.cumsum(np.bincount(block))].astype(np.uint32)

    limit = min(limits["memory"] // _BYTES_AN_ENTRY, 2**31)
    found: list[Any] = []
    for_each(
        lambda _: found.extend(kernels.pattern.fill_pattern(edges[0], edges[1], limit)),
        [None],
        slow=size > 2000,
    )
    *pattern, operations = found
    if operations < 0:
        require_memory(
            max(limit + 1, limits["memory"] / _BYTES_AN_ENTRY + 1) * _BYTES_AN_ENTRY,
            f"the levels of this chain of {size:,} states are so wide that eliminating them takes",
        )
    plan = kernels.elimination.Plan(*edges, *exits, block_start, *pattern)
    return Elimination(plan, order, position, operations)
