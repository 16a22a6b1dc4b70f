"""A unit that has its own crew, over time: an alternating renewal process.

With f and g the densities of its two stages and * for convolution, the rates at which they end are

    φ = f + f * ρ,    ρ = g * φ.

The chance of being in a stage is its survival function convolved with the rate of entering it, so
no term is negative. The two chances must sum to 1, which checks the solution.

The first stage is the life, unless that is fixed: then the process starts at the first failure.
Both stages' shifts are put into g, so that an unbounded f is so at 0, where doubles are dense.
"""

import math
from typing import NamedTuple

import numpy as np

from repairable._core.grid import Array
from repairable._core.limits import TooLarge
from repairable._core.solution import EPSILON, ErrorKind, Solution
from repairable._core.threads import map_in_threads
from repairable._durations import renewal
from repairable._durations.densities import Densities, Fineness, floor_below, table_of
from repairable._durations.placed import Placed, PlacedLinks
from repairable._durations.renewal import KinkTransfer, RenewalSolution
from repairable.models._system.timing import Timing
from repairable_kernels.piecewise.volterra import IMPULSE, SAME_TIME, Accuracy

# The unknowns are the rates at which the first and the second stage end. Kinks come from the start.
_FIRST_ENDS, _SECOND_ENDS, _START = range(3)
_MIX = np.array([[1.0, 1.0, 0.0], [0.0, 0.0, 1.0]])
# A solution runs a little past the last time, which may be that of a jump.
_MARGIN = 1.001
# Rounding grows with the cycles in a panel, so the long run serves after this many over `tol`.
_CYCLES_TIMES_TOL = 1e-4
_MOST_CYCLES = 1e9
# Convolving with a density leaves about this share of a kink, and smaller kinks get no edge.
_SMOOTHING, _LEAST_KINK = 0.05, 1e-8
# No peak fits between the nodes of a panel that is this many times as wide as it.
_PANEL_OVER_PEAK = 10.0
# The most failures at fixed times that a total counts one by one, and the most edges for peaks.
_MOST_ATOMS, _MOST_PEAKS = 200_000, 20_000
# A thread's task has so many points.
_POINTS_A_TASK = 8


class _Stage(NamedTuple):
    """A life or a repair at each point: `shift` + `scale` times a `member` of some tables."""

    tables: Densities
    member: Array
    shift: Array
    scale: Array

    def at(self, points: Array) -> "_Stage":
        return _Stage(self.tables, self.member[points], self.shift[points], self.scale[points])

    def in_units(self, unit: Array) -> "_Stage":
        return _Stage(self.tables, self.member, self.shift / unit, self.scale / unit)

    def spread(self, standard: Array) -> Array:
        """Stretch a time that the tables give for each member."""
        return self.scale * np.where(self.scale > 0, standard[self.member], 0.0)

    @property
    def typical(self) -> Array:
        return self.spread(self.tables.typical)

    @property
    def error(self) -> Array:
        return self.tables.error[self.member] * (self.scale > 0)

    def ending(self, delay: Array | float) -> Placed:
        """Give the stage's distribution, with `delay` in place of its shift."""
        return Placed(self.tables.density, self.member, delay, self.scale, True)

    def lasting(self) -> Placed:
        return Placed(self.tables.survival, self.member, self.shift, self.scale, False)


class _Kinks:
    """The times at which each point's panels should end: at kinks, and often enough for peaks."""

    def __init__(self, first: _Stage, second: _Stage, delay: Array) -> None:
        self.first, self.delay, self.share = first, delay, _SMOOTHING if second.scale[0] else 1.0
        self.longest = [x.spread(x.tables.longest) for x in (first, second)]
        self.cycle = first.typical + delay + second.typical
        peak = np.maximum(*(x.spread(x.tables.bulk) for x in (first, second)))
        self.step = _PANEL_OVER_PEAK * peak / self.cycle

    def of_point(self, i: int, end: float) -> Array:
        first, delay, step, cycle = self.first, self.delay[i], self.step[i], self.cycle[i]
        found = [first.scale[i] * table_of(first.tables.density, first.member[i]).edges[1:]]
        if delay == np.inf:
            return found[0]
        first_ends, second_ends = (0.0, self.longest[0][i]), (0.0, self.longest[1][i])
        if delay or first_ends[1] < np.inf or 0 < second_ends[1] < np.inf:
            moves = [
                *(KinkTransfer(_START, _FIRST_ENDS, x, 1.0) for x in first_ends),
                *(
                    KinkTransfer(_FIRST_ENDS, _SECOND_ENDS, delay + x, self.share)
                    for x in second_ends
                ),
                *(KinkTransfer(_SECOND_ENDS, _FIRST_ENDS, x, _SMOOTHING) for x in first_ends),
            ]
            found.append(renewal.kinks(moves, [0.0, 0.0, 1.0], end, _LEAST_KINK))
        # The peaks of a regular cycle widen as the square root of their number, until they merge.
        if step < 1:
            last = min(math.sqrt(1 + end / cycle), 1 / step, 1 + _MOST_PEAKS * step / 2)
            found.append(cycle * (np.arange(1, last, step / 2) ** 2 - 1))
        return np.sort(np.concatenate(found)) if len(found) > 1 else found[0]


