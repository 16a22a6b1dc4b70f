"""What planned replacement and minimal repair change about a plant, whatever the question."""

import dataclasses

import numpy as np

from repairable._core.grid import Array
from repairable.models._system.plant import Plant
from repairable.models._system.timing import timing_of


def without_idle_maintenance(plant: Plant) -> Plant:
    """Drop the replacements that change only costs: instant ones of units that do not age."""
    if not plant.maintenance:
        return plant
    kept = {
        c: x
        for c, x in plant.maintenance.items()
        if x.takes_time or (c, "_life") in plant.durations
    }
    return dataclasses.replace(plant, maintenance=kept)


def can_fail(plant: Plant) -> Array:
    """Mark the components whose units ever fail, as (components, points)."""
    found = plant.numbers.failure_rate > 0
    for (c, name), (shift, *_) in plant.durations.items():
        found[c] |= (name == "_life") & (shift < np.inf)
    for c, x in plant.maintenance.items():
        found[c] &= timing_of(plant, c, "_life").shift < x.age
    return found | (plant.numbers.hidden_failure_rate > 0)


def can_stop(plant: Plant) -> Array:
    """Mark those whose units ever stop working, which they also do for a replacement."""
    found = can_fail(plant)
    found[[c for c, x in plant.maintenance.items() if x.takes_time]] = True
    return found


def keeps_time(plant: Plant, c: int) -> bool:
    """Say whether the cycles of a maintained component can only take certain lengths.

    Such units start together and never drift out of step.
    """
    times = plant.components[c]._repair, plant.components[c]._replacement
    if all(x and x.law.name != "fixed" for x in times):
        return False
    life, repair, replacement = (
        timing_of(plant, c, x) for x in ("_life", "_repair", "_replacement")
    )
    age, is_minimal = plant.maintenance[c].age, plant.components[c].minimal_repair
    has_fixed_repair = (repair.scale == 0) & (repair.shift < np.inf)
    is_always_replaced = (age < np.inf) & ((age <= life.shift) | (is_minimal & has_fixed_repair))
    is_clockwork = (life.scale == 0) & (life.shift < age) & has_fixed_repair
    return bool(np.any((is_always_replaced & (replacement.scale == 0)) | is_clockwork))
