"""The derivatives of a reward's mean over time, by the forward sensitivity equations.

They are taken in given directions of the rates.

A derivative d of the distribution p solves d' = d Q + p Q'. Over a short horizon, uniformisation
steps both, and over a long one `contours` inverts their transforms. Those can lose their digits at
a far horizon, or once a result has decayed, and `extrapolation` then takes over.
"""

import math
from functools import cached_property, partial

import numpy as np

import repairable_kernels as kernels
from repairable._chain.graph import Graph
from repairable._chain.solvers import cost_model, long_run
from repairable._chain.solvers.cost_model import DIRECTIONS_AT_ONCE
from repairable._chain.solvers.long_run.irreducible import Goal
from repairable._chain.solvers.over_time import laplace_inversion, poisson
from repairable._chain.solvers.over_time.uniformisation import clock_rate
from repairable._chain.solvers.sensitivity import contours, extrapolation, in_long_run
from repairable._chain.solvers.sensitivity.problem import (
    Estimate,
    Problem,
    from_nearer_end,
    relative_changes,
    units,
)
from repairable._core import thresholds
from repairable._core.blas import one_blas_thread
from repairable._core.grid import Array
from repairable._core.limits import require_memory
from repairable._core.solution import EPSILON, ErrorKind, Solution, concatenate
from repairable._core.threads import checkpoint

# Stopping before the horizon may leave this relative error.
_SETTLED = 1e-10
# A batch of steps that changes x by no more than this has changed it only by rounding.
_ROUNDING_CHANGE = 2e-14
# The clock is faster than uniformisation's own, which damps an oscillation from step to step.
_CLOCK_MARGIN = 1.1
# A batch visits at most so many entries, to answer Ctrl-C. Its steps are limited too, alone and at
# all points together, since each keeps its sums.
_ENTRIES_A_BATCH, _LONGEST_BATCH, _STEPS_KEPT = 1e8, 2048, 2**18
# Batches start this short and then double, so that a chain that settles early is noticed.
_FIRST_BATCH = 128
# Stepping holds about three vectors of eight lanes for each state.
_BYTES_A_STATE = 200.0
# From this many jumps on, rounding in the sensitivity equations would pass the default tolerance.
_EXTRAPOLATE_FROM_TICKS = 1e7
# Where differences miss this error, the equations are worth Euler's sums too. Their own estimate of
# their error can be believed up to so many jumps.
_DIFFERENCES_REACH, _CONTOURS_UP_TO_TICKS = 1e-9, 1e13
# The equations may overrule the differences by this many times the doubt in those.
_AGREEMENT = 10
# Times share their differences if the steps are at most this many times too short for the first.
_STEP_MISMATCH = 100


@one_blas_thread()
def _by_uniformisation(
    graph: Graph, problem: Problem, clock: float, most_steps: float
) -> Array | None:
    """Step the distribution and up to seven derivatives together, by uniformisation.

    It returns None if `most_steps` neither reach the last time nor settle.
    """
    rates, directions, initial, rewards, times, integrate = problem
    points, means = rates.shape[1], np.clip(clock * times, 1e-300, 1e300)
    chance_derivatives, x = np.zeros((points, len(rates), 8)), np.zeros((points, graph.size, 8))
    chance_derivatives[..., 1 : 1 + len(directions)], x[..., 0] = directions.T / clock, initial
    chances, spare = np.ascontiguousarray(rates.T / clock), np.empty(x.shape[1:])
    # Each point has 16 sums: two rewards, in eight lanes.
    found, accrued = np.zeros((len(times), points * 16)), np.zeros(points * 16)
    needed, steps = cost_model.steps_to_reach(means[-1]), 0
    longest = min(_LONGEST_BATCH, _STEPS_KEPT / points + 2)
    batch = int(np.clip(_ENTRIES_A_BATCH / points / (graph.count + graph.size), 2, longest))
    is_at_limit = _LimitTest(graph, problem)
    while steps < needed:
        if steps >= most_steps:
            return None
        checkpoint(f"step {steps:,} of at most {min(needed, most_steps):,.0f}")
        count, before = int(min(batch, needed - steps + 1, steps + _FIRST_BATCH)), x.copy()
        sums: Array = np.empty((points, 2 * count, 8))
        kernels.transient.tangents.advance(
            graph.rows, chances, chance_derivatives, rewards, x, spare, sums
        )
        sums = last = sums.reshape(points, count, 16).swapaxes(0, 1).reshape(count, -1)
        if integrate:
            sums = np.cumsum(np.vstack([accrued, sums]), axis=0)
            sums, accrued = sums[:-1], sums[-1]
        found += poisson.chances(np.arange(steps, steps + count, 1.0), means[:, None]) @ sums
        steps += count
        if steps < needed and _has_settled(x, before, count, means[-1], is_at_limit):
            for time, mean in enumerate(means):
                one, ahead, *_ = poisson.tail_sums(steps, mean, np.zeros(1))
                found[time] += accrued * one + last[-1] * ahead if integrate else last[-1] * one
            break
    found = found.reshape(len(times), points, 2, 8).transpose(3, 1, 0, 2)[: 1 + len(directions)]
    return from_nearer_end(found[0], found[1:] / clock if integrate else found[1:])


