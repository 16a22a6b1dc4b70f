"""The long run of tested units whose repairs take a fixed time."""

import math

import mpmath
import numpy as np
import pytest
from scipy import stats

import repairable as rp
from repairable._core import thresholds
from support import close

EXACT = {"method": "exact"}


def sensor(name="s", repair=8.0, interval=100.0, seen=0.0, hidden=1e-3, **more):
    rates = {"failure_rate": seen, "hidden_failure_rate": hidden}
    return rp.Component(name, repair_time=repair, test_interval=interval, **rates, **more)


def on_a_grid(seen, hidden, interval, repair, steps):
    """One unit's settled unavailability at the middle of each step, to second order."""
    step = interval / steps
    delay, staying = round(repair / step), math.exp(-(seen + hidden) * step / 2)
    returns, working, unseen, down = np.zeros(400 * steps + delay + 1), 1.0, 0.0, np.zeros(steps)
    for k in range(400 * steps):
        if not k % steps:
            returns[k + delay], unseen = returns[k + delay] + unseen, 0.0
        working += returns[k]
        down[k % steps], failed = 1 - working * staying, working * (1 - staying**2)
        working, unseen = working - failed, unseen + failed * hidden / (seen + hidden)
        returns[k + delay : k + delay + 2] += failed * seen / (seen + hidden) / 2
    return down


@pytest.mark.parametrize("repair", [0.0, 8.0, 100.0, 230.0])
@pytest.mark.parametrize("hidden", [1e-15, 1e-3, 0.2])
def test_one_unit_by_renewal_reward(repair, hidden):
    """A cycle runs from one test that finds a failure to the next."""

    with mpmath.workdps(60):
        rate, left = mpmath.mpf(hidden), -repair % 100.0
        cycle = repair + left + 100 * mpmath.exp(-rate * left) / -mpmath.expm1(-100 * rate)
        expected = [float(1 - 1 / rate / cycle), float(1 / cycle)]
    found = rp.System(sensor(repair=repair, hidden=hidden)).steady_state(**EXACT)
    close([found.unavailability, found.failure_frequency], expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize(("seen", "repair"), [(2e-3, 10.0), (0.03, 30.0), (4e-3, 130.0)])
def test_seen_failures_too(seen, repair):
    def staggered(steps):
        down = on_a_grid(seen, 1e-3, 100.0, repair, steps)
        return np.mean(down**2 * np.roll(down, steps // 5))

    a, b = sensor("a", repair, seen=seen, count=2), sensor("b", repair, seen=seen, test_offset=20)
    coarse, middle, fine = map(staggered, (50, 100, 200))
    found = rp.System(rp.parallel(a, b)).steady_state(**EXACT).unavailability
    close(found, (64 * fine - 20 * middle + coarse) / 45, rtol=1e-7, atol=0)


@pytest.mark.parametrize("other", [100.0, 250.0, 101.0, 100 * math.pi])
def test_any_intervals_beside_other_components(other):
    def plant(repair):
        a, b = sensor("a", repair, seen=1e-3), sensor("b", repair, other, test_offset=7)
        c = rp.Component("c", failure_rate=1e-5, repair_time=stats.lognorm(1))
        return rp.System(rp.series(rp.parallel(a, b), c))

    stages = [
        plant(stats.gamma(k, scale=8 / k)).steady_state(**EXACT).unavailability for k in (20, 40)
    ]
    close(
        plant(8.0).steady_state(**EXACT).unavailability,
        2 * stages[1] - stages[0],
        rtol=1e-4,
        atol=0,
    )


def test_a_common_period_and_an_average_over_phases_agree():
    plant = rp.System(rp.parallel(sensor("a", seen=1e-3), sensor("b", 5.0, 70.0, test_offset=3)))
    found = []
    for tests in (1, 10**6):
        with thresholds.changed(TESTS_IN_A_SHORT_PERIOD=tests):
            found.append(
                [plant.steady_state().unavailability, *plant.importance().birnbaum.values()]
            )
    close(*found, rtol=1e-8, atol=0)


def test_a_sweep_gives_what_its_points_give():
    def down(repair, interval, hidden):
        parts = sensor("a", repair, interval, 1e-4, hidden, count=3, needed=2)
        return rp.System(parts).steady_state(**EXACT).unavailability

    given = np.array([[8, 0, 24, np.inf, 5], [100, 50, 20, 70, 8760], [1e-3, 1e-6, 0, 1e-2, 1e-9]])
    close(down(*given), [down(*x) for x in given.T], rtol=1e-9, atol=0)
