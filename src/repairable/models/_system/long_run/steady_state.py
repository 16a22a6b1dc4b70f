"""Choosing the method for a plant's long run, and holding its answer against `tol`."""

from functools import partial

from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.solution import Solution
from repairable._core.tolerance import Tolerance
from repairable.models._system.chains.truncation import whole_size
from repairable.models._system.long_run import lockstep, of_independent, of_joint_chain
from repairable.models._system.long_run.insensitivity import in_lockstep, with_means_only
from repairable.models._system.measures import with_error_row
from repairable.models._system.plant import Plant


def _is_quicker_by_component(plant: Plant) -> bool:
    if not plant.are_independent:
        return False
    if not len(plant.tested):
        return True
    # With tests that takes an integral over their period, which a small joint chain avoids.
    if len(plant.counts) == 1:
        return False
    if plant.durations or whole_size(plant) > thresholds.TESTED_TOGETHER_UP_TO_STATES:
        return True
    return not of_independent.tests_repeat_soon(plant)


def _solve(plant: Plant, importance: bool, tol: float) -> Solution:
    clockwork, plant = in_lockstep(plant), with_means_only(plant)
    if len(clockwork):
        return lockstep.long_run(plant, clockwork, partial(_solve, tol=tol), importance)
    if _is_quicker_by_component(plant):
        return of_independent.solve(plant, importance)
    return of_joint_chain.solve(plant, tol, importance)


def solve(tolerance: Tolerance, plant: Plant, importance: bool = False) -> Array:
    """Give the three measures, the error, and if asked the rows of importance."""
    found = _solve(plant, importance, tolerance.tol)
    if not found.is_exact:
        tolerance.hold_relative(found, of_joint_chain.error_units(found.values))
    return with_error_row(found)
