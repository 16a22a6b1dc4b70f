"""A unit that has its own crew, over time, at all of a plant's points.

Its rows are the chances of being up and down, and the rates of its failures and its replacements.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from repairable._core.grid import Array
from repairable._core.limits import TooLarge
from repairable._core.solution import EPSILON, ErrorKind, Solution
from repairable._durations.densities import Fineness, floor_below
from repairable.models._system.independent.renewal_equations import (
    MARGIN,
    AgeLimit,
    Renewals,
    Stage,
)
from repairable.models._system.timing import Timing
from repairable_kernels.piecewise.volterra import SAME_TIME

REPLACEMENTS = 3
# The most events at fixed times that a total counts one by one.
_MOST_ATOMS = 200_000
# Replacements at fixed times are counted until their chance is below this.
_NEGLIGIBLE = 1e-30


class Atoms(NamedTuple):
    """The events that come at a fixed time with some chance, which no rate shows."""

    point: Array
    time: Array
    chance: Array
    is_replacement: Array

    def where(self, chosen: Array) -> "Atoms":
        return Atoms(*(x[chosen] for x in self))


def joined(each: Iterable[Atoms]) -> Atoms:
    return Atoms(*map(np.concatenate, zip(*each)))


@np.errstate(all="ignore")
def repeated(first: Array, period: Array, chance: Array, end: float, is_replacement: bool) -> Atoms:
    """List each point's events up to `end`. Each follows the one before with the same `chance`."""
    counts = np.where(
        (first <= MARGIN * end) & (first < np.inf), 1 + np.floor((MARGIN * end - first) / period), 0
    )
    counts = np.fmin(np.ceil(abs(np.log(_NEGLIGIBLE) / np.log(chance))), counts)
    if counts.sum() > _MOST_ATOMS:
        raise TooLarge(f"a unit stops more than {_MOST_ATOMS:,} times at fixed times")
    point = np.repeat(np.arange(len(first)), counts.astype(int))
    number = np.arange(len(point)) - np.searchsorted(point, point)
    time = first[point] + number * np.where(number > 0, period[point], 0.0)
    return Atoms(point, time, chance[point] ** (number + 1), np.full(len(point), is_replacement))


class Replacement(NamedTuple):
    """An age limit that a unit may or may not reach, and its long-run rows at each point."""

    age: Array
    time: Timing
    long_run: Callable[[], Array]


@np.errstate(invalid="ignore")
def _clockwork(life: Array, repair: Array, times: Array) -> Array:
    """Give the rows of `Renewals.at` for fixed times. At an event, they are those just after."""
    later = times * (1 + SAME_TIME)
    down = 1.0 * (later % (life + repair) >= life)
    is_blurred = (SAME_TIME * times > 1e-3 * np.minimum(life, repair)) & (repair > 0)
    return np.array([1 - down, down, *[0 * down] * 3, is_blurred & (repair < np.inf)])


