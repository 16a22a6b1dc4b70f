"""The renewal equations of a unit that has its own crew: an alternating renewal process.

With f and g the densities of its two stages and * for convolution, the rates at which they end are

    φ = f + f * ρ,    ρ = g * φ.

The chance of being in a stage is its survival function convolved with the rate of entering it, so
no term is negative. The chances must sum to 1, which checks the solution.

The first stage is the life, unless that is fixed: then the process starts at the first failure.
Both stages' shifts are put into g, so that an unbounded f is so at 0, where doubles are dense.

With an age limit, f ends there. Let h be the distribution of the time at which a new unit has been
replaced, whose mass is the chance of that. Then φ gains the term h * φ, and units start new at the
rate r = ρ + h + h * r. If h is an atom, so are the starts before the first failure, and r leaves
them out.
"""

import math
from typing import NamedTuple

import numpy as np

from repairable._core.grid import Array
from repairable._core.threads import map_in_threads
from repairable._durations import renewal
from repairable._durations.densities import Densities, Fineness, table_of
from repairable._durations.placed import Placed, PlacedLinks
from repairable._durations.renewal import KinkTransfer, RenewalSolution
from repairable_kernels.piecewise.volterra import IMPULSE, SAME_TIME, Accuracy

# The unknowns are φ, ρ and r. Kinks also come from the start.
_FIRST_ENDS, _SECOND_ENDS, _START = range(3)
# A solution runs a little past the last time, which may be that of a jump.
MARGIN = 1.001
# Rounding grows with the cycles in a panel, so the long run serves after this many over `tol`.
_CYCLES_TIMES_TOL = 1e-4
_MOST_CYCLES = 1e9
# Convolving with a density leaves about this share of a kink, and smaller kinks get no edge.
_SMOOTHING, _LEAST_KINK = 0.05, 1e-8
# An integral over time gets exact edges at the kinks down to this size.
_SHARP_KINK = 1e-4
# No peak fits between the nodes of a panel that is this many times as wide as it.
_PANEL_OVER_PEAK = 10.0
# Peaks get at most so many edges. Those of replacements get them at these multiples of a width.
_MOST_PEAKS, _AROUND_PEAK = 20_000, np.array([-4.0, -1.5, 0.0, 1.5, 4.0, 10.0])
# Most of a table's edges are no real kinks, so panels this much too accurate may grow faster.
_SLACK = 1e-3
# A thread's task has so many points.
_POINTS_A_TASK = 8


class Stage(NamedTuple):
    """A duration at each point: `shift` + `scale` times a `member` of some tables."""

    tables: Densities
    member: Array
    shift: Array
    scale: Array

    def at(self, points: Array) -> "Stage":
        return Stage(self.tables, self.member[points], self.shift[points], self.scale[points])

    def in_units(self, unit: Array) -> "Stage":
        return Stage(self.tables, self.member, self.shift / unit, self.scale / unit)

    def spread(self, standard: Array) -> Array:
        """Stretch a time that the tables give for each member."""
        return self.scale * np.where(self.scale > 0, standard[self.member], 0.0)

    @property
    def typical(self) -> Array:
        return self.spread(self.tables.typical)

    @property
    def error(self) -> Array:
        return self.tables.error[self.member] * (self.scale > 0)

    def ending(
        self, delay: Array | float, mass: Array | float = 1.0, cut: Array | float = np.inf
    ) -> Placed:
        """Give the stage's distribution, with `delay` in place of its shift."""
        return Placed(self.tables.density, self.member, delay, self.scale, True, mass, cut)

    def lasting(self, mass: Array | float = 1.0, cut: Array | float = np.inf) -> Placed:
        return Placed(self.tables.survival, self.member, self.shift, self.scale, False, mass, cut)


