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
from repairable._core.threads import checkpoint, for_each
from repairable._durations import renewal
from repairable._durations.densities import Densities, Fineness, floor_below, table_of
from repairable._durations.renewal import Convolution, KinkTransfer, RenewalSolution
from repairable._durations.time_measures import AT_ONCE, TimeMeasure
from repairable.models._system.timing import Timing
from repairable_kernels.piecewise.tables import TERMS, Table
from repairable_kernels.piecewise.volterra import IMPULSE, SAME_TIME, Accuracy

# The unknowns are the rates at which the first and the second stage end.
_FIRST_ENDS, _SECOND_ENDS = range(2)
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
# After a delay, panels narrower than this share of it are blurred by rounding.
_NARROWEST = 1e-9
# The most failures at fixed times that a total counts one by one, and the most edges for peaks.
_MOST_ATOMS, _MOST_PEAKS = 200_000, 20_000
_CONSTANT = np.eye(1, TERMS)


class _Stage(NamedTuple):
    """A life or a repair at one point: `shift` + `scale` times a `member` of some tables."""

    tables: Densities
    member: int
    shift: float
    scale: float

    def in_units(self, unit: float) -> "_Stage":
        return _Stage(self.tables, self.member, self.shift / unit, self.scale / unit)

    def _spread(self, standard: Array) -> float:
        return self.scale * standard[self.member] if self.scale else 0.0

    @property
    def typical(self) -> float:
        return self._spread(self.tables.typical)

    @property
    def longest(self) -> float:
        return self._spread(self.tables.longest)

    @property
    def bulk(self) -> float:
        return self._spread(self.tables.bulk)

    @property
    def error(self) -> float:
        return self.tables.error[self.member] if self.scale else 0.0

    def ending(self, delay: float) -> TimeMeasure:
        """Give the distribution of a stage that is not fixed, with `delay` in place of its shift."""
        if delay == np.inf:
            return TimeMeasure()
        edges, series = table_of(self.tables.density, self.member)
        if not delay:
            return TimeMeasure(Table(self.scale * edges, series / self.scale))
        # The blurred panels become an atom, and the others keep their masses.
        blurred = self._blurred(edges, delay)
        first = self.tables.density.start[self.member]
        atom = self.tables.masses[first : first + blurred].sum(keepdims=True)
        moved = delay + self.scale * edges[blurred:]
        kept = series[blurred:] * (np.diff(edges[blurred:]) / np.diff(moved))[:, None]
        density = Table(np.r_[0.0, moved], np.concatenate([0 * _CONSTANT, kept]))
        return TimeMeasure(density, moved[:1], atom)

    def _blurred(self, edges: Array, delay: float) -> int:
        """Count the panels up to the last that rounding would spoil, were it moved by `delay`."""
        is_early = self.scale * edges[1:] < _NARROWEST * delay
        is_lost = np.diff(delay + self.scale * edges) <= 0
        return int(np.flatnonzero(is_early | is_lost).max(initial=-1)) + 1

    def lasting(self) -> TimeMeasure:
        """Give the survival function."""
        if not self.scale:
            edges = np.array([0.0, min(self.shift, 1e300)])
            return TimeMeasure(Table(edges, _CONSTANT)) if self.shift else TimeMeasure()
        edges, series = table_of(self.tables.survival, self.member)
        if not self.shift:
            return TimeMeasure(Table(self.scale * edges, series))
        blurred = self._blurred(edges, self.shift)
        moved = np.r_[0.0, self.shift + self.scale * edges[blurred:]]
        return TimeMeasure(Table(moved, np.concatenate([_CONSTANT, series[blurred:]])))


