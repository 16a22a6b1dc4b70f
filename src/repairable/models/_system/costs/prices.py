"""A sweep's costs, kept apart from its other numbers.

A cost rate is linear in the costs. So a plant is solved once for all the points of a sweep that
differ only in them, and those points become *sets* of prices along a last axis.
"""

import math
from collections.abc import Sequence

import numpy as np

from repairable._core.checks import shape_of
from repairable._core.grid import Array, Shape
from repairable._core.result import Value
from repairable.models._system.component import Component
from repairable.models._system.costs.flows import DOWNTIME, REPAIRS, REPLACEMENTS, TESTS, Flow


def costs_of(components: Sequence[Component], downtime: Value = 0.0) -> dict[Flow, Value]:
    """Give the price of each flow that has one."""
    found = {DOWNTIME: downtime}
    for c, x in enumerate(components):
        found[Flow(REPAIRS, c)] = x.repair_cost
        if x.replace_at is not math.inf:
            found[Flow(REPLACEMENTS, c)] = x.replacement_cost
        if x.test_interval is not None:
            found[Flow(TESTS, c)] = x.test_cost
    return {flow: x for flow, x in found.items() if (x.any() if shape_of(x) else x)}


class Prices:
    """The `costs` of a sweep of the `whole` shape, whose plants differ only over `solved`."""

    def __init__(self, costs: dict[Flow, Value], whole: Shape, solved: Shape) -> None:
        self.flows, self.solved = list(costs), (1,) * (len(whole) - len(solved)) + solved
        self._order = sorted(range(len(whole)), key=lambda i: self.solved[i] != whole[i])
        self._axes = sum(a == b for a, b in zip(self.solved, whole))
        self._shape = tuple(whole[i] for i in self._order)
        self.sets = math.prod(self._shape[self._axes :])
        self._tables = list(map(self._as_table, costs.values()))

    def _as_table(self, cost: Value) -> Array:
        """Lay a cost out as (points, sets), with 1 for either that it does not vary over."""
        if not shape_of(cost):
            return np.full((1, 1), float(cost))
        padded = (1,) * (len(self._shape) - len(shape_of(cost))) + shape_of(cost)
        table = np.reshape(cost, padded).transpose(self._order)
        halves = slice(self._axes), slice(self._axes, None)
        points, sets = (
            self._shape[x] if math.prod(table.shape[x]) != 1 else table.shape[x] for x in halves
        )
        return np.broadcast_to(table, points + sets).reshape(math.prod(points), math.prod(sets))

    def at(self, numbers: Array) -> list[Array]:
        """Give each flow's prices at the solved points that have these numbers."""
        return [x[numbers.astype(np.intp)] if len(x) > 1 else x for x in self._tables]

    def in_sweep(self, values: Array) -> Array:
        """Turn (*solved, sets) into the shape of the whole sweep."""
        return values.reshape(self._shape).transpose(np.argsort(self._order))
