"""Choosing the method for a plant's long run, and holding its answer against `tol`."""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.solution import ErrorKind, Solution
from repairable._core.tolerance import Tolerance
from repairable.models import _system
from repairable.models._system.chains.truncation import whole_size
from repairable.models._system.independent import fixed_repairs
from repairable.models._system.long_run import lockstep, maintained, of_independent, of_joint_chain
from repairable.models._system.long_run.insensitivity import in_lockstep, with_means_only
from repairable.models._system.maintenance import can_fail, without_idle_maintenance
from repairable.models._system.measures import FAILURES, MEASURES, UP, with_error_row
from repairable.models._system.method import Method, Question, largest_by_point
from repairable.models._system.plant import Plant

if TYPE_CHECKING:
    from repairable.models._system.sampling.batches import Effort


def _is_quicker_by_component(plant: Plant) -> bool:
    if not plant.are_independent:
        return False
    if not len(plant.tested):
        return True
    # With tests that takes an integral over their period, which a small joint chain avoids.
    if len(plant.counts) == 1:
        return fixed_repairs.applies_to(plant, 0)
    if plant.durations or whole_size(plant) > thresholds.TESTED_TOGETHER_UP_TO_STATES:
        return True
    return not of_independent.tests_repeat_soon(plant)


def exactly(plant: Plant, importance: bool, tol: float) -> Solution:
    if plant.has_ages and plant.is_never_repaired and not importance:
        plant = plant.with_a_crew_each()  # it ends up down or not, in whatever order its units fail
    if plant.has_ages:
        plant = plant.independent_if_possible()
    maintained_ones = list(plant.maintenance)
    if maintained_ones and plant.is_never_repaired and can_fail(plant)[maintained_ones].all():
        plant = dataclasses.replace(plant, maintenance={})  # replacements only put off the end
    if plant.maintenance and (plant := without_idle_maintenance(plant)).maintenance:
        return maintained.long_run(plant, partial(exactly, importance=importance, tol=tol))
    clockwork, plant = in_lockstep(plant), with_means_only(plant)
    if len(clockwork):
        return lockstep.long_run(plant, clockwork, partial(exactly, tol=tol), importance)
    if _is_quicker_by_component(plant):
        return of_independent.solve(plant, importance)
    return of_joint_chain.solve(plant, tol, importance)


def _units(found: Solution) -> Array:
    """Give what `tol` is a share of, in each row."""
    units = of_joint_chain.error_units(found.values)
    if found.kind == ErrorKind.CONFIDENCE_INTERVAL:
        # A sample need not show what hardly happens, so long as that is not the plant being down.
        units[UP] = np.inf
        units[FAILURES, found.values[FAILURES] == 0] = np.inf
        for rows in (slice(MEASURES, None, 2), slice(MEASURES + 1, None, 2)):
            units[rows] = units[rows].max(axis=0, initial=0.0)
    return units


def _accepting_tol(found: Solution) -> Array:
    return largest_by_point(found.relative_error(_units(found)), found.values.shape)


def solve(method: Method, held: Tolerance, plant: Plant, importance: bool = False) -> Array:
    """Give the three measures, the error, and if asked the rows of importance."""

    def hold(found: Solution) -> None:
        if not found.is_exact:
            held.hold_relative(found, of_joint_chain.error_units(found.values))

    def sample(point: Plant, effort: "Effort") -> Solution:
        return _system.sampling.long_run.solve(
            point, lambda x: _accepting_tol(x[:, None]).item() / held.tol, effort, importance
        )

    exact = partial(exactly, importance=importance, tol=held.tol)
    question = Question(exact, hold, sample, _accepting_tol, _accepting_tol)
    return with_error_row(method.answer(question, plant, held))
