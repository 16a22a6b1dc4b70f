"""Ordinary calls that are hard for the general methods. They have a time to keep, and no peer."""

import warnings

import numpy as np
from scipy import stats

import repairable as rp
from benchmarks.side_by_side.harness import Row, Side
from benchmarks.suite import workloads

TIMES = np.linspace(0, 50, 101)


def _row(work, call, seconds=0.3):
    def run():
        with warnings.catch_warnings(action="error", category=rp.AccuracyWarning):
            call()

    allowed = Side("the time allowed", lambda: 0, seconds=seconds)
    return Row(work, Side("repairable", run), [allowed], target=1, same_answer=False)


def _three_units(repair, rates=(0.1, 0.2, 0.05), first_life=None):
    first, *others = (stats.expon(scale=1 / rate) for rate in rates)
    return rp.ThreeUnitSystem(lifetimes=[first_life or first, *others], repair_times=[repair] * 3)


def _unit(life_ratio, repair_ratio):
    return rp.DeterioratingSystem(
        lifetime=stats.weibull_min(2, scale=300),
        mean_repair=10,
        life_ratio=life_ratio,
        repair_ratio=repair_ratio,
        reward_rate=100,
        repair_cost_rate=20,
        replacement_cost=5000,
        planned_replacement_cost=3000,
    )


def rows():
    repairs = {"fixed": 2.0, "uniform": stats.uniform(1, 2), "shifted": stats.expon(1, 1)}
    for name, repair in repairs.items():
        yield _row(
            f"Three units, {name} repairs, 101 times",
            lambda repair=repair: _three_units(repair).transient(TIMES),
        )
    yield _row(
        "Three units, reliability with a fixed life",
        lambda: _three_units(2.0, first_life=10.0).reliability(TIMES),
    )
    yield _row(
        "Three units, repairs fixed at 72, up to time 1e5",
        lambda: _three_units(72.0, (0.1, 0.1, 0.001)).transient([100, 1e3, 1e4, 1e5]),
    )
    ages = np.linspace(100, 6000, 100)
    yield _row("The best policy over 100 ages", lambda: _unit(1.05, 0.95).optimal_policy(ages=ages))
    yield _row("An age limit of 20,000", lambda: _unit(1.01, 0.99).profit_rate(np.inf, 20_000))
    shop = rp.AgingFacilitySystem(
        n=6,
        fails_at=3,
        failure_rate=0.1,
        repair_rate=1,
        facility_failure_rate=0.02,
        facility_repair_rate=1,
        life_ratio=1.15,
    )
    yield _row("Ageing, a wait at time 1e6", lambda: shop.waiting_time_cdf([1, 10], at=1e6))
    replaced = shop.replace(replace_after=np.arange(1, 301))
    yield _row("Ageing, replaced after 1 to 300 failures", replaced.steady_state)
    large = shop.replace(n=200, fails_at=100, failure_rate=1e-3, life_ratio=1.01, repair_ratio=0.99)
    yield _row("Ageing, 200 components at time 1e6", lambda: large.transient(1e6), seconds=1)
    wells = rp.Chain.from_rule(0, workloads.double_well, a=1.3, b=1.0)
    yield _row(
        "A gradient at time 1e16, on 600 states that do not settle",
        lambda: wells.gradient("transient", 1e16, lambda state: state > 300),
        seconds=2,
    )
