"""The long run of independent components, some of which have a fixed life and a fixed repair time.

Such a component runs like clockwork. It never forgets that it started new together with the others,
so their chances of being down do not multiply. Instead, their common period is cut into the
stretches in which the same ones are down, and the rest of the plant is averaged over those.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from repairable._core.grid import Array, members
from repairable._core.solution import EPSILON, ErrorKind, Solution, gather
from repairable.models._system.measures import FAILURES, MEASURES
from repairable.models._system.plant import Plant

# The most failures in a common period, and the most components, whose states are bits of a word.
_MOST_FAILURES, _MOST_COMPONENTS = 2 * 10**6, 62
# Periods whose ratio is within this of a fraction are taken to be in that ratio.
_SAME = 1e-12
# A smaller dependence is not worth following a long period for.
_SLIGHT = 5e-7
_CAUSE = (
    "components with fixed lives and repair times keep in step with each other or with tests, "
    "which only sampling follows"
)

# (a plant, whether to add the importance fields) -> its long run
LongRun = Callable[[Plant, bool], Solution]


def clockwork(plant: Plant) -> Array:
    """List the components whose lives and repairs both take a fixed time."""

    def is_fixed(c: int, name: str) -> bool:
        return (c, name) in plant.durations and getattr(
            plant.components[c], name
        ).law.name == "fixed"

    # Units that are repaired at once are never down together, so a spare is always enough.
    has_no_spare = plant.counts == plant.needed
    return np.array(
        [
            c
            for c in range(len(plant.counts))
            if is_fixed(c, "_life")
            and (has_no_spare[c] if plant.instant[c] else is_fixed(c, "_repair"))
        ],
        int,
    )


def _ratio(a: float, b: float) -> Fraction:
    """Find the simplest fraction that equals a / b but for rounding."""
    exact = Fraction(a) / Fraction(b)
    near = (exact.limit_denominator(2**bits) for bits in itertools.count(0, 2))
    return next(x for x in near if abs(x - exact) <= _SAME * exact)


def _dependence(first: tuple[float, float], second: tuple[float, float]) -> float:
    """Estimate the relative error of taking two periodic curves for independent.

    Each is (its period, its shortest feature). Their phases meet on a grid whose step is the
    greatest common divisor of the periods, so the error is that of a sum on that grid.
    """
    step = first[0] / _ratio(first[0], second[0]).numerator
    shares = [min(1.0, step / feature) if feature else 1.0 for _, feature in (first, second)]
    return math.inf if min(shares) == 1 else shares[0] * shares[1] / 4


def _stretches(turns: list[int], repair_shares: Array) -> tuple[Array, Array, Array]:
    """Cut up a period in which each component fails so many `turns`, and is down for a share.

    Returns the sets that are down together, (sets, components); the share of the period that each
    lasts; and how often in the period each component fails from each set.
    """
    component = np.repeat(np.arange(len(turns)), turns)
    number, each = np.concatenate([np.arange(1.0, n + 1) for n in turns]), np.repeat(turns, turns)
    share = repair_shares[component]
    times = np.r_[(number - share) / each, number / each]
    # At one time, repairs end first; then each instant one comes and goes; then the rest fail.
    rank = np.r_[
        np.where(share > 0, 2 * len(turns), 2 * component),
        np.where(share > 0, -1, 2 * component + 1),
    ]
    order = np.argsort(times, kind="stable")
    gaps = np.diff(times[order], prepend=0.0)
    gaps[gaps <= 8 * EPSILON] = 0.0
    order = order[np.lexsort((rank[order], np.cumsum(gaps > 0)))]
    changed, is_failure = np.tile(component, 2)[order], order < len(share)
    flips = 1 << changed
    distinct, before = np.unique(np.bitwise_xor.accumulate(flips) ^ flips, return_inverse=True)
    sets = distinct[:, None] >> np.arange(len(turns)) & 1 > 0
    failures = np.zeros(sets.shape)
    np.add.at(failures, (before[is_failure], changed[is_failure]), 1.0)
    return sets, np.bincount(before, gaps), failures


def _as_single_units(plant: Plant, chosen: Array) -> Plant:
    """Count the units of each `chosen` component as one, since they all fail together."""
    count, needed = plant.numbers.count.copy(), plant.numbers.needed.copy()
    count[chosen] = needed[chosen] = np.where(plant.instant[chosen, None], count[chosen], 1)
    plant = plant.with_numbers(
        count=count, needed=needed, active=np.minimum(plant.numbers.active, count)
    )
    return dataclasses.replace(plant, crews=plant.units, fail_while_down=True)


def _with_fixed_times(plant: Plant, chosen: Array, solve: LongRun, importance: bool) -> Solution:
    """Solve the long run at points that share their fixed times and test intervals."""
    x = plant.numbers
    chosen = chosen[(x.failure_rate[chosen, 0] > 0) & (x.repair_rate[chosen, 0] > 0)]
    plant = _as_single_units(plant, chosen)
    if not len(chosen):
        return solve(plant, importance)
    lives, repairs = 1 / x.failure_rate[chosen, 0], 1 / x.repair_rate[chosen, 0]
    periods = lives + repairs
    curves = list(zip(periods.tolist(), np.minimum(lives, repairs).tolist()))
    tests = [(t, t / 4) for t in x.test_interval[plant.tested, 0].tolist()]
    error = sum(_dependence(*pair) for pair in itertools.product(curves, tests))
    among_themselves = sum(_dependence(*pair) for pair in itertools.combinations(curves, 2))
    ratios = [_ratio(periods[0], period) for period in periods]
    first_turns = math.lcm(*(ratio.denominator for ratio in ratios))
    turns = [int(first_turns * ratio) for ratio in ratios]
    if among_themselves <= _SLIGHT or sum(turns) > _MOST_FAILURES or len(turns) > _MOST_COMPONENTS:
        found, error = solve(plant, importance), error + among_themselves
    else:
        found = _over_stretches(plant, chosen, solve, turns, first_turns * periods[0], repairs)
        found = found if importance else found[:MEASURES]
    if error == np.inf:  # at worst, the clockwork is down at the worst of times
        doubt = np.full(found.values.shape, np.inf)
        doubt[:FAILURES] = np.sum(repairs / periods)
        return found.widened(absolute=doubt, cause=_CAUSE)
    return found.widened(error, kind=ErrorKind.ESTIMATE, cause=_CAUSE) if error else found


def _over_stretches(
    plant: Plant, chosen: Array, solve: LongRun, turns: list[int], period: float, repairs: Array
) -> Solution:
    """Average the rest of the plant over the stretches of the clockwork's common `period`."""
    sets, shares, failures = _stretches(turns, repairs * turns / period)
    # Each set is a point of a plant whose clockwork never fails, or is never repaired.
    each = plant.at(np.repeat(np.arange(plant.points), len(sets)))
    failure_rate, repair_rate = each.numbers.failure_rate.copy(), each.numbers.repair_rate.copy()
    is_down = np.tile(sets.T, plant.points)
    failure_rate[chosen], repair_rate[chosen] = is_down / period, ~is_down / period
    given = solve(each.with_numbers(failure_rate=failure_rate, repair_rate=repair_rate), True)
    given = given.mapped(lambda x: x.reshape(len(x), plant.points, len(sets)))
    found = given.mapped(lambda x: x @ shares)
    frequencies = (failures * plant.counts[chosen] / period).T[:, None]
    falls = (given[MEASURES + 2 * chosen] * frequencies).mapped(lambda x: x.sum(axis=(0, 2)))
    found[FAILURES] = found[FAILURES] + falls
    # Times are held as shares of the whole period, which rounds the shortest repair the most.
    shortest = np.min(repairs, where=repairs > 0, initial=period)
    return found.widened(float(EPSILON * period / shortest), kind=ErrorKind.ESTIMATE)


def long_run(plant: Plant, chosen: Array, solve: LongRun, importance: bool) -> Solution:
    """Solve the long run of a plant whose `chosen` components are clockwork."""
    x = plant.numbers
    times = np.vstack(
        [x.failure_rate[chosen], x.repair_rate[chosen], x.test_interval[plant.tested]]
    )
    alike = members(np.unique(times, axis=1, return_inverse=True)[1])
    return gather((x, _with_fixed_times(plant.at(x), chosen, solve, importance)) for x in alike)
