"""Chooses between a plant's exact solvers and its sampler, and warns if `tol` is missed."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from repairable._core import thresholds
from repairable._core.checks import choice, tolerance
from repairable._core.grid import Array
from repairable._core.limits import NoExactMethod, TooLarge
from repairable._core.simulation import seed_words
from repairable._core.solution import Solution, gather
from repairable._core.tolerance import Tolerance
from repairable.models import _system

if TYPE_CHECKING:  # `System` imports this module, and importing must not load the kernels
    from repairable.models._system.plant import Plant
    from repairable.models._system.sampling.batches import Effort

METHODS = (_AUTO := "auto", "exact", "sampling")
SAMPLING_TOL = 1e-2
# An exact answer with a smaller relative error than this is better than seconds of sampling.
_SAMPLING_BEATS = 2e-3
# Sampling to the usual `tol` takes about as long as solving a chain of so many states.
_STATES_LIKE_SAMPLING = 2e5
# With method="sampling", a point takes up to the first number of events if `tol` is not in sight,
# and up to the second if it is.
_PATIENT_EVENTS, _MOST_EVENTS = 2e9, 1e12


class Default(float):
    """The value of a `tol` that was not given, which method="sampling" replaces by its own."""


class Question(NamedTuple):
    """One question about a plant. Its solutions have their points along the second axis."""

    exact: Callable[["Plant"], Solution]  # raises NoExactMethod or TooLarge if it has no answer
    hold: Callable[[Solution], object]  # holds an exact answer against `tol`
    # Samples one point until `tol` is met. The solution has no axis of points.
    sample: Callable[["Plant", "Effort"], Solution]
    # The smallest `tol` that would accept each point of a truncated or sampled answer.
    accepting_tol: Callable[[Solution], Array]
    # The relative error of the value that matters most, at each point.
    relative_error: Callable[[Solution], Array]


class Method:
    """One call's `method`, `tol` and `seed`. It notes whether any point `was_sampled`."""

    def __init__(self, name: str, tol: float, seed: Any, others: tuple[str, ...] = ()) -> None:
        self.name = name if name is _AUTO else choice("method", name, METHODS + others)
        if type(tol) is Default:
            self.tol = SAMPLING_TOL if name == "sampling" else float(tol)
        else:
            self.tol = tolerance(tol)
        self._seed, self.was_sampled = seed, False
        if type(seed) is not int or seed < 0:
            _ = self.seed  # a bad one is an error even where nothing is sampled

    @cached_property
    def seed(self) -> Array:
        return seed_words(self._seed)

    @property
    def may_sample(self) -> bool:
        return self.name in ("auto", "sampling")

    def answer(self, question: Question, plant: "Plant", held: Tolerance) -> Solution:
        """Solve every point exactly or by sampling, and hold the result against `tol`."""
        found, refusal = None, ""
        if self.name != "sampling":
            states = _STATES_LIKE_SAMPLING * (SAMPLING_TOL / max(self.tol, 1e-12)) ** 2
            worth = states if self.may_sample else math.inf
            try:
                found = question.exact(dataclasses.replace(plant, states_worth_solving=worth))
            except (NoExactMethod, TooLarge) as error:
                if not self.may_sample:
                    raise
                refusal = f"it was sampled, since {error}".partition("; ")[0]
        if found is not None and not found.cause:
            question.hold(found)
            return found
        parts = []
        for i in range(plant.points):
            best = None if found is None else found[:, [i]]
            if best is None or self._is_worth_sampling(question, best):
                best = self._sampled_if_better(question, plant.at([i]), best, refusal)
            held.hold_accepted_by(best, question.accepting_tol(best))
            parts.append(([i], best))
        return gather(parts, axis=1)

    def _is_worth_sampling(self, question: Question, found: Solution) -> bool:
        is_rough = not question.relative_error(found).item() <= _SAMPLING_BEATS
        return self.may_sample and is_rough and not question.accepting_tol(found).item() <= self.tol

    def _sampled_if_better(
        self, question: Question, point: "Plant", rival: Solution | None, refusal: str
    ) -> Solution:
        usual, most = thresholds.USUAL_EVENTS, thresholds.REASONABLE_EVENTS
        if self.name == "sampling":
            usual, most = _PATIENT_EVENTS, _MOST_EVENTS
        effort = _system.sampling.batches.Effort(self.seed, usual, most)
        try:
            found = question.sample(point, effort)
        except TooLarge:
            if rival is None:
                raise
            return rival
        found = found.mapped(lambda x: x[:, None])
        if rival is not None and question.relative_error(rival) <= question.relative_error(found):
            return rival
        self.was_sampled = True
        found.cause = refusal if rival is None else f"it was sampled, since {rival.cause}"
        return found


def largest_by_point(errors: Any, shape: tuple[int, ...]) -> Array:
    """Take the largest of some errors at each point, which is the second axis. NaN is infinite."""
    errors = np.nan_to_num(np.broadcast_to(errors, shape), nan=np.inf, posinf=np.inf)
    return errors.swapaxes(0, 1).reshape(shape[1], -1).max(axis=1, initial=0.0)
