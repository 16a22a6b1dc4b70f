"""Splitting a plant into independent parts in series, whose reliabilities multiply.

Until a plant is first down, it does not matter what happens while it is. So with a crew for every
unit, parts that share no component are independent whatever `fail_while_down` says. With
fewer crews they are not, since even a unit that is never repaired holds on to a crew.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from repairable._chain import solvers
from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.solution import Solution, stack
from repairable.models._system.chains.truncation import whole_size
from repairable.models._system.independent import curves
from repairable.models._system.maintenance import without_idle_maintenance
from repairable.models._system.measures import DOWN, UP
from repairable.models._system.over_time import never_repaired, transient
from repairable.models._system.plant import Plant
from repairable.models._system.structure_function.gates import structure_function_of


def is_small(plant: Plant) -> bool:
    """Say whether the plant's joint chain is too small to be worth avoiding."""
    return not plant.has_ages and whole_size(plant) <= thresholds.SERIES_TOGETHER_UP_TO_STATES


def _with_ages(plant: Plant) -> Array:
    """Mark the components that have a general duration, or are maintained."""
    marks = np.zeros(len(plant.counts), bool)
    marks[[*(c for c, _ in plant.durations), *plant.maintenance]] = True
    return marks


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
    if not stays[_with_ages(plant)].all():
        return [plant]
    rest = plant.with_numbers(
        failure_rate=x.failure_rate * stays, hidden_failure_rate=x.hidden_failure_rate * stays
    )
    return [rest, *(never_repaired.without_repairs(plant.part(*part)) for part in chosen)]


def _split_off_fatal(plant: Plant, fatal: Array) -> list[Plant]:
    """Split off components whose failure is the plant's: they never keep a crew from others."""
    x, stays = plant.numbers, np.ones((len(plant.counts), 1))
    stays[fatal] = 0.0
    rest = dataclasses.replace(
        plant.with_numbers(
            failure_rate=np.where(stays, x.failure_rate, 0.0),
            hidden_failure_rate=x.hidden_failure_rate * stays,
            repair_rate=np.where(stays, x.repair_rate, x.repair_rate[stays[:, 0] > 0].max(axis=0)),
        ),
        durations={key: columns for key, columns in plant.durations.items() if stays[key[0]]},
        maintenance={c: own for c, own in plant.maintenance.items() if stays[c]},
    )
    in_series = structure_function_of(len(fatal), (tuple(range(len(fatal))),), (len(fatal),))
    return [*series_parts(rest), never_repaired.without_repairs(plant.part(list(fatal), in_series))]


def _without_fatal_repairs(plant: Plant) -> Plant:
    """Forget the shapes of repairs that start only once the plant is down."""
    if not plant.durations:
        return plant
    is_fatal = never_repaired.are_fatal(plant)
    kept = {(c, x): y for (c, x), y in plant.durations.items() if x == "_life" or not is_fatal[c]}
    return dataclasses.replace(plant, durations=kept)


def series_parts(plant: Plant) -> list[Plant]:
    """Split the plant, if it can be split and is large enough to gain by that."""
    if never_repaired.applies_to(plant := without_idle_maintenance(plant)):
        return [never_repaired.without_repairs(plant)]
    plant = _without_fatal_repairs(plant)
    if plant.has_ages and len(
        fatal := np.flatnonzero(_with_ages(plant) & never_repaired.are_fatal(plant))
    ):
        return _split_off_fatal(plant, fatal)
    if plant.crews < plant.units:
        may_split = plant.by_priority and not plant.numbers.repair_rate.all()
        return _split_below_all_repairs(plant) if may_split and not is_small(plant) else [plant]
    if is_small(plant):
        return [plant]
    return [_simplified(plant.part(*x)) for x in plant.structure.in_series()]


def in_series(parts: Iterable[Solution]) -> Solution:
    """Combine the parts' reliabilities and unreliabilities, each without a subtraction."""
    first, *others = parts
    lasting, failed = first[UP], first[DOWN]
    for found in others:
        lasting, failed = lasting * found[UP], failed + lasting * found[DOWN]
    return stack([lasting, failed])


def _of_part(timeline: "solvers.Timeline", part: Plant) -> Solution:
    if not part.is_never_repaired:
        return transient.of_joint_chain(timeline, part, ends_when_down=True)
    demand, *_ = curves.demands(part, timeline.times, timeline.tol)
    return never_repaired.curves(timeline, part, demand).at(timeline.times)


def survival(timeline: "solvers.Timeline", parts: list[Plant]) -> Solution:
    """Compute the parts' joint reliability and unreliability."""
    if not timeline.times.size:
        return Solution(np.empty((2, parts[0].points, 0)))
    return in_series(_of_part(timeline, part) for part in parts)
