"""The mean time until a plant first goes down.

For one joint chain that is a mean time to absorption. For independent parts in series, and for
units that are never repaired, it is the integral of the reliability, up to a time past which the
rest is bounded.
"""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from repairable._core.grid import Array
from repairable._core.solution import Solution, concatenate
from repairable._core.tolerance import SMALLEST, Tolerance
from repairable.models import _system
from repairable.models._system.independent import curves
from repairable.models._system.method import Method, Question, largest_by_point
from repairable.models._system.over_time.absorption import mean_time_of_chain
from repairable.models._system.over_time.integrated_reliability import (
    has_general_lives,
    is_too_large_to_join,
    of_series,
    with_general_lives,
)
from repairable.models._system.over_time.series_parts import (
    series_parts,
)
from repairable.models._system.over_time.tails import tail_bounds
from repairable.models._system.plant import Plant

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


def _exactly(plant: Plant, tol: float) -> Solution:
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
