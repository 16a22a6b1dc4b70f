"""The long run of a plant whose units are replaced by age, or repaired minimally.

Where only means matter, such a unit is as good as an exponential one that stops as often and for as
long. Renewal reward gives those two rates.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from repairable._core.grid import Array
from repairable._core.limits import NoExactMethod
from repairable._core.solution import ErrorKind, Solution
from repairable.models._system.chains.truncation import require_no_maintenance
from repairable.models._system.independent.renewal_reward import (
    ENDLESS_HAZARD,
    Cycle,
    cycle_of,
    has_independent_units,
)
from repairable.models._system.long_run import lockstep
from repairable.models._system.long_run.insensitivity import fails_one_at_a_time
from repairable.models._system.maintenance import keeps_time
from repairable.models._system.measures import FAILURES
from repairable.models._system.plant import Plant

# In a sweep, a stop that takes no time ends so many times as fast as it comes, within a limit.
_NEARLY_INSTANT, _FASTEST = 1e280, 1e300


def _require_out_of_step(plant: Plant) -> None:
    regular = [c for c in plant.maintenance if keeps_time(plant, c)]
    others = len(plant.tested) + len(np.setdiff1d(lockstep.clockwork(plant), regular))
    stops = (plant.maintenance[c].takes_time or not plant.instant[c] for c in regular)
    if regular and (others or (plant.counts[regular].sum() > 1 and any(stops))):
        raise NoExactMethod(
            f"the fixed times of component {plant.components[regular[0]].name!r} keep its "
            "replacements in step with other units or with tests; method='sampling' follows that"
        )


def cycles(plant: Plant) -> dict[int, Cycle]:
    """Find the cycle of each maintained component, or refuse a plant that they do not decide."""
    x = plant.numbers
    is_plain = not (x.common_cause.any() or x.hidden_failure_rate.any())
    is_solved = plant.are_independent or (is_plain and fails_one_at_a_time(plant))
    left = {
        c: x
        for c, x in plant.maintenance.items()
        if not (is_solved and has_independent_units(plant, c))
    }
    require_no_maintenance(dataclasses.replace(plant, maintenance=left))
    return {c: cycle_of(plant, c, np.zeros(plant.points)) for c in plant.maintenance}


class Equivalent(NamedTuple):
    plant: Plant
    error: float  # relative, of any chance


def _rate_of_return(stops: Array, cycle: Cycle) -> Array:
    """Give the rate at which a unit's stops end. It is infinite at all points or at none."""
    if not cycle.down.any() and stops.all():
        return np.full(len(stops), np.inf)
    fastest = np.minimum(_NEARLY_INSTANT * stops / cycle.working, _FASTEST)
    return np.where(stops > 0, np.minimum(stops / cycle.down, fastest), 1 / cycle.working)


@np.errstate(all="ignore")
def with_exponential_units(plant: Plant) -> Equivalent:
    """Put exponential units in the place of the maintained ones."""
    if not plant.maintenance:
        return Equivalent(plant, 0.0)
    found = cycles(plant)
    failure_rate, repair_rate = plant.numbers.failure_rate.copy(), plant.numbers.repair_rate.copy()
    for c, cycle in found.items():
        takes_time = plant.maintenance[c].takes_time
        stops = cycle.failures + cycle.replacements * takes_time
        failure_rate[c] = stops / cycle.working
        if takes_time or not plant.instant[c]:
            repair_rate[c] = _rate_of_return(stops, cycle)
    durations = {key: x for key, x in plant.durations.items() if key[0] not in found}
    alike = plant.with_numbers(failure_rate=failure_rate, repair_rate=repair_rate)
    error = float(sum(2 * plant.counts[c] * x.error for c, x in found.items()))
    return Equivalent(dataclasses.replace(alike, durations=durations, maintenance={}), error)


def long_run(plant: Plant, solve: Callable[[Plant], Solution]) -> Solution:
    """Call `solve`, which gives the three measures first, on the equivalent plant."""
    if plant.are_independent:
        _require_out_of_step(plant)
    alike, error = with_exponential_units(plant)
    found, usual = solve(alike), plant.numbers.failure_rate.max(axis=0)
    # A rate that only an endless hazard can explain stands for an infinite one.
    is_endless = (found.values[FAILURES] > ENDLESS_HAZARD**0.5 * usual) & (usual > 0)
    found.values[FAILURES, is_endless] = np.inf
    return found.widened(error, kind=ErrorKind.ESTIMATE)