class AgeLimit(NamedTuple):
    """At each point, a unit reaches the `age` with some `chance`, and is then replaced."""

    age: Array
    chance: Array
    replacement: Stage

    def at(self, points: Array) -> "AgeLimit":
        return AgeLimit(self.age[points], self.chance[points], self.replacement.at(points))

    def in_units(self, unit: Array) -> "AgeLimit":
        return AgeLimit(self.age / unit, self.chance, self.replacement.in_units(unit))

    @property
    def delay(self) -> Array:
        return self.age + self.replacement.shift

    @property
    def period(self) -> Array:
        """The time between the atoms at which units start new; inf if there is only the first."""
        return np.where(self.replacement.scale > 0, np.inf, self.delay)


class _Kinks:
    """The times at which each point's panels should end: at kinks, and often enough for peaks."""

    def __init__(self, first: Stage, second: Stage, limit: AgeLimit | None) -> None:
        self.first, self.limit, self.delay = first, limit, first.shift + second.shift
        self.share = _SMOOTHING if second.scale[0] else 1.0
        self.longest = [x.spread(x.tables.longest) for x in (first, second)]
        self.cycle = first.typical + self.delay + second.typical
        peak = np.maximum(*(x.spread(x.tables.bulk) for x in (first, second)))
        self.step = _PANEL_OVER_PEAK * peak / self.cycle
        if limit:
            self.longest[0] = np.minimum(self.longest[0], limit.age - first.shift)
            self.cycle = np.minimum(self.cycle, limit.delay + limit.replacement.typical)

    def _of_replacements(self, i: int, end: float) -> tuple[list[KinkTransfer], Array]:
        """Give the kinks that replacements pass on, and edges around the peaks that they make."""
        if not self.limit:
            return [], np.empty(0)
        age, chance, stage = (own := self.limit.at(np.array([i])))
        share = chance[0] * (_SMOOTHING if stage.scale[0] else 1.0)
        lags = own.delay[0] + np.r_[0.0, stage.spread(stage.tables.longest)]
        pairs = (_START, _SECOND_ENDS), (_FIRST_ENDS, _FIRST_ENDS), (_SECOND_ENDS, _SECOND_ENDS)
        moves = [KinkTransfer(*pair, lag, share) for pair in pairs for lag in lags]
        # Units that have not failed come back in peaks, until those merge or hold nothing.
        cycle, width = own.delay + stage.typical, stage.spread(stage.tables.bulk)
        lasts = np.log(_LEAST_KINK**2) / np.minimum(np.log(chance), -1e-300)
        count = np.min([end / cycle + 1, (cycle / width / _PANEL_OVER_PEAK) ** 2, lasts])
        turns = np.arange(1.0, min(count + 1, _MOST_PEAKS) if width[0] else 0)[:, None]
        peaks = (turns * cycle + np.sqrt(turns) * width * _AROUND_PEAK).ravel()
        return moves, np.r_[peaks[peaks > age], peaks[peaks > age] - self.first.shift[i]]

    @np.errstate(all="ignore")
    def predicted(self, i: int, end: float, least: float) -> tuple[Array, Array]:
        """Give the times of the kinks that are not below `least`, and edges around peaks."""
        first_ends, second_ends = (0.0, self.longest[0][i]), (0.0, self.longest[1][i])
        (moves, peaks), delay = self._of_replacements(i, end), self.delay[i]
        moves += [
            *(KinkTransfer(_START, _FIRST_ENDS, x, 1.0) for x in first_ends),
            *(KinkTransfer(_FIRST_ENDS, _SECOND_ENDS, delay + x, self.share) for x in second_ends),
            *(KinkTransfer(_SECOND_ENDS, _FIRST_ENDS, x, _SMOOTHING) for x in first_ends),
        ]
        return renewal.kinks(moves, [0.0, 0.0, 1.0], end, least), peaks

    @np.errstate(all="ignore")
    def of_point(self, i: int, end: float) -> Array:
        first, delay, step, cycle = self.first, self.delay[i], self.step[i], self.cycle[i]
        found = [first.scale[i] * table_of(first.tables.density, first.member[i]).edges[1:]]
        first_end, second_end = self.longest[0][i], self.longest[1][i]
        if delay == np.inf and not self.limit:
            return found[0]
        if delay or first_end < np.inf or 0 < second_end < np.inf:
            found = [found[0][found[0] < first_end], *self.predicted(i, end, _LEAST_KINK)]
        # The peaks of a regular cycle widen as the square root of their number, until they merge.
        if 0 < step < 1:
            last = min(math.sqrt(1 + end / cycle), 1 / step, 1 + _MOST_PEAKS * step / 2)
            found.append(cycle * (np.arange(1, last, step / 2) ** 2 - 1))
        return np.sort(np.concatenate(found)) if len(found) > 1 else found[0]


