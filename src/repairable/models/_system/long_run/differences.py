"""Derivatives of an exact long run by finite differences, where no chain gives them."""

from collections.abc import Callable, Sequence

import numpy as np

from repairable._core.grid import Array
from repairable._core.solution import EPSILON, ErrorKind, Solution
from repairable.models._system.plant import Plant

# A number is stepped by this share of itself, seven times: to both sides, or upwards from 0. The
# share is irrational, so that a test interval never steps into a simple ratio with another.
_STEP, _NODES = 2.0**-8.5, 7
_DURATION_OF = {"failure_rate": "_life", "repair_rate": "_repair"}
_CENTRAL, _UPWARDS = np.arange(_NODES) - _NODES // 2, np.arange(_NODES)


def _slope_weights(nodes: Array) -> Array:
    """Give the weights that take values at the nodes to their polynomial's slope at 0."""
    return np.linalg.inv(np.vander(nodes, increasing=True))[1]


def number_of(plant: Plant, name: str, c: int) -> Array:
    if name == "replace_at":
        return plant.maintenance[c].age if c in plant.maintenance else np.full(plant.points, np.inf)
    return getattr(plant.numbers, name)[c]


def _set_number(plant: Plant, name: str, c: int, points: slice, values: Array) -> None:
    """Change a number of a plant that owns its arrays. A duration is stretched to a new rate."""
    own = number_of(plant, name, c)
    if (key := (c, _DURATION_OF.get(name, ""))) in plant.durations:
        plant.durations[key][:2, points] *= own[points] / values
    own[points] = values


@np.errstate(invalid="ignore")  # an infinite value has no slope
def derivatives(
    solve: Callable[[Plant], Solution],
    plant: Plant,
    varied: Sequence[tuple[str, int]],
    small: Array,
) -> tuple[Solution, Array]:
    """Differentiate `solve`, which gives a value for each point, by some (number, component) pairs.

    A number that is 0 is stepped by a share of `small`. The second result is the slope that would
    change the value by itself over the number's own size. Both are (pairs, points).
    """
    given = np.array([number_of(plant, *x) for x in varied])
    size, is_zero = np.where(given > 0, given, small), (given == 0)[..., None]
    values = given[..., None] + _STEP * size[..., None] * np.where(is_zero, _UPWARDS, _CENTRAL)
    stepped = plant.at(np.tile(np.arange(plant.points).repeat(_NODES), len(varied)))
    for i, (name, c) in enumerate(varied):
        _set_number(
            stepped, name, c, slice(i * values[i].size, (i + 1) * values[i].size), values[i].ravel()
        )
    found = solve(stepped).mapped(lambda x: x.reshape(values.shape))
    fine = np.where(is_zero, _slope_weights(_UPWARDS), _slope_weights(_CENTRAL))
    fewer = np.pad(_slope_weights(_UPWARDS[:-1]), (0, 1)), np.pad(_slope_weights(_CENTRAL[1:-1]), 1)
    rough = np.where(is_zero, fewer[0], fewer[1])
    changes = found.values - found.values[..., :1]
    slope = (fine * changes).sum(axis=-1)
    # The solver's own error moves with the value, but for its last digits.
    scale = abs(found.values).max(axis=-1)
    relative = np.divide(found.error.max(axis=-1), scale, out=0 * scale, where=scale > 0)
    error = (
        abs(slope - (rough * changes).sum(axis=-1)) + 16 * EPSILON * scale + relative * abs(slope)
    )
    whole = Solution(slope, absolute=error, kind=ErrorKind.ESTIMATE, cause=found.cause)
    return whole * (1 / (_STEP * size)), scale / size
