"""How often each component is repaired and replaced, and what that costs, by sampling.

A discounted cost is the plain cost of a run that ends at an exponential time, whose rate is the
discount rate. Over the run's mean length, that is the cost rate.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from repairable._core.grid import Array
from repairable._core.solution import Solution
from repairable.models._system.independent.renewal_reward import discounted_length
from repairable.models._system.maintenance import can_fail, can_stop
from repairable.models._system.measures import DOWN, MEASURES
from repairable.models._system.plant import Plant
from repairable.models._system.sampling import long_run, regeneration
from repairable.models._system.sampling.approximation import Approximation
from repairable.models._system.sampling.batches import (
    EVENTS_UNSEEN,
    NO_GUIDE,
    Effort,
    Experiment,
    Means,
    changed,
    plan_of,
    sample,
    tally_of,
)
from repairable.models._system.sampling.guide import guide_of
from repairable_kernels.simulation.plant import runs, tallies

Excess = Callable[[Solution], float]
# Failures are forced only if downtime may be more than this share of the cost.
_DOWNTIME_SHARE = 1e-3
# The long run serves for a horizon of this many times the plant's start-up.
_FAR = 1e4


def _scoring(
    rough: Approximation, kind: int, may_force: bool, is_long_run: bool
) -> long_run.Scoring:
    plant = rough.plant
    one_event = np.zeros((len(plant.counts), tallies.SUMS))
    if kind == tallies.FLOWS:
        one_event[:, tallies.DOWN_SUM] = rough.downtimes.max(axis=1) * can_stop(plant)[:, 0]
    one_event[:, tallies.REPAIRS_SUM] = can_fail(plant)[:, 0]
    replaced = [c for c, x in plant.maintenance.items() if x.age[0] < np.inf]
    one_event[replaced, tallies.REPLACEMENTS_SUM] = 1
    if is_long_run:  # a unit that stays down has no events left
        one_event[rough.never_ends, tallies.REPAIRS_SUM :] = 0
    if rough.has_fixed_lives:  # all of a component's units may be in step
        one_event *= plant.counts[:, None]
    return long_run.Scoring(
        tally_of(kind),
        one_event.ravel(),
        may_force,
        lambda x, shares: x * shares.repeat(tallies.SUMS),
    )


def _has_events(plant: Plant) -> bool:
    return bool(plant.maintenance or can_stop(plant).any())


def by_component(plant: Plant, excess: Excess, effort: Effort) -> Solution:
    """Sample one point's long-run `tallies.FLOWS`, as (components × sums,)."""
    if not _has_events(plant):
        return Solution(np.zeros(tallies.SUMS * len(plant.counts)))
    rough = Approximation(plant)

    def run(experiment: Experiment) -> Solution:
        return sample(plant, experiment, lambda x: excess(x[MEASURES:]), effort)[MEASURES:]

    return long_run.sample_with(rough, run, _scoring(rough, tallies.FLOWS, False, True))


def _from_new(
    rough: Approximation, scoring: long_run.Scoring, horizon: float, rate: float
) -> Experiment:
    """Plan runs up to the horizon, whose rows are those of a long run."""
    length = float(discounted_length(np.array(horizon), np.array(rate)))
    plan = plan_of(np.array([horizon]), discount_rate=rate)._replace(tally=scoring.tally)
    guide = NO_GUIDE
    is_rare = rough.can_be_forced and rough.telling_failures(length) * length < regeneration.RARE
    if is_forced := scoring.may_force and is_rare:
        guide = guide_of(rough, length)
        plan = plan._replace(forcing_time=regeneration.FORCING_SHARE * length)

    def estimate(means: Means) -> Array:
        totals = means.scores[:, 0, : runs.FAILURES + 1]
        time = length if is_forced else totals[:, : runs.FAILURES].sum(axis=1, keepdims=True)
        return np.c_[totals, means.sums] / time

    outage = min(rough.longest_downtime, length) * rough.can_stay_down
    one_event = np.r_[outage, outage, 1.0, scoring.one_event] / length
    events = 2 * rough.failure_rate * length + rough.events_to_start + 4
    return Experiment(plan, guide, events, estimate, one_event, sums=len(scoring.one_event))


def _priced(prices: Array, start_share: float, experiment: Experiment) -> Experiment:
    """Put a row for each set of `prices` before those of an experiment."""
    sets, one_event = prices.shape[1], np.asarray(experiment.one_event)
    dearest = (one_event[:, None] * prices).max(axis=0)
    # The spread of the whole cost hides how little is known of a rare event that is dear.
    is_plain = (np.arange(len(prices)) != DOWN) | (not len(experiment.guide.operands))
    unseen = EVENTS_UNSEEN * ((one_event * is_plain)[:, None] * prices).max(axis=0)

    def estimate(means: Means) -> Array:
        rows = experiment.estimate(means)
        return np.c_[np.einsum("sr,rk->sk", rows, prices), rows]

    def bias(values: Array, count: float) -> Array:
        own = experiment.bias(values[sets:], count) + np.zeros(len(prices))
        priced = np.einsum("r,rk->k", own, prices) + unseen / count + start_share * values[:sets]
        return np.r_[priced, own]

    return experiment._replace(estimate=estimate, bias=bias, one_event=np.r_[dearest, one_event])


def cost_rates(
    plant: Plant, prices: Array, horizon: float, rate: float, excess: Excess, effort: Effort
) -> Solution:
    """Sample one point's cost rate for each set of `prices`, at a discount `rate`.

    A set is a column, with a row for each measure and then for each of `tallies.FLOWS`.
    """
    if not _has_events(plant) or not prices.any():
        return Solution(np.zeros(prices.shape[1]))
    rough, sets = Approximation(plant), prices.shape[1]
    of_repairs = rough.arrivals @ prices[MEASURES + tallies.REPAIRS_SUM :: tallies.SUMS]
    may_force = np.any(rough.shares(horizon).down * prices[DOWN] > _DOWNTIME_SHARE * of_repairs)
    length = min(horizon, 1 / rate if rate else math.inf)
    scoring = _scoring(rough, tallies.EVENTS, bool(may_force), length == math.inf)
    start_share = (rough.memory + rough.settling_times.max() + rough.offsets.max()) / length

    def run(share: float, experiment: Experiment) -> Solution:
        priced = changed(experiment, partial(_priced, prices, share))
        return sample(plant, priced, lambda x: excess(x[:sets]), effort)[:sets]

    settles = not rough.never_ends.any() and all(
        x.age[0] < np.inf for x in plant.maintenance.values()
    )
    if length == math.inf or (settles and start_share * _FAR < 1):
        return long_run.sample_with(rough, partial(run, start_share), scoring)
    return run(0.0, _from_new(rough, scoring, horizon, rate))
