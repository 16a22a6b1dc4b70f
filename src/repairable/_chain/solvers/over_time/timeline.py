"""Chooses the method for a chain over time, and holds its error against the tolerance.

A small chain is uniformised if its horizon is short, and solved by Laplace inversion otherwise. A
large one is uniformised for as long as that pays. Laplace inversion or Arnoldi's method then takes
the times that are left.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from repairable._chain.graph import Graph, key_of
from repairable._chain.solvers import cost_model
from repairable._chain.solvers.breadth_first import BreadthFirstLayout, lane_groups, network_of
from repairable._chain.solvers.over_time import arnoldi, laplace_inversion, short_horizon
from repairable._chain.solvers.over_time.fields import Fields, TransientProblem
from repairable._chain.solvers.over_time.infinite_horizon import limit
from repairable._chain.solvers.over_time.state_projection import uniformise
from repairable._chain.solvers.over_time.uniformisation import clock_rate
from repairable._core import checks, thresholds
from repairable._core.grid import Array, Shape
from repairable._core.solution import Solution, concatenate
from repairable._core.threads import off_main_thread
from repairable._core.tolerance import Tolerance

METHODS = ("auto", "ode", "talbot", "euler", "uniformisation")
# Arnoldi's method is no more accurate than this.
_KRYLOV_REACHES = 1e-9
# Earlier times than this are kept from the short-horizon kernel, whose weights could underflow.
_SHORT_HORIZON_FROM_TIME = 1e-100
# A point is reckoned to cost so many nanoseconds for each state of a small chain or of a large one,
# and for each time.
_COST_A_STATE, _COST_A_STATE_IF_LARGE, _LARGE_FROM_STATES, _COST_A_TIME = 2e3, 1e5, 2000, 300.0
# With more times than this, a point costs enough for the usual chunks to hide the cost of a call.
_FEW_TIMES = 16
# A chunk of small chains has enough points to pay for its call, but few enough states in all to
# keep it short.
_LEAST_CHUNK_POINTS, _MOST_CHUNK_STATES = 64, 6e4


def solve(graph: Graph, problem: TransientProblem, method: str) -> Solution:
    """Find the fields as (points, times, fields), by the given method or by the cheapest."""
    few = graph.size <= thresholds.ELIMINATE_OVER_TIME_UP_TO_STATES
    if method == "auto" and few and problem.times[0] > _SHORT_HORIZON_FROM_TIME:
        ticks = clock_rate(graph, problem.rates.max(axis=0)[:, None]) * float(problem.times[-1])
        times, points = len(problem.times), len(problem.rates)
        if cost_model.is_short_horizon(ticks, times, points, problem.tol):
            return short_horizon.solve(graph, problem)
    if method == "uniformisation" or (method == "auto" and not few):
        return off_main_thread(lambda: _by_cost(graph, problem, method != "auto"), not few)
    return laplace_inversion.solve(graph, problem, method)


def _without_unseen_classes(graph: Graph, fields: Fields) -> Graph:
    """Stop all movement within the closed classes that no field looks at.

    The rest of the chain can then decay at one rate, which lets uniformisation close its tail.
    """
    label, closed = graph.classes
    unseen = closed & (np.bincount(label) > 1)
    unseen[label[fields.state]] = False
    return graph.stopped_at(unseen[label]) if unseen.any() else graph


def _by_cost(graph: Graph, problem: TransientProblem, forced: bool) -> Solution:
    """Uniformise for as many steps as the cost model allows, and finish by shifted solves."""
    first, points, times = problem.initial.max(axis=0) > 0, len(problem.rates), problem.times
    ticks = min(clock_rate(graph, problem.rates.T) * float(times[-1]), 1e300)
    if ticks > thresholds.TICKS_TO_SETTLE:
        graph = _without_unseen_classes(graph, problem.fields)
    layout = graph.remember(
        ("from", key_of(first)),
        lambda: BreadthFirstLayout(network_of(graph), np.flatnonzero(first)),
    )
    windows = len(arnoldi.windows(times))
    steps = cost_model.steps_allowed(layout, points, ticks, windows, forced)
    if not steps and _prefers_inversion(graph, layout, problem):
        return laplace_inversion.solve(graph, problem, "auto")
    found = []
    for group in lane_groups(points, layout.entries):
        part = problem.at(group)
        ticks = min(clock_rate(graph, part.rates.T) * float(times[-1]), 1e300)
        steps = cost_model.steps_allowed(layout, len(group), ticks, windows, forced)
        solution = uniformise(graph, layout, part, steps)
        if (distinct := group[-1] - group[0] + 1) < len(group):
            solution, part = solution[:distinct], problem.at(group[:distinct])
        for lane in np.flatnonzero((part.excess(solution) > 1).any(axis=1)):
            one = part.at(np.array([lane]))
            solution[lane : lane + 1] = _finish(graph, layout, one, solution[[lane]])
        found.append(solution)
    return concatenate(found)


def _prefers_inversion(graph: Graph, layout: BreadthFirstLayout, problem: TransientProblem) -> bool:
    """Say whether Laplace inversion beats Arnoldi's method, ordering the chain only if it may."""
    windows = len(arnoldi.windows(problem.times))
    if not cost_model.prefers_shifted_elimination(layout, windows):
        return False
    operations = laplace_inversion.operations(graph, len(problem.fields.relative))
    return cost_model.prefers_shifted_elimination(layout, windows, operations)