def _kinks(first: _Stage, second: _Stage, delay: float, end: float) -> Array:
    """List the times at which a panel should end: at kinks, and often enough to meet each peak."""
    found = [first.scale * table_of(first.tables.density, first.member).edges[1:]]
    if delay == np.inf:
        return found[0]
    if delay or first.longest < np.inf or 0 < second.longest < np.inf:
        start, share = 2, _SMOOTHING if second.scale else 1.0
        moves = [KinkTransfer(start, _FIRST_ENDS, lag, 1.0) for lag in (0.0, first.longest)]
        moves += [
            KinkTransfer(_FIRST_ENDS, _SECOND_ENDS, delay + x, share) for x in (0.0, second.longest)
        ]
        moves += [
            KinkTransfer(_SECOND_ENDS, _FIRST_ENDS, x, _SMOOTHING) for x in (0.0, first.longest)
        ]
        finite = [move for move in moves if move.lag < np.inf]
        found.append(renewal.kinks(finite, [0.0, 0.0, 1.0], end, _LEAST_KINK))
    # The peaks of a regular cycle widen as the square root of their number, until they merge.
    cycle, peak = first.typical + delay + second.typical, max(first.bulk, second.bulk)
    if (step := _PANEL_OVER_PEAK * peak / cycle) < 1:
        last = min(math.sqrt(1 + end / cycle), 1 / step, 1 + _MOST_PEAKS * step / 2)
        found.append(cycle * (np.arange(1, last, step / 2) ** 2 - 1))
    return np.unique(np.concatenate(found))


class _Renewals:
    """One point's solution. Its times are in units of the first stage's typical time."""

    def __init__(self, life: _Stage, repair: _Stage, end: float, fineness: Fineness) -> None:
        self.life_is_first, self.fineness = life.scale > 0, fineness
        first, second = (life, repair) if self.life_is_first else (repair, life)
        self.unit, self.origin = first.typical, 0.0 if self.life_is_first else life.shift
        self.table_error = life.error + repair.error
        first, second = first.in_units(self.unit), second.in_units(self.unit)
        delay, self.shift = first.shift + second.shift, first.shift
        cycle = 1 + delay + second.typical
        most = min(_CYCLES_TIMES_TOL / fineness.tol, _MOST_CYCLES) * cycle
        end = min(max(_MARGIN * (end - self.origin) / self.unit, 1e-280), most, 1e290)
        f = first.ending(0.0)
        # After a fixed second stage, ρ is φ a `lag` earlier, and needs no equation of its own.
        self.lag, second_ends, mix = 0.0, _SECOND_ENDS, _MIX
        if second.scale:
            links = [Convolution(f, _SECOND_ENDS), Convolution(second.ending(delay), _FIRST_ENDS)]
        else:
            self.lag, second_ends, mix = delay, _FIRST_ENDS, np.ones((1, 2))
            links = [Convolution(first.ending(delay), _FIRST_ENDS)]
        width = min(f.density.edges[1], end)
        units, reach = np.full(len(mix), min(1e-3 * width, 1e-12)), np.full(len(mix), cycle)
        accuracy = Accuracy(fineness.tol, units, reach, min(fineness.head, fineness.tail))
        kinks = _kinks(first, second, delay, end)
        self.solution = RenewalSolution([Convolution(f, IMPULSE), *links], mix, kinks, width, end, accuracy)
        self.reached = self.origin + self.unit * self.solution.edges[-1]
        lasting = first.lasting()
        self.from_start = [Convolution(lasting, IMPULSE)]
        self.after_lag = [Convolution(lasting, second_ends), Convolution(AT_ONCE, second_ends)]
        self.after_shift = [
            Convolution(second.lasting(), _FIRST_ENDS),
            Convolution(AT_ONCE, _FIRST_ENDS),
        ]

    def edges(self) -> Array:
        return self.origin + self.unit * (self.shift * self.life_is_first + self.solution.edges)

    def at(self, times: Array) -> Array:
        """Give the three measures, the chances' miss of 1, and any further error."""
        since = np.minimum((times - self.origin) / self.unit, self.solution.edges[-1])
        (still,) = self.solution.values(self.from_start, since)
        again, second_ends = self.solution.values(self.after_lag, since - self.lag)
        in_second, first_ends = self.solution.values(self.after_shift, since - self.shift)
        if self.life_is_first:
            rows = still + again, in_second, first_ends / self.unit
        else:
            rows = in_second + (since < 0), still + again, second_ends / self.unit
        found = np.maximum(rows, 0.0)
        # What a cycle leaks scales all three alike.
        total = np.maximum(found[0] + found[1], 1e-300)
        # A panel that is too narrow to split misplaces some mass at once, which the sum shows.
        leak, missed = abs(total - 1), self.solution.missed
        at_once = leak * (np.searchsorted(self.solution.edges, since) > missed)
        return np.array([*(found / total), leak, at_once + self.table_error])


