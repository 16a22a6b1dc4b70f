"""The two kinds of run that show a plant's long run: cycles, and windows after a start-up.

A plant with exponential lives is as new whenever all its units work, and if it has tests, whenever
that is so at a multiple of their common period. Its cycles between such times are independent, and
need no start-up removed. Where they are too long, a run is a window of fixed length instead.
"""

import math
from typing import NamedTuple

import numpy as np

from repairable._chain.periodic.schedule import Schedule
from repairable.models._system.sampling.approximation import Approximation
from repairable.models._system.sampling.batches import NO_GUIDE, plan_of
from repairable.models._system.sampling.guide import guide_of
from repairable_kernels.runtime.jit import read_only
from repairable_kernels.simulation.plant.forcing import Guide
from repairable_kernels.simulation.plant.runs import Plan

# A window is this many times its start-up.
WINDOW = 4.0
# Failures are forced where a plain run would show fewer than this many that count.
RARE = 0.1
# About one failure is forced in this share of a run.
FORCING_SHARE = 0.5
# Without a common period, runs start anywhere in this many of the longest test interval.
_INTERVALS_SPREAD = 1e5


class Runs(NamedTuple):
    """A kind of run, about how long it is, and about how many events it has."""

    plan: Plan
    guide: Guide
    length: float
    events: float


def _schedule(rough: Approximation) -> Schedule:
    tested = rough.intervals > 0
    return Schedule(rough.intervals[tested], rough.offsets[tested])


def _runs(rough: Approximation, plan: Plan, length: float, forcing_time: float) -> Runs:
    events = 2 * rough.failure_rate * length
    if not rough.can_be_forced or rough.telling_failures(math.inf) * length >= RARE:
        return Runs(plan, NO_GUIDE, length, events)
    guide = guide_of(rough, float(plan.times[-1]) if not plan.is_cycle else math.inf)
    return Runs(plan._replace(forcing_time=float(forcing_time)), guide, length, events + 4)


def cycle_length(rough: Approximation) -> float:
    """Estimate the mean length of a regenerative cycle, which is inf if there is none."""
    if rough.wears_out.any() or not rough.chance_as_new:
        return math.inf
    if not rough.intervals.any():
        return 1 / (rough.failure_rate * rough.chance_as_new)
    period = _schedule(rough).common_period
    if period is None or rough.has_late_tests:
        return math.inf
    found = rough.arrivals * rough.lives * rough.rates[:, 1::2].sum(axis=1) @ rough.intervals
    return period / rough.chance_as_new * math.exp(min(found, 700.0))


def cycles(rough: Approximation, length: float, ends_when_down: bool) -> Runs:
    """Plan regenerative cycles, whose mean `length` is about known."""
    period = _schedule(rough).common_period if rough.intervals.any() else math.inf
    plan = plan_of(np.array([period]), is_cycle=True, ends_when_down=ends_when_down)
    # Without tests, a cycle's first failure is forced at once, and only its busy time is left.
    busy = length if rough.intervals.any() else max(length - 1 / rough.failure_rate, 0.0)
    return _runs(rough, plan, length, FORCING_SHARE * busy + busy * (not rough.intervals.any()))


def windows(rough: Approximation, start_up: float, length: float, ends_when_down: bool) -> Runs:
    """Plan runs whose second stretch, after the `start_up`, stands for the long run."""
    plan = plan_of(np.array([start_up, length]), ends_when_down=ends_when_down)
    if rough.keeps_step_with_tests:  # a random phase would part them
        plan = plan._replace(times=read_only(plan.times + _schedule(rough).settled))
    elif rough.intervals.any():
        schedule = _schedule(rough)
        spread = schedule.common_period or _INTERVALS_SPREAD * rough.intervals.max()
        plan = plan._replace(start=schedule.settled, start_spread=float(spread))
    return _runs(rough, plan, length, FORCING_SHARE * length)
