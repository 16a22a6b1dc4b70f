"""The approximate minimum degree ordering of Amestoy, Davis and Duff (SIAM J. Matrix Anal. 17).

A state that is still to be eliminated is a variable. Eliminating one makes it an element, which
stands for the clique of its neighbours, so the graph never grows. Variables with the same
neighbours merge, and one then carries the weight of all.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from repairable_kernels.runtime.jit import Counters, allocating, helper, inline, kernel

Neighbours = Annotated[NDArray[np.int32], types.int32[::1]]
_NONE = -1
# These are the columns of a node's row. A variable's list holds its ELEMENTS and then the variables
# that it touches, LENGTH in all. An element's list is in the pool, and its DEGREE is the weight of
# that list, of which OUTSIDE is not in the newest element. PARENT is the variable that a node was
# merged into, or the element that absorbed it.
_FIRST, _LENGTH, _ELEMENTS, _WEIGHT, _DEGREE, _OUTSIDE, _MARK, _PARENT, _NEXT, _PREVIOUS = range(10)
# A hub with this many times the square root of the states as neighbours is simply put last.
_HUB_FROM = 10


class _Graph(NamedTuple):
    nodes: Annotated[NDArray[np.int64], types.int64[:, ::1]]
    lists: Neighbours
    by_degree: Counters  # the first variable of each degree, in a list linked both ways
    by_hash: Counters


@inline
def _link(graph: _Graph, i: int) -> None:
    nodes, degree = graph.nodes, graph.nodes[i, _DEGREE]
    following, graph.by_degree[degree] = graph.by_degree[degree], i
    nodes[i, _NEXT], nodes[i, _PREVIOUS] = following, _NONE
    if following != _NONE:
        nodes[following, _PREVIOUS] = i


@inline
def _unlink(graph: _Graph, i: int) -> None:
    nodes = graph.nodes
    previous, following = nodes[i, _PREVIOUS], nodes[i, _NEXT]
    if following != _NONE:
        nodes[following, _PREVIOUS] = previous
    if previous != _NONE:
        nodes[previous, _NEXT] = following
    else:
        graph.by_degree[nodes[i, _DEGREE]] = following


@helper
def _gather(graph: _Graph, given: Neighbours, mark: int, clique: Neighbours, count: int) -> int:
    """Add to a clique those of the `given` variables that it lacks, and return its new length."""
    for i in given:
        if graph.nodes[i, _WEIGHT] > 0 and graph.nodes[i, _MARK] != mark:
            graph.nodes[i, _MARK], clique[count], count = mark, i, count + 1
            _unlink(graph, i)
    return count


@helper
def _prune(graph: _Graph, i: int, pivot: int, mark: int) -> tuple[int, int]:
    """Replace all that the `pivot`'s clique covers in variable i's list by the pivot.

    Returns a bound on the weight of i's neighbours outside the clique, and a hash of its list.
    """
    nodes, lists, first = graph.nodes, graph.lists, graph.nodes[i, _FIRST]
    kept, outside, hashed = first, 0, 0
    for p in range(first, first + nodes[i, _ELEMENTS]):
        e = lists[p]
        if nodes[e, _PARENT] == _NONE and nodes[e, _OUTSIDE] == 0:
            nodes[e, _PARENT] = pivot
        elif nodes[e, _PARENT] == _NONE:
            lists[kept], kept = e, kept + 1
            outside, hashed = outside + nodes[e, _OUTSIDE], hashed + e
    elements = kept
    for p in range(first + nodes[i, _ELEMENTS], first + nodes[i, _LENGTH]):
        j = lists[p]
        if nodes[j, _WEIGHT] > 0 and nodes[j, _MARK] != mark:
            lists[kept], kept = j, kept + 1
            outside, hashed = outside + nodes[j, _WEIGHT], hashed + j
    if kept == first + nodes[i, _LENGTH]:
        raise IndexError("the neighbours are not symmetric")
    lists[kept], lists[elements] = lists[elements], pivot
    nodes[i, _ELEMENTS], nodes[i, _LENGTH] = elements - first + 1, kept - first + 1
    return outside, hashed


@helper
def _merge_twins(graph: _Graph, first: int, mark: int) -> int:
    """Merge the variables of one hash that have the same list, and return the last mark used."""
    nodes, lists, i = graph.nodes, graph.lists, first
    while i != _NONE and nodes[i, _NEXT] != _NONE:
        length, mark = nodes[i, _LENGTH], mark + 1
        for p in range(nodes[i, _FIRST], nodes[i, _FIRST] + length):
            nodes[lists[p], _MARK] = mark
        before, j = i, nodes[i, _NEXT]
        while j != _NONE:
            same = nodes[j, _LENGTH] == length
            for p in range(nodes[j, _FIRST], nodes[j, _FIRST] + length * same):
                same &= nodes[lists[p], _MARK] == mark
            if same:
                nodes[i, _WEIGHT] += nodes[j, _WEIGHT]
                nodes[j, _WEIGHT], nodes[j, _PARENT], nodes[before, _NEXT] = 0, i, nodes[j, _NEXT]
            else:
                before = j
            j = nodes[j, _NEXT]
        i = nodes[i, _NEXT]
    return mark


@helper
def _update(graph: _Graph, pivot: int, clique: Neighbours, mark: int) -> tuple[int, int]:
    """Bound the degree of each variable outside the `pivot`'s clique, and merge what is alike.

    Returns the weight that was eliminated along with the pivot, and the last mark used.
    """
    nodes, along = graph.nodes, 0
    for i in clique:
        for p in range(nodes[i, _FIRST], nodes[i, _FIRST] + nodes[i, _ELEMENTS]):
            e = graph.lists[p]
            weight = nodes[e, _OUTSIDE] if nodes[e, _MARK] == mark else nodes[e, _DEGREE]
            nodes[e, _OUTSIDE], nodes[e, _MARK] = weight - nodes[i, _WEIGHT], mark
    for i in clique:
        outside, hashed = _prune(graph, i, pivot, mark)
        nodes[i, _DEGREE], bucket = (
            min(nodes[i, _DEGREE], outside),
            hashed & (graph.by_hash.size - 1),
        )
        nodes[i, _PREVIOUS] = bucket
        if outside:
            nodes[i, _NEXT], graph.by_hash[bucket] = graph.by_hash[bucket], i
        else:
            along, nodes[i, _WEIGHT], nodes[i, _PARENT] = along + nodes[i, _WEIGHT], 0, pivot
    for i in clique:
        bucket = nodes[i, _PREVIOUS]
        mark, graph.by_hash[bucket] = _merge_twins(graph, graph.by_hash[bucket], mark), _NONE
    return along, mark


@allocating
def _with_room(
    graph: _Graph, pivots: Counters, pool: Neighbours, more: int
) -> tuple[Neighbours, int]:
    """Copy the lists of the elements that are left to a new pool; return it and the length used."""
    nodes, needed, used = graph.nodes, more, 0
    for e in pivots:
        needed += nodes[e, _LENGTH] if nodes[e, _PARENT] == _NONE else 0
    larger = np.empty(2 * needed + len(nodes), np.int32)
    for e in pivots:
        first, nodes[e, _FIRST] = nodes[e, _FIRST], used
        for p in range(nodes[e, _LENGTH] if nodes[e, _PARENT] == _NONE else 0):
            larger[used], used = pool[first + p], used + 1
    return larger, used


@helper
def _number_in_postorder(graph: _Graph, pivots: Counters, position: Counters) -> None:
    """Put each element right after those that it absorbed, which keeps their rows near in memory.

    At first `position` holds the number of states eliminated with each pivot, and 0 elsewhere.
    """
    nodes, subtree, cursor, end = graph.nodes, _DEGREE, _FIRST, 0
    for e in pivots:
        nodes[e, subtree] = position[e]
    for e in pivots:
        if nodes[e, _PARENT] != _NONE:
            nodes[nodes[e, _PARENT], subtree] += nodes[e, subtree]
    for k in range(pivots.size - 1, -1, -1):
        e, parent = pivots[k], nodes[pivots[k], _PARENT]
        if parent == _NONE:
            last = end = end + nodes[e, subtree]
        else:
            last = nodes[parent, cursor]
            nodes[parent, cursor] -= nodes[e, subtree]
        nodes[e, cursor] = nodes[e, _NEXT] = last - position[e]
        nodes[e, _PARENT] = e
    for i in range(len(nodes)):
        if nodes[i, _PARENT] == _NONE:  # a hub
            position[i], end = end, end + 1
            continue
        pivot = i
        while nodes[pivot, _PARENT] != pivot:
            nodes[pivot, _PARENT] = pivot_above = nodes[nodes[pivot, _PARENT], _PARENT]
            pivot = pivot_above
        position[i] = nodes[pivot, _NEXT]
        nodes[pivot, _NEXT] += 1


@kernel
def order(start: Neighbours, neighbours: Neighbours, position: Counters) -> None:
    """Fill each state's `position` in an order of elimination that makes little fill.

    The graph is in compressed rows, symmetric, and without loops or repeated entries. Its
    `neighbours` are overwritten.
    """
    size, buckets = position.size, 1
    if start.size != size + 1 or start[size] > neighbours.size:
        raise IndexError("the ordering needs a row for each state")
    while buckets < size:
        buckets *= 2
    nodes = np.zeros((size, _PREVIOUS + 1), np.int64)
    graph = _Graph(nodes, neighbours, np.full(size + 1, _NONE), np.full(buckets, _NONE))
    left = 0
    for i in range(size):
        nodes[i, _FIRST], nodes[i, _PARENT], position[i] = start[i], _NONE, 0
        nodes[i, _LENGTH] = nodes[i, _DEGREE] = start[i + 1] - start[i]
        if nodes[i, _LENGTH] <= _HUB_FROM * np.sqrt(size):
            nodes[i, _WEIGHT], left = 1, left + 1
            _link(graph, i)
    pivots, pool = np.empty(size, np.int64), np.empty(0, np.int32)
    steps = used = least = mark = 0
    while left:
        while graph.by_degree[least] == _NONE:
            least += 1
        pivot = pivots[steps] = graph.by_degree[least]
        _unlink(graph, pivot)
        if used + left > pool.size:
            pool, used = _with_room(graph, pivots[:steps], pool, left)
        eliminated, nodes[pivot, _WEIGHT], mark = nodes[pivot, _WEIGHT], 0, mark + 1
        first, clique = nodes[pivot, _FIRST], pool[used:]
        variables = first + nodes[pivot, _ELEMENTS]
        count = _gather(
            graph, neighbours[variables : first + nodes[pivot, _LENGTH]], mark, clique, 0
        )
        for e in neighbours[first:variables]:
            if nodes[e, _PARENT] == _NONE:
                members = pool[nodes[e, _FIRST] : nodes[e, _FIRST] + nodes[e, _LENGTH]]
                count, nodes[e, _PARENT] = _gather(graph, members, mark, clique, count), pivot
        along, mark = _update(graph, pivot, clique[:count], mark)
        position[pivot], left = eliminated + along, left - eliminated - along
        weight = kept = 0
        for i in clique[:count]:
            clique[kept], kept, weight = (
                i,
                kept + (nodes[i, _WEIGHT] > 0),
                weight + nodes[i, _WEIGHT],
            )
        for i in clique[:kept]:
            nodes[i, _DEGREE] = min(nodes[i, _DEGREE] + weight, left) - nodes[i, _WEIGHT]
            least = min(least, nodes[i, _DEGREE])
            _link(graph, i)
        nodes[pivot, _FIRST], nodes[pivot, _LENGTH], nodes[pivot, _DEGREE] = used, kept, weight
        steps, used = steps + 1, used + kept
    _number_in_postorder(graph, pivots[:steps], position)
