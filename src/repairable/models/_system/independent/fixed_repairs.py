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
from repairable.models._system.independent.general_durations import of_like_units, units_age_alike
from repairable.models._system.plant import Plant

# Repairs are counted one by one until the other roots have decayed by the exponential of this.
_DECAY = 34.0
_MOST_TERMS = 3000
# A kink is given an edge while its size is above this, but only so many are.
_LEAST_KINK, _MOST_KINKS = 1e-9, 24
# A difference of two integrals over a test interval leaves about this relative error.
_ROUNDING = 1e-12


def applies_to(plant: Plant, c: int) -> bool:
    """Say whether component `c` is tested, and is made of independent units with a fixed repair."""
    if (c, "_repair") not in plant.durations or (c, "_life") in plant.durations:
        return False
    x, is_fixed = plant.numbers, plant.components[c]._repair.law.name == "fixed"
    has_shocks = plant.counts[c] > 1 and (x.common_cause[c].any() or x.hidden_common_cause[c].any())
    return is_fixed and c in plant.tested and units_age_alike(plant, c) and not has_shocks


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
        terms = np.max(_DECAY / gap + 2, where=repairs > 0, initial=0.0)
        tests = terms * np.max(self.repair / self.interval) + 1
        if not terms * tests < _MOST_TERMS:
            raise NoExactMethod("a tested unit's fixed repair is long beside its life or its tests")
        self.terms, self.tests = math.ceil(terms), math.ceil(tests) if terms else 0

    def _early(self, x: Array) -> tuple[Array, Array]:
        """Give g(x) less its exponential, which ends after `terms` repairs, and its integral."""
        end = self.terms * self.repair
        is_early, x = x < end, np.minimum(x, end)
        value = -self.share * np.exp(-self.theta * x)
        total = self.share * np.expm1(-self.theta * x) / self.theta
        for j in range(self.terms):
            working = np.maximum(x - j * self.repair, 0.0)
            exponent = special.xlogy(j, self.seen * working) - self.rate * working
            value += np.exp(exponent - math.lgamma(j + 1))
            weight = (self.seen / self.rate) ** j / self.rate
            total += weight * special.gammainc(j + 1, self.rate * working)
        return value * is_early, total

    def _working(self, since_return: Array) -> tuple[Array, Array]:
        """Give the chance of working, and its integral since a return of tested units.

        Both are in units of the chance that a test finds a failure.
        """
        periods, x = np.divmod(since_return, self.interval)
        level = self.share / -np.expm1(-self.theta * self.interval)
        value = level * np.exp(-self.theta * x)
        total = periods / self.hidden - level * np.expm1(-self.theta * x) / self.theta
        for m in range(self.tests):
            own, integral = self._early(x + m * self.interval)
            value, total = value + own, total + (integral - self._early(m * self.interval)[1])
        return value, total

    def at(self, times: Array) -> Solution:
        """Give the measures, as (measures, points, times). Each point may have its own times."""
        phase = (times - self.offset) % self.interval
        up, so_far = self._working(phase - self.repair)
        hidden = self.hidden * (so_far - self._working(-self.repair)[1])
        seen = self.seen * (so_far - self._working(phase - 2 * self.repair)[1])
        found = np.ceil((self.repair - phase) / self.interval)
        down = ((hidden + found) * self.has_hidden + seen).clip(0)
        rate = self.seen + self.hidden * self.has_hidden
        rows = np.array([up, down, rate * up]).clip(0) / (up + down)
        unit = np.where(self.stays_down, np.eye(3)[1, :, None, None], rows)
        return of_like_units(Solution(unit, rounding=_ROUNDING), self.count, self.needed)