class AlternatingUnit:
    """One unit at all of a plant's points, solved for times up to the last that is `wanted`.

    It keeps small values from the first of them on. A `floor` below 1 keeps them at all times.
    """

    def __init__(
        self,
        life: Timing,
        repair: Timing,
        wanted: Array,
        tol: float,
        floor: float,
        replacement: Replacement | None = None,
    ) -> None:
        self.life, self.repair, self.end = life, repair, float(wanted[-1])
        self.replacement, self.limit = replacement, None
        head = min(floor, floor_below(self._least_chance(wanted)))
        self.fineness = Fineness(tol, head, floor)
        lives = Stage(*life.densities(self.fineness), life.shift, life.scale)
        repairs = Stage(*repair.densities(Fineness(tol, floor, floor)), repair.shift, repair.scale)
        if replacement:
            age, time, _ = replacement
            stage = Stage(*time.densities(Fineness(tol, floor, floor)), time.shift, time.scale)
            self.limit = AgeLimit(age, np.exp(-life.cumulative_hazard(age)), stage)
        self.is_solved = (life.scale + repair.scale > 0) & (life.shift < np.inf)
        groups = (np.flatnonzero(self.is_solved & x) for x in (repair.scale > 0, repair.scale == 0))
        self.solved = [
            (
                x,
                Renewals(
                    lives.at(x),
                    repairs.at(x),
                    self.limit and self.limit.at(x),
                    self.end,
                    self.fineness,
                ),
            )
            for x in groups
            if len(x)
        ]

    @np.errstate(all="ignore")
    def _least_chance(self, wanted: Array) -> float:
        """Estimate the chance of being down at the first wanted time at which it is above 0."""
        life, place = self.life, np.searchsorted(wanted, self.life.shift, "right")
        since = np.r_[wanted, np.inf][place] - life.shift
        if self.replacement:
            since = np.minimum(since, self.replacement.age - life.shift)
        failed = np.where(life.scale > 0, life.law.cdf(since / life.scale, life.member), 1.0)
        still_down = np.minimum(self.repair.typical / np.minimum(since, life.typical), 1.0)
        chance = failed * np.where(still_down > 0, still_down, 1.0)
        return float(np.min(chance, where=since < np.inf, initial=1.0))

    @np.errstate(all="ignore")
    def _settled(self, points: Array, solved: Renewals) -> tuple[Array, Array]:
        """Give the rows of the long run, and the errors of its two rates.

        An error is the most that the solution's last part strays from the long run.
        """
        life, repair = 1 / self.life.rate[points], 1 / self.repair.rate[points]
        limit = 1 / np.array([1 + repair / life, 1 + life / repair, life + repair, life + np.inf])
        if self.replacement:
            limit = self.replacement.long_run()[:, points]
        last = solved.at(solved.reached[:, None] * np.linspace(0.5, 1, 65) ** np.sqrt(2))
        gaps = np.nan_to_num(abs(last[1:4] - limit[1:, :, None]).max(axis=-1), nan=np.inf)
        missed = gaps[0] + last[-1, :, -1]
        return np.array([*np.nan_to_num(limit), np.zeros(len(missed)), missed]), gaps[1:]

    def at(self, times: Array) -> Solution:
        """Give the unit's rows, as (rows, points, times)."""
        rows, is_fixed = np.empty((6, len(self.is_solved), len(times))), ~self.is_solved
        unsettled = np.zeros(rows[2:4].shape)
        if is_fixed.any():
            fixed = self.life.shift[is_fixed, None], self.repair.shift[is_fixed, None]
            rows[:, is_fixed] = _clockwork(*fixed, times)
        for points, solved in self.solved:
            found = solved.at(times)
            if (is_late := times > solved.reached[:, None]).any():
                settled, gaps = self._settled(points, solved)
                found = np.where(is_late, settled[..., None], found)
                unsettled[:, points] = np.where(is_late, gaps[..., None], 0.0)
            rows[:, points] = found
        (up, down, rate, _, leak, missed), life = rows, self.life
        if (starts := (times == life.shift[:, None]) & (life.scale[:, None] > 0)).any():
            rate[starts] = life.density_at_start()[starts.nonzero()[0]]
        can_be_down = (times > life.shift[:, None]) & (self.repair.longest[:, None] > 0)
        if self.replacement:
            can_be_down |= (times >= self.replacement.age[:, None]) & (
                self.replacement.time.longest[:, None] > 0
            )
        allowed = self.fineness.allowed(down, self.fineness.head) * self.is_solved[:, None]
        error = can_be_down * (allowed + np.minimum(up, down) * leak + missed)
        rates = np.where(rows[2:4] < np.inf, rows[2:4], 0.0)
        errors = np.array([error, error, *(rates * (1e3 * self.fineness.tol + leak) + unsettled)])
        return Solution(rows[:4], 0.0, errors, 64 * EPSILON, ErrorKind.ESTIMATE)

    def edges(self) -> list[Array]:
        """List, for each point, the edges of panels on which the curves are smooth."""
        return [edges for _, x in self.solved for edges in x.edges()]

    def kinks(self, end: float) -> Array:
        """List the times at which the curves jump, or turn most sharply."""
        life, repair, atoms = self.life, self.repair, self.atoms()
        failures = np.array([life.shift, life.longest])
        out = self.replacement.time if self.replacement else repair
        ends = (
            failures + repair.shift,
            failures + repair.longest,
            atoms.time + out.shift[atoms.point],
        )
        later = (jumps for _, x in self.solved for jumps in x.jumps_of_rates())
        times = np.concatenate([failures, atoms.time, *ends, *later], axis=None)
        return times[times < end]

    def atoms(self) -> Atoms:
        if self.limit:
            return repeated(self.limit.age, self.limit.period, self.limit.chance, self.end, True)
        first = np.where(self.life.scale == 0, self.life.shift, np.inf)
        period = np.where(self.repair.scale > 0, np.inf, first + self.repair.shift)
        return repeated(first, period, np.ones(len(first)), self.end, False)
