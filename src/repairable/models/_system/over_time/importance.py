"""How much each component matters at given times."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from repairable._chain import solvers
from repairable._core.grid import Array
from repairable._core.solution import Solution
from repairable._core.tolerance import SMALLEST_KEPT, Tolerance
from repairable.models import _system
from repairable.models._system.long_run import steady_state
from repairable.models._system.measures import DOWN, MEASURES, with_error_row
from repairable.models._system.method import Method, Question, largest_by_point
from repairable.models._system.over_time import transient
from repairable.models._system.plant import Plant

if TYPE_CHECKING:
    from repairable.models._system.sampling.batches import Effort


def _units(found: Solution) -> Array:
    """Give what `tol` is a share of: in a row of importance, the largest value of its measure."""
    units = np.full(found.values.shape, np.inf)
    units[DOWN] = found.values[DOWN]
    for rows in (slice(MEASURES, None, 2), slice(MEASURES + 1, None, 2)):
        units[rows] = found.values[rows].max(axis=0)
    return np.maximum(units, SMALLEST_KEPT)


def _accepting_tol(found: Solution) -> Array:
    return largest_by_point(found.relative_error(_units(found)), found.values.shape)


def solve(method: Method, timeline: "solvers.Timeline", held: Tolerance, plant: Plant) -> Array:
    """Give the three measures, the error and the rows of importance, at the times as given."""
    if timeline.has_limit:
        transient.require_limit(timeline, plant)

    def sample(point: Plant, effort: "Effort") -> Solution:
        def excess(found: Solution, _: Array) -> float:
            return _accepting_tol(found[:, None]).item() / held.tol

        sampler = _system.sampling.over_time
        return sampler.solve(point, sampler.Question.IMPORTANCE, timeline.times, excess, effort)

    def hold(found: Solution) -> None:
        held.hold_relative(found, _units(found))

    exact = partial(transient.exactly, timeline, True)
    question = Question(exact, hold, sample, _accepting_tol, _accepting_tol)
    values = with_error_row(method.answer(question, plant, held))
    if not timeline.has_limit:
        return timeline.as_given(values)
    return transient.with_limit(timeline, values, steady_state.solve(method, held, plant, True))
