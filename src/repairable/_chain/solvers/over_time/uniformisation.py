"""Solves a chain over time by uniformisation, and sums the tail in closed form once it settles.

With a clock faster than every state, p(t) is a Poisson mixture of the steps v, v P, v P², ... If lo
v <= v P <= hi v in every state that can be left, the same holds at every later step, which bounds
the rest of the mixture from both sides.

Rounding keeps lo and hi about 1e-15 apart, too far for a billion steps. Then, and wherever it is
sooner, the ratios come from x = s v / (s - Q) instead, with s = 1 / t: as x Q = s (x - v), the
ratios of v to x bound the rate at which x decays, to a share of 1 / t.

States that weigh too little to matter need not have settled: each may break the ratios by a
`slack`, which is counted in the error.

A chain that is one closed class has a limit x with x P = x. If v is within a share of x, but for
some stray weight, so is every later step. That holds long before the rarest states have settled.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import repairable_kernels as kernels
from repairable._chain.graph import Graph
from repairable._chain.solvers.breadth_first import BreadthFirstLayout, network_of, run_team, vector
from repairable._chain.solvers.long_run import reductions
from repairable._chain.solvers.long_run.irreducible import Goal, Hub
from repairable._chain.solvers.over_time import poisson
from repairable._chain.solvers.over_time.fields import TransientProblem
from repairable._chain.solvers.over_time.poisson_mixtures import (
    FieldMixture,
    TailStart,
    VectorMixture,
)
from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.limits import require_memory
from repairable._core.solution import EPSILON, ErrorKind, Solution
from repairable._core.threads import checkpoint

if TYPE_CHECKING:
    from repairable_kernels.iterative.layout import Inflows

# The clock is this much faster than the fastest state, so that no chain of steps is periodic.
_CLOCK_MARGIN = 1.02
# Small values keep their relative error down to the first floor; or to the second while they fall.
_FLOOR, _FALLING_FLOOR = 1e-240, 1e-30
# A value is falling if it is below this share of what it was at the last check.
_FALLING = 0.99
# The shares of the allowed error that go to the Poisson weights left out, to the slack, to a solve
# of the resolvent, and to a closed tail as a whole. The rest is left for rounding.
_TRUNCATION_SHARE, _SLACK_SHARE, _SOLVE_SHARE, _TAIL_SHARE = 1e-3, 1e-2, 1e-2, 0.5
# A solve in doubles cannot prove a smaller error.
_LEAST_SOLVE_ERROR = 1e-14
# A solve of the resolvent costs about as much as this many steps.
_STEPS_A_SOLVE = 1000
# The resolvent's shift is at least this share of the clock's rate, to keep its weights in range.
_LEAST_SHIFT = 1e-60
# A decay must stay below 1, since the tail's sums take the logarithm of its complement.
_LARGEST_DECAY = 0.99
# A tail is not worth summing if its bounds allow more growth than this, or a wider spread.
_LARGEST_GROWTH, _LARGEST_SPREAD = 0.1, 1e-3
# A batch of steps visits at most so many entries, and has at most so many steps, to answer Ctrl-C.
_ENTRIES_A_BATCH, _LONGEST_BATCH = 2e8, 4096
# Batches are long beside the checks between them: so many steps, or an eighth of those taken.
_USUAL_BATCH = 128
# Trying to close the tail costs a few steps. So it waits until the steps have grown by a factor and
# by a number since the last try, and is skipped when few are left.
_CHECK_GROWTH, _CHECK_INTERVAL, _FEW_STEPS_LEFT = 1.05, 64, 200
# A solve costs far more, so it waits for a larger factor. It is tried once the vector seems to be
# within a share of the spread that is allowed.
_SOLVE_GROWTH, _NEAR_SHARE = 1.3, 0.3
# Bounds on the decay that are this close and have stopped narrowing are held apart by rounding.
_ROUNDING_WIDTH = 1e-12
# The spread around a limit takes this share of the error that a closed tail is allowed.
_SPREAD_SHARE = 0.6


def clock_rate(graph: Graph, rates: Array) -> float:
    """Return the rate of uniformisation, which is a little above that of the fastest state."""
    return _CLOCK_MARGIN * kernels.sparse.search.fastest_exit(
        graph.rows, np.ascontiguousarray(rates)
    )


class _TailBound(NamedTuple):
    """Bounds on all later steps, which allow the tail to be summed in closed form.

    Each state keeps 1 - `decay` of its weight in `start` at every step, to within the factor
    1 ± `spread`, and apart from a total weight that may `stray` anywhere.
    """

    start: Array
    decay: Array  # (the least and the most, lanes)
    spread: float | Array = 0.0
    stray: float | Array = 0.0


class Limit(NamedTuple):
    """An irreducible chain's stationary distribution, in the order of a layout."""

    x: Array
    error: Array  # relative, in each lane


