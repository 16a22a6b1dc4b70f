"""Symbolic elimination: which entries of a sparse generator's factors can be non-zero."""

import numpy as np

from repairable_kernels.runtime.jit import Indices, i64, kernel, u64
from repairable_kernels.sparse.index_queue import is_empty, new_queue, pop_least, push

# Only longer rows form supernodes, since a dense update has a fixed cost to repay.
_SHORTEST_SUPERNODE_ROW = 8


@kernel
def fill_bound(start: Indices, earlier: Indices, limit: float) -> tuple[float, float]:
    """Bound an elimination's entries and operations, by its elimination tree.

    The counts are those of a chain in which every transition has its reverse. Row i lists its
    `earlier` neighbours. Counting stops soon after `limit` entries.
    """
    size = start.size - 1
    parent, seen_in, below = np.full(size, -1), np.full(size, -1), np.zeros(size)
    entries = operations = 0.0
    for i in range(size):
        seen_in[i] = i
        for p in range(start[i], start[i + 1]):
            k = i64(earlier[p])
            while seen_in[k] != i:
                operations += 2.0 * below[k] + 1.0
                seen_in[k], below[k], entries = i, below[k] + 1.0, entries + 2.0
                if parent[k] < 0:
                    parent[k] = i
                k = parent[k]
        if entries > limit:
            break
    return entries, operations


@kernel
def fill_pattern(
    edge_start: Indices, edge_column: Indices, most: int
) -> tuple[Indices, Indices, Indices, Indices]:
    """Find where the factors have entries, of which there may be `most` at most.

    Returns (columns, row_start, upper_start, supernode_end). Row i has the sorted columns
    `columns[row_start[i]:row_start[i + 1]]`; those from `upper_start[i]` on are greater than i. A
    supernode is a run of states in which each leads to the next, and otherwise to just the states
    that the next leads to.
    """
    size = edge_start.size - 1
    columns = np.empty(most, np.uint32)
    row_start, upper_start = np.zeros(size + 1, np.uint32), np.zeros(size, np.uint32)
    # Once rows k and i reach each other, row i stands for all that k reaches beyond i
    # (Eisenstat and Liu's pruning), which keeps this far cheaper than the elimination itself.
    pruned_end, seen_in = np.zeros(size, np.uint32), np.full(size, -1)
    pending, count = new_queue(size), 0
    for i in range(size):
        seen_in[i] = i
        for p in range(edge_start[i], edge_start[i + 1]):
            seen_in[edge_column[p]] = i
            if edge_column[p] != i:
                push(pending, i64(edge_column[p]))
        upper_start[i] = count
        while not is_empty(pending):
            k = pop_least(pending)
            if count == most:
                raise IndexError("the elimination has more entries than were allowed for")
            columns[u64(count)] = k
            count += 1
            if k < i:
                upper_start[i] = count
                for p in range(upper_start[u64(k)], pruned_end[u64(k)]):
                    j = columns[p]
                    if j == i:
                        pruned_end[u64(k)] = p + 1
                    if seen_in[j] != i:
                        seen_in[j] = i
                        push(pending, i64(j))
        row_start[i + 1] = pruned_end[i] = count
    supernode_end = np.empty(size, np.uint32)
    for i in range(size - 1, -1, -1):
        length = i64(row_start[i + 1]) - i64(upper_start[i])
        nested = length > _SHORTEST_SUPERNODE_ROW and columns[upper_start[i]] == i + 1
        nested = nested and i64(row_start[i + 2]) - i64(upper_start[i + 1]) == length - 1
        for p in range(length - 1 if nested else 0):
            nested &= columns[upper_start[i] + 1 + p] == columns[upper_start[i + 1] + p]
        supernode_end[i] = supernode_end[i + 1] if nested else i + 1
    return columns[:count].copy(), row_start, upper_start, supernode_end
