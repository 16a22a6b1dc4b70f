"""States a gradient over time, and compares the answers that different methods give to it.

As the derivative of a distribution sums to 0, a reward can be measured from its least or from its
largest value. Each time takes the one whose mean is nearer, so that an availability near 1 keeps
the digits of its complement.
"""

from typing import NamedTuple

import numpy as np

from repairable._core.grid import Array
from repairable._core.solution import ErrorKind, Solution
from repairable._core.tolerance import SMALL_VALUE_TOL, SMALLEST_KEPT

# Below this share of the reward's range, an absolute error says too little about a result.
_SMALL = 1e-3
# A small result is solved again past this relative doubt, which allows for a doubt that is too low.
_DOUBT_IN_SMALL = SMALL_VALUE_TOL / 20
_ALL = slice(None)


class Problem(NamedTuple):
    """The derivatives that are wanted: of a reward's mean, or with `integrate` of its integral."""

    rates: Array  # (rates, points)
    directions: Array  # (directions, rates, points)
    initial: Array
    rewards: Array  # (points or 1, states, 2), from the least value and from the largest
    times: Array  # positive and increasing
    integrate: bool

    def at(self, times: Array, points: Array | slice = _ALL) -> "Problem":
        """Restrict the problem to the given times and points."""
        return self._replace(
            rates=np.ascontiguousarray(self.rates[:, points]),
            directions=self.directions[..., points],
            rewards=self.rewards if len(self.rewards) == 1 else self.rewards[points],
            times=self.times[times],
        )


def from_nearer_end(means: Array, found: Array) -> Array:
    """Take from the last axis of `found` the reward whose mean is nearer to 0.

    `means` is (points, times, 2).
    """
    return np.where(abs(means[..., 0]) <= abs(means[..., 1]), found[..., 0], found[..., 1])


def relative_changes(problem: Problem) -> Array:
    """Return each direction's largest relative change in any rate, as (directions, points)."""
    # A rate of 0 is measured against one jump in the horizon.
    rates = np.maximum(problem.rates, 1 / problem.times[-1])
    relative = (abs(problem.directions) / rates).max(axis=1, initial=0.0)
    return np.where(relative > 0, relative, 1.0)


def units(problem: Problem) -> Array:
    """Return the unit of `tol`: the reward's range, times the relative change in the rates."""
    spans = abs(problem.rewards).max(axis=(1, 2))
    unit = (relative_changes(problem) * spans)[..., None]
    return unit * problem.times if problem.integrate else unit


class Estimate(NamedTuple):
    """One method's derivatives. Each field is (directions, points, times).

    `error` is cautious, and is held against `tol`. `doubt` is the likely error of each value alone,
    which is sharp enough to choose between methods but may be small by accident.
    """

    values: Array
    error: Array
    doubt: Array
    size: Array  # the reward's mean from its nearer end, times the relative change in the rates

    def solution(self) -> Solution:
        return Solution(self.values, absolute=self.error, kind=ErrorKind.ESTIMATE)

    def has_lost_digits(self, problem: Problem) -> Array:
        """Mark the derivatives of small results that lack their relative accuracy."""
        unit = units(problem)
        size = np.maximum(np.maximum(self.size, abs(self.values)), SMALLEST_KEPT * unit)
        return (self.size < _SMALL * unit) & (self.doubt > _DOUBT_IN_SMALL * size)

    def corrected_by(self, other: "Estimate") -> "Estimate":
        """Replace the values that a less doubtful estimate shows to be wrong.

        A value within the other's doubt stays, since it may well be the more accurate of the two.
        """
        gap = abs(other.values - self.values)
        is_sharper = (other.doubt < np.inf) & ~(self.doubt <= other.doubt)
        is_wrong = is_sharper & ~(gap <= other.doubt)
        # Each estimate, with the gap, limits how far off the other can be.
        ours, theirs = np.where(is_wrong, gap, 0.0), np.where(is_wrong, 0.0, gap)
        return Estimate(
            np.where(is_wrong, other.values, self.values),
            np.fmin(self.error + ours, other.error + theirs),
            np.fmin(self.doubt + ours, other.doubt + theirs),
            np.where(is_sharper, other.size, self.size),
        )
