"""What a run can add up beside the plant's own measures: by component, or by level of output."""

from typing import NamedTuple

import numpy as np

from repairable_kernels.runtime.jit import Floats, Out, helper, inline, u64
from repairable_kernels.simulation.draws import uniform
from repairable_kernels.simulation.plant.engine import (
    KINDS,
    SHOCK,
    SINGLE,
    Layout,
    Plant,
    is_up,
    rate_of,
    tell_gates,
)

# IMPORTANCE has two sums for each component: of the time that it is critical, and also down.
# FLOWS has the three below for each, and EVENTS the same without the time. OUTPUT has three for
# each bin of levels: of the time in it, times the level to the powers 0, 1 and 2.
IMPORTANCE, FLOWS, EVENTS, OUTPUT = range(4)
DOWN_SUM, REPAIRS_SUM, REPLACEMENTS_SUM = range(SUMS := 3)
# Looking at a state visits all components. In a larger plant it is left out at random.
_SCANNED_UP_TO = 24.0


class Tally(NamedTuple):
    """The `kind` of tally. The other fields are for OUTPUT."""

    kind: int
    # What each unit of a component delivers; then for each gate, inf if it is a series, or else 0.
    capacities: Floats
    bounds: Floats  # between the bins, whose first holds what is up to the first bound


@inline
def _is_critical(layout: Layout, plant: Plant, c: int) -> bool:
    """Say whether the plant would work with component c and not without."""
    was_up, change = is_up(plant), -1 if plant.working[u64(c)] >= plant.needed[u64(c)] else 1
    if was_up != (change < 0):
        return False
    differs = False
    for _ in range(2):
        tell_gates(layout, plant, c, change)
        differs, change = differs | (is_up(plant) != was_up), -change
    return differs


@helper
def scan_critical(layout: Layout, plant: Plant, amount: float, importance: Out) -> float:
    """Add `amount` to the `importance` of the critical components, if it has rows for them.

    Returns that amount times the rate of the exponential failures that would take the plant down.
    """
    chance, rate = min(_SCANNED_UP_TO / plant.components, 1.0) if is_up(plant) else 1.0, 0.0
    if chance < 1.0 and uniform(plant.random) > chance:
        return 0.0
    for c in range(plant.components):
        if _is_critical(layout, plant, c):
            working, needed = plant.working[c], plant.needed[c]
            for kind in range(SINGLE if working == needed else SHOCK, KINDS * (working >= needed)):
                rate += rate_of(plant, c, kind, working)
            for row in range(2 * c, min(2 * c + 1 + (working < needed), importance.size)):
                importance[row] += amount / chance
    return amount / chance * rate


@helper
def _output(layout: Layout, plant: Plant, capacities: Floats, levels: Out) -> float:
    """Find what the plant can deliver. `levels` is scratch space, for every node."""
    for node in range(len(levels)):
        levels[node] = capacities[node]
    for node in range(len(levels)):
        works, units = plant.working[node] >= plant.needed[node], plant.working[node]
        levels[node] = levels[node] * (units if node < plant.components else 1) if works else 0.0
        for p in range(layout.parent_start[node], layout.parent_start[node + 1]):
            gate = layout.parents[p]
            is_series = capacities[gate] == np.inf
            levels[gate] = (
                min(levels[gate], levels[node]) if is_series else levels[gate] + levels[node]
            )
    return levels[-1]


@helper
def add_time(
    layout: Layout, plant: Plant, tally: Tally, time: float, levels: Out, sums: Out
) -> None:
    """Add a `time` in the plant's present state to the `sums` of a tally."""
    if tally.kind == IMPORTANCE:
        scan_critical(layout, plant, time, sums)
        return
    chance = min(_SCANNED_UP_TO / plant.components, 1.0)
    if tally.kind == EVENTS or (chance < 1.0 and uniform(plant.random) > chance):
        return
    if tally.kind == FLOWS:
        for c in range(plant.components):
            sums[SUMS * c + DOWN_SUM] += time / chance * (plant.working[c] < plant.needed[c])
        return
    level, low, high = _output(layout, plant, tally.capacities, levels), 0, len(tally.bounds)
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if level <= tally.bounds[middle] else (middle + 1, high)
    for power in range(SUMS):
        sums[SUMS * low + power] += time / chance
        time *= level if level < np.inf else 0.0


@inline
def room_needed(plant: Plant, tally: Tally) -> int:
    """Give the fewest sums that a tally needs. IMPORTANCE keeps within whatever it is given."""
    if tally.kind == IMPORTANCE:
        return 0
    return SUMS * (len(tally.bounds) + 1 if tally.kind == OUTPUT else plant.components)
