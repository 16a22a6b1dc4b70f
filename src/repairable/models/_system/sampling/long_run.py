"""A plant's long run by sampling: regenerative cycles, or long runs with the start-up removed."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from repairable._core.grid import Array
from repairable._core.solution import Solution
from repairable.models._system.maintenance import can_stop
from repairable.models._system.measures import FAILURES, MEASURES
from repairable.models._system.plant import Plant
from repairable.models._system.sampling import regeneration
from repairable.models._system.sampling.approximation import Approximation
from repairable.models._system.sampling.batches import (
    FIRST_EVENTS,
    NO_GUIDE,
    Effort,
    Experiment,
    Means,
    Unfinished,
    sample,
    tally_of,
)
from repairable_kernels.simulation.plant import runs, tallies
from repairable_kernels.simulation.plant.tallies import Tally

# Cycles of up to this many events are used even if a window would be shorter.
_SHORT_CYCLE = 300.0
# The first long runs take at most this many events each. Slow lives may then be unsettled.
_FIRST_RUN_EVENTS = FIRST_EVENTS / 8
# Where lives wear out, they take at least this many.
_LONG_RUN_EVENTS = FIRST_EVENTS / 32
# A component is taken to be missing from a sample in which it should take the plant down only
# about this often.
_FEW_FAILURES = 3.0
# An event moves a clock by about this share of the length of its run, either way.
_DRIFT = 2e-17


class Scoring(NamedTuple):
    """What a long run gives after the three measures: the time averages of a tally's sums."""

    tally: Tally
    one_event: Array  # about what one event adds to each sum; 0 if it cannot happen
    may_force: bool
    # From the averages, and the share of each component's events that runs may misjudge, to errors.
    bias: Callable[[Array, Array], Array | float] = lambda averages, shares: 0.0


def measures(rough: Approximation, importance: bool) -> Scoring:
    one_event = np.full(2 * len(rough.rates) * importance, rough.longest_downtime)
    return Scoring(tally_of(tallies.IMPORTANCE), one_event, True)


def solve(
    plant: Plant, excess: Callable[[Solution], float], effort: Effort, importance: bool = False
) -> Solution:
    """Sample one point's measures, and if asked the rows of importance."""
    if not can_stop(plant).any():
        ones = np.ones((len(plant.counts), 1))
        critical = plant.structure.chances(ones, 0 * ones).critical if importance else ones[:0]
        return Solution(np.r_[1.0, 0.0, 0.0, np.c_[critical, 0 * critical].ravel()])
    rough = Approximation(plant)
    return sample_with(
        rough, lambda x: sample(plant, x, excess, effort), measures(rough, importance)
    )


def sample_with(
    rough: Approximation, run: Callable[[Experiment], Solution], scoring: Scoring
) -> Solution:
    """Call `run` on cycles if they should be short, and on windows if they are not."""
    if np.any(rough.never_ends & (rough.longest_repairs < np.inf)):
        raise ValueError("a repair time has an infinite mean, so its long run cannot be sampled")
    for c, own in rough.plant.maintenance.items():
        if own.age[0] == np.inf and not rough.never_ends[c]:
            raise ValueError(
                f"component {rough.plant.components[c].name!r} ages for ever, with minimal repairs "
                "and no replace_at, so its long run cannot be sampled; ask about a finite time"
            )
    length = regeneration.cycle_length(rough) if rough.forgets_its_past else math.inf
    window = regeneration.WINDOW * rough.memory
    if length <= max(window, _SHORT_CYCLE / (2 * rough.failure_rate)):
        with suppress(Unfinished):
            return run(_experiment(rough, regeneration.cycles(rough, length, False), scoring))
    return run(_in_windows(rough, scoring, 1.0))


def _in_windows(rough: Approximation, scoring: Scoring, stretch: float) -> Experiment:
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
    if len(found.guide.operands) and scoring.may_force and rough.forgets_its_past:
        return _experiment(rough, found, scoring)
    plain = _experiment(rough, found._replace(guide=NO_GUIDE), scoring)
    return plain._replace(lengthened=partial(_in_windows, rough, scoring))


def _experiment(rough: Approximation, kind: regeneration.Runs, scoring: Scoring) -> Experiment:
    kind = kind if scoring.may_force else kind._replace(guide=NO_GUIDE)
    plan, is_forced = kind.plan._replace(tally=scoring.tally), len(kind.guide.operands) > 0
    start_up = math.inf if plan.is_cycle else float(plan.times[0])
    scored = kind.length if plan.is_cycle else float(plan.times[1]) - start_up

    def estimate(means: Means) -> Array:
        scores = means.scores[:, -1]
        up, down, failures = (scores[:, x] for x in (runs.TIME_UP, runs.TIME_DOWN, runs.FAILURES))
        if is_forced and not plan.is_cycle:  # the window's length is known better than its weights
            up = np.maximum(scored - down, 0.0)
        return np.c_[up, down, failures, means.sums] / (up + down)[:, None]

    def bias(values: Array, count: float) -> Array:
        """Allow for components that fail too seldom to be seen, or have not yet settled."""
        errors, shares = np.zeros(len(values)), rough.shares(math.inf)
        unseen = 0.0 if is_forced else np.exp(-shares.frequency * scored * count / _FEW_FAILURES)
        missing = np.where(rough.settling_times > start_up, 1.0, unseen * ~rough.never_ends)
        missing = np.maximum(missing, in_step := rough.still_in_step(start_up, scored))
        errors[:FAILURES] = 2 * shares.down * (missing @ shares.criticality) * rough.can_stay_down
        errors[FAILURES] = 2 * (missing @ shares.frequency)
        unsettled = np.maximum(rough.settling_times > start_up, in_step)
        errors[MEASURES:] = scoring.bias(values[MEASURES:], unsettled)
        if not rough.has_fixed_lives:
            return errors
        # Runs that keep time all cut the same outage at a window's ends, and no spread shows it.
        # Nor does it show how far the rounding of their clocks has parted units that are in step.
        drift = _DRIFT * kind.length * math.sqrt(kind.events) / (rough.longest_downtime or math.inf)
        return errors + one_event / scored + drift * values

    one_event = np.r_[np.zeros(MEASURES), scoring.one_event]
    one_event[:FAILURES], one_event[FAILURES] = (
        rough.longest_downtime * rough.can_stay_down,
        rough.can_go_down,
    )
    return Experiment(
        plan, kind.guide, kind.events, estimate, one_event / scored, bias, len(one_event) - MEASURES
    )
