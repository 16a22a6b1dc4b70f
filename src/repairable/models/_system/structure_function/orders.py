"""Orders for the variables of a decision diagram, on which its size depends exponentially.

No heuristic suits every structure, so several unlike ones are offered.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from repairable._core.grid import Array
from repairable.models._system.structure_function.modules import Gates, top_of
from repairable_kernels.models import system as kernels

# Dynamic weights take a pass over all edges for each leaf. This many visits take half a second.
_MOST_EDGE_VISITS = 2e8
_FORCE_ROUNDS = 30


def depth_first(
    gates: Gates, key: Callable[[int], float | tuple[float, float]] | None = None
) -> list[int]:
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
    light_first = depth_first(gates, weight.__getitem__)
    shared_first = depth_first(gates, lambda x: (-uses[x], -weight[x]))
    if len(light_first) * uses.total() <= _MOST_EDGE_VISITS:
        leaves = depth_first(gates)
        order = kernels.ordering.by_dynamic_weights(len(leaves), *_numbered(gates, leaves))
        yield [leaves[x] for x in order.tolist()]
    yield _by_force(gates, light_first)
    yield shared_first
    yield light_first