class _Renewals:
    """The solutions at points whose stages are fixed alike.

    Each point's times are in units of its first stage's typical time.
    """

    @np.errstate(all="ignore")
    def __init__(self, life: _Stage, repair: _Stage, end: float, fineness: Fineness) -> None:
        self.life_is_first, self.table_error = bool(life.scale[0]), life.error + repair.error
        first, second = (life, repair) if self.life_is_first else (repair, life)
        self.unit, self.origin = first.typical, life.shift * (not self.life_is_first)
        first, second = first.in_units(self.unit), second.in_units(self.unit)
        delay, self.shift, none = first.shift + second.shift, first.shift, np.zeros(len(self.unit))
        links = [(first.ending(0.0), IMPULSE)]
        # After a fixed second stage, ρ is φ a `lag` earlier, and needs no equation of its own.
        if second.scale[0]:
            lag, second_ends, mix = none, _SECOND_ENDS, _MIX
            links += [(first.ending(0.0), _SECOND_ENDS), (second.ending(delay), _FIRST_ENDS)]
        else:
            lag, second_ends, mix = delay, _FIRST_ENDS, np.ones((1, 2))
            links += [(first.ending(delay), _FIRST_ENDS)]
        at_once = first._replace(scale=none).ending(0.0)
        shown = [
            (first.lasting(), IMPULSE, none),
            (first.lasting(), second_ends, lag),
            (at_once, second_ends, lag),
            (second.lasting(), _FIRST_ENDS, first.shift),
            (at_once, _FIRST_ENDS, first.shift),
        ]
        self.shown = PlacedLinks([x[:2] for x in shown])
        self.lags = np.column_stack([x[2] for x in shown])
        kinks = _Kinks(first, second, delay)
        most = np.minimum(min(_CYCLES_TIMES_TOL / fineness.tol, _MOST_CYCLES) * kinks.cycle, 1e290)
        ends = np.clip(_MARGIN * (end - self.origin) / self.unit, 1e-280, most)
        self.solutions = _solve(PlacedLinks(links), mix, kinks, ends, fineness)
        self.last, self.accurate_until = np.array(
            [(x.edges[-1], x.accurate_until) for x in self.solutions]
        ).T
        self.reached = self.origin + self.unit * self.last

    def edges(self) -> list[Array]:
        starts = self.origin + self.unit * self.shift * self.life_is_first
        return [a + b * x.edges for a, b, x in zip(starts, self.unit, self.solutions)]

    def at(self, times: Array) -> Array:
        """Give the three measures, the chances' miss of 1, and any further error."""
        unit = self.unit[:, None]
        since = np.minimum((times - self.origin[:, None]) / unit, self.last[:, None])
        values = np.empty((len(since), self.lags.shape[1], since.shape[1]))

        def read(i: int) -> None:
            self.solutions[i].read(self.shown.of_point(i), self.lags[i], since[i], values[i])

        map_in_threads(read, range(len(since)), _POINTS_A_TASK)
        still, again, second_ends, in_second, first_ends = values.swapaxes(0, 1)
        if self.life_is_first:
            rows = still + again, in_second, first_ends / unit
        else:
            rows = in_second + (since < 0), still + again, second_ends / unit
        found = np.maximum(rows, 0.0)
        # What a cycle leaks scales all three alike.
        total = np.maximum(found[0] + found[1], 1e-300)
        # A panel that is too narrow to split misplaces some mass at once, which the sum shows.
        leak = abs(total - 1)
        at_once = leak * (since > self.accurate_until[:, None])
        return np.array([*(found / total), leak, at_once + self.table_error[:, None]])


def _solve(
    links: PlacedLinks, mix: Array, kinks: _Kinks, ends: Array, fineness: Fineness
) -> list[RenewalSolution]:
    ones, floor = np.ones(len(mix)), min(fineness.head, fineness.tail)

    def solve(i: int) -> RenewalSolution:
        own, end = links.of_point(i), ends[i]
        width = min(own.edges[1], end)
        units, reach = min(1e-3 * width, 1e-12) * ones, kinks.cycle[i] * ones
        accuracy = Accuracy(fineness.tol, units, reach, floor)
        return RenewalSolution(own, mix, kinks.of_point(i, end), width, end, accuracy)

    return map_in_threads(solve, range(len(ends)), _POINTS_A_TASK)


@np.errstate(invalid="ignore")
def _clockwork(life: Array, repair: Array, times: Array) -> Array:
    """Give the rows of `_Renewals.at` for fixed times. At an event, they are those just after."""
    later = times * (1 + SAME_TIME)
    down = 1.0 * (later % (life + repair) >= life)
    is_blurred = (SAME_TIME * times > 1e-3 * np.minimum(life, repair)) & (repair > 0)
    return np.array([1 - down, down, 0 * down, 0 * down, is_blurred & (repair < np.inf)])