class _Term(NamedTuple):
    """A function of time: a measure, convolved with an unknown or an `IMPULSE`, after a lag."""

    measure: Placed
    source: int
    lag: Array


class _Terms:
    """Some terms, to be read from each point's solution."""

    def __init__(self, terms: list[_Term]) -> None:
        self.links = PlacedLinks([(x.measure, x.source) for x in terms])
        self.lags = np.column_stack([x.lag for x in terms])

    def at(self, solutions: list[RenewalSolution], times: Array) -> Array:
        """Evaluate the terms at each point's own times, as (terms, points, times)."""
        values = np.empty((len(times), self.lags.shape[1], times.shape[1]))

        def read(i: int) -> None:
            solutions[i].read(self.links.of_point(i), self.lags[i], times[i], values[i])

        map_in_threads(read, range(len(times)), _POINTS_A_TASK)
        return values.swapaxes(0, 1)


def _equations(
    first: Stage, second: Stage, limit: AgeLimit | None
) -> tuple[list[list[tuple[Placed, int]]], list[_Term]]:
    """List the convolutions that sum to each unknown, and the terms of the unit's measures.

    The terms are the chance of the first stage from new, and again; that of the second; and the
    rates at which they end. With a limit, the chance of a replacement follows, from new and again.
    The second stage then ends when a replacement starts.
    """
    delay, none = first.shift + second.shift, np.zeros(len(first.shift))
    cut = (limit.age - first.shift) / first.scale if limit else np.inf
    f, g, at_once = first.ending(0.0, cut=cut), second.ending(delay), first._replace(scale=none)
    rows, starts, lag = [[(f, IMPULSE), (f, _SECOND_ENDS)], [(g, _FIRST_ENDS)]], _SECOND_ENDS, none
    if not second.scale[0]:  # ρ is then φ a `lag` earlier, and needs no equation of its own
        rows = [[(f, IMPULSE), (first.ending(delay, cut=cut), _FIRST_ENDS)]]
        starts = _FIRST_ENDS
        lag = delay
    if limit:
        h, starts, lag = limit.replacement.ending(limit.delay, limit.chance), len(rows), none
        rows[_FIRST_ENDS].append((h, _FIRST_ENDS))
        rows.append([(g, _FIRST_ENDS), (h, IMPULSE), (h, starts)])
    terms = [
        _Term(first.lasting(cut=cut), IMPULSE, none),
        _Term(first.lasting(cut=cut), starts, lag),
        _Term(second.lasting(), _FIRST_ENDS, first.shift),
        _Term(at_once.ending(0.0), _FIRST_ENDS, first.shift),
        _Term(
            at_once.ending(0.0, limit.chance if limit else 1.0), starts, limit.age if limit else lag
        ),
    ]
    if limit:
        replacing = limit.replacement.lasting(limit.chance)
        terms += [_Term(replacing, x, limit.age) for x in (IMPULSE, starts)]
    return rows, terms