class _LimitTest:
    """Tests whether distributions and the reward's derivatives are those of the chain's limit.

    The limit is solved for once, when it is first needed.
    """

    def __init__(self, graph: Graph, problem: Problem) -> None:
        self.graph, self.problem, self.goal = graph, problem, Goal(tol=0.1 * _SETTLED)

    @cached_property
    def limit(self) -> Solution:
        solve = partial(long_run.limit, start=self.problem.initial, goal=self.goal)
        return long_run.by_structure(self.graph, self.problem.rates, solve)

    @cached_property
    def derivatives(self) -> Array:
        """The derivatives of the reward's long-run mean, as (directions, points)."""
        exact, directions, initial, rewards, *_ = self.problem
        rates = in_long_run.with_zero_rates_raised(exact, directions.any(axis=0))
        f = np.broadcast_to(rewards[..., 0].T, (self.graph.size, rates.shape[1]))
        by_rate = np.empty(rates.shape)
        for part, alike in self.graph.by_zero_pattern(rates):
            found = in_long_run.of_mean(part, rates[:, alike], f[:, alike], initial, self.goal)
            by_rate[:, alike] = np.where(found.relative <= _SETTLED, found.values, np.nan)
        return (directions * by_rate).sum(axis=1)

    def __call__(self, x: Array) -> bool:
        gap = abs(x[..., 0].T - self.limit.values) + self.limit.method_error
        if not np.all(gap <= _SETTLED * self.limit.values + 1e-240):
            return False
        reached = (x * self.problem.rewards[..., :1]).sum(axis=1).T[1 : 1 + len(self.derivatives)]
        unit = units(self.problem._replace(integrate=False))[..., 0]
        return bool(np.all(abs(reached - self.derivatives) <= _SETTLED * unit))


def _has_settled(
    x: Array, before: Array, steps: int, horizon: float, is_at_limit: _LimitTest
) -> bool:
    """Say whether the last `steps` changed x so little that all steps to the horizon will too.

    Past a few thousand steps, rounding hides a change that small. A slow exchange between two sets
    of states then looks like rest, so x must also be at the chain's limit.
    """
    size = abs(x) + x[..., :1] * abs(x).sum(axis=1, keepdims=True) + 1e-250
    change = float(np.max(abs(x - before) / size))
    if (change + EPSILON) * horizon / steps <= _SETTLED:
        return True
    return change <= _ROUNDING_CHANGE and is_at_limit(x)


def _stepped(graph: Graph, problem: Problem, most_steps: float) -> Solution | None:
    """Uniformise in all directions, or return None if `most_steps` are too few."""
    clock, parts = _clock(graph, problem), []
    for first in range(0, len(problem.directions), DIRECTIONS_AT_ONCE):
        some = problem._replace(directions=problem.directions[first : first + DIRECTIONS_AT_ONCE])
        if (part := _by_uniformisation(graph, some, clock, most_steps)) is None:
            return None
        parts.append(part)
    return Solution(np.concatenate(parts), kind=ErrorKind.ESTIMATE)


def _clock(graph: Graph, problem: Problem) -> float:
    return max(_CLOCK_MARGIN * clock_rate(graph, problem.rates), 1 / float(problem.times[-1]))