class AlternatingUnit:
    """One unit at all of a plant's points, solved for times up to the last that is `wanted`.

    It keeps small values from the first of them on. A `floor` below 1 keeps them at all times.
    """

    def __init__(
        self, life: Timing, repair: Timing, wanted: Array, tol: float, floor: float
    ) -> None:
        self.life, self.repair, self.end = life, repair, float(wanted[-1])
        head = min(floor, floor_below(self._least_chance(wanted)))
        self.fineness = Fineness(tol, head, floor)
        lives = _Stage(*life.densities(self.fineness), life.shift, life.scale)
        repairs = _Stage(*repair.densities(Fineness(tol, floor, floor)), repair.shift, repair.scale)
        self.is_solved = (life.scale + repair.scale > 0) & (life.shift < np.inf)
        groups = (np.flatnonzero(self.is_solved & x) for x in (repair.scale > 0, repair.scale == 0))
        self.solved = [
            (x, _Renewals(lives.at(x), repairs.at(x), self.end, self.fineness))
            for x in groups
            if len(x)
        ]

    @np.errstate(all="ignore")
    def _least_chance(self, wanted: Array) -> float:
        """Estimate the chance of being down at the first wanted time at which it is above 0."""
        life, place = self.life, np.searchsorted(wanted, self.life.shift, "right")
        since = np.r_[wanted, np.inf][place] - life.shift
        failed = np.where(life.scale > 0, life.law.cdf(since / life.scale, life.member), 1.0)
        still_down = np.minimum(self.repair.typical / np.minimum(since, life.typical), 1.0)
        chance = failed * np.where(still_down > 0, still_down, 1.0)
        return float(np.min(chance, where=since < np.inf, initial=1.0))

    @np.errstate(all="ignore")
    def _settled(self, points: Array, solved: _Renewals) -> Array:
        """Give the long run. Its error is the most that the solution's last part strays from it."""
        life, repair = 1 / self.life.rate[points], 1 / self.repair.rate[points]
        limit = 1 / np.array([1 + repair / life, 1 + life / repair, life + repair])
        last = solved.at(solved.reached[:, None] * np.linspace(0.5, 1, 65) ** np.sqrt(2))
        gap = np.nan_to_num(abs(last[1] - limit[1, :, None]).max(axis=1), nan=np.inf)
        return np.array([*np.nan_to_num(limit), np.zeros(len(gap)), gap + last[4, :, -1]])

    def at(self, times: Array) -> Solution:
        """Give the unit's measures, as (measures, points, times)."""
        rows, is_fixed = np.empty((5, len(self.is_solved), len(times))), ~self.is_solved
        if is_fixed.any():
            fixed = self.life.shift[is_fixed, None], self.repair.shift[is_fixed, None]
            rows[:, is_fixed] = _clockwork(*fixed, times)
        for points, solved in self.solved:
            found = solved.at(times)
            if (is_late := times > solved.reached[:, None]).any():
                found = np.where(is_late, self._settled(points, solved)[..., None], found)
            rows[:, points] = found
        (up, down, rate, leak, missed), life = rows, self.life
        if (starts := (times == life.shift[:, None]) & (life.scale[:, None] > 0)).any():
            rate[starts] = life.density_at_start()[starts.nonzero()[0]]
        can_be_down = (times > life.shift[:, None]) & (self.repair.longest[:, None] > 0)
        allowed = self.fineness.allowed(down, self.fineness.head) * self.is_solved[:, None]
        error = can_be_down * (allowed + np.minimum(up, down) * leak + missed)
        of_rate = np.where(rate < np.inf, rate, 0.0) * (1e3 * self.fineness.tol + leak)
        errors = np.array([error, error, of_rate])
        return Solution(rows[:3], 0.0, errors, 64 * EPSILON, ErrorKind.ESTIMATE)

    def edges(self) -> list[Array]:
        """List, for each point, the edges of panels on which the curves are smooth."""
        return [edges for _, x in self.solved for edges in x.edges()]

    def kinks(self) -> Array:
        """List the times at which the curves jump, or turn most sharply."""
        life, repair = self.life, self.repair
        failures = np.array([life.shift, life.longest])
        points, times = self.atoms()
        ends = failures + repair.shift, failures + repair.longest, times + repair.shift[points]
        return np.concatenate([failures, times, *ends], axis=None)

    def atoms(self) -> tuple[Array, Array]:
        """List the failures that come at a fixed time, as their points and their times."""
        (fixed,) = np.nonzero((self.life.scale == 0) & (self.life.shift <= _MARGIN * self.end))
        first = self.life.shift[fixed]
        period = np.where(self.repair.scale[fixed] > 0, np.inf, first + self.repair.shift[fixed])
        counts = 1 + (_MARGIN * self.end - first) // period
        if counts.sum() > _MOST_ATOMS:
            raise TooLarge(f"a unit with fixed times fails more than {_MOST_ATOMS:,} times")
        owner = np.repeat(np.arange(len(fixed)), counts.astype(int))
        number = np.arange(len(owner)) - np.searchsorted(owner, owner)
        return fixed[owner], first[owner] + number * np.where(number > 0, period[owner], 0.0)
