"""The output of a plant whose components are independent.

The chance that fewer than m of a component's units work is its unavailability, were m needed. So
the solvers of the long run give every component's distribution. Components that are mentioned
twice, or that keep in step through their tests, are taken case by case.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from repairable._core.grid import Array
from repairable._core.limits import TooLarge
from repairable._core.solution import Solution, stack
from repairable._core.tolerance import SMALLEST
from repairable.models._system.long_run import lockstep, maintained, steady_state
from repairable.models._system.long_run.insensitivity import with_means_only
from repairable.models._system.long_run.of_independent import steady_state_by_component
from repairable.models._system.maintenance import keeps_time
from repairable.models._system.measures import DOWN, UP
from repairable.models._system.output import gates
from repairable.models._system.output.gates import Delivery
from repairable.models._system.output.levels import Arithmetic, Levels
from repairable.models._system.plant import Plant
from repairable.models._system.structure_function.gates import (
    StructureFunction,
    structure_function_of,
)

# Each case of the components that keep in step takes a long run, and any case a pass of gates.
MOST_CASES_IN_STEP, _MOST_CASES = 256, 4096
# A component's distribution takes about the square of its count in operations.
_MOST_OPERATIONS = 4e9


class _Counts(NamedTuple):
    """The chances of some components' cases, as (*cases of each, points), and their relative error.

    A component's first case is that it is down, and the others are its `unit_counts`.
    """

    components: Sequence[int]
    chances: Array
    error: float


def unit_counts(plant: Plant, capacities: Array, c: int) -> Array:
    """List the numbers of working units at which a component works and gives different levels."""
    has_levels = 0 < capacities[c] < np.inf
    return np.arange(plant.needed[c], (plant.counts[c] if has_levels else plant.needed[c]) + 1)


def _needing(plant: Plant, components: Sequence[int], needed: Sequence[int]) -> Plant:
    """Put some components in parallel, with other numbers needed. The same units still run."""
    size = len(components)
    part = plant.part(list(components), structure_function_of(size, (tuple(range(size)),), (1,)))
    return part.with_numbers(needed=np.repeat(np.array(needed, float)[:, None], plant.points, 1))


def _worst(found: Solution) -> float:
    return float(np.max(found.relative_error(SMALLEST))) + found.rounding


def copies_by_case(plant: Plant, chosen: Sequence[int], counts: list[Array]) -> Plant:
    """Copy each chosen component once for each of its `counts`, which that copy needs."""
    sizes = [len(counts[c]) for c in chosen]
    if plant.counts[chosen] @ np.array(sizes, float) * plant.points > _MOST_OPERATIONS:
        raise TooLarge("a component has too many units to list its levels")
    needed = np.concatenate([counts[c] for c in chosen]).tolist()
    return _needing(plant, np.repeat(chosen, sizes).tolist(), needed)


def by_case(
    each: Solution, chosen: Sequence[int], counts: list[Array], error: float
) -> list[_Counts]:
    """Turn the copies' chances of being up and down into those of the components' cases."""
    up, down, found, first = each.values[UP], each.values[DOWN], [], 0
    # The chance of just so many is a difference of neighbours, in whichever tail is smaller.
    between = np.where(down[1:] < up[:-1], down[1:] - down[:-1], up[:-1] - up[1:]).clip(0)
    for c in chosen:
        last = first + len(counts[c]) - 1
        chances = np.concatenate([down[first, None], between[first:last], up[last, None]])
        found.append(_Counts([c], chances, error))
        first = last + 1
    return found


def of_steady(plant: Plant, chosen: Sequence[int], counts: list[Array]) -> list[_Counts]:
    """Solve the cases of components that settle into a steady state, all at once."""
    if not chosen:
        return []
    found = maintained.with_exponential_units(copies_by_case(plant, chosen, counts))
    each = steady_state_by_component(with_means_only(found.plant))[:2].widened(found.error)
    return by_case(each, chosen, counts, _worst(each))


def _in_step(plant: Plant, chosen: list[int], counts: list[Array], tol: float) -> _Counts:
    """Difference the chances that each component has fewer than some number of working units."""
    shape = tuple(len(counts[c]) + 1 for c in chosen)
    if (cases := math.prod(shape)) > MOST_CASES_IN_STEP:
        raise TooLarge(f"its tested components have {cases:,} combinations of levels")

    def all_below(case: tuple[int, ...]) -> Solution:
        bounded = [(c, int(counts[c][i])) for c, i in zip(chosen, case) if i < len(counts[c])]
        if not bounded:
            return Solution(np.ones(plant.points))
        return steady_state.exactly(_needing(plant, *zip(*bounded)), False, tol / cases)[DOWN]

    below = stack([all_below(case) for case in np.ndindex(shape)])
    chances = bounds = below.values.reshape(*shape, -1)
    for axis in range(len(shape)):
        chances = np.diff(chances, axis=axis, prepend=0.0)
    # A case that cannot happen must get no chance from noise, since its level may be infinite.
    error = cases * _worst(below)
    return _Counts(chosen, np.where(chances > error * bounds, chances, 0.0), 2 * error)


def delivery(capacity: float, counts: Array, chances: Array) -> Delivery:
    """Turn the chances of a component's cases, which are (cases, points), into its levels."""
    can_be = chances[1:].any(axis=1)
    return Delivery(chances[0], Levels(capacity * counts[can_be], chances[1:][can_be].T))


