"""The periodic curve of a tested unit whose repairs take a fixed time D.

With seen and hidden failures at the rates λs and λh, and λ their sum, a unit that starts new works
after a time x, with no test between, with the chance

    g(x) = Σ (λs (x - jD))^j exp(-λ (x - jD)) / j!,

over the number j of its repairs. After a few D that is c exp(-θx), where θ + λs (exp(θD) - 1) = λh.
Each test sends the same share of units back to work, D later, so the curve is a sum of such terms.
"""

import math

import numpy as np
from scipy import special

from repairable._core.grid import Array
from repairable._core.limits import NoExactMethod
from repairable._core.solution import Solution
from repairable.models._system.independent.general_durations import of_like_units
from repairable.models._system.plant import Plant

# Repairs are counted one by one until the other roots have decayed by the exponential of this.
_DECAY = 34.0
_MOST_TERMS = 3000
# A kink is given an edge while its size is above this, but only so many are.
_LEAST_KINK, _MOST_KINKS = 1e-9, 24
# The sums over repairs and tests leave about this relative error.
_ROUNDING = 1e-12


def applies_to(plant: Plant, c: int) -> bool:
    """Say whether component `c` is tested, and is made of independent units with a fixed repair."""
    if (c, "_repair") not in plant.durations or (c, "_life") in plant.durations:
        return False
    is_fixed = plant.components[c]._repair.law.name == "fixed"
    return is_fixed and c in plant.tested and plant.units_age_alike[c] and not plant.has_shocks[c]


def lags_of_kinks(plant: Plant, c: int) -> Array:
    """Give the times after a test at which the curve jumps or turns, as (lags, points)."""
    if not applies_to(plant, c):
        return np.zeros((1, plant.points))
    repair = np.nan_to_num(plant.durations[c, "_repair"][0], posinf=0.0)
    repairs = float(np.max(plant.numbers.failure_rate[c] * repair))
    sizes = np.cumprod(repairs / np.arange(1, _MOST_KINKS))
    return np.arange(2 + np.count_nonzero(sizes > _LEAST_KINK))[:, None] * repair


class SettledUnits:
    """A component that `applies_to` accepts, in the long run. Its arrays are (points, 1)."""

    @np.errstate(all="ignore")
    def __init__(self, plant: Plant, c: int) -> None:
        x = plant.numbers
        self.count, self.needed = int(plant.counts[c]), int(plant.needed[c])
        self.seen, hidden = x.failure_rate[c, :, None], x.hidden_failure_rate[c, :, None]
        self.interval = np.nan_to_num(x.test_interval[c, :, None], posinf=1.0)
        self.offset, repair = x.test_offset[c, :, None], plant.durations[c, "_repair"][0][:, None]
        self.has_hidden, self.stays_down = hidden > 0, (repair == np.inf) & (self.seen + hidden > 0)
        self.hidden = np.where(self.has_hidden, hidden, 1e-100 / self.interval)
        self.repair = np.where(repair < np.inf, repair, 0.0)
        self.rate, repairs = self.seen + self.hidden, self.seen * self.repair
        # Newton's method on a convex function comes down to the root from above.
        theta = np.fmin(self.hidden, np.log1p(self.hidden / self.seen) / self.repair)
        for _ in range(60):
            growth = np.where(self.seen > 0, self.seen * np.expm1(theta * self.repair), 0.0)
            slope = 1 + (self.seen + growth) * self.repair
            theta = (self.hidden - growth + theta * (slope - 1)) / slope
        self.theta, self.share = theta, 1 / slope
        argument = repairs * np.exp(np.minimum(self.rate * self.repair, 600.0))
        gap = (special.lambertw(argument) - special.lambertw(argument, 1)).real
        self.terms = np.where(repairs > 0, np.ceil(_DECAY / gap + 2), 0.0)
        self.early_end = self.terms * self.repair
        if not np.all(self.terms * (self.early_end / self.interval + 1) < _MOST_TERMS):
            raise NoExactMethod("a tested unit's fixed repair is long beside its life or its tests")
        self.level = self.share / -np.expm1(-self.theta * self.interval)
        self._whole_early = self._early(self.early_end[:, 0], np.arange(plant.points))[1]

    def _early(self, x: Array, point: Array) -> Array:
        """Give g(x) less its exponential, and the integral of that, for x up to `early_end`."""
        share, theta, repair, seen, rate = (
            y[point, 0] for y in (self.share, self.theta, self.repair, self.seen, self.rate)
        )
        value, total = -share * np.exp(-theta * x), share * np.expm1(-theta * x) / theta
        (i,) = np.nonzero(self.terms[point, 0])
        for j in range(int(self.terms[point].max())):
            i = i[x[i] > j * repair[i]] if j else i
            working = x[i] - j * repair[i]
            exponent = special.xlogy(j, seen[i] * working) - rate[i] * working
            value[i] += np.exp(exponent - math.lgamma(j + 1))
            weight = (seen[i] / rate[i]) ** j / rate[i]
            total[i] += weight * special.gammainc(j + 1, rate[i] * working)
        return np.array([value, total])

    def _early_of_all_tests(self, since_return: Array) -> Array:
        """Sum `_early` over the past tests, with each integral taken back from `early_end`."""
        found = np.zeros((2, *since_return.shape))
        for m in range(math.ceil(np.max(self.early_end / self.interval))):
            since = since_return + m * self.interval
            point, time = np.nonzero(since < self.early_end)
            if len(point):
                found[:, point, time] += self._early(since[point, time], point)
                found[1, point, time] -= self._whole_early[point]
        return found

    def _decaying(self, start: Array, length: Array) -> Array:
        return (
            -self.level * np.exp(-self.theta * start) * np.expm1(-self.theta * length) / self.theta
        )

    def _time_working(self, since_return: Array, early: Array, span: Array) -> Array:
        """Integrate the chance of working over a `span`, at whose end the early integral is known.

        The exponential's part is no difference of two long integrals, which would lose the digits
        of a brief repair.
        """
        periods, rest = np.divmod(span, self.interval)
        own = np.minimum(rest, since_return)
        start = np.where(rest > own, self.interval - (rest - own), since_return - own)
        decaying = self._decaying(since_return - own, own) + self._decaying(start, rest - own)
        early = (
            early - self._early_of_all_tests(start)[1] + (rest > own) * self._whole_early[:, None]
        )
        return periods / self.hidden + decaying + early

    def at(self, times: Array) -> Solution:
        """Give the measures, as (measures, points, times). Each point may have its own times."""
        phase = (times - self.offset) % self.interval
        since_return = (phase - self.repair) % self.interval
        # Until the last step, chances are in units of the chance that a test finds a failure.
        up, early = self._early_of_all_tests(since_return)
        up += self.level * np.exp(-self.theta * since_return)
        hidden = self.hidden * self._time_working(since_return, early, phase)
        seen = self.seen * self._time_working(since_return, early, self.repair)
        found = np.ceil((self.repair - phase) / self.interval)
        down = ((hidden + found) * self.has_hidden + seen).clip(0)
        rate = self.seen + self.hidden * self.has_hidden
        rows = np.array([up, down, rate * up]).clip(0) / (up + down)
        unit = np.where(self.stays_down, np.eye(3)[1, :, None, None], rows)
        return of_like_units(Solution(unit, rounding=_ROUNDING), self.count, self.needed)
