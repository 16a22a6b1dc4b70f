"""The mean time until a plant first goes down.

For one joint chain that is a mean time to absorption. For independent parts in series, and for
units that are never repaired, it is the integral of the reliability, up to a time past which the
rest is bounded.
"""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from repairable._core.grid import Array
from repairable._core.solution import Solution, concatenate
from repairable._core.tolerance import SMALLEST, Tolerance
from repairable.models import _system
from repairable.models._system.independent import curves
from repairable.models._system.maintenance import can_fail, without_idle_maintenance
from repairable.models._system.method import Method, Question, largest_by_point
from repairable.models._system.over_time import never_repaired
from repairable.models._system.over_time.absorption import mean_time_of_chain
from repairable.models._system.over_time.integrated_reliability import (
    has_general_lives,
    is_too_large_to_join,
    of_series,
    with_general_lives,
)
from repairable.models._system.over_time.series_parts import series_parts
from repairable.models._system.over_time.tails import tail_bounds
from repairable.models._system.plant import Plant
from repairable.models._system.timing import timing_of

if TYPE_CHECKING:
    from repairable.models._system.sampling.batches import Effort


def solve(method: Method, held: Tolerance, plant: Plant) -> Array:
    """Give the mean time and its error, as two rows."""

    def relative_error(found: Solution) -> Array:
        # Only the structure can show that a mean time is infinite.
        errors = np.where(found.method_error == np.inf, np.inf, found.relative_error(SMALLEST))
        return largest_by_point(errors, found.values.shape)

    def sample(point: Plant, effort: "Effort") -> Solution:
        return _system.sampling.first_failure.solve(
            point, lambda x: relative_error(x[:, None]).item() / held.tol, effort
        )

    exact = partial(_exactly, tol=held.tol)
    question = Question(exact, held.hold_relative, sample, relative_error, relative_error)
    found = method.answer(question, plant, held)
    return np.concatenate([found.values, found.error])


def _is_renewed_as_a_whole(plant: Plant) -> bool:
    """Say whether any failure stops the plant, and all that wears out is replaced at one time."""
    ages = [x.age for x in plant.maintenance.values() if not x.takes_time]
    wearing = {c for c, name in plant.durations if name == "_life"}
    return (
        0 < len(ages) == len(plant.maintenance)
        and wearing <= plant.maintenance.keys()
        and bool(np.all(np.equal(ages, ages[0]) & (ages[0] < np.inf)))
        and bool(never_repaired.are_fatal(plant).all())
    )


def _by_first_cycle(plant: Plant, tol: float) -> Solution:
    """Divide the mean time up in a cycle by the chance that the cycle ends in a failure."""
    x, (first, own) = plant.numbers, next(iter(plant.maintenance.items()))
    hazard = np.zeros(plant.points)
    for c, count in enumerate(plant.counts):
        seen, hidden = (
            count * (1 - beta[c]) + beta[c] for beta in (x.common_cause, x.hidden_common_cause)
        )
        hazard += seen * timing_of(plant, c, "_life").cumulative_hazard(own.age)
        hazard += hidden * x.hidden_failure_rate[c] * own.age
    # With a replacement that takes time, the plant is first down no later than the cycle's end.
    stopping = {first: own._replace(mean_time=own.age, shift=own.age)}
    in_cycle = _exactly(dataclasses.replace(plant, maintenance=stopping), tol)
    with np.errstate(divide="ignore"):
        found = in_cycle * (1 / -np.expm1(-hazard))
    never_fails = ~can_fail(plant).any(axis=0)
    found[:, never_fails] = Solution(np.full((1, np.count_nonzero(never_fails)), np.inf))
    return found


def _exactly(plant: Plant, tol: float) -> Solution:
    if plant.maintenance and _is_renewed_as_a_whole(plant := without_idle_maintenance(plant)):
        return _by_first_cycle(plant, tol)
    parts = series_parts(plant)
    if any(map(has_general_lives, parts)):
        groups = curves.sharing_panels(plant)
        return concatenate([with_general_lives([x.at(y) for x in parts]) for y in groups], axis=1)
    has_large_part = any(is_too_large_to_join(part) for part in parts)
    if any(len(part.tested) for part in parts):
        # The integral must stop at every test, and only a part without tests can bound its tail.
        ends = has_large_part and np.all(tail_bounds(parts).values[:, 0].min(axis=0) < np.inf)
        return of_series(parts) if ends else mean_time_of_chain(plant, tol)
    return (
        of_series(parts) if has_large_part or len(parts) > 1 else mean_time_of_chain(parts[0], tol)
    )