def periodic_ones(plant: Plant) -> list[int]:
    """List the components that tests or fixed times keep from settling into a steady state."""
    regular = [c for c in plant.maintenance if keeps_time(plant, c)]
    return sorted({*plant.tested.tolist(), *lockstep.clockwork(plant).tolist(), *regular})


def components_of(plant: Plant, capacities: Array, tol: float) -> "Components":
    """Solve the cases of a plant's components, at points that have the same `capacities`."""
    every, periodic = range(len(plant.counts)), periodic_ones(plant)
    counts = [unit_counts(plant, capacities, c) for c in every]
    groups = of_steady(plant, [c for c in every if c not in periodic], counts)
    if periodic:
        groups.append(_in_step(plant, periodic, counts, tol))
    return Components(plant.structure, counts, groups)


class Components:
    """The cases of a plant's components, in `groups` that are independent of each other."""

    def __init__(
        self, structure: StructureFunction, counts: list[Array], groups: list[_Counts]
    ) -> None:
        self.structure, self.counts, self.groups = structure, counts, groups
        is_repeated = gates.mentioned_twice(structure)
        self.by_case = [x for x in groups if len(x.components) > 1 or is_repeated[x.components[0]]]
        if (cases := math.prod(x.chances[..., 0].size for x in self.by_case)) > _MOST_CASES:
            raise TooLarge(
                f"the components that it mentions twice have {cases:.3g} combinations of levels"
            )
        self.error = sum(x.error for x in self.groups)

    def levels(self, arithmetic: Arithmetic, capacities: Array, points: slice) -> Levels:
        """Find the plant's levels at some points."""
        alone = {x.components[0]: x.chances for x in self.groups if len(x.components) == 1}
        parts = {c: delivery(capacities[c], self.counts[c], x[:, points]) for c, x in alone.items()}
        ones = np.ones(self.groups[0].chances[..., points].shape[-1])
        found = Levels(np.empty(0), np.empty((len(ones), 0)))
        for cases in itertools.product(*(np.ndindex(x.chances.shape[:-1]) for x in self.by_case)):
            chance = ones
            for group, case in zip(self.by_case, cases):
                chance = chance * group.chances[case][points]
                for c, i in zip(group.components, case):
                    surely = np.outer([not i, i > 0], ones)
                    parts[c] = delivery(capacities[c], self.counts[c][[i - 1]], surely)
            if chance.any():
                in_order = [parts[c] for c in range(len(self.counts))]
                with arithmetic.weighted(chance[0]):
                    given = gates.of_independent(arithmetic, self.structure, in_order)
                found = arithmetic.mixture([found, given.times(chance)]) if self.by_case else given
        return found
