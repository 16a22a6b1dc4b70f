"""Finding the durations of which a plant's long run needs only the mean.

Queueing theory calls that insensitivity. It holds where the chain is reversible and nothing waits:
for units that each have a crew and no common cause, if they are independent, or if nothing else can
fail once one has. A spare that is not hot makes the lives matter.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from repairable._core.grid import Array
from repairable._core.limits import NoExactMethod
from repairable.models._system.long_run import lockstep
from repairable.models._system.plant import Plant
from repairable.models._system.timing import timing_of


def fails_one_at_a_time(plant: Plant) -> bool:
    """Whether any failure stops the plant, and with it all other failures."""
    structure = plant.structure
    in_series = all(k == len(inputs) for k, inputs in zip(structure.thresholds, structure.gates))
    return in_series and not plant.fail_while_down and np.array_equal(plant.counts, plant.needed)


def _without_last_lives(plant: Plant) -> Plant:
    """Give an exponential life to units that are never repaired, since in the end all fail."""
    if not (plant.are_independent or (plant.is_never_repaired and plant.fail_while_down)):
        return plant
    durations, rates = dict(plant.durations), plant.numbers.failure_rate.copy()
    for c, name in plant.durations:
        is_repaired = plant.numbers.repair_rate[c].any() or (c, "_repair") in durations
        if name == "_life" and not is_repaired:
            shift, scale, _ = durations.pop((c, name))
            rates[c] = np.where(rates[c] > 0, rates[c], 1 / (shift + scale))  # the mean may be inf
    return dataclasses.replace(plant.with_numbers(failure_rate=rates), durations=durations)


def _with_endless_means_settled(plant: Plant, components: Iterable[int]) -> Plant:
    """Let a life that has no finite mean end, at points where the repair then never does."""
    rates = plant.numbers.failure_rate.copy()
    for c in components:
        shift, scale, _ = plant.durations[c, "_life"]
        has_no_mean = (rates[c] == 0) & (shift < np.inf) & (plant.numbers.repair_rate[c] == 0)
        if not has_no_mean.any():
            continue
        if np.any(has_no_mean & (timing_of(plant, c, "_repair").shift < np.inf)):
            raise ValueError(
                f"component {plant.components[c].name!r}: neither its lifetime nor its repair_time "
                "has a finite mean, so it need not have a long run; ask for transient instead"
            )
        rates[c, has_no_mean] = 1 / (shift + scale)[has_no_mean]
    return plant.with_numbers(failure_rate=rates)


def with_means_only(plant: Plant) -> Plant:
    """Replace each duration of which only the mean matters by an exponential time."""
    if not plant.durations:
        return plant
    plant = _without_last_lives(plant)
    x = plant.numbers
    is_plain = ~(np.any(x.common_cause, axis=1) | np.any(x.hidden_failure_rate, axis=1))
    if not plant.are_independent:
        is_one_group = len(plant.counts) == 1 and plant.crews == plant.units
        # Clockwork units fail at one instant, and stopping the later ones puts them out of step.
        if len(lockstep.clockwork(plant)) and plant.needed[0] > 1:
            is_one_group = False
        is_plain &= is_plain.all() and (is_one_group or fails_one_at_a_time(plant))
    sensitive = {
        c
        for c, name in plant.durations
        if not np.asarray(is_plain)[c] or (name == "_life" and not plant.units_age_alike[c])
    }
    durations = {key: x for key, x in plant.durations.items() if key[0] in sensitive}
    # A repair that takes no time is an exponential one of infinite rate.
    durations = {
        (c, x): y for (c, x), y in durations.items() if x == "_life" or not plant.instant[c]
    }
    if not x.repair_rate.all():
        lives = [c for c, name in plant.durations if name == "_life" and c not in sensitive]
        plant = _with_endless_means_settled(plant, [c for c in lives if c not in plant.maintenance])
    return dataclasses.replace(plant, durations=durations)


def in_lockstep(plant: Plant) -> Array:
    """List the clockwork components, if they have others or tests to keep in step with."""
    none = np.empty(0, int)
    if not plant.durations or fails_one_at_a_time(plant):
        return none
    chosen, sensitive = lockstep.clockwork(plant), with_means_only(plant).durations
    if any((c, "_life") in sensitive for c in chosen):  # such a plant has no exact method at all
        return none
    return chosen if plant.counts[chosen].sum() + len(plant.tested) > 1 else none


def require_no_lockstep(plant: Plant) -> None:
    if len(in_lockstep(plant)):
        raise NoExactMethod("its units have fixed times that keep them in step")
