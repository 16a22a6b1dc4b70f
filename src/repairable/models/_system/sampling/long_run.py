"""A plant's long run by sampling: regenerative cycles, or long runs with the start-up removed."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from repairable._core.grid import Array
from repairable._core.solution import Solution
from repairable.models._system.measures import FAILURES, MEASURES
from repairable.models._system.plant import Plant
from repairable.models._system.sampling import regeneration
from repairable.models._system.sampling.approximation import Approximation, can_fail
from repairable.models._system.sampling.batches import (
    FIRST_EVENTS,
    NO_GUIDE,
    Effort,
    Experiment,
    Means,
    Unfinished,
    sample,
)
from repairable_kernels.simulation.plant import runs

# Cycles of up to this many events are used even if a window would be shorter.
_SHORT_CYCLE = 300.0
# The first long runs take at most this many events each. Slow lives may then be unsettled.
_FIRST_RUN_EVENTS = FIRST_EVENTS / 8
# Where lives wear out, they take at least this many.
_LONG_RUN_EVENTS = FIRST_EVENTS / 32
# A component is taken to be missing from a sample in which it should take the plant down only
# about this often.
_FEW_FAILURES = 3.0


def solve(
    plant: Plant, excess: Callable[[Solution], float], effort: Effort, importance: bool = False
) -> Solution:
    """Sample one point's measures, and if asked the rows of importance."""
    if not can_fail(plant).any():
        ones = np.ones((len(plant.counts), 1))
        critical = plant.structure.chances(ones, 0 * ones).critical if importance else ones[:0]
        return Solution(np.r_[1.0, 0.0, 0.0, np.c_[critical, 0 * critical].ravel()])
    rough = Approximation(plant)
    return sample_with(rough, lambda x: sample(plant, x, excess, effort), importance)


def sample_with(
    rough: Approximation, run: Callable[[Experiment], Solution], importance: bool = False
) -> Solution:
    """Call `run` on cycles if they should be short, and on windows if they are not."""
    if np.any(rough.never_ends & (rough.longest_repairs < np.inf)):
        raise ValueError("a repair time has an infinite mean, so its long run cannot be sampled")
    length = regeneration.cycle_length(rough) if rough.forgets_its_past else math.inf
    window = regeneration.WINDOW * rough.memory
    if length <= max(window, _SHORT_CYCLE / (2 * rough.failure_rate)):
        with suppress(Unfinished):
            return run(_experiment(rough, regeneration.cycles(rough, length, False), importance))
    return run(_in_windows(rough, importance, 1.0))


def _in_windows(rough: Approximation, importance: bool, stretch: float) -> Experiment:
    affordable = _FIRST_RUN_EVENTS / (2 * rough.failure_rate * regeneration.WINDOW)
    start_up = rough.memory + min(rough.settling_times.max(), affordable)
    length = regeneration.WINDOW * start_up
    if rough.wears_out.any() and not rough.never_ends.any():
        # Regular lives stay in step, and heavy-tailed ones fail early, for hundreds of renewals. So
        # the first round's work goes into one long run a batch.
        length = max(length, _LONG_RUN_EVENTS / (2 * rough.failure_rate))
    length *= stretch
    start_up = max(
        start_up, min(rough.memory + rough.settling_times.max(), length / 4), length / 20
    )
    found = regeneration.windows(rough, start_up, length, False)
    if len(found.guide.operands) and rough.forgets_its_past:
        return _experiment(rough, found, importance)
    plain = _experiment(rough, found._replace(guide=NO_GUIDE), importance)
    return plain._replace(lengthened=partial(_in_windows, rough, importance))


def _experiment(rough: Approximation, kind: regeneration.Runs, importance: bool) -> Experiment:
    plan, is_forced = kind.plan, len(kind.guide.operands) > 0
    start_up = math.inf if plan.is_cycle else float(plan.times[0])
    scored = kind.length if plan.is_cycle else float(plan.times[1]) - start_up

    def estimate(means: Means) -> Array:
        scores = means.scores[:, -1]
        up, down, failures = (scores[:, x] for x in (runs.TIME_UP, runs.TIME_DOWN, runs.FAILURES))
        if is_forced and not plan.is_cycle:  # the window's length is known better than its weights
            up = np.maximum(scored - down, 0.0)
        return np.c_[up, down, failures, means.importance] / (up + down)[:, None]

    def bias(values: Array, count: float) -> Array:
        """Allow for components that fail too seldom to be seen, or have not yet settled."""
        errors, shares = np.zeros(len(values)), rough.shares(math.inf)
        unseen = 0.0 if is_forced else np.exp(-shares.frequency * scored * count / _FEW_FAILURES)
        missing = np.where(rough.settling_times > start_up, 1.0, unseen * ~rough.never_ends)
        missing = np.maximum(missing, rough.still_in_step(start_up, scored))
        errors[:FAILURES] = 2 * shares.down * (missing @ shares.criticality)
        errors[FAILURES] = 2 * (missing @ shares.frequency)
        # Runs that keep time all cut the same outage at a window's ends, and no spread shows it.
        return errors + one_event / scored * rough.has_fixed_lives

    one_event = np.full(MEASURES + 2 * len(rough.rates) * importance, rough.longest_downtime)
    one_event[:FAILURES], one_event[FAILURES] = (
        rough.longest_downtime * rough.can_stay_down,
        rough.can_go_down,
    )
    return Experiment(plan, kind.guide, kind.events, estimate, one_event / scored, bias, importance)
