"""Orders for the variables of a decision diagram, on which its size depends exponentially.

No heuristic suits every structure, so several unlike ones are offered.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import chain
from operator import or_

import numpy as np

from repairable._core.grid import Array
from repairable.models._system.structure_function.modules import Gates, top_of
from repairable_kernels.models import system as kernels

# Dynamic weights take a pass over all edges for each leaf. This many visits take half a second.
_MOST_EDGE_VISITS = 2e8
# So do this many comparisons of sets of leaves, each of up to so many leaves.
_MOST_COMPARISONS, _LEAVES_A_COMPARISON = 2e6, 1000
_FORCE_ROUNDS = 30


def depth_first(gates: Gates, key: Callable[[int], tuple[int, float]] | None = None) -> list[int]:
    """List the leaves as a depth-first search meets them, with each gate's inputs sorted by key."""
    leaves, seen, stack = [], set(), [top_of(gates)]
    while stack:
        if (node := stack.pop()) in seen:
            continue
        seen.add(node)
        if node in gates:
            inputs = gates[node].inputs
            stack += reversed(sorted(inputs, key=key) if key else inputs)
        else:
            leaves.append(node)
    return leaves


def _most_complete_first(gates: Gates, leaves: list[int]) -> list[int]:
    """Search depth first, always into the input with the least share of its leaves to come."""
    below = {leaf: 1 << i for i, leaf in enumerate(leaves)}  # sets of leaves, as bits
    for node, gate in gates.items():
        below[node] = reduce(or_, (below[x] for x in gate.inputs))
    sizes = {node: bits.bit_count() for node, bits in below.items()}
    order, to_come, stack = [], below[top_of(gates)], [[top_of(gates)]]
    while stack:
        stack[-1] = choices = [x for x in stack[-1] if below[x] & to_come]
        if not choices:
            stack.pop()
            continue
        node = min(choices, key=lambda x: ((below[x] & to_come).bit_count() / sizes[x], sizes[x]))
        if node in gates:
            stack.append(list(gates[node].inputs))
        else:
            order.append(node)
            to_come ^= below[node]
    return order


def _numbered(gates: Gates, leaves: list[int]) -> tuple[Array, Array]:
    """Give where each gate's inputs start, and the inputs, numbering the leaves and then gates."""
    number = {node: i for i, node in enumerate(chain(leaves, gates))}
    starts = np.cumsum([0, *(len(gate.inputs) for gate in gates.values())], dtype=np.int64)
    return starts, np.array([number[x] for gate in gates.values() for x in gate.inputs], np.int64)


def _by_force(gates: Gates, leaves: list[int]) -> list[int]:
    """Pull each gate and its inputs together, by FORCE (Aloul, Markov and Sakallah, 2003)."""
    starts, inputs = _numbered(gates, leaves)
    places = [*map(float, range(len(leaves)))]
    for members in np.split(inputs, starts[1:-1]):
        places.append(sum(places[x] for x in members.tolist()) / len(members))
    each = np.arange(len(gates))
    nets = np.concatenate([each.repeat(np.diff(starts)), each])
    nodes = np.concatenate([inputs, len(leaves) + each])
    net_sizes, degrees, place = np.bincount(nets), np.bincount(nodes), np.array(places)
    for _ in range(_FORCE_ROUNDS):
        centres = np.bincount(nets, place[nodes]) / net_sizes
        ranking = np.argsort(np.bincount(nodes, centres[nets]) / degrees, kind="stable")
        place[ranking] = np.arange(len(place))
    return [leaves[x] for x in ranking.tolist() if x < len(leaves)]


def alternatives(gates: Gates) -> Iterator[list[int]]:
    """Yield orders to try where the given one is poor, the most promising first."""
    uses = Counter(x for gate in gates.values() for x in gate.inputs)
    # A node's weight is the number of leaves that it would have as a tree.
    weight = dict.fromkeys(uses, 1.0)
    for node, gate in gates.items():
        weight[node] = sum(weight[x] for x in gate.inputs)
    order = shared_first = depth_first(gates, lambda x: (-uses[x], weight[x]))
    if len(order) * uses.total() <= _MOST_EDGE_VISITS:
        leaves = depth_first(gates)
        places = kernels.ordering.by_dynamic_weights(len(leaves), *_numbered(gates, leaves))
        yield (order := [leaves[x] for x in places.tolist()])
    comparisons = sum(len(gate.inputs) ** 2 for gate in gates.values())
    if comparisons * (1 + len(order) // _LEAVES_A_COMPARISON) <= _MOST_COMPARISONS:
        yield _most_complete_first(gates, shared_first)
    yield _by_force(gates, order)
    yield shared_first
