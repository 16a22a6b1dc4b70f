"""The long run and the mean time to failure, from the stationary visits of the embedded chain.

A state's share of the time is the sum, over the starts of repairs, of their visits times the mean
time that such a repair spends in it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from repairable._chain import solvers
from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.limits import NoExactMethod
from repairable._core.solution import Solution
from repairable._core.tolerance import SMALLEST
from repairable.models._system.chains import exponential, rewards
from repairable.models._system.chains.joint_chain import JointChain
from repairable.models._system.chains.rewards import Further, Rewards
from repairable.models._system.chains.truncation import (
    Allowance,
    ChainAnswer,
    ChainSolver,
    in_batches_of,
    solve_queue,
)
from repairable.models._system.measures import FAILURES, MEASURES
from repairable.models._system.one_crew import embedded
from repairable.models._system.plant import Plant
from repairable_kernels.models.system.states import ANY_FAILURE

# A state costs about this many times as much as in a chain with exponential repairs.
COST_A_STATE = 8.0
# The time that stands for a bound that is not finite, so that products with 0 stay 0.
_ENDLESS = 1e100


@np.errstate(all="ignore")
def _time_while_lost(plant: Plant, chain: JointChain, in_repair: Array, entries: Array) -> Array:
    """Bound the time until all units work again, after `entries` into the lost state.

    `in_repair` is the time spent there before the repair at hand ends. As in any M/G/1 queue, the
    work then waiting lasts 1 / (1 - load) times as long, for what arrives meanwhile.
    """
    assert isinstance(chain, exponential.ExponentialChain)
    (singles, _), (shocks, _) = exponential.fastest_failures(plant)
    arrivals, means = singles + shocks * plant.counts[:, None], 1 / plant.numbers.repair_rate
    load = np.sum(arrivals * means, axis=0, where=arrivals > 0)
    waiting = chain.key.most_failed + np.max(np.where(shocks > 0, plant.counts[:, None], 1), axis=0)
    work = waiting * np.max(means, axis=0, where=arrivals > 0, initial=0.0)
    time = np.where(load < 1, (in_repair + entries * work) / (1 - load), _ENDLESS * entries)
    return np.nan_to_num(time, nan=_ENDLESS, posinf=_ENDLESS) * (entries > 0)


def cycle_of(
    plant: Plant, queue: embedded.EmbeddedChain, rates: Array, tol: float
) -> tuple[Solution, Array]:
    """Give the time in each state, and the visits to each, both up to one factor at each point."""
    pairs = queue.during_repairs(plant, rates)
    chances, times = pairs.values
    firsts = rates[queue.failures.rate[queue.first_failures]]
    leaving = firsts.sum(axis=0)
    times[0] = 1 / np.where(leaving > 0, leaving, 1.0)
    edges = np.concatenate(
        [chances[queue.moving], firsts * times[0], np.ones((len(queue.marked), plant.points))]
    )
    goal = solvers.long_run.Goal(tol=min(max(tol / 8, 1e-14), 1e-10))
    limit = partial(solvers.long_run.limit, start=queue.start, goal=goal)
    visits = solvers.long_run.by_structure(queue.graph, edges, limit)
    weights = visits.values[queue.owner]
    spent = queue.by_state @ np.multiply(weights, times, out=weights, where=weights > 0)
    # A measure is a ratio of sums of products, each of about as many pairs as there are levels.
    error = 2 * visits.worst_relative_error(SMALLEST) + 2 * (queue.pairs.depth + 1) * pairs.relative
    kind, cause = max(visits.kind, pairs.kind), visits.cause or pairs.cause
    return Solution(spent, error, 0.0, 2 * visits.rounding, kind, cause), visits.values


def in_batches(
    solve: ChainSolver, plant: Plant, chain: JointChain, restarts: bool = False
) -> ChainAnswer:
    doubles_a_point = 4 * len(embedded.embedded_in(chain, restarts).owner)
    step = max(1, thresholds.PLANT_DOUBLES_AT_ONCE // doubles_a_point)
    return in_batches_of(step, solve, plant, chain)


def _steady_state(
    tol: float,
    further: Further,
    can_matter: Callable[[Plant], Array],
    plant: Plant,
    chain: JointChain,
) -> ChainAnswer:
    rates = embedded.failure_rates(plant, chain)
    cycle, visits = cycle_of(plant, embedded.embedded_in(chain), rates, tol)
    total = solvers.long_run.total
    time, blocks = cycle.values, rewards.blocks_of(further, chain, rates)
    rows = [
        total(time[chain.up]),
        total(time[chain.down]),
        total(time * chain.failure_rates(rates)),
    ]
    kept = rows[0] + rows[1]
    found = cycle.with_values(np.array([*rows, *rewards.means(blocks, time)]) / kept)
    if not chain.lost.any():
        return ChainAnswer(found)
    entries = visits[chain.lost][0]
    lost = _time_while_lost(plant, chain, time[chain.lost][0], entries) / kept
    bound = lost * np.ones(found.values.shape)
    # While it is lost, the plant fails no faster than its units; and the way in may be a failure.
    bound[FAILURES] = lost * (rates[ANY_FAILURE] + found.values[FAILURES]) + entries / kept
    if isinstance(further, Rewards):
        bound[MEASURES:] = further.bound(found.values[MEASURES:], lost, bound[FAILURES])
    elif further and not found.values[MEASURES:].all():
        bound[MEASURES:] *= can_matter(plant)
    return ChainAnswer(found, bound)


def steady_state(
    plant: Plant,
    tol: float,
    allowance: Allowance,
    further: Further,
    can_matter: Callable[[Plant], Array],
) -> Solution:
    """Solve the long run. `can_matter` marks the rows of importance that can be above 0."""
    if np.any((plant.numbers.repair_rate == 0) & (plant.numbers.failure_rate > 0)):
        raise NoExactMethod("a repair that has no finite mean keeps the crew from all others")
    solve = partial(in_batches, partial(_steady_state, tol, further, can_matter))
    return solve_queue(plant, embedded.key_with_one_crew(plant), solve, allowance, COST_A_STATE)


@np.errstate(all="ignore")
def _mean_time(tol: float, plant: Plant, chain: JointChain) -> ChainAnswer:
    rates = embedded.failure_rates(plant, chain)
    cycle, visits = cycle_of(plant, embedded.embedded_in(chain), rates, tol)
    time, total = cycle.values, solvers.long_run.total
    up, failures = total(time[chain.up]), total(visits[chain.ended])
    if not chain.lost.any():
        return ChainAnswer(cycle.with_values((up / failures)[None]))
    # The cycles that are lost may all end in a failure, or none of them.
    entries = visits[chain.lost][0]
    shortest = up / (failures + entries)
    longest = (up + _time_while_lost(plant, chain, time[chain.lost][0], entries)) / failures
    gap = np.where(entries > 0, longest - shortest, 0.0)
    return ChainAnswer(cycle.with_values(shortest[None]), gap[None])


def mean_time(plant: Plant, tol: float) -> Solution:
    """Find the mean time to the first failure, as one row."""
    key = embedded.key_with_one_crew(plant, ends_when_down=True)
    solve = partial(in_batches, partial(_mean_time, tol))
    return solve_queue(plant, key, solve, lambda time: tol * time, COST_A_STATE)
