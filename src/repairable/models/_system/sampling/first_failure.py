"""The mean time to a plant's first failure, by sampling.

It is the mean time that a cycle stays up, over the chance that the cycle ends by going down. A
plant that never regenerates has one cycle. Where cycles are too long, the rate of the first failure
is taken from windows, since it is constant once the plant has forgotten its start.
"""

import math
from collections.abc import Callable

import numpy as np

from repairable._core.grid import Array
from repairable._core.solution import ErrorKind, Solution
from repairable.models._system.plant import Plant
from repairable.models._system.sampling import regeneration
from repairable.models._system.sampling.approximation import Approximation, can_go_down
from repairable.models._system.sampling.batches import (
    NO_GUIDE,
    Effort,
    Experiment,
    Means,
    Unfinished,
    plan_of,
    sample,
)
from repairable_kernels.simulation.plant import runs

# Cycles are used while they are at most this many times as long as a window.
_CYCLES_UP_TO_WINDOWS = 3.0
# Windows start at any phase of the tests, which can move the mean time by a test interval. They are
# used only where that is below this share of it.
_SMALL_SHARE = 2e-3


def solve(plant: Plant, excess: Callable[[Solution], float], effort: Effort) -> Solution:
    """Sample one point's mean time, as one row."""
    if not can_go_down(plant):
        return Solution(np.array([np.inf]))
    return sample_with(Approximation(plant), lambda x: sample(plant, x, excess, effort))


def sample_with(rough: Approximation, run: Callable[[Experiment], Solution]) -> Solution:
    """Call `run` on the experiment that should be cheapest, and on windows if it does not end."""
    frequency = rough.shares(math.inf).frequency.sum()
    guess = 1 / frequency if frequency else math.inf
    if rough.never_ends.any():
        guess = max(guess, rough.lives[rough.never_ends].max())
    cycle, start_up = regeneration.cycle_length(rough), rough.memory + rough.settling_times.max()
    if rough.never_ends.any() and not rough.wears_out.any() and not rough.intervals.any():
        cycle = rough.lives[rough.never_ends].max()
    is_long = min(cycle, guess) > _CYCLES_UP_TO_WINDOWS * regeneration.WINDOW * start_up
    is_long &= 2 * rough.failure_rate * min(cycle, guess) > 300
    if is_long and not rough.has_late_tests and rough.intervals.max() < _SMALL_SHARE * guess:
        return run(_by_constant_rate(rough, start_up))
    if cycle < math.inf:
        kind = regeneration.cycles(rough, min(cycle, guess), True)
    else:
        plan = plan_of(np.array([np.inf]), ends_when_down=True)
        kind = regeneration.Runs(plan, NO_GUIDE, guess, 2 * rough.failure_rate * guess)

    def estimate(means: Means) -> Array:
        return means.scores[:, :, runs.TIME_UP] / means.scores[:, :, runs.FAILURES]

    try:
        return _unbounded_if_infinite(
            run(Experiment(kind.plan, kind.guide, kind.events, estimate, 0.0))
        )
    except Unfinished:
        if rough.has_late_tests:  # windows would leave out the time before them
            raise
        return run(_by_constant_rate(rough, start_up))


def _unbounded_if_infinite(found: Solution) -> Solution:
    """A plant that can fail has a finite mean time, though no run may have shown it."""
    error = np.where(np.isfinite(found.values), found.absolute, np.inf)
    return Solution(found.values, absolute=error, kind=ErrorKind.CONFIDENCE_INTERVAL)


def _by_constant_rate(rough: Approximation, start_up: float) -> Experiment:
    length = regeneration.WINDOW * start_up
    kind = regeneration.windows(rough, start_up, length, True)
    is_forced = len(kind.guide.operands) > 0

    def estimate(means: Means) -> Array:
        (early, late), (before, during) = (
            means.scores[..., x].T for x in (runs.FAILURES, runs.TIME_UP)
        )
        if is_forced:  # the times up are then known better from the chances than from the weights
            before = start_up * (1 - early / 2)
            during = (length - start_up) * late / -np.log1p(-np.minimum(late / (1 - early), 1.0))
        return np.where(late > 0, before + (1 - early) * during / late, np.inf)[:, None]

    def bias(values: Array, count: float) -> Array:
        uneven = start_up * np.minimum(start_up / values, 1.0) / 2 * is_forced
        return np.where(values < np.inf, rough.intervals.max() + uneven, np.inf)

    return Experiment(kind.plan, kind.guide, kind.events, estimate, 0.0, bias)
