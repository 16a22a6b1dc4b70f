"""Arithmetic on independent discrete distributions: the universal generating function.

Levels that share a grid stay few. Others double with each unit, so neighbours are merged into their
mean. A merge moves the distribution function F by at most the mass that it joins, and so by at most
some multiple of F to the power `TAIL_POWER`. Both bounds just add up over later sums and minima,
the second by Jensen's inequality.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np

from repairable._core.grid import Array
from repairable._core.limits import TooLarge
from repairable._core.threads import checkpoint
from repairable.models._system.measures import SAME_LEVEL
from repairable_kernels.models.system.output import add_up

# The second bound is a multiple of F + TAIL_FLOOR to this power.
TAIL_POWER, TAIL_FLOOR = 0.9, 1e-30
# A grid has at most the first number of steps, and a sum lists at most the second number of pairs.
_MOST_STEPS, _MOST_PAIRS = 2**18, 2**22
# A sum of fewer pairs is quicker by sorting than on the grid.
_FEW_PAIRS = 200
# Below this work, parts are added on the grid all at once, however empty it is.
_LITTLE_WORK = 2e6
# The kernel returns after about this much, so that Ctrl-C is heard.
_WORK_A_CALL = 10**9
# Sorting a level takes about as long as adding so many on a grid. The last is a minute's work.
_COST_OF_SORTING, _MOST_WORK = 30, 5e10


class Levels(NamedTuple):
    """Increasing `values`, and their `chances` as (points, values). These may sum to below 1."""

    values: Array
    chances: Array

    @property
    def total(self) -> Array:
        return self.chances.sum(axis=1)

    @property
    def span(self) -> float:
        return float(self.values[-1] - self.values[0])

    def times(self, chance: Array) -> "Levels":
        return Levels(self.values, self.chances * chance[:, None])


class OnePointAtATime(Exception):
    """Levels must be merged, which each point does in its own way."""


@np.errstate(over="ignore")
def step_of(capacities: Array, counts: Array) -> float:
    """Find the step of a grid that holds every sum of the capacities, or give 0 for none."""
    is_used = (capacities > 0) & (capacities < np.inf)
    if not is_used.any():
        return 1.0
    used = capacities[is_used]
    least, steps = used.min(), 1
    most = _MOST_STEPS * least / (used @ counts[is_used])
    if not (used % 1).any():  # whole numbers are the usual case, and quicker
        step = math.gcd(*map(int, used.tolist()))
        return float(step) if least / step <= most else 0.0
    for ratio in np.unique(used / least).tolist():
        near = Fraction(ratio).limit_denominator(max(int(most), 1))
        steps = math.lcm(steps, near.denominator)
        if abs(near - ratio) > 1e-2 * SAME_LEVEL * ratio or steps > most:
            return 0.0
    return float(least / steps)


def in_steps(capacities: Array, step: float) -> Array:
    """Count capacities in the steps of their grid, if they have one."""
    return np.round(capacities / step) if step else capacities


class Arithmetic:
    """Sums, minima and mixtures that keep at most `most` levels, and what their merges have cost.

    On a grid, the levels are whole numbers.
    """

    def __init__(self, is_on_grid: bool, most: int) -> None:
        self.is_on_grid, self.most = is_on_grid, most
        self.error = self.tail_error = self.work = 0.0
        self.exact_up_to = np.inf  # no lower level was ever merged

    @contextmanager
    def weighted(self, chance: float) -> Iterator[None]:
        """Count the merges within as those of a case that has this chance."""
        error, tail_error = self.error, self.tail_error
        yield
        self.error = error + chance * (self.error - error)
        self.tail_error = tail_error + chance ** (1 - TAIL_POWER) * (self.tail_error - tail_error)

    def _spend(self, work: float) -> None:
        checkpoint()
        self.work += work
        if self.work > _MOST_WORK:
            raise TooLarge("its levels of output would take too long to add up")

    def merged(self, given: Levels, most: int) -> Levels:
        """Join neighbours, in bins of equal mass that are finer in the lower tail."""
        if len(given.values) <= most:
            return given
        if len(given.chances) > 1:
            raise OnePointAtATime
        values, (chances,) = given
        below = np.r_[0.0, chances.cumsum()]
        share = below / below[-1]
        bins = np.floor((share + share ** (1 - TAIL_POWER)) * (most // 4 - 1))
        # A level that spans two bins stays alone, and so do 0 and inf.
        is_inside = (bins[1:] == bins[:-1]) & (values > 0) & (values < np.inf)
        firsts = np.flatnonzero(np.r_[True, ~(is_inside[1:] & is_inside[:-1])])
        masses = np.add.reduceat(chances, firsts)
        is_joined = np.diff(firsts, append=len(values)) > 1
        moved, least = masses[is_joined], below[firsts][is_joined]
        self.error += moved.max(initial=0.0)
        self.tail_error += (moved / (least + TAIL_FLOOR) ** TAIL_POWER).max(initial=0.0)
        self.exact_up_to = values[firsts][is_joined].min(initial=self.exact_up_to)
        means = np.add.reduceat(chances * values, firsts) / masses
        return Levels(np.where(is_joined, means, values[firsts]), masses[None])

    def _collected(self, values: Array, chances: Array) -> Levels:
        """Sort levels, join equal ones, and drop those that have no chance."""
        self._spend(_COST_OF_SORTING * len(values))
        order = np.argsort(values, kind="stable")
        values = values[order]
        is_first = np.ones(len(values), bool)
        np.greater(values[1:], values[:-1] * (1 + SAME_LEVEL), out=is_first[1:])
        (firsts,) = is_first.nonzero()
        chances = np.add.reduceat(chances[:, order], firsts, axis=1)
        is_kept = chances.any(axis=0)
        found = Levels(values[firsts][is_kept], chances[:, is_kept])
        return found if self.is_on_grid else self.merged(found, self.most)

    def mixture(self, parts: Iterable[Levels]) -> Levels:
        values, chances = zip(*parts)
        if len(values) == 1:
            return Levels(values[0], chances[0])
        return self._collected(np.concatenate(values), np.concatenate(chances, axis=1))

    def _on_grid(self, parts: Sequence[Levels]) -> Levels:
        """Add up parts whose levels are finite. The first should have the most."""
        sizes, least = [len(x.values) for x in parts], [x.values[0] for x in parts]
        values, chances = (np.concatenate(x, axis=-1) for x in zip(*parts))
        levels = (values - np.repeat(least, sizes)).astype(np.int64)
        start = np.array([0, *itertools.accumulate(sizes)], np.int64)
        out = np.empty((len(chances), 1 + levels[start[1:] - 1].sum()))
        self._spend(work := sum(sizes[1:]) * out.shape[1])
        chances, step = np.ascontiguousarray(chances), 1 + _WORK_A_CALL // (1 + work)
        for i in range(0, len(out), step):
            checkpoint()
            add_up(start, levels, chances[i : i + step], out[i : i + step])
        (kept,) = np.nonzero(out.any(axis=0))
        return Levels(kept + sum(least), out[:, kept])

    def _sum_on_grid(self, few: Levels, many: Levels) -> Levels:
        is_mostly_empty = few.span + many.span > 4 * len(few.values) * len(many.values)
        return self._sum_of_pairs(few, many) if is_mostly_empty else self._on_grid([many, few])

    def _sum_with_endless(self, few: Levels, many: Levels) -> Levels:
        (few, a), (many, b) = _finite_and_endless(few), _finite_and_endless(many)
        endless = Levels(np.array([np.inf]), (a * (many.total + b) + b * few.total)[:, None])
        finite = [self._sum_on_grid(few, many)] if len(few.values) and len(many.values) else []
        return self.mixture(finite + [endless] * (not finite or bool(endless.chances.any())))

    def total(self, parts: Sequence[Levels]) -> Levels:
        """Add up several parts, in their order."""
        if self.is_on_grid and all(x.values[-1] < np.inf for x in parts):
            size = sum(x.span for x in parts)
            if size * sum(x.chances.size for x in parts) < _LITTLE_WORK:
                return self._on_grid(parts)
        return reduce(self.sum, parts)

    def sum(self, first: Levels, second: Levels) -> Levels:
        few, many = sorted((first, second), key=lambda x: len(x.values))
        pairs = len(few.values) * len(many.values)
        is_a_shift = len(few.values) == 1 and few.values[0] < np.inf
        if is_a_shift and (self.is_on_grid or not few.values[0]):
            return Levels(many.values + few.values, many.chances * few.chances)
        if self.is_on_grid and pairs > _FEW_PAIRS:
            is_finite = max(few.values[-1], many.values[-1]) < np.inf
            return (self._sum_on_grid if is_finite else self._sum_with_endless)(few, many)
        if pairs * len(few.chances) > _MOST_PAIRS and not self.is_on_grid:
            if len(few.chances) > 1:
                raise OnePointAtATime
            few = self.merged(few, math.isqrt(_MOST_PAIRS))
            many = self.merged(many, _MOST_PAIRS // len(few.values))
        return self._sum_of_pairs(few, many)

    def _sum_of_pairs(self, few: Levels, many: Levels) -> Levels:
        chances = few.chances[:, :, None] * many.chances[:, None]
        return self._collected(
            np.add.outer(few.values, many.values).ravel(), chances.reshape(len(chances), -1)
        )

    def least(self, first: Levels, second: Levels) -> Levels:
        def times_rest(own: Levels, other: Levels, side: Literal["left", "right"]) -> Array:
            rest = np.c_[other.chances[:, ::-1].cumsum(axis=1)[:, ::-1], np.zeros(len(own.chances))]
            return own.chances * rest[:, other.values.searchsorted(own.values, side)]

        chances = np.c_[times_rest(first, second, "left"), times_rest(second, first, "right")]
        return self._collected(np.r_[first.values, second.values], chances)


def _finite_and_endless(given: Levels) -> tuple[Levels, Array]:
    count = np.searchsorted(given.values, np.inf)
    finite = Levels(given.values[:count], given.chances[:, :count])
    return finite, given.chances[:, count:].sum(axis=1)
