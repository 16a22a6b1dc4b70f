"""The times at which periodic actions happen, and the common period with which they repeat."""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from repairable._core.grid import Array, members
from repairable._core.limits import NoExactMethod, TooLarge

# A cycle may be this many times the shortest period, and so many actions may be followed one by
# one. Both limits turn what would seem a hang into an error.
MOST_IN_A_CYCLE, MOST_EVENTS = 20_000, 1_000_000
# Points share a schedule if their times differ only by rounding: by this share when all are alike,
# or past so many decimals of the mantissa when they are grouped.
_ALIKE, _ALIKE_DECIMALS = 1e-14, 13
# Times that agree to this share are one: 3 * 0.1 is 0.3.
SAME_TIME = 1e-12


class Schedule:
    """Action i happens at the positive times `offsets[i]` + j `periods[i]`, for j = 0, 1, ..."""

    def __init__(self, periods: Array, offsets: Array) -> None:
        self.periods, self.offsets = np.array(periods, float), np.array(offsets, float)
        # Every action has begun by this time, so the schedule repeats from then on.
        self.settled = float(self.offsets.max(initial=0.0))

    @np.errstate(all="ignore")
    def _counts(self, t: float | Array) -> Array:
        """Count each action's times up to t, whether positive or not, as (..., actions)."""
        since = np.asarray(t)[..., None] * (1 + SAME_TIME) - self.offsets
        return np.where(since >= 0, np.floor(since / self.periods + SAME_TIME) + 1, 0.0)

    def _time(self, action: slice | Array, number: Array) -> Array:
        return self.offsets[action] + number * np.where(number > 0, self.periods[action], 0.0)

    def latest(self, t: Array) -> Array:
        """Return the time of the last action up to each of `t`, or 0 if there is none."""
        counts = self._counts(t)
        times = np.where(counts > 0, self._time(slice(None), counts - 1), 0.0)
        return times.max(axis=-1, initial=0.0)

    def count(self, start: float, end: float) -> float:
        """Count the actions after `start` and up to `end`."""
        return float(np.sum(self._counts(end) - self._counts(start))) if end > start else 0.0

    def between(self, start: float, end: float) -> Iterator[tuple[float, list[int]]]:
        """Yield each time after `start` and up to `end` that has actions, with those in order."""
        if end <= start:
            return
        before, after = self._counts(np.array([start, end]))
        if (count := np.sum(after - before)) > MOST_EVENTS:
            raise TooLarge(
                f"there are {count:.3g} periodic actions up to the time {end:g}, past the limit "
                f"of {MOST_EVENTS:,} that are followed one by one"
            )
        numbers = list(map(np.arange, before, after))
        actions = np.repeat(np.arange(len(numbers)), list(map(len, numbers)))
        times = self._time(actions, np.concatenate([np.empty(0), *numbers]))
        order = np.argsort(times, kind="stable")
        times, actions = times[order], actions[order]
        firsts = np.flatnonzero(np.diff(times, prepend=-np.inf) > SAME_TIME * times).tolist()
        for first, following in zip(firsts, [*firsts[1:], len(times)]):
            yield float(times[first]), sorted(actions[first:following].tolist())

    @cached_property
    def common_period(self) -> float | None:
        """The least common multiple of the periods, or None if it is too long."""
        periods = np.unique(self.periods[self.periods < np.inf])
        if not len(periods):
            return self.settled or 1.0
        multiple = 1
        for ratio in (periods / periods[0]).tolist():
            near = Fraction(ratio).limit_denominator(MOST_IN_A_CYCLE)
            multiple = math.lcm(multiple, near.numerator)
            if abs(near - ratio) > SAME_TIME * ratio or multiple > MOST_IN_A_CYCLE:
                return None
        return float(multiple * periods[0])

    def cycle(self) -> float:
        """Return the common period, and raise an error if there is none."""
        if (period := self.common_period) is None:
            ratios = ", ".join(f"{x:.12g}" for x in np.unique(self.periods / self.periods.min()))
            raise NoExactMethod(
                f"the long run needs a common period, and periods or test intervals in the ratios "
                f"{ratios} have none within {MOST_IN_A_CYCLE:,} times the shortest: round them, or "
                "ask for the answer at given times"
            )
        return period


class Group(NamedTuple):
    """The points of a sweep that share a schedule, and the unit of time in which each does."""

    schedule: Schedule
    points: slice | Array
    units: Array


Groups = Iterator[Group]


def alike(periods: Array, offsets: Array, *, in_own_units: bool) -> Groups:
    """Group points by their periods and offsets, which are (actions, points) or (actions, 1).

    `in_own_units` lets points whose schedules differ only in scale share one.
    """
    shortest = periods.min(axis=0, initial=np.inf)
    units = np.where(shortest < np.inf, shortest, 1.0) if in_own_units else np.ones(1)
    table = np.vstack(np.broadcast_arrays(periods / units, offsets / units))
    first = table[:, :1]
    if np.isclose(table, first, rtol=_ALIKE, atol=0).all():
        yield Group(Schedule(*np.split(first[:, 0], 2)), slice(None), units)
        return
    mantissas, exponents = np.frexp(table)
    keys = np.vstack([mantissas.round(_ALIKE_DECIMALS), exponents])
    _, group = np.unique(keys, axis=1, return_inverse=True)
    for points in members(group):
        schedule = Schedule(*np.split(table[:, points[0]], 2))
        yield Group(schedule, points, np.broadcast_to(units, table.shape[1])[points])