def _clockwork(life: float, repair: float, times: Array) -> Array:
    """Give the rows of `_Renewals.at` for fixed times. At an event, they are those just after."""
    later = times * (1 + SAME_TIME)
    down = 1.0 * (later % (life + repair) >= life)
    is_blurred = (SAME_TIME * times > 1e-3 * min(life, repair)) & (0 < repair < np.inf)
    return np.array([1 - down, down, 0 * down, 0 * down, 1.0 * is_blurred])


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
        lives, life_members = life.densities(self.fineness)
        repairs, repair_members = repair.densities(Fineness(tol, floor, floor))
        self.solved: dict[int, _Renewals] = {}

        def solve(i: int) -> None:
            checkpoint()
            stages = (
                _Stage(lives, life_members[i], life.shift[i], life.scale[i]),
                _Stage(repairs, repair_members[i], repair.shift[i], repair.scale[i]),
            )
            self.solved[i] = _Renewals(*stages, self.end, self.fineness)

        is_random = (life.scale + repair.scale > 0) & (life.shift < np.inf)
        for_each(solve, np.flatnonzero(is_random).tolist())

    @np.errstate(all="ignore")
    def _least_chance(self, wanted: Array) -> float:
        """Estimate the chance of being down at the first wanted time at which it is above 0."""
        life, place = self.life, np.searchsorted(wanted, self.life.shift, "right")
        since = np.r_[wanted, np.inf][place] - life.shift
        failed = np.where(life.scale > 0, life.law.cdf(since / life.scale, life.member), 1.0)
        still_down = np.minimum(self.repair.typical / np.minimum(since, life.typical), 1.0)
        chance = failed * np.where(still_down > 0, still_down, 1.0)
        return float(np.min(chance, where=since < np.inf, initial=1.0))

    def _of_point(self, i: int, times: Array) -> Array:
        if (solved := self.solved.get(i)) is None:
            return _clockwork(self.life.shift[i], self.repair.shift[i], times)
        rows = solved.at(times)
        if (is_late := times > solved.reached).any():
            with np.errstate(all="ignore"):
                means = 1 / self.life.rate[i], 1 / self.repair.rate[i]
                limit = 1 / np.array([1 + means[1] / means[0], 1 + means[0] / means[1], sum(means)])
            last = solved.at(solved.reached * np.linspace(0.5, 1, 65) ** np.sqrt(2))
            gap = np.nan_to_num(abs(last[1] - limit[1]).max(), nan=np.inf)
            rows[:, is_late] = np.r_[np.nan_to_num(limit), 0.0, gap + last[4, -1]][:, None]
        return rows

    def at(self, times: Array) -> Solution:
        """Give the unit's measures, as (measures, points, times)."""
        rows = np.empty((5, len(self.life.shift), len(times)))

        def read(i: int) -> None:
            rows[:, i] = self._of_point(i, times)

        for_each(read, range(rows.shape[1]))
        (up, down, rate, leak, missed), life = rows, self.life
        if (starts := (times == life.shift[:, None]) & (life.scale[:, None] > 0)).any():
            rate[starts] = life.density_at_start()[starts.nonzero()[0]]
        can_be_down = (times > life.shift[:, None]) & (self.repair.longest[:, None] > 0)
        is_solved = np.isin(np.arange(len(up)), list(self.solved))[:, None]
        allowed = self.fineness.allowed(down, self.fineness.head) * is_solved
        error = can_be_down * (allowed + np.minimum(up, down) * leak + missed)
        of_rate = np.where(rate < np.inf, rate, 0.0) * (1e3 * self.fineness.tol + leak)
        errors = np.array([error, error, of_rate])
        return Solution(rows[:3], 0.0, errors, 64 * EPSILON, ErrorKind.ESTIMATE)

    def edges(self) -> list[Array]:
        """List, for each point, the edges of panels on which the curves are smooth."""
        return [x.edges() for x in self.solved.values()]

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
