"""One crew at the edges: very rare failures, steep curves and reliabilities near 0."""

import math

import mpmath
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import repairable as rp
from repairable._core import thresholds
from support import close

EXACT = {"method": "exact", "return_error": True}


def parallel(count, rate, repair, **more):
    units = rp.Component("u", count=count, needed=1, failure_rate=rate, repair_time=repair, **more)
    return rp.System(units, crews=1)


def check(answer, expected):
    """The value is within its own error of the truth, and that error is 1e-6 of it at most."""
    found, error = answer
    assert np.all(abs(found - expected) <= error)
    close(found + error, expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    ("count", "rate", "repair", "moment"),
    [
        (8, 1e-14, stats.gamma(2.5), special.poch(2.5, 7)),
        (12, 1e-16, stats.weibull_min(0.5), math.gamma(23)),
        (8, 1e-22, stats.lognorm(1), math.exp(24.5)),
        (4, 1e-30, stats.lognorm(2), math.exp(18)),
        (3, 1e-60, stats.lomax(4.5), 2 / (3.5 * 2.5)),
    ],
)
def test_rare_failures_see_the_moment_of_the_repair_time(count, rate, repair, moment):
    plant, mean = parallel(count, rate, repair), 1 / (count * rate**count * moment)
    check(plant.mttf(**EXACT), mean)
    check(plant.unreliability(1e-20 * mean, **EXACT), 1e-20)
    swept = parallel(count, np.array([0.01, rate]), repair).mttf(method="exact")
    close(swept, [parallel(count, 0.01, repair).mttf(), mean], rtol=1e-9, atol=0)


# Until the first repair can end, the units fail as if they were never repaired.
@pytest.mark.parametrize(
    ("count", "times"), [(10, [2.02]), (30, [30.3]), (6, [1e-7, 20]), (12, [1e-7, 1e-3, 20])]
)
def test_an_unreliability_that_rises_steeply(count, times):
    expected = (-np.expm1(-0.01 * np.array(times))) ** count
    check(parallel(count, 0.01, 50.0).unreliability(times, **EXACT), expected)


def test_steep_curves_and_their_totals():
    def down(t):
        return (-math.expm1(-0.01 * t)) ** 20

    plant = parallel(20, 0.01, 50.0)
    now, total = plant.transient(3.0, method="exact"), plant.cumulative(3.0, method="exact")
    check((now.unavailability, now.error), down(3.0))
    close(now.failure_frequency, 0.2 * down(3.0) / math.expm1(0.03), rtol=1e-6, atol=0)
    downtime, _ = integrate.quad(down, 0, 3, epsabs=0, epsrel=1e-13)
    check((total.unavailability, total.error), downtime)


def test_a_reliability_near_zero_before_any_repair_ends():
    times = np.array([20.0, 40, 200])
    check(
        parallel(2, 1.0, 500.0).reliability(times, **EXACT), 2 * np.exp(-times) - np.exp(-2 * times)
    )
    times = np.array([100.0, 400])
    found = parallel(40, 1.0, 500.0, standby=0).reliability(times, **EXACT)
    check(found, special.gammaincc(40, times))


@pytest.mark.parametrize(("count", "rate"), [(3, 1e-5), (3, 0.3), (5, 3.0)])
def test_a_reliability_many_mean_times_out(count, rate):
    """The repair has two stages, so that the plant is a chain whose exponential is the oracle."""
    plant, size = parallel(count, rate, stats.gamma(2)), 2 * count - 1
    times = plant.mttf() * np.array([35, 100])
    with mpmath.workdps(50):
        generator = mpmath.zeros(size)
        for state in range(size):  # 0, and then each number of failed units in either stage
            failed = (state + 1) // 2
            failing = mpmath.mpf(rate) * (count - failed)
            generator[state, state] = -failing - (state > 0)
            if failed + 1 < count:
                generator[state, state + 1 + (state > 0)] = failing
            if state:
                generator[state, state + 1 if state % 2 else max(state - 3, 0)] = 1
        expected = [float(sum(mpmath.expm(generator * float(t))[0, :])) for t in times]
    with thresholds.changed(PHASES_WITH_ONE_CREW_UP_TO_STATES=0):
        check(plant.reliability(times, **EXACT), expected)


def test_a_late_reliability_with_a_heavy_tail_follows_its_pole():
    rate, repair = 0.2, stats.lomax(1.2)

    def spared(s):
        return repair.expect(lambda x: math.exp(-(s + rate) * x), epsabs=0, epsrel=1e-13)

    pole = optimize.brentq(lambda s: s + 2 * rate * (1 - spared(s)), -0.9 * rate, -1e-3, xtol=1e-15)
    first, second = parallel(2, rate, repair).reliability(np.array([22, 42]) / -pole, "exact")
    close(second / first, math.exp(-20), rtol=1e-6, atol=0)