def _may_be_eliminated(graph: Graph, layout: BreadthFirstLayout, problem: TransientProblem) -> bool:
    """Say whether Laplace inversion is worth trying once Arnoldi's method has missed."""
    if not cost_model.may_be_eliminated(layout):
        return False
    operations = laplace_inversion.operations(graph, len(problem.fields.relative))
    cost = cost_model.shifted_elimination_cost(layout, 1, operations)
    return cost <= thresholds.REASONABLE_NANOSECONDS


def _finish(
    graph: Graph, layout: BreadthFirstLayout, problem: TransientProblem, solution: Solution
) -> Solution:
    """Improve one point's `solution` by shifted solves, at the times that uniformisation missed."""
    (excess,) = problem.excess(solution)
    eliminates = _prefers_inversion(graph, layout, problem)
    # What rounding alone has spoilt, iterated solves would not mend.
    left = np.flatnonzero(excess > (1 if eliminates else max(1, _KRYLOV_REACHES / problem.tol)))
    if not len(left):
        return solution
    rest = problem._replace(times=problem.times[left])
    if eliminates:
        other = laplace_inversion.solve(graph, rest, "auto")
    else:
        other = arnoldi.solve(graph, rest)
        if (rest.excess(other) > 1).any() and _may_be_eliminated(graph, layout, rest):
            other = laplace_inversion.solve(graph, rest, "auto")
    # An error as large as its unit means that uniformisation never came to that time.
    unreached = problem.scaled_error(solution)[0, left] >= 1
    if (better := unreached | (rest.excess(other)[0] < excess[left])).any():
        solution[:, left[better]] = other[:, better]
    return solution


def finite_times(t: ArrayLike, name: str = "t") -> tuple[Array, Array]:
    """Check the times, and return them with 0 in place of inf, and a mask of those that were inf.

    This serves a model that finds its own limits.
    """
    times = checks.times(name, t)
    return np.where(times == np.inf, 0.0, times), times == np.inf


