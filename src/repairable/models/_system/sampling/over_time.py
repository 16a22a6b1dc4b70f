"""A plant's measures at given times by sampling, or their totals, or its chance of lasting so long.

One set of plain runs serves all the times at which the plant is often down. For any other time,
failures are forced where they matter to it. A time long after the plant has forgotten its start is
answered from the long run.
"""

import math
from collections.abc import Callable
from enum import Enum
from functools import partial

import numpy as np
from scipy import special

from repairable._core.grid import Array, members
from repairable._core.limits import TooLarge
from repairable._core.solution import Solution, gather
from repairable.models._system.measures import DOWN, MEASURES, UP
from repairable.models._system.plant import Plant
from repairable.models._system.sampling import first_failure, long_run, regeneration
from repairable.models._system.sampling.approximation import Approximation, can_go_down
from repairable.models._system.sampling.batches import (
    NO_GUIDE,
    Effort,
    Experiment,
    Means,
    changed,
    plan_of,
    sample,
)
from repairable.models._system.sampling.guide import guide_of
from repairable_kernels.simulation.plant import runs

# (the solution at some times, those times) -> its error over what is allowed
Excess = Callable[[Solution, Array], float]
_Run = Callable[[Experiment], Solution]

# An instant is scored only once in a run, so forcing pays only below a smaller chance.
_RARE_INSTANT = 0.02
# A total is taken from the long run past this many times the plant's memory. It then lacks what the
# start changes, which is at most what the second share of that memory would earn.
_FAR, _START_SHARE = 100.0, 0.2
# The rate of failures by wear is their number within this share of a time, on either side.
_NEARBY = 0.01
# The engine takes times within 1e-12 of each other for one, so a run starts within this many of the
# shortest downtime.
_MOST_DOWNTIMES = 1e9
# A batch of runs keeps about this many scores at most.
_MOST_SCORES = 60_000


class Question(Enum):
    AT_TIMES = "the measures at each time"
    IMPORTANCE = "those, and the rows of importance"
    TOTALS = "their integrals"
    SURVIVAL = "the chances of not having gone down, and of having"

    @property
    def is_instant(self) -> bool:
        return self in (Question.AT_TIMES, Question.IMPORTANCE)


