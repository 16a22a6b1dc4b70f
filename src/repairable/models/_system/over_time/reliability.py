"""The chance that a plant has not yet gone down, from a chain that ends when it does."""

from typing import TYPE_CHECKING

import numpy as np

from repairable._chain import solvers
from repairable._core.grid import Array
from repairable._core.solution import Solution
from repairable._core.tolerance import SMALLEST_KEPT, Tolerance
from repairable.models import _system
from repairable.models._system.maintenance import can_stop
from repairable.models._system.measures import DOWN, TOL
from repairable.models._system.method import Method, Question
from repairable.models._system.over_time import mttf, transient
from repairable.models._system.over_time.series_parts import series_parts, survival
from repairable.models._system.plant import Plant

if TYPE_CHECKING:
    from repairable.models._system.sampling.batches import Effort


def solve(method: Method, timeline: "solvers.Timeline", held: Tolerance, plant: Plant) -> Array:
    """Give the reliability, the unreliability and their errors, at the times in their shape."""

    def hold(found: Solution) -> None:
        held.hold_relative(found[DOWN], SMALLEST_KEPT)

    def sample(point: Plant, effort: "Effort") -> Solution:
        def excess(found: Solution, _: Array) -> float:
            return transient.relative_error(found[:, None]).item() / held.tol

        sampler = _system.sampling.over_time
        return sampler.solve(point, sampler.Question.SURVIVAL, timeline.times, excess, effort)

    def exact(plant: Plant) -> Solution:
        return survival(timeline, series_parts(plant))

    question = Question(exact, hold, sample, transient.relative_error, transient.relative_error)
    found = method.answer(question, plant, held)
    values = np.concatenate([np.minimum(found.values, 1.0), found.error])
    if not timeline.has_limit:
        return timeline.as_given(values)
    lasts = _lasts_for_ever(method, plant)
    return transient.with_limit(timeline, values, 1.0 * np.array([lasts, ~lasts, *[0 * lasts] * 2]))


def _lasts_for_ever(method: Method, plant: Plant) -> Array:
    # Any units that can fail can all be failed at once, unless their repairs take no time.
    lasts = plant.structure.works(list(~can_stop(plant)))
    if plant.instant.any() and not lasts.all():
        with Tolerance(max(TOL, method.tol)) as held:
            return mttf.solve(method, held, plant)[0] == np.inf
    return lasts
