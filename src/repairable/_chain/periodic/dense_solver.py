"""Solves a small periodic chain with a dense matrix exponential for each interval.

The product of those and the actions' matrices is the matrix of a whole cycle.
"""

import math
from functools import cached_property, partial

import numpy as np

import repairable_kernels as kernels
from repairable._chain.graph import Graph
from repairable._chain.periodic.base_solver import Outcome, PeriodicSolver
from repairable._chain.periodic.cycle_matrix import CycleMatrix
from repairable._core import thresholds
from repairable._core.blas import one_blas_thread
from repairable._core.grid import Array
from repairable._core.solution import EPSILON, Solution
from repairable._core.threads import checkpoint

# An interval is halved until it holds a quarter of a jump on average, and half a jump of a path
# through all states. Paths with more jumps than this in one such piece are then negligible.
_TERMS, _LEAST_SQUARINGS = 14, 6
# The clock is this much faster than the fastest state, so that no diagonal entry is negative.
_CLOCK_MARGIN = 1.01
# Smaller chances are set to 0, since their products would be denormal, which is very slow.
_LEAST_CHANCE = 1e-150
# What is left of a time beside its powers of two holds at most this many ticks of the clock.
_TICKS_IN_A_REST = 0.25
# The intervals' matrices are kept for reuse until they hold this many chances.
_KEPT_DOUBLES = 2**24
# An interval is taken to add one rounding for each state, and this many for its series and squares.
_ROUNDINGS_AN_INTERVAL = 64


def interval_matrices(graph: Graph, rates: Array, length: float) -> tuple[Array, Array]:
    """Compute exp(Q length) and its integral, each of shape (points, from, to).

    They are the distribution at the end and the time in each state. The method is uniformisation
    over a short step and then repeated squaring, so all terms are positive. `rates` is (points,
    rates). Complex ones carry a derivative in their imaginary part.
    """
    (source, target, rate), size = graph.listed, graph.size
    final, spent = np.zeros((2, len(rates), size, size), rates.dtype)
    is_tiny = size <= thresholds.DENSE_UP_TO_STATES
    if is_tiny and size > 1 and rates.dtype == float:
        kernels.dense.over_time.flows(
            source, target, np.ascontiguousarray(rates[:, rate]), length, final, spent
        )
        return final, spent
    jumps, identity = np.zeros_like(final), np.eye(size)
    np.add.at(jumps.T, (target, source), rates.T[rate])
    leaving = jumps.sum(axis=2, keepdims=True)
    clock = max(_CLOCK_MARGIN * leaving.real.max(), 1 / length)
    jumps = jumps / clock + identity * (1 - leaving / clock)
    pieces = max(4 * min(clock * length, 1e300), 2 * size, 2**_LEAST_SQUARINGS)
    squarings = math.ceil(math.log2(pieces))
    ticks, now, visited = math.ldexp(clock * length, -squarings), identity, np.zeros_like(final)
    for step in range(_TERMS):
        chance = math.exp(-ticks) * ticks**step / math.factorial(step)
        final += chance * now
        spent += chance * visited
        visited, now = visited + now, now @ jumps
    for _ in range(squarings):
        checkpoint()
        spent, final = spent + final @ spent, final @ final
        final /= final.sum(axis=2, keepdims=True)
        if not is_tiny:
            final[abs(final) < _LEAST_CHANCE] = 0.0
    return final, spent / clock


def distributions_at(graph: Graph, rates: Array, p: Array, times: Array) -> Solution:
    """Compute p exp(Q t) at `times`, as (points, times, states). `p` is (points, 1, states).

    Each time is a sum of powers of two, whose matrices are each other's squares, and a rest so
    short that a few terms of uniformisation cover it. All terms are positive.
    """
    (source, target, rate), size = graph.listed, graph.size
    jumps = np.zeros((len(rates), size, size))
    np.add.at(jumps.T, (target, source), rates.T[rate])
    leaving, last = jumps.sum(axis=2, keepdims=True), float(times.max())
    clock = max(_CLOCK_MARGIN * leaving.max(), size / last if last else 1.0)
    jumps = jumps / clock + np.eye(size) * (1 - leaving / clock)
    step = 2.0 ** math.floor(math.log2(_TICKS_IN_A_REST / clock))
    ticks = (times % step * clock)[:, None]
    terms, chances = [p], [np.exp(-ticks)]
    for jump in range(1, _TERMS):
        terms.append(terms[-1] @ jumps)
        chances.append(chances[-1] * ticks / jump)
    found = np.hstack(chances) @ np.concatenate(terms, axis=1)
    matrix, squarings = interval_matrices(graph, rates, step)[0], 0
    while step <= last:
        checkpoint()
        has_step = times % (2 * step) >= step
        found[:, has_step] = found[:, has_step] @ matrix
        matrix, step, squarings = matrix @ matrix, 2 * step, squarings + 1
        matrix /= matrix.sum(axis=2, keepdims=True)
    return Solution(found, rounding=EPSILON * (size * squarings + _ROUNDINGS_AN_INTERVAL))


class DenseSolver(PeriodicSolver):
    """The solver for small chains, whose results are exact to rounding."""

    @cached_property
    def _known(self) -> dict[str, tuple[Array, Array]]:
        """Each interval's matrices of chances and earnings, by its length."""
        return {}

    def _interval(self, p: Solution, length: float, earning: bool) -> Outcome:
        if (key := f"{length:.12e}") not in self._known:
            if len(self._known) * len(self.rates) * self.graph.size**2 > _KEPT_DOUBLES:
                self._known.clear()
            final, spent = interval_matrices(self.graph, self.rates, length)
            self._known[key] = final, spent @ self.weights
        final, earned = self._known[key]
        p = p.with_values(p.values)
        p.rounding += EPSILON * (self.graph.size + _ROUNDINGS_AN_INTERVAL)
        return Outcome(p.mapped(lambda x: x @ final), p.mapped(lambda x: x @ earned))

    def _cycle(self, start: float) -> tuple[CycleMatrix, Solution]:
        """Form the matrix of the cycle from `start`, and what the cycle earns from each state."""
        size = self.graph.size
        every_state = np.broadcast_to(np.eye(size), (len(self.rates), size, size))
        steps, earned = self.walk(Solution(every_state), start, start + self.schedule.cycle())
        return CycleMatrix(steps), earned

    def _cycles(self, p: Solution, start: float, count: int, earning: bool, tol: float) -> Outcome:
        (cycle, earned), size = self._cycle(start), self.graph.size
        both = self.follow(p, partial(cycle.after, count))
        return Outcome(both[..., :size], _earned_by(both[..., size:], earned))

    @one_blas_thread()
    def long_run(self) -> Outcome:
        start, period = self.schedule.settled, self.schedule.cycle()
        p, _ = self.walk(self.initial, 0.0, start, False)
        cycle, earned = self._cycle(start)
        p = self.follow(p, cycle.limit)
        return Outcome(p, _earned_by(p, earned)[:, 0] * (1 / period))

    @one_blas_thread()
    def total_before(self, ends: Array) -> Solution:
        start = self.schedule.settled
        p, before = self.walk(self.initial, 0.0, start)
        cycle, earned = self._cycle(start)
        visits, endless = cycle.visits_before(p.values, ends)
        total = (before + _earned_by(visits, earned))[:, 0, 0]
        return total.with_values(np.where(endless, np.inf, total.values))


def _earned_by(visits: Solution, earned: Solution) -> Solution:
    """Total what cycles earn, given how many start in each state."""
    found = visits.mapped(lambda x: x @ earned.values)
    found.rounding += earned.rounding
    return found
