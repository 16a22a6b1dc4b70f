"""The reliability of a plant in which no repair ends before the plant is first down.

Such a plant never comes back up, so it has lasted until t if it is up at t. Its components are
independent until then, whatever the crews, the tests and `fail_while_down` are. So its reliability
is the structure function of theirs, and needs no joint chain.
"""

import dataclasses
from functools import partial

import numpy as np

from repairable._chain import solvers
from repairable._core.grid import Array
from repairable._core.solution import EPSILON, Solution
from repairable.models._system.independent.curves import PlantCurves
from repairable.models._system.independent.general_durations import Demand
from repairable.models._system.maintenance import can_stop
from repairable.models._system.over_time import transient
from repairable.models._system.plant import Plant

# An exponential is off by a rounding for each unit of its argument, and underflows past this one.
_LARGEST_EXPONENT = 745


def _with_duration(plant: Plant, name: str) -> Array:
    """Mark the components whose "_life" or "_repair" is not exponential."""
    return np.array([(c, name) in plant.durations for c in range(len(plant.counts))])


def are_fatal(plant: Plant) -> Array:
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
    is_repaired = (plant.numbers.repair_rate > 0) | _with_duration(plant, "_repair")[:, None]
    comes_back = np.asarray((can_stop(plant) & is_repaired).any(axis=1))
    for c, own in plant.maintenance.items():
        comes_back[c] |= own.takes_time and own.shift.min() < np.inf
    return comes_back & ~are_fatal(plant)


def applies_to(plant: Plant) -> bool:
    """Say whether no repair ends in time, unless the plant is a chain that ends at any failure."""
    is_plain = plant.numbers.repair_rate.all() and not plant.has_ages
    return not is_plain and not repaired_in_time(plant).any()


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
    never = np.full(plant.points, np.inf)
    maintenance = {
        c: own._replace(mean_time=never, shift=never) if own.takes_time else own
        for c, own in plant.maintenance.items()
        if own.age[0] < np.inf
    }
    return dataclasses.replace(plant.with_a_crew_each(), durations=lives, maintenance=maintenance)


def own_curves(settings: "solvers.Timeline", one: Plant, times: Array) -> Solution:
    """Find the measures of a plant of one component, which stays down once it is."""
    if one.has_ages or one.counts[0] > one.needed[0]:
        return transient.of_joint_chain(settings.at(times), one, ends_when_down=True)
    x = one.numbers
    rate = (x.failure_rate * (x.count * (1 - x.common_cause) + x.common_cause)).T
    with np.errstate(over="ignore"):
        exponent = -rate * times
    lasting = np.exp(exponent)
    values = np.array([lasting, -np.expm1(exponent), rate * lasting])
    return Solution(values, rounding=_LARGEST_EXPONENT * EPSILON)


def curves(settings: "solvers.Timeline", plant: Plant, demand: Demand) -> PlantCurves:
    """Solve a plant that is `without_repairs`. Its chance of being up is its reliability."""
    return PlantCurves(plant, partial(own_curves, settings), demand)