class Uniformisation:
    """One uniformisation in progress, for one point or eight.

    `means` is each time's mean number of steps, and the first `done` times are finished. `live`
    marks the states that can be left. A run on a part of a chain is given the `clock` and the
    `limit` of the whole, and closes its tail by that limit alone.
    """

    def __init__(
        self,
        graph: Graph,
        layout: BreadthFirstLayout,
        problem: TransientProblem,
        clock: float = 0.0,
        limit: Limit | None = None,
    ) -> None:
        # Each entry has an index and a rate in each lane, and each state about ten vectors.
        lanes = len(problem.rates)
        needed = layout.entries * (4.0 + 8 * lanes) + 80.0 * lanes * layout.size
        what = f"the transient solution of this chain of {graph.size:,} states takes"
        require_memory(needed, what)
        self.graph, self.layout, self.problem = graph, layout, problem
        self.rates, self.lanes = np.ascontiguousarray(problem.rates.T), len(problem.rates)
        self.clock = clock or max(clock_rate(graph, self.rates), 1 / problem.times[-1])
        with np.errstate(over="ignore"):
            self.means = np.clip(self.clock * problem.times, 1e-300, 1e300)
        self.matrix = self._matrix()
        self.live = self.matrix.outflow > 0
        self.scale = kernels.iterative.uniformisation.SCALE
        self.vectors = vector(2 * layout.size, self.lanes).reshape(2, layout.size, self.lanes)
        self.vectors[0] = problem.initial.T[layout.order] * self.scale
        are_few = len(problem.fields.relative) <= thresholds.MOST_SUMS
        kind = (
            FieldMixture if are_few or problem.integrate else VectorMixture
        )  # only sums are integrated
        self.mixture = kind(layout, self.matrix.cuts, problem, self.means)
        longest = kernels.iterative.uniformisation.LONGEST_PLAIN_SUM
        self.rounding = (min(np.diff(layout.start).max(), longest) + 4) * EPSILON / 2  # of a step
        self.steps, self.done, self.floor = 0, 0, np.full((1, 1), _FLOOR)
        self.errors = np.empty_like(self.mixture.values)
        self.spread_allowed = min(problem.tol, problem.small_tol)
        self.now = self.mixture.read(self.latest)
        # These are the fields as the last tail bound that failed would have had them.
        self.foreseen: Array = np.array(np.inf)
        self.limit, self.is_part = limit, limit is not None
        # These are the steps of the last check and of the next solve, and the best bounds' width.
        self.checked, self.solve_from, self.narrowest = 0, 0, np.inf

    @property
    def is_finished(self) -> bool:
        return self.done == len(self.means)

    @property
    def latest(self) -> Array:
        return self.vectors[0] / self.scale

    @cached_property
    def is_irreducible(self) -> bool:
        return len(self.graph.classes.closed) == 1 and self.rates[self.graph.rate].min() > 0

    def _matrix(self) -> Inflows:
        return self.layout.matrix(
            network_of(self.graph), self.rates, 1 / self.clock, in_place=False
        )

    def advance(self, count: int) -> None:
        """Take an even number of steps, and leave the last two in `vectors`, the latest first."""
        kept = self.mixture.prepare(self.steps, count, self.done)
        run_team(kernels.iterative.uniformisation.advance, self.matrix, self.vectors, kept)
        self.mixture.collect(kept, self.done)
        self.steps += count

    def _rounding_error(self, values: Array, time: int) -> Array:
        """Bound what rounding has done to sums of the given magnitudes."""
        # A Poisson weight is an exponential, so it errs by a rounding of each term of its exponent.
        log_values, log_mean = np.log(np.clip(values, 1e-300, 1)), np.log(min(self.means[time], 1))
        exponent = 4 * self.steps**0.5 + 32 - log_values - log_mean
        return values * (self.steps * self.rounding + self.mixture.rounding + EPSILON * exponent)

    def allowed(self, values: Array) -> Array:
        """Return the error that each of these values may have."""
        tol = self.problem.tol
        relative = self.problem.small_tol * np.maximum(abs(values), self.floor)
        return np.where(self.mixture.relative[:, None], np.minimum(relative, tol), tol)

    def finish_times(self) -> None:
        """Finish the times whose Poisson weights are used up."""
        while self.done < len(self.means):
            tail = poisson.at_least(self.steps - 1, self.means[self.done]) * self.mixture.largest
            if tail >= 1:
                return
            if np.any(tail > _TRUNCATION_SHARE * self.allowed(self.mixture.values[self.done])):
                return
            rounding = self._rounding_error(self.mixture.magnitudes[self.done], self.done)
            self.errors[self.done] = tail + rounding
            self.done += 1

    def slack(self) -> Array:
        """Return a weight, for each lane, too small to show even in all states at every step."""
        before, self.now = self.now, self.mixture.read(self.latest)
        self.floor = np.where(self.now < _FALLING * before, _FALLING_FLOOR, _FLOOR)
        smallest = np.fmin(abs(self.now), abs(self.foreseen))
        return _SLACK_SHARE * self.allowed(smallest).min(axis=0) / self._effect_of_slack(-1)

    def _effect_of_slack(self, time: int) -> float:
        """Bound what a slack of 1 can add to a field."""
        return 2 * self.mixture.largest * self.layout.size * max(float(self.means[time]), 5)

    @np.errstate(all="ignore")
    def _ratios(self, a: Array, b: Array, slack: Array) -> Array:
        """Return the least and the largest a / b in live states, given the slack: (2, lanes)."""
        least = np.fmin.reduce((a + slack) / b, axis=0, where=self.live, initial=np.inf)
        largest = np.fmax.reduce((a - slack) / b, axis=0, where=self.live, initial=-np.inf)
        # If all states are within their slack, any ratio between the two will do.
        return np.where(least < largest, [least, largest], np.clip(1.0, largest, least))

    def by_ratios(self, slack: Array) -> _TailBound:
        """Bound the tail by the ratios of the last two steps."""
        latest, before = self.vectors
        least, largest = self._ratios(latest, before, slack * self.scale)
        fastest = np.minimum(1 - least + self.rounding, _LARGEST_DECAY)
        return _TailBound(self.latest, np.array([1 - largest - self.rounding, fastest]))

    def find_limit(self, method: str) -> Limit:
        """Solve an irreducible chain for its limit."""
        del self.matrix  # its memory is needed
        found = reductions.limit(
            self.graph, self.rates, None, Goal(method, self._solve_tolerance())
        )
        error = found.worst_relative_error() + found.rounding
        self.limit, self.matrix = Limit(found.values[self.layout.order], error), self._matrix()
        return self.limit

    @np.errstate(all="ignore")
    def by_limit(self, x: Array, error: Array) -> _TailBound:
        """Bound the tail by the limit x, which never decays."""
        gap = abs(self.latest - x)
        widest = _SPREAD_SHARE * _TAIL_SHARE * self.spread_allowed
        spread = np.minimum(np.fmax.reduce(gap / x, axis=0), widest)
        stray = np.maximum(gap - (spread + self.rounding) * x, 0.0).sum(axis=0)
        spread += 2 * (error + self.rounding)
        return _TailBound(x, np.zeros((2, self.lanes)), spread, stray)

    def _solve_tolerance(self) -> float:
        tol = min(self.problem.tol, self.problem.small_tol)
        return max(_SOLVE_SHARE * tol, _LEAST_SOLVE_ERROR)

    def by_resolvent(self, slack: Array) -> _TailBound:
        """Bound the tail by the ratios of v to s v / (s - Q), which takes a long-run solve."""
        shift = max(1 / self.means[-1], _LEAST_SHIFT)  # in units of the clock's rate
        del self.matrix  # its memory is needed
        v, x = np.where(self.live, self.vectors[0], 0.0) / self.scale, np.zeros(self.live.shape)
        error = np.zeros(self.lanes)
        for lane in np.flatnonzero(v.any(axis=0)):
            start, rates = np.zeros(self.graph.size), self.rates[:, lane, None]
            start[self.layout.order] = v[:, lane] / v[:, lane].sum()
            hub = Hub(np.ones(self.graph.size, bool), start, shift * self.clock)
            ((graph, _),) = self.graph.by_zero_pattern(rates)
            restarted = reductions.with_hub(graph, hub)
            found = restarted.weights(rates, Goal(tol=self._solve_tolerance()), hub)
            error[lane] = np.max(found.relative) + found.rounding
            start[restarted.states] = found.values[:, 0] * v[:, lane].sum()
            x[:, lane] = start[self.layout.order]
        self.matrix = self._matrix()
        ratios = self._ratios(v, x, slack) * (1 + np.array([[-1], [1]]) * (error + self.rounding))
        with np.errstate(all="ignore"):
            decay = np.minimum(shift * (ratios - 1), _LARGEST_DECAY)
            return _TailBound(self.latest, decay, ratios[1] / ratios[0] - 1)

    @np.errstate(all="ignore")
    def close_tail(self, bound: _TailBound, slack: Array | float = 0.0) -> bool:
        """Finish all times, if the bound is tight enough for them."""
        v, decay, spread, stray = bound
        ahead = max(self.means[-1] - self.steps, 0.0)
        if not (np.all(abs(decay) < 1) and np.all(-decay[0] * ahead < _LARGEST_GROWTH)):
            return False
        if not (np.all(spread >= 0) and np.all(spread < _LARGEST_SPREAD)):
            return False
        live, absorbed = np.where(self.live, v, 0.0), np.where(self.live, 0.0, v)
        parts = self.mixture.read_parts(TailStart(live, absorbed, self._absorbing()))
        found = []
        for time in range(len(self.means) - 1, self.done - 1, -1):
            slow, fast = poisson.tail_sums(self.steps, self.means[time], decay).swapaxes(0, 1)
            values, magnitudes = self.mixture.tail(parts, (slow + fast) / 2, time)
            _, widths = self.mixture.tail(parts, abs(slow - fast) / 2, time)
            values += self.mixture.values[time]
            errors = widths + spread * magnitudes + slack * self._effect_of_slack(time)
            errors += stray * self.mixture.largest
            if not np.all(errors <= _TAIL_SHARE * self.allowed(values)):
                self.foreseen = values
                shares = self.allowed(values) / magnitudes
                self.spread_allowed = np.fmin.reduce(shares, None, initial=self.problem.small_tol)
                return False
            rounding = self._rounding_error(magnitudes + self.mixture.magnitudes[time], time)
            found.append((time, values, errors + rounding))
        for time, values, errors in found:
            self.mixture.values[time], self.errors[time] = values, errors
        self.done = len(self.means)
        return True

    def _absorbing(self) -> Array:
        """Compute what the next step adds to each state that is never left."""
        if self.live.all() or self.is_part:  # the whole of a part has no such state
            return np.zeros(self.live.shape)
        vectors = np.empty_like(self.vectors)
        vectors[0] = np.where(self.live, self.vectors[0], 0.0)
        one_step = self.mixture.unrecorded(1)
        run_team(kernels.iterative.uniformisation.advance, self.matrix, vectors, one_step)
        return np.where(self.live, 0.0, vectors[1]) / self.scale

    def solution(self) -> Solution:
        self.errors[self.done :] = 1.0
        del self.matrix, self.vectors  # their memory is needed
        return self.problem.solution(*self.mixture.as_fields(self.errors), ErrorKind.BOUND)

    def step_until(self, most_steps: float) -> None:
        """Step until all times are finished, or `most_steps` are taken."""
        entries = (self.layout.entries + self.layout.size) * self.lanes
        longest = int(np.clip(_ENTRIES_A_BATCH / entries, 2, _LONGEST_BATCH))
        while not self.is_finished and self.steps < most_steps:
            mean, last = self.means[self.done], self.means[-1]
            # Aim six standard deviations past the next time's mean, and then go on by half of one.
            to_next = max(mean + 6 * mean**0.5 + 8 - self.steps, 0.5 * mean**0.5 + 8)
            self.advance(2 * int(min(to_next, longest, max(_USUAL_BATCH, self.steps // 8)) / 2))
            self.finish_times()
            checkpoint(f"step {self.steps:,} of at most {min(last, most_steps):,.0f}")
            is_nearly_over = self.is_finished or last < self.steps + _FEW_STEPS_LEFT
            next_check = max(_CHECK_GROWTH * self.checked, self.checked + _CHECK_INTERVAL)
            if is_nearly_over or self.steps < next_check:
                continue
            slack = self.slack()
            is_closed = self.limit is not None and self.close_tail(self.by_limit(*self.limit))
            if not (is_closed or self.is_part):
                self._try_ratios(slack)
            self.checked = self.steps

    def _try_ratios(self, slack: Array) -> None:
        """Close the tail by ratios, or make a solve if the vector seems to have settled."""
        bound = self.by_ratios(slack)
        if self.close_tail(bound, slack):
            return
        width, narrowest = float(np.ptp(bound.decay, axis=0).max()), self.narrowest
        # The vector is as far from its limit as a step moves it, over the rate at which that falls.
        is_narrowing = width < narrowest < np.inf
        settling = np.log(narrowest / width) / (self.steps - self.checked) if is_narrowing else 0.0
        solve_pays = self.means[-1] > self.steps + _STEPS_A_SOLVE
        near = width < _NEAR_SHARE * self.spread_allowed * settling and solve_pays
        at_rounding = width < 4 * self.rounding or narrowest <= width < _ROUNDING_WIDTH
        self.narrowest = min(narrowest, width)
        if (near or at_rounding) and self.steps >= self.solve_from:
            self.solve_from = int(_SOLVE_GROWTH * self.steps) + _STEPS_A_SOLVE // 4
            if self.means[-1] * _LEAST_SHIFT <= 1 or not self.is_irreducible:
                self.close_tail(self.by_resolvent(slack), slack)
            elif self.limit is None or not np.all(self.limit.error <= self._solve_tolerance()):
                self.close_tail(self.by_limit(*self.find_limit("auto")))
