"""Splitting a plant into independent parts in series, whose reliabilities multiply.

Until a plant is first down, it does not matter what happens while it is. So with a crew for every
unit, parts that share no component are independent whatever `fail_while_down` says. With
fewer crews they are not, since even a unit that is never repaired holds on to a crew.
"""

import numpy as np

from repairable._chain import solvers
from repairable._core import thresholds
from repairable._core.solution import Solution, stack
from repairable.models._system.chains.truncation import whole_size
from repairable.models._system.measures import DOWN, UP
from repairable.models._system.over_time import never_repaired, transient
from repairable.models._system.plant import Plant


def is_small(plant: Plant) -> bool:
    """Say whether the plant's joint chain is too small to be worth avoiding."""
    return not plant.durations and whole_size(plant) <= thresholds.SERIES_TOGETHER_UP_TO_STATES


def _simplified(part: Plant) -> Plant:
    return never_repaired.without_repairs(part) if never_repaired.applies_to(part) else part


def _split_below_all_repairs(plant: Plant) -> list[Plant]:
    """Split off the parts that are never repaired and whose priority keeps no crew from others."""
    last_repaired = np.flatnonzero(never_repaired.repaired_in_time(plant)).max(initial=-1)
    chosen = [x for x in plant.structure.in_series() if min(x[0]) > last_repaired]
    if not chosen:
        return [plant]
    x, stays = plant.numbers, np.ones((len(plant.counts), 1))
    stays[np.concatenate([components for components, _ in chosen])] = 0.0
    if any(not stays[c] for c, _ in plant.durations):
        return [plant]
    rest = plant.with_numbers(
        failure_rate=x.failure_rate * stays, hidden_failure_rate=x.hidden_failure_rate * stays
    )
    return [rest, *(never_repaired.without_repairs(plant.part(*part)) for part in chosen)]


def series_parts(plant: Plant) -> list[Plant]:
    """Split the plant, if it can be split and is large enough to gain by that."""
    if never_repaired.applies_to(plant):
        return [never_repaired.without_repairs(plant)]
    if plant.crews < plant.units:
        may_split = plant.by_priority and not plant.numbers.repair_rate.all()
        return _split_below_all_repairs(plant) if may_split and not is_small(plant) else [plant]
    if is_small(plant):
        return [plant]
    return [_simplified(plant.part(*x)) for x in plant.structure.in_series()]


def is_by_component(part: Plant) -> bool:
    """Say whether one of the `series_parts` is solved from its components' own curves."""
    return not (part.numbers.repair_rate.any() or any(x == "_repair" for _, x in part.durations))


def _of_part(timeline: "solvers.Timeline", part: Plant) -> Solution:
    if is_by_component(part):
        return never_repaired.curves(timeline, part)
    return transient.of_joint_chain(timeline, part, ends_when_down=True)


def survival(timeline: "solvers.Timeline", parts: list[Plant]) -> Solution:
    """Compute the parts' joint reliability and unreliability, each without a subtraction."""
    found = _of_part(timeline, parts[0])
    lasting, failed = found[UP], found[DOWN]
    for part in parts[1:]:
        found = _of_part(timeline, part)
        lasting, failed = lasting * found[UP], failed + lasting * found[DOWN]
    return stack([lasting, failed])