class Timeline(Tolerance):
    """The times, method and tolerance of one call.

    As a context manager, it warns on exit if any solution has missed the tolerance.
    """

    is_relative = False

    def __init__(
        self,
        t: ArrayLike,
        method: str = "auto",
        tol: float = 1e-9,
        name: str = "t",
        integrate: bool = False,
    ) -> None:
        self.integrate = integrate  # whether fields accumulate over time
        self.t = checks.times(name, t)
        self.method = checks.choice("method", method, METHODS)
        advice = "" if self.method == "auto" else 'method="auto" may do better'
        super().__init__(checks.tolerance(tol), advice, is_users=True)
        self.times, self._inverse = self.t.ravel(), None
        if not (self.times[1:] > self.times[:-1]).all():
            self.times, self._inverse = np.unique(self.times, return_inverse=True)
        # `times` are the finite ones. If the limit is wanted too, it follows them.
        self.has_limit = bool(self.times.size and self.times[-1] == np.inf)
        self.times = self.times[: len(self.times) - self.has_limit]
        self.last = float(self.times[-1]) if self.times.size else 0.0

    @property
    def horizon(self) -> float:
        return np.inf if self.has_limit else self.last

    @property
    def shape(self) -> Shape:
        return self.t.shape

    def at(self, t: ArrayLike) -> "Timeline":
        """Make a timeline of other times with these settings, whose misses count as this one's."""
        other = Timeline(t, self.method, self.tol, integrate=self.integrate)
        other._misses = self._misses
        return other

    def cost(self, states: float) -> float:
        """Estimate a point's nanoseconds, erring high so that a slow solve leaves Ctrl-C free."""
        each = _COST_A_STATE if states < _LARGE_FROM_STATES else _COST_A_STATE_IF_LARGE
        return states * each + _COST_A_TIME * self.times.size

    def points_a_chunk(self, states: float, shape: Shape) -> int | None:
        """Size the chunks of a sweep of small chains, where a call costs hundreds of points.

        It returns None where the usual size will do.
        """
        if states > thresholds.ELIMINATE_OVER_TIME_UP_TO_STATES or self.times.size > _FEW_TIMES:
            return None
        # Both sizes are multiples of eight, so that every vector of lanes is full.
        an_eighth = math.prod(shape) // 64 * 8
        most = int(_MOST_CHUNK_STATES / (states + 8)) & -8
        return min(max(an_eighth, _LEAST_CHUNK_POINTS), most)

    def solve(self, graph: Graph, rates: Array, initial: Array, fields: Fields) -> Solution:
        """Find the fields as (fields, points, *t.shape), and hold them against the tolerance.

        `rates` is (points, transitions) and `initial` is (points or 1, states).
        """
        return self.solve_with_error(graph, rates, initial, fields)[0]

    def solve_with_error(
        self, graph: Graph, rates: Array, initial: Array, fields: Fields
    ) -> tuple[Solution, Array]:
        """Do as `solve`, and also return the largest error of any field in its unit."""
        found = self._at_sorted_times(graph, rates, initial, fields)
        lengths = self.times if self.integrate else np.ones(len(self.times))
        if self.has_limit:  # a total without end is measured against its own value
            lengths = np.append(lengths, 0.0 if self.integrate else 1.0)
        in_units, of_small = fields.largest_errors(found, lengths)
        self.hold_measured(found, in_units, self.keeps_small(True) and of_small)
        error = in_units + found.rounding if found.rounding else in_units
        return self._in_given_order(found), self.as_given(error)

    def solution(self, graph: Graph, rates: Array, initial: Array, fields: Fields) -> Solution:
        """Do as `solve`, but leave it to the caller to hold its own result to the tolerance."""
        return self._in_given_order(self._at_sorted_times(graph, rates, initial, fields))

    def keeps_small(self, marked: bool | Array) -> bool | Array:
        """Mark the values that must keep their relative accuracy: none, if the method cannot."""
        return self.method not in ("talbot", "euler") and marked

    def _at_sorted_times(
        self, graph: Graph, rates: Array, initial: Array, fields: Fields
    ) -> Solution:
        """Find the fields as (points, times, fields), with the limit last."""
        zeros = int(self.times.size > 0 and self.times[0] == 0)
        times, count = np.maximum(self.times[zeros:], 1e-300), len(fields.relative)
        problem = TransientProblem(rates, initial, fields, times, self.tol, self.integrate)
        parts = []
        if zeros or not self.t.size:
            first = np.zeros((len(rates), zeros, count))
            if not self.integrate:
                first[:] = fields.of_distribution(initial.T).T[:, None]
            parts.append(Solution(first))
        if len(times):
            parts.append(solve(graph, problem, self.method))
        if self.has_limit:
            parts.append(limit(graph, problem)[:, None])
        return concatenate(parts, axis=1)

    def _in_given_order(self, found: Solution) -> Solution:
        return found.mapped(lambda x: self.as_given(x.transpose(2, 0, 1)))

    def as_given(self, values: Array) -> Array:
        """Rearrange a last axis over `times` into the order and shape of `t`."""
        if self._inverse is not None:
            values = values[..., self._inverse]
        return values.reshape(values.shape[:-1] + self.shape)

    def probability(self, graph: Graph, rates: Array, initial: Array, states: Array) -> Array:
        """Find the probability of the marked states, as (points, *t.shape), however small it is."""
        fields = Fields.of((np.flatnonzero(states), 1), relative=[0])
        return np.clip(self.solve(graph, rates, initial, fields).values[0], 0, 1)