def solve(
    plant: Plant, question: Question, times: Array, excess: Excess, effort: Effort
) -> Solution:
    """Sample one point at increasing, finite `times`, as (rows, times)."""
    if not can_go_down(plant) or not len(times):
        values = np.zeros((_rows(plant, question), len(times)))
        values[UP] = times if question is Question.TOTALS else 1.0
        if question is Question.IMPORTANCE:
            ones = np.ones((len(plant.counts), 1))
            values[MEASURES::2] = plant.structure.chances(ones, 0 * ones).critical
        return Solution(values)
    rough, is_instant = Approximation(plant), question.is_instant
    is_far = times > _far_from(rough, is_instant)
    groups: list[tuple[Array, Callable[[Array, _Run], Solution]]] = []
    if is_far.any() and not (is_instant and rough.intervals.any()):
        groups.append((np.flatnonzero(is_far), partial(_from_long_run, rough, question)))
    elif is_far.any():
        groups += [(i, partial(_directly, rough, question)) for i in np.argwhere(is_far)]
    near = np.flatnonzero(~is_far)
    # Forced runs serve one instant, or totals within a factor of two.
    keys = near if is_instant else np.frexp(times[near] / (times[-1] or 1.0) * (1 - 1e-9))[1]
    keys = np.where([_is_rare(rough, question, t) for t in times[near]], keys, -(2**30))
    for chosen in members(np.unique(keys, return_inverse=True)[1]) if len(near) else ():
        parts = -(-len(chosen) * _rows(plant, question) // _MOST_SCORES)
        for part in np.array_split(near[chosen], min(parts, len(chosen))):
            groups.append((part, partial(_directly, rough, question)))

    def run(own: Array, experiment: Experiment) -> Solution:
        return sample(plant, experiment, lambda x: excess(x, own), effort.shared_by(len(groups)))

    return gather((i, answer(times[i], partial(run, times[i]))) for i, answer in groups)


def _rows(plant: Plant, question: Question) -> int:
    importance = 2 * len(plant.counts) * (question is Question.IMPORTANCE)
    return 2 if question is Question.SURVIVAL else MEASURES + importance


def _far_from(rough: Approximation, is_instant: bool) -> float:
    """Give the time past which an instant, or a total, no longer depends on the plant's start."""
    if not rough.forgets_its_past:
        return math.inf
    if rough.has_late_tests:  # what piles up before the first test can outweigh all the rest
        return rough.offsets.max() + rough.memory if is_instant else math.inf
    return rough.memory * (1 if is_instant else _FAR)


def _is_rare(rough: Approximation, question: Question, t: float) -> bool:
    if not t or not rough.can_be_forced:
        return False
    # Times are rounded up to a power of two, since each takes an analysis of its own.
    horizon = 2.0 ** math.ceil(math.log2(t))
    if question.is_instant:
        return rough.shares(horizon).down < _RARE_INSTANT
    return rough.telling_failures(horizon) * t < regeneration.RARE


def _directly(rough: Approximation, question: Question, times: Array, run: _Run) -> Solution:
    """Make runs from new, or for an instant, from as far back as the plant remembers."""
    is_instant, start = question.is_instant, 0.0
    if is_instant and times[0] > _far_from(rough, True):
        start, downtimes = float(times[0] - rough.memory), rough.downtimes[rough.rates > 0]
        if start > _MOST_DOWNTIMES * downtimes[downtimes > 0].min():
            raise TooLarge(
                f"t = {times[0]:g} is too late to sample, since rounding would blur the times of "
                "tests and repairs: take a multiple of the tests' period from it"
            )
    own = times - start if not start else np.array([rough.memory])
    nearby = np.outer([1 - _NEARBY, 1 + _NEARBY], own)
    has_wear = question is Question.AT_TIMES and bool(rough.wears_out.any())
    stops, last = np.union1d(own, nearby) if has_wear else own, float(own[-1])
    plan = plan_of(stops, start=start, scores_instants=is_instant)
    plan, guide = plan._replace(ends_when_down=question is Question.SURVIVAL), NO_GUIDE
    if _is_rare(rough, question, last):
        guide, forcing_time = guide_of(rough, last), regeneration.FORCING_SHARE * last
        focus = float(rough.downtimes_within(last)[rough.rates > 0].min()) * is_instant
        if focus:
            forcing_time = regeneration.FORCING_SHARE * math.log1p(last / focus)
        plan = plan._replace(forcing_time=forcing_time, focus=focus)
    at, is_forced = np.searchsorted(stops, own), len(guide.operands) > 0

    def estimate(means: Means) -> Array:
        totals = means.scores.cumsum(axis=1)
        if is_instant:
            up, down, rate = np.moveaxis(means.scores[:, at, runs.IS_UP :], -1, 0)
            if has_wear:
                before, after = totals[
                    :, np.searchsorted(stops, nearby), runs.WEAR_FAILURES
                ].swapaxes(0, 1)
                rate = rate + np.where(own > 0, (after - before) / (2 * _NEARBY * own), 0.0)
            measures = np.stack([(1 - down).clip(0) if is_forced else up, down, rate], axis=1)
            importance = means.sums.reshape(len(up), len(own), -1).swapaxes(1, 2)
            return np.concatenate([measures, importance], axis=1)
        up, down, failures = np.moveaxis(totals[..., : runs.FAILURES + 1], -1, 0)
        if question is Question.SURVIVAL:
            return np.stack([(1 - failures).clip(0), failures], axis=1)
        return np.stack([(own - down).clip(0) if is_forced else up, down, failures], axis=1)

    one_event = np.ones((_rows(rough.plant, question), len(own))) * (own > 0)
    if question is not Question.SURVIVAL:
        lasting = 1.0 if is_instant else np.minimum(own, rough.longest_downtime)
        one_event[:2] *= lasting * rough.can_stay_down
    events = 2 * rough.failure_rate * last + rough.events_to_start + len(stops) + 4 * is_forced
    sums = len(stops) * 2 * len(rough.rates) * (question is Question.IMPORTANCE)
    return run(Experiment(plan, guide, events, estimate, one_event, sums=sums))


def _from_long_run(rough: Approximation, question: Question, times: Array, run: _Run) -> Solution:
    start_share = 0.0 if question.is_instant else _START_SHARE * rough.memory / times
    lengths = times if question is Question.TOTALS else np.ones(len(times))

    def at_times(values: Array) -> Array:
        if question is Question.SURVIVAL:
            exponent = -times / values[..., None]
            return np.concatenate([np.exp(exponent), -np.expm1(exponent)], axis=-2)
        return values[..., None] * lengths

    def over_time(experiment: Experiment) -> Experiment:
        def bias(values: Array, count: float) -> Array:
            if question is Question.SURVIVAL:
                return (
                    np.ones((2, 1))
                    * np.minimum(special.entr(values[0]) + values[0] * values[1], values[1])
                    * 2
                    * start_share
                )
            own = np.reshape(experiment.bias(values[:, 0] / lengths[0], count), (-1, 1))
            return own * lengths + values[[DOWN, *range(DOWN, len(values))]] * start_share

        one_event = (
            times / rough.memory
            if question is Question.SURVIVAL
            else at_times(np.asarray(experiment.one_event))
        )
        return experiment._replace(
            estimate=lambda means: at_times(experiment.estimate(means)),
            one_event=one_event,
            bias=bias,
        )

    if question is Question.SURVIVAL:
        return first_failure.sample_with(rough, lambda x: run(changed(x, over_time)))
    scoring = long_run.measures(rough, question is Question.IMPORTANCE)
    return long_run.sample_with(rough, lambda x: run(changed(x, over_time)), scoring)
