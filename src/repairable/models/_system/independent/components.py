"""Solving each of a plant's independent components alone, and combining their measures.

The structure function gives the plant's availability. Its failure frequency is the sum of each
component's own, times that component's chance of being critical (Birnbaum's importance).
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from repairable._chain import solvers
from repairable._core import thresholds
from repairable._core.grid import Array, Shape
from repairable._core.solution import EPSILON, ErrorKind, Solution, concatenate, gather
from repairable._core.tolerance import SMALLEST_KEPT
from repairable.models._system.chains.joint_chain import JointChain
from repairable.models._system.chains.truncation import ChainAnswer, ChainSolver, solve_whole
from repairable.models._system.measures import DOWN, FAILURES, MEASURES, UP
from repairable.models._system.plant import Plant

# Gives one component's measures at the times of a timeline.
CurveSolver = Callable[["solvers.Timeline", Plant, JointChain], ChainAnswer]


def solve_each(plant: Plant, solve: ChainSolver, times: Shape = ()) -> Solution:
    """Solve each component's own chain, giving (measures, components, points, *times)."""

    def solve_alike(components: Array, one: Plant) -> tuple[Array, Solution]:
        shape = (MEASURES, len(components), plant.points, *times)
        return components, solve_whole(one, solve).mapped(lambda x: x.reshape(shape))

    return gather((solve_alike(*x) for x in plant.each_alone()), axis=1)


def combine(plant: Plant, each: Solution, importance: bool = False) -> Solution:
    """Compute the plant's answer from its components', which are (measures, components, ...)."""
    shape, flat = each.values.shape[2:], (MEASURES, plant.structure.size, -1)
    up, down, frequency = each.values.reshape(flat)
    if not each.is_exact:  # the smaller chance has the smaller error, so it gives the other
        is_down_smaller = down < up
        up, down = np.where(is_down_smaller, [1 - down, down], [up, 1 - up])
    plant_up, plant_down, critical = plant.structure.chances(up, down)
    rows = [plant_up, plant_down, (critical * frequency).sum(axis=0)]
    if importance:
        rows += list(np.stack([critical, critical * down], axis=1).reshape(-1, len(plant_up)))
    values = np.reshape(rows, (len(rows), *shape))
    found = Solution(values, rounding=len(up) * (each.rounding + 8 * EPSILON), kind=each.kind)
    if each.is_exact:
        return found
    own_errors = np.broadcast_to(each.method_error, each.values.shape).reshape(flat)
    chance_errors = np.where(is_down_smaller, own_errors[DOWN], own_errors[UP])
    relative = (chance_errors / np.maximum(np.minimum(up, down), SMALLEST_KEPT)).sum(axis=0)
    with np.errstate(invalid="ignore"):
        errors = np.array(rows) * relative
        # A component's chance moves the plant's by its chance of being critical, to first order.
        errors[[UP, DOWN]] = (critical * chance_errors).sum(axis=0)
        errors[FAILURES] += (critical * own_errors[FAILURES]).sum(axis=0)
    errors = errors.reshape(values.shape)
    return found.widened(absolute=errors, kind=ErrorKind.ESTIMATE, cause=each.cause)


def combined_curves(
    settings: "solvers.Timeline", plant: Plant, solve: CurveSolver, importance: bool, times: Array
) -> Solution:
    """Compute the plant's answer at `times`, with the method and tolerance of `settings`."""
    step = max(1, thresholds.PLANT_DOUBLES_AT_ONCE // (4 * len(plant.counts) * plant.points))
    parts = []
    for first in range(0, max(len(times), 1), step):
        timeline = settings.at(times[first : first + step])
        timeline.integrate = False
        each = solve_each(plant, partial(solve, timeline), timeline.times.shape)
        parts.append(combine(plant, each, importance))
    return concatenate(parts, axis=-1)
