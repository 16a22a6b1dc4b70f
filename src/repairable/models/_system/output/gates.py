"""What a structure delivers, from what its components do.

A series gives the least of its parts, any other gate their sum, and whatever is down gives 0.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from repairable._core.grid import Array
from repairable.models._system.output.levels import Arithmetic, Levels
from repairable.models._system.structure_function.gates import StructureFunction


class Delivery(NamedTuple):
    """A part's chance of being down at each point, and its levels while it is `up`."""

    down: Array
    up: Levels

    def whole(self, arithmetic: Arithmetic) -> Levels:
        if not self.up.values[:1].all():
            return arithmetic.mixture([Levels(np.zeros(1), self.down[:, None]), self.up])
        if not self.down.any():
            return self.up
        values, chances = self.up
        return Levels(
            np.concatenate([[0.0], values]), np.concatenate([self.down[:, None], chances], 1)
        )


def _in_series(arithmetic: Arithmetic, parts: Sequence[Delivery]) -> Delivery:
    down, up = parts[0]
    for part in parts[1:]:
        down, up = down + up.total * part.down, arithmetic.least(up, part.up)
    return Delivery(down, up)


def _at_least(arithmetic: Arithmetic, k: int, parts: Sequence[Delivery]) -> Delivery:
    """Add the parts up one by one, keeping the sums apart by how many work, up to k."""
    down = np.zeros(len(parts[0].down))
    sums = {0: Levels(np.zeros(1), np.ones((len(down), 1)))}
    for i, part in enumerate(parts):
        following = defaultdict(list)
        for working, so_far in sums.items():
            if working == k:
                following[k].append(arithmetic.sum(so_far, part.whole(arithmetic)))
                continue
            following[working + 1].append(arithmetic.sum(so_far, part.up))
            if working + len(parts) - i - 1 >= k:
                following[working].append(so_far.times(part.down))
            else:
                down = down + so_far.total * part.down
        sums = {working: arithmetic.mixture(x) for working, x in following.items()}
    return Delivery(down, sums[k])


def _in_parallel(arithmetic: Arithmetic, parts: Sequence[Delivery]) -> Delivery:
    """Add up parts that deliver something whenever they work, so that only 0 means down."""
    # Small parts come first, which keeps the early sums short.
    wholes = sorted((x.whole(arithmetic) for x in parts), key=lambda x: x.values[-1])
    values, chances = arithmetic.total(wholes)
    zeros = int(values[0] == 0)
    return Delivery(chances[:, :zeros].sum(axis=1), Levels(values[zeros:], chances[:, zeros:]))


def _gate(arithmetic: Arithmetic, k: int, parts: Sequence[Delivery]) -> Delivery:
    if k == len(parts):
        return _in_series(arithmetic, parts)
    if k == 1 and all(x.up.values[:1].all() for x in parts):
        return _in_parallel(arithmetic, parts)
    return _at_least(arithmetic, k, parts)


def of_independent(
    arithmetic: Arithmetic, structure: StructureFunction, components: Sequence[Delivery]
) -> Levels:
    """Find the plant's levels, as if each mention of a component were independent of the others."""
    nodes = list(components)
    for k, inputs in zip(structure.thresholds, structure.gates):
        nodes.append(_gate(arithmetic, k, [nodes[i] for i in inputs]))
    return nodes[-1].whole(arithmetic)


def of_states(
    structure: StructureFunction, works: Sequence[Array], gives: Sequence[Array]
) -> Array:
    """Find the plant's level in each of some states, from whether and what each component gives."""
    ups, levels = list(works), [np.where(up, x, 0.0) for up, x in zip(works, gives)]
    for k, inputs in zip(structure.thresholds, structure.gates):
        ups.append(np.sum([ups[i] for i in inputs], axis=0) >= k)
        own = (np.min if k == len(inputs) else np.sum)([levels[i] for i in inputs], axis=0)
        levels.append(np.where(ups[-1], own, 0.0))
    return levels[-1]


def mentioned_twice(structure: StructureFunction) -> Array:
    """Mark the components that have more than one path to the top."""
    paths = np.zeros(structure.top + 1)
    paths[-1] = 1
    for gate in range(structure.top, structure.size - 1, -1):
        np.add.at(paths, list(structure.inputs(gate)), min(paths[gate], 2))
    return paths[: structure.size] > 1
