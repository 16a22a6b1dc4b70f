"""The derivatives of a reward's mean over time, by the forward sensitivity equations.

They are taken in given directions of the rates.

A derivative d of the distribution p solves d' = d Q + p Q'. Over a short horizon, uniformisation
steps both. Over a long one they form a larger system of the same kind as a chain, in which each
transition of p's also feeds d, and the contours solve that. At a far horizon both lose their
digits, and `extrapolation` takes over.

As d sums to 0, a reward can be measured from its least or from its largest value. Each time takes
the one whose mean is nearer, so that an availability near 1 keeps the digits of its complement.
"""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

import repairable_kernels as kernels
from repairable._chain.graph import Graph
from repairable._chain.solvers import cost_model, long_run
from repairable._chain.solvers.cost_model import DIRECTIONS_AT_ONCE
from repairable._chain.solvers.long_run.irreducible import Goal
from repairable._chain.solvers.over_time import laplace_inversion, poisson
from repairable._chain.solvers.over_time.fields import Fields, TransientProblem
from repairable._chain.solvers.over_time.uniformisation import clock_rate
from repairable._chain.solvers.sensitivity import extrapolation, in_long_run
from repairable._core import thresholds
from repairable._core.blas import one_blas_thread
from repairable._core.grid import Array
from repairable._core.limits import require_memory
from repairable._core.solution import EPSILON, ErrorKind, Solution
from repairable._core.threads import checkpoint

# Stopping before the horizon may leave this relative error.
_SETTLED = 1e-10
# A batch of steps that changes x by no more than this has changed it only by rounding.
_ROUNDING_CHANGE = 2e-14
# The derivatives are fed at this share of the rates, which is too little to leave a trace in p.
_FEED = 2.0**-80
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
# Where differences miss this error, the equations are still worth a try up to so many jumps.
_DIFFERENCES_REACH, _CONTOURS_UP_TO_TICKS = 1e-9, 1e13


class Problem(NamedTuple):
    """The derivatives that are wanted: of a reward's mean, or with `integrate` of its integral."""

    rates: Array  # (rates, points)
    directions: Array  # (directions, rates, points)
    initial: Array
    rewards: Array  # (points or 1, states, 2), from the least value and from the largest
    times: Array  # positive and increasing
    integrate: bool


def _from_nearer_end(found: Array) -> Array:
    """Take the derivatives of whichever of the two rewards has the mean nearer to 0.

    `found` is (1 + directions, points, times, 2), and the result is (directions, points, times).
    """
    first, second = np.moveaxis(found, -1, 0)
    return np.where(abs(first[0]) <= abs(second[0]), first[1:], second[1:])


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
    return _from_nearer_end(found / clock if integrate else found)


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


def _augmented_graph(graph: Graph, rates: int, directions: int) -> Graph:
    """Build the graph of the sensitivity equations, with a copy of the states for each direction.

    The copies follow the chain's own states. The rates are the chain's, and then for each direction
    their derivatives and the negatives of those.
    """
    (source, target, rate), size = graph.listed, graph.size
    parts = [(source, target, rate)]
    for d in range(1, directions + 1):
        parts.append((source + d * size, target + d * size, rate))
        parts.append((source, target + d * size, rate + (2 * d - 1) * rates))
        parts.append((source, source + d * size, rate + 2 * d * rates))
    return Graph(size * (directions + 1), *map(np.concatenate, zip(*parts)))


def _relative_changes(problem: Problem) -> Array:
    """Return each direction's largest relative change in any rate, as (directions, points)."""
    # A rate of 0 is measured against one jump in the horizon.
    rates = np.maximum(problem.rates, 1 / problem.times[-1])
    relative = (abs(problem.directions) / rates).max(axis=1, initial=0.0)
    return np.where(relative > 0, relative, 1.0)


def units(problem: Problem) -> Array:
    """Return the unit of `tol`: the reward's range, times the relative change in the rates."""
    spans = abs(problem.rewards).max(axis=(1, 2))
    unit = (_relative_changes(problem) * spans)[..., None]
    return unit * problem.times if problem.integrate else unit


def _by_contours(graph: Graph, problem: Problem, tol: float) -> Solution:
    """Solve the sensitivity equations on Talbot's contours, and by Euler sums where they miss."""
    rates, directions, initial, rewards, times, integrate = problem
    count, size, points = len(directions), graph.size, rates.shape[1]
    augmented = graph.remember(
        ("fed", len(rates), count), lambda: _augmented_graph(graph, len(rates), count)
    )
    feed = _FEED / _relative_changes(problem)
    table = np.vstack([rates, *(sign * x for x in directions * feed[:, None] for sign in (1, -1))])
    sums = [
        (np.arange(size) + d * size, rewards[..., end] / (_FEED if d else 1.0))
        for d in range(count + 1)
        for end in range(2)
    ]
    fields = Fields.of(*sums)
    fields.scale[:] = fields.scale[:, :1]
    start = np.r_[initial, np.zeros(size * count)][None]
    transient = TransientProblem(table.T, start, fields, times, tol, integrate)
    both = laplace_inversion.solve(augmented, transient, "talbot")
    values, errors = both.values, transient.scaled_error(both)
    if not np.all(errors <= tol):
        other = laplace_inversion.solve(augmented, transient, "euler")
        other_errors = transient.scaled_error(other)
        values = np.where((other_errors < errors)[..., None], other.values, values)
        errors = np.fmin(errors, other_errors)
    found = np.moveaxis(values.reshape(points, len(times), count + 1, 2), 2, 0)
    values = _from_nearer_end(found) * (_FEED / feed)[..., None]
    return Solution(values, absolute=errors * units(problem), kind=ErrorKind.ESTIMATE)