def _with_small_values_restored(graph: Graph, problem: Problem, found: Estimate) -> Solution:
    """Solve again where the contours have lost a small result: by steps if few will do."""
    lost = found.has_lost_digits(problem)
    if not lost.any():
        return found.solution()
    few = cost_model.tangent_steps(graph.size, graph.count, problem.rates.shape[1]).first
    early = lost.any(axis=(0, 1)) & (problem.times < few / _clock(graph, problem))
    stepped = _stepped(graph, problem.at(times=early), 2 * few) if early.any() else None
    wanted = lost if stepped is None else lost & ~early
    solution = extrapolation.restore_small_values(graph, problem, found, wanted).solution()
    if stepped is not None:
        solution[:, :, early] = stepped
    return solution


def _too_early_to_share(problem: Problem, clock: float) -> Array:
    """Mark the times that the differences for the last, far time would serve badly."""
    times = problem.times
    early = times < min(_EXTRAPOLATE_FROM_TICKS / clock, times[-1])
    # The step in a rate near 0 is set by the horizon.
    at_first = relative_changes(problem._replace(times=times[:1]))
    if np.any(relative_changes(problem) > _STEP_MISMATCH * at_first):
        early |= times < times[-1] / _STEP_MISMATCH
    return early


def _at_far_horizon(graph: Graph, problem: Problem, tol: float, clock: float) -> Solution:
    """Solve the equations on the contours, and correct them by extrapolated differences.

    The equations lose nothing in a direction that only moves slow exits from the fast states.
    """
    found = extrapolation.solve(graph, problem, tol)
    is_believed = problem.times < _CONTOURS_UP_TO_TICKS / clock
    misses = is_believed & ~(found.error <= max(tol, _DIFFERENCES_REACH) * units(problem))
    other = contours.solve(graph, problem, tol if misses.any() else math.inf)
    agrees = abs(other.values - found.values) <= _AGREEMENT * found.doubt
    other = other._replace(
        error=np.where(is_believed, other.error, np.inf),
        doubt=np.where(agrees | misses, other.doubt, np.inf),
    )
    joint, allowed = other.corrected_by(found), tol * units(problem)
    # Keeping the equations' value adds the gap to the error, which must not be what misses `tol`.
    is_spoilt = (joint.error > allowed) & (found.error <= allowed)
    return Estimate(*np.where(is_spoilt, found, joint)).solution()


def solve(graph: Graph, problem: Problem, tol: float) -> Solution:
    """Find the derivatives as (directions, points, times), by the cheapest accurate method."""
    count, points = len(problem.directions), problem.rates.shape[1]
    require_memory(
        _BYTES_A_STATE * graph.size * points, f"a gradient over time of {graph.size:,} states takes"
    )
    clock = _clock(graph, problem)
    ticks = min(clock * float(problem.times[-1]), 1e300)
    first, last = cost_model.tangent_steps(graph.size, graph.count, points)
    if graph.size <= thresholds.ELIMINATE_UP_TO_STATES and ticks >= first:
        first = 0.0
    elif ticks >= last and graph.size <= thresholds.SLOW_FROM_STATES:
        operations = laplace_inversion.operations(graph, 2)
        first = min(first, cost_model.tangent_steps_worth(operations, graph.size + graph.count))
    if first and (found := _stepped(graph, problem, 2 * first)):
        return found
    by_contours = count * laplace_inversion.operations(graph, 2)
    steps = ticks if ticks < last else math.inf
    if cost_model.prefers_contours_to_tangents(by_contours, graph.count, count, steps):
        if ticks >= _EXTRAPOLATE_FROM_TICKS:
            early = _too_early_to_share(problem, clock)
            parts = [solve(graph, problem.at(times=early), tol)] if early.any() else []
            parts.append(_at_far_horizon(graph, problem.at(times=~early), tol, clock))
            return concatenate(parts, axis=2)
        inverted = contours.solve(graph, problem, tol)
        misses = not np.all(inverted.error <= tol * units(problem))
        if misses and ticks < last and (found := _stepped(graph, problem, 2 * last)):
            return found
        return _with_small_values_restored(graph, problem, inverted)
    if ticks < last and (found := _stepped(graph, problem, 2 * last)):
        return found
    raise ValueError(
        f"t = {problem.times[-1]:g} is {ticks:.1e} jumps of the fastest state, and this chain of "
        f"{graph.size:,} states has not settled and is too wide to eliminate: a gradient can "
        f"follow it for {last:.1e} jumps"
    )
