"""Solves the balance equations of an irreducible chain by Gauss-Seidel iteration.

The sweeps run under Anderson's acceleration, and multilevel aggregation takes over if they stall.
Nothing here says how good a result is: `error_bound` does that.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

import repairable_kernels as kernels
from repairable._chain.solvers.breadth_first import residual_of, run_team, vector
from repairable._chain.solvers.long_run.aggregation import NO_REST, Hierarchy
from repairable._chain.solvers.long_run.anderson import AndersonMixer
from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.solution import EPSILON
from repairable._core.threads import checkpoint

if TYPE_CHECKING:
    from repairable_kernels.iterative.layout import Inflows

# The heaviest state is kept near the first weight, to use the range of doubles. Every state gets a
# trickle of the second, so that none underflows.
_HEAVIEST, TRICKLE = 1e90, 1e-240
# The weights are scaled back once the heaviest has strayed by so many powers of ten.
_RESCALE_FROM_DIGITS = 5
# A step is several sweeps, which share the cost of one acceleration.
_SWEEPS = 5
# Aggregation is the last resort, so it gives up only with this many steps still to go.
_PATIENCE_WITH_LEVELS = 1000
# Progress is uneven at first, so sweeps and aggregation get so many steps before they are judged.
_GRACE, _GRACE_WITH_LEVELS = 12, 40
# Progress is measured over the last quarter of the steps, and over at least this many.
_LEAST_SPAN = 8
# This ends the rebuilding of coarse chains if x never keeps its shape.
_MOST_REBUILDS = 300
# Coarse chains are accepted once building them changes the shape of x by at most the first factor.
# They are dear, so they are kept until x has drifted by the second.
_ACCEPTED_DRIFT, _STALE_DRIFT = 1.6, 8
# Below this change in a cycle of aggregation, x is judged by its residual instead.
_SMALL_CHANGE = 0.01
# The goal depends on x, so a provisional one serves until a step changes x by under this share.
_GOAL_FROM_CHANGE, _PROVISIONAL_GOAL = 1e-8, 1e-13
# A solution in doubles keeps a residual of about this many roundings of its largest value.
_ROUNDINGS_LEFT = 16


def runs(size: int) -> list[slice]:
    """Split the states into runs, so that temporary arrays stay small beside a large chain."""
    run = thresholds.CACHED_RUN
    return [slice(first, first + run) for first in range(0, size, run)]


def largest_ratio(a: Array, b: Array) -> Array:
    """Return the largest |a / b| in each lane."""
    return np.max([abs(a[part] / b[part]).max(axis=0) for part in runs(len(a))], axis=0)


class _StallDetector:
    """Detects an iteration that would take more than `patience` further steps to reach its goal.

    It extrapolates the recent rate of convergence, once the first `grace` steps are over.
    """

    def __init__(self, patience: int, grace: int) -> None:
        self.patience, self.grace, self.gaps = patience, grace, list[Array]()

    def is_stalled(self, gap: Array) -> Array:
        """Record `gap`, each lane's error over its goal, and mark the lanes that have stalled."""
        self.gaps.append(np.fmin(np.log(gap), self.gaps[-1] if self.gaps else np.inf))
        steps, left = len(self.gaps), self.gaps[-1]
        if steps <= self.grace:
            return np.isnan(gap)
        span = max(steps // 4, _LEAST_SPAN)
        gained = self.gaps[-1 - span] - left
        too_long = steps > self.grace + 3 * self.patience
        return np.isnan(gap) | ~(left * span <= gained * self.patience) | too_long


class Balance:
    """The balance equations x Q = 0, and their current solution `x`, of shape (states, lanes).

    The matrix has so many breadth-first `levels`, and starts at a much-visited state. `b` is the
    constant term of whichever system is being solved.
    """

    def __init__(self, matrix: Inflows, levels: int) -> None:
        self.matrix, (self.size, self.lanes), self.levels = matrix, matrix.outflow.shape, levels
        self.hierarchy: Hierarchy | None = None
        self.rebuilds = 0
        self.mixer = AndersonMixer(self.size, self.lanes)
        swept = self.size * (2 if len(matrix.ghosts) else 1)
        self._x, self._z = vector(swept, self.lanes), vector(swept, self.lanes)
        self.x, self.b = self._x[: self.size], vector(self.size, self.lanes)
        self.x[:], self.b[:] = 0.0, TRICKLE * matrix.outflow
        self.b[0] = _HEAVIEST * matrix.outflow[0]
        run_team(kernels.iterative.sweeps.sweep, matrix, self._x, self.b, 1)

    def _step(self, x: Array) -> None:
        if self.hierarchy is None:
            run_team(kernels.iterative.sweeps.sweep, self.matrix, x, self.b, _SWEEPS)
        else:
            self.hierarchy.cycle(x, self.b, x is self._x)

    def _iterate(self, task: str, step: Callable[[], Array]) -> Array:
        """Repeat `step` until every lane has met its goal or stalled, and mark those that met it.

        `step` returns each lane's error over its goal.
        """
        # Sweeps show no progress until probability has crossed the levels against their order.
        crossing = self.levels // 3 if self.levels < 4 * thresholds.SWEEP_PATIENCE else 0
        if self.hierarchy is None:
            detector = _StallDetector(thresholds.SWEEP_PATIENCE, _GRACE + crossing)
        else:
            detector = _StallDetector(_PATIENCE_WITH_LEVELS, _GRACE_WITH_LEVELS)
        while True:
            rebuilds, gap = self.rebuilds, step()
            if self.rebuilds > rebuilds:
                detector.gaps.clear()
            checkpoint(f"{task}, {np.log10(max(gap.max(), 1)):.1f} digits to go")
            if np.all((gap <= 1) | detector.is_stalled(gap)):
                return gap <= 1

    def _rescale(self) -> None:
        heaviest = self.x.max(axis=0)
        has_strayed = abs(np.log10(heaviest / _HEAVIEST)) > _RESCALE_FROM_DIGITS
        self.x *= np.where(has_strayed, _HEAVIEST / heaviest, 1.0)
        np.maximum(self.x, TRICKLE, out=self.x)

    def coarsen(self) -> None:
        """Build coarser chains, again and again while that still changes x by factors."""
        np.multiply(TRICKLE, self.matrix.outflow, out=self.b)
        while self.rebuilds < _MOST_REBUILDS:
            self.hierarchy, self.rebuilds = None, self.rebuilds + 1  # frees the old levels first
            self.hierarchy = Hierarchy(self.matrix, self._x, self.b)
            self._rescale()
            if not self.hierarchy.drift(self.x) > _ACCEPTED_DRIFT:
                break

    def defect(self, x: Array, rest: Array, out: Array) -> Array:
        """Compute the residual of x + `rest`, with 0 where another trickle would explain it."""
        residual_of(self.matrix, x, rest, out)
        for part in runs(self.size):
            residual, trickle = out[part], TRICKLE * self.matrix.outflow[part]
            residual += trickle
            residual[abs(residual) <= trickle] = 0.0
        return out

    def flow(self, out: Array | None = None) -> Array:
        """Compute the flow out of each state."""
        return np.multiply(self.x, self.matrix.outflow, out=out)

    def settle(self, goal: Callable[[], Array]) -> Array:
        """Iterate until each state's residual is within about `goal()` of its flow."""
        np.multiply(TRICKLE, self.matrix.outflow, out=self.b)
        self.mixer.restart(self.x)
        wanted = None

        def step() -> Array:
            nonlocal wanted
            self._step(self._x)
            change = self.mixer.advance(self._x)
            if self.hierarchy is not None:
                if change.max() > _SMALL_CHANGE and self.hierarchy.drift(self.x) > _STALE_DRIFT:
                    self.coarsen()
                    self.mixer.restart(self.x)
                elif change.max() < _SMALL_CHANGE:
                    change = self._relative_residual(self.x)
            elif change.min() > 1:
                self._rescale()
                self.mixer.restart(self.x)
            if wanted is None and change.max() < _GOAL_FROM_CHANGE:
                wanted = goal()
            return change / (_PROVISIONAL_GOAL if wanted is None else wanted)

        return self._iterate("balancing", step)

    def _relative_residual(self, z: Array, pin: Array | None = None) -> Array:
        """Return the largest residual of z Q + b = 0, relative to its state's flow."""
        left = residual_of(self.matrix, z, NO_REST, np.empty_like(z))
        left += self.b
        if pin is not None:
            left[pin, np.arange(self.lanes)] = 0.0
        left /= self.x
        return largest_ratio(left, self.matrix.outflow)

    def solve(
        self, pin: Array, goal: float | Array, task: str, *, by_change: bool = False
    ) -> tuple[Array, Array]:
        """Solve z Q + `self.b` = 0 in every state but `pin`, where z is 0.

        It stops when each state's residual is within `goal` of its flow or, `by_change`, when the
        last step is within `goal` of x. A residual that is only the rounding of z meets any goal.
        It returns z, which lasts until the next call, and the lanes that met the goal.
        """
        b, z, at_pin = self.b, self._z[: self.size], (pin, np.arange(self.lanes))
        # Without the pin the iteration is as quick as the chain is to mix, however rare the pin.
        b[at_pin] = 0.0
        b[at_pin] = -b.sum(axis=0)
        z[:] = 0.0
        self.mixer.restart(z, self.x)

        def step() -> Array:
            self._step(self._z)
            gap = self.mixer.advance(self._z) / goal
            if by_change or (self.hierarchy is None and gap.max() > 1):
                return gap
            rounding = _ROUNDINGS_LEFT * EPSILON * largest_ratio(z, self.x)
            return self._relative_residual(z, pin) / np.maximum(goal, rounding)

        met = self._iterate(task, step)
        z -= self.x * (z[at_pin] / self.x[at_pin])
        z[at_pin] = 0.0
        return z, met
