"""The reliability of a plant in which no repair ends before the plant is first down.

Such a plant never comes back up, so it has lasted until t if it is up at t. Its components are
independent until then, whatever the crews, the tests and `fail_while_down` are. So its reliability
is the structure function of theirs, and needs no joint chain.
"""

import dataclasses

import numpy as np

from repairable._chain import solvers
from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.solution import EPSILON, Solution, concatenate, gather
from repairable.models._system.independent.components import combine
from repairable.models._system.measures import MEASURES
from repairable.models._system.over_time import transient
from repairable.models._system.plant import Plant

# An exponential is off by a rounding for each unit of its argument, and underflows past this one.
_LARGEST_EXPONENT = 745


def _with_duration(plant: Plant, name: str) -> Array:
    """Mark the components whose "_life" or "_repair" is not exponential."""
    return np.array([(c, name) in plant.durations for c in range(len(plant.counts))])


def _are_fatal(plant: Plant) -> Array:
    """Mark the components that have no spare and are in series with all the rest."""
    structure = plant.structure
    in_series = np.arange(structure.top + 1) == structure.top
    for gate in range(structure.top, structure.size - 1, -1):
        inputs = list(structure.inputs(gate))
        if in_series[gate] and structure.thresholds[gate - structure.size] == len(inputs):
            in_series[inputs] = True
    return in_series[: structure.size] & (plant.counts == plant.needed)


def repaired_in_time(plant: Plant) -> Array:
    """Mark the components whose repair may end before the plant is first down."""
    x = plant.numbers
    can_fail = (x.failure_rate + x.hidden_failure_rate > 0) | _with_duration(plant, "_life")[
        :, None
    ]
    is_repaired = (x.repair_rate > 0) | _with_duration(plant, "_repair")[:, None]
    return (can_fail & is_repaired).any(axis=1) & ~_are_fatal(plant)


def applies_to(plant: Plant) -> bool:
    """Say whether some units are never repaired, and the repair of the others comes too late."""
    return not plant.numbers.repair_rate.all() and not repaired_in_time(plant).any()


def without_repairs(plant: Plant) -> Plant:
    """Drop the repairs and the crews, and count hidden failures as seen, since none of it shows.

    A life that is not exponential has no rate to add to, so its hidden failures stay as they are.
    """
    x, keeps_hidden = plant.numbers, _with_duration(plant, "_life")[:, None]
    now_seen = np.where(keeps_hidden, 0.0, x.hidden_failure_rate)
    total = x.failure_rate + now_seen
    shocks = x.failure_rate * x.common_cause + now_seen * x.hidden_common_cause
    plant = plant.with_numbers(
        failure_rate=total,
        common_cause=np.divide(shocks, total, out=x.common_cause.copy(), where=now_seen > 0),
        hidden_failure_rate=x.hidden_failure_rate - now_seen,
        repair_rate=np.zeros(total.shape),
    )
    lives = {key: columns for key, columns in plant.durations.items() if key[1] == "_life"}
    return dataclasses.replace(plant, crews=plant.units, fail_while_down=True, durations=lives)


def _own_curves(timeline: "solvers.Timeline", one: Plant) -> Solution:
    """Find the measures of a plant of one component, which stays down once it is."""
    if one.durations or one.counts[0] > one.needed[0]:
        return transient.of_joint_chain(timeline, one, ends_when_down=True)
    x = one.numbers
    rate = (x.failure_rate * (x.count * (1 - x.common_cause) + x.common_cause)).T
    with np.errstate(over="ignore"):
        exponent = -rate * timeline.times
    lasting = np.exp(exponent)
    values = np.array([lasting, -np.expm1(exponent), rate * lasting])
    return Solution(values, rounding=_LARGEST_EXPONENT * EPSILON)


def curves(timeline: "solvers.Timeline", plant: Plant) -> Solution:
    """Compute the reliability and the unreliability of a plant that is `without_repairs`."""
    step = max(1, thresholds.PLANT_DOUBLES_AT_ONCE // (4 * len(plant.counts) * plant.points))

    def of_alike(batch: "solvers.Timeline", chosen: Array, one: Plant) -> tuple[Array, Solution]:
        shape = (MEASURES, len(chosen), plant.points, len(batch.times))
        return chosen, _own_curves(batch, one).mapped(lambda x: x.reshape(shape))

    parts = []
    for first in range(0, max(len(timeline.times), 1), step):
        batch = timeline.at(timeline.times[first : first + step])
        each = gather((of_alike(batch, *x) for x in plant.each_alone()), axis=1)
        parts.append(combine(plant, each)[:2])
    return concatenate(parts, axis=-1)