def _by_extrapolation(graph: Graph, problem: Problem, tol: float) -> Solution:
    rates, directions, initial, rewards, times, integrate = problem
    fields = Fields.of(*((np.arange(graph.size), rewards[..., end]) for end in range(2)))
    transient = TransientProblem(rates.T, initial[None], fields, times, tol / 4, integrate)
    changes = _relative_changes(problem)
    found = extrapolation.derivatives(
        graph, transient, (directions / changes[:, None]).swapaxes(1, 2)
    )
    values, errors = found.values, np.concatenate([found.values[:1], found.error[1:]])
    values, errors = (_from_nearer_end(x) * changes[..., None] for x in (values, errors))
    return Solution(values, absolute=errors, kind=ErrorKind.ESTIMATE)


def _at_far_horizon(graph: Graph, problem: Problem, tol: float, clock: float) -> Solution:
    """Extrapolate at the far times, and use the contours wherever they may do better.

    Differences lose digits at the near times, and in an oscillation or a steep front.
    """
    times = problem.times
    is_far = times >= min(_EXTRAPOLATE_FROM_TICKS / clock, times[-1])
    values = np.zeros((len(problem.directions), problem.rates.shape[1], len(times)))
    errors = np.full(values.shape, np.inf)
    far = _by_extrapolation(graph, problem._replace(times=times[is_far]), tol)
    values[..., is_far], errors[..., is_far] = far.values, far.error
    meets = np.all(errors <= max(tol, _DIFFERENCES_REACH) * units(problem), axis=(0, 1))
    if (left := ~is_far | (~meets & (times < _CONTOURS_UP_TO_TICKS / clock))).any():
        other = _by_contours(graph, problem._replace(times=times[left]), tol)
        is_better = ~is_far[left] | (other.error < errors[..., left])
        values[..., left] = np.where(is_better, other.values, values[..., left])
        errors[..., left] = np.where(is_better, other.error, errors[..., left])
    return Solution(values, absolute=errors, kind=ErrorKind.ESTIMATE)


def solve(graph: Graph, problem: Problem, tol: float) -> Solution:
    """Find the derivatives as (directions, points, times), by the cheapest accurate method."""
    count, points = len(problem.directions), problem.rates.shape[1]
    require_memory(
        _BYTES_A_STATE * graph.size * points, f"a gradient over time of {graph.size:,} states takes"
    )
    clock = max(_CLOCK_MARGIN * clock_rate(graph, problem.rates), 1 / problem.times[-1])
    ticks = min(clock * float(problem.times[-1]), 1e300)

    def stepped(most_steps: float) -> Solution | None:
        parts = []
        for first in range(0, count, DIRECTIONS_AT_ONCE):
            some = problem._replace(
                directions=problem.directions[first : first + DIRECTIONS_AT_ONCE]
            )
            if (part := _by_uniformisation(graph, some, clock, most_steps)) is None:
                return None
            parts.append(part)
        return Solution(np.concatenate(parts), kind=ErrorKind.ESTIMATE)

    first, last = cost_model.tangent_steps(graph.size, graph.count, points)
    if graph.size <= thresholds.ELIMINATE_UP_TO_STATES and ticks >= first:
        first = 0.0
    elif ticks >= last and graph.size <= thresholds.SLOW_FROM_STATES:
        operations = laplace_inversion.operations(graph, 2)
        first = min(first, cost_model.tangent_steps_worth(operations, graph.size + graph.count))
    if first and (found := stepped(2 * first)):
        return found
    by_contours = count * laplace_inversion.operations(graph, 2)
    steps = ticks if ticks < last else math.inf
    if cost_model.prefers_contours_to_tangents(by_contours, graph.count, count, steps):
        if ticks >= _EXTRAPOLATE_FROM_TICKS:
            return _at_far_horizon(graph, problem, tol, clock)
        found = _by_contours(graph, problem, tol)
        misses = not np.all(found.error <= tol * units(problem))
        return (stepped(2 * last) if misses and ticks < last else None) or found
    if ticks < last and (found := stepped(2 * last)):
        return found
    raise ValueError(
        f"t = {problem.times[-1]:g} is {ticks:.1e} jumps of the fastest state, and this chain of "
        f"{graph.size:,} states has not settled and is too wide to eliminate: a gradient can "
        f"follow it for {last:.1e} jumps"
    )
