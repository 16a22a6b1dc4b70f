"""Derivatives of an exact long run by finite differences, where no chain gives them."""

import dataclasses
from collections.abc import Callable

import numpy as np

from repairable._core.grid import Array
from repairable._core.solution import EPSILON, ErrorKind, Solution
from repairable.models._system.plant import Plant

# A number is stepped by this share of itself, seven times: to both sides, or upwards from 0.
_STEP, _NODES = 2.0**-8, 7
_DURATION_OF = {"failure_rate": "_life", "repair_rate": "_repair"}


def _slope_weights(nodes: Array) -> Array:
    """Give the weights that take values at the nodes to their polynomial's slope at 0."""
    return np.linalg.inv(np.vander(nodes, increasing=True))[1]


def _with_number(plant: Plant, name: str, c: int, values: Array) -> Plant:
    """Change one of a component's numbers. A duration is stretched to have the new rate."""
    table, durations = getattr(plant.numbers, name).copy(), dict(plant.durations)
    if (key := (c, _DURATION_OF.get(name, ""))) in durations:
        stretch = table[c] / values
        durations[key] = durations[key] * np.array([stretch, stretch, np.ones(len(values))])
    table[c] = values
    return dataclasses.replace(plant.with_numbers(**{name: table}), durations=durations)


def derivative(
    solve: Callable[[Plant], Solution], plant: Plant, name: str, c: int, small: Array
) -> tuple[Solution, Array]:
    """Differentiate `solve`, which gives a value for each point, by one of component `c`'s numbers.

    A number that is 0 is stepped by a share of `small`. The second result is the slope that would
    change the value by itself over the number's own size.
    """
    given = getattr(plant.numbers, name)[c]
    size, is_zero = np.where(given > 0, given, small), (given == 0)[:, None]
    central, upwards = np.arange(_NODES) - _NODES // 2, np.arange(_NODES)
    values = given[:, None] + _STEP * size[:, None] * np.where(is_zero, upwards, central)
    repeated = plant.at(np.arange(plant.points).repeat(_NODES))
    found = solve(_with_number(repeated, name, c, values.ravel())).mapped(
        lambda x: x.reshape(-1, _NODES)
    )
    fine = np.where(is_zero, _slope_weights(upwards), _slope_weights(central))
    fewer = np.pad(_slope_weights(upwards[:-1]), (0, 1)), np.pad(_slope_weights(central[1:-1]), 1)
    rough = np.where(is_zero, fewer[0], fewer[1])
    changes = found.values - found.values[:, :1]
    slope = (fine * changes).sum(axis=1)
    # The solver's own error moves with the value, but for its last digits.
    scale = abs(found.values).max(axis=1)
    relative = np.divide(found.error.max(axis=1), scale, out=0 * scale, where=scale > 0)
    error = (
        abs(slope - (rough * changes).sum(axis=1)) + 16 * EPSILON * scale + relative * abs(slope)
    )
    whole = Solution(slope, absolute=error, kind=ErrorKind.ESTIMATE, cause=found.cause)
    return whole * (1 / (_STEP * size)), scale / size
