"""Solving each of a plant's independent components alone, and combining their measures.

The structure function gives the plant's availability. Its failure frequency is the sum of each
component's own, times that component's chance of being critical (Birnbaum's importance).
"""

import numpy as np

from repairable._core.grid import Array, Shape
from repairable._core.solution import EPSILON, ErrorKind, Solution, gather
from repairable._core.tolerance import SMALLEST_KEPT
from repairable.models._system.chains.truncation import ChainSolver, solve_whole
from repairable.models._system.measures import DOWN, FAILURES, MEASURES, UP
from repairable.models._system.plant import Plant


def solve_each(plant: Plant, solve: ChainSolver, times: Shape = ()) -> Solution:
    """Solve each component's own chain, giving (measures, components, points, *times)."""

    def solve_alike(components: Array, one: Plant) -> tuple[Array, Solution]:
        shape = (MEASURES, len(components), plant.points, *times)
        return components, solve_whole(one, solve).mapped(lambda x: x.reshape(shape))

    return gather((solve_alike(*x) for x in plant.each_alone), axis=1)


def _weighted(critical: Array, rates: Array) -> Array:
    """Sum the rates of the components that matter. An unbounded density starts at inf."""
    return np.multiply(critical, rates, out=np.zeros(rates.shape), where=critical > 0).sum(axis=0)


def combine(plant: Plant, each: Solution, importance: bool = False) -> Solution:
    """Compute the plant's answer from its components', which are (measures, components, ...)."""
    shape, flat = each.values.shape[2:], (MEASURES, plant.structure.size, -1)
    up, down, frequency = each.values.reshape(flat)
    if not each.is_exact:  # the smaller chance has the smaller error, so it gives the other
        is_down_smaller = down < up
        up, down = np.where(is_down_smaller, [1 - down, down], [up, 1 - up])
    plant_up, plant_down, critical = plant.structure.chances(up, down)
    rows = [plant_up, plant_down, _weighted(critical, frequency)]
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
        errors[FAILURES] += _weighted(critical, own_errors[FAILURES])
    errors = errors.reshape(values.shape)
    return found.widened(absolute=errors, kind=ErrorKind.ESTIMATE, cause=each.cause)