class Renewals:
    """The solutions at points whose stages are fixed alike.

    Each point's times are in units of its first stage's typical time.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, life: Stage, repair: Stage, limit: AgeLimit | None, end: float, fineness: Fineness
    ) -> None:
        self.life_is_first, self.table_error = bool(life.scale[0]), life.error + repair.error
        first, second = (life, repair) if self.life_is_first else (repair, life)
        self.unit, self.origin = first.typical, life.shift * (not self.life_is_first)
        first, second = first.in_units(self.unit), second.in_units(self.unit)
        self.shift, self.limit = first.shift, limit and limit.in_units(self.unit)
        rows, terms = _equations(first, second, self.limit)
        self.terms = _Terms(terms)
        self._kinks = kinks = _Kinks(first, second, self.limit)
        if limit:
            self.from_new = _Terms([x for x in terms if x.source == IMPULSE])
            self.table_error = self.table_error + limit.replacement.error
        most = np.minimum(min(_CYCLES_TIMES_TOL / fineness.tol, _MOST_CYCLES) * kinks.cycle, 1e290)
        ends = np.clip(MARGIN * (end - self.origin) / self.unit, 1e-280, most)
        mix = np.eye(len(rows)).repeat(list(map(len, rows)), axis=1)
        links = PlacedLinks([link for row in rows for link in row])
        self.solutions = _solve(links, mix, kinks, ends, fineness)
        self.last, self.accurate_until = np.array(
            [(x.edges[-1], x.accurate_until) for x in self.solutions]
        ).T
        self.reached = self.origin + self.unit * self.last

    def edges(self) -> list[Array]:
        starts = self.origin + self.unit * self.shift * self.life_is_first
        return [a + b * x.edges for a, b, x in zip(starts, self.unit, self.solutions)]

    def jumps_of_rates(self) -> list[Array]:
        """List each point's times at which replacements pass a sharp turn on to the rates."""
        found = []
        for i, age in enumerate(self.limit.age if self.limit else ()):
            times = np.r_[0.0, self._kinks.predicted(i, self.last[i], _SHARP_KINK)[0]]
            found.append(self.unit[i] * np.add.outer(times, [self.shift[i], age]))
        return found

    def at(self, times: Array) -> Array:
        """Give the rows of a unit, the chances' miss of 1, and any further error."""
        unit = self.unit[:, None]
        since = np.minimum((times - self.origin[:, None]) / unit, self.last[:, None])
        still, again, in_second, first_ends, second_ends, *others = self.terms.at(
            self.solutions, since
        )
        if self.limit:
            turns, rest = turns_and_rest(since, self.limit.period[:, None])
            still, replacing = (
                self.from_new.at(self.solutions, rest) * self.limit.chance[:, None] ** turns
            )
            rows = still + again, in_second + replacing + others[1], first_ends, second_ends
        elif self.life_is_first:
            rows = still + again, in_second, first_ends, 0 * since
        else:
            rows = in_second + (since < 0), still + again, second_ends, 0 * since
        found = np.maximum(rows, 0.0)
        found[2:] /= unit
        # What a cycle leaks scales all the rows alike.
        total = np.maximum(found[0] + found[1], 1e-300)
        # A panel that is too narrow to split misplaces some mass at once, which the sum shows.
        leak = abs(total - 1)
        at_once = leak * (since > self.accurate_until[:, None])
        return np.array([*(found / total), leak, at_once + self.table_error[:, None]])


def turns_and_rest(times: Array, period: Array) -> tuple[Array, Array]:
    """Count the whole periods up to just after some times, and give the time since the last."""
    return np.divmod(times * (1 + 4 * SAME_TIME), period)


def _solve(
    links: PlacedLinks, mix: Array, kinks: _Kinks, ends: Array, fineness: Fineness
) -> list[RenewalSolution]:
    ones, floor = np.ones(len(mix)), min(fineness.head, fineness.tail)

    def solve(i: int) -> RenewalSolution:
        own, end = links.of_point(i), ends[i]
        width = min(own.edges[1], end)
        units, reach = min(1e-3 * width, 1e-12) * ones, kinks.cycle[i] * ones
        accuracy = Accuracy(fineness.tol, units, reach, floor, _SLACK)
        return RenewalSolution(own, mix, kinks.of_point(i, end), width, end, accuracy)

    return map_in_threads(solve, range(len(ends)), _POINTS_A_TASK)
