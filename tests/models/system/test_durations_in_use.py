"""Durations at the edges of what users give: bounded, heavy-tailed, very brief or very many."""

import math

import numpy as np
import pytest
from scipy import special, stats

import repairable as rp
from support import close

EXACT = {"method": "exact"}


def unrepaired(life, **more):
    return rp.System(rp.Component("u", lifetime=life, repair_rate=0, **more))


def with_tests(repair_time, seen, hidden):
    unit = rp.Component(
        "u",
        failure_rate=seen,
        hidden_failure_rate=hidden,
        test_interval=100,
        repair_time=repair_time,
    )
    return rp.System(unit)


@pytest.mark.parametrize(
    "life",
    [
        stats.triang(0.3),
        stats.beta(2, 0.7),
        stats.loguniform(1e-3, 1e3),
        stats.Uniform(a=1, b=3),
        stats.pareto(1.1),
    ],
)
def test_cold_spares_with_bounded_or_heavy_tails_add_their_means(life):
    found, error = unrepaired(life, count=3, standby=0).mttf(return_error=True, **EXACT)
    close(found, 3 * life.mean(), rtol=1e-8, atol=0)
    assert abs(found - 3 * life.mean()) <= error


@pytest.mark.parametrize("life", [stats.beta(0.5, 0.5), stats.beta(2, 0.7)])
def test_a_density_that_is_unbounded_at_its_end_keeps_its_mass(life):
    times = np.r_[life.ppf([1e-24, 0.3]), life.isf([1e-2, 1e-4])]
    found, error = unrepaired(life).unreliability(times, return_error=True, **EXACT)
    close(found, life.cdf(times), rtol=1e-10, atol=0)
    assert np.all(abs(found - life.cdf(times)) <= error)
    close(unrepaired(life).reliability(times, **EXACT), life.sf(times), rtol=1e-7, atol=0)


def test_a_repair_time_with_a_very_small_shape():
    life, repair, times = 3.3, 0.05, np.array([1e-8, 2])
    unit = rp.Component("u", lifetime=stats.gamma(life), repair_time=stats.gamma(repair))
    shapes = np.arange(40)[:, None] * (life + repair) + life
    down = special.gammainc(shapes, times) - special.gammainc(shapes + repair, times)
    found = rp.System(unit).transient(times, **EXACT).unavailability
    close(found, down.sum(axis=0), rtol=1e-6, atol=0)


def test_a_thousand_cold_spares():
    plant, times = unrepaired(stats.gamma(1.5), count=1000, standby=0), [1200, 1500]
    close(plant.unreliability(times, **EXACT), stats.gamma(1500).cdf(times), rtol=1e-6, atol=0)
    close(plant.mttf(**EXACT), 1500, rtol=1e-8, atol=0)


@pytest.mark.parametrize("shape", [0.1, 0.2])
def test_many_units_in_series_fail_long_before_a_typical_one(shape):
    plant = unrepaired(stats.weibull_min(shape), count=1000, needed=1000)
    found, error = plant.mttf(return_error=True, **EXACT)
    close(found, math.gamma(1 + 1 / shape) / 1000 ** (1 / shape), rtol=1e-8, atol=0)
    assert error < 1e-7 * found


def test_cold_spares_have_not_begun_to_run_out_at_the_start():
    plant = unrepaired(stats.weibull_min(0.7), count=4, needed=2, standby=0)
    close(plant.transient([0, 1], **EXACT).failure_frequency[0], 0, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("repair", "seen"), [(1e-12, 1e-3), (1e-9, 1e6), (1e-7, 1e-12)])
def test_a_fixed_repair_that_is_brief_beside_the_tests_keeps_its_digits(repair, seen):
    found = with_tests(repair, seen, 1e-40).steady_state(**EXACT).unavailability
    close(found, seen * repair / (1 + seen * repair), rtol=1e-10, atol=0)


def test_a_sweep_of_fixed_repairs_is_exact_where_each_point_is():
    found = with_tests([5, 20_050], [0.2, 0], [1e-30, 1e-3]).steady_state(**EXACT).unavailability
    # A unit returns halfway between tests, and a test then finds it after so many intervals.
    intervals = 201 + math.exp(-0.05) / -math.expm1(-0.1)
    close(found, [0.5, 1 - 10 / intervals], rtol=1e-9, atol=0)


def mixed_life(share):
    return rp.PhaseType(np.stack([share, 1 - share], axis=-1), np.diag([-1.0, -1e-3]))


def test_a_life_that_starts_in_either_phase_can_end_at_once():
    share = np.array([1e-20, 0.5, 1])
    found = unrepaired(mixed_life(share)).unreliability(1e-24, **EXACT)
    close(found, 1e-24 * (share + 1e-3 * (1 - share)), rtol=1e-9, atol=0)


def test_many_units_that_start_in_either_phase():
    share, count = np.array([0.3, 0.5]), 30
    units = rp.Component("u", lifetime=mixed_life(share), count=count, needed=29, repair_rate=1e-12)
    lasting = share * math.exp(-0.1) + (1 - share) * math.exp(-1e-4)
    found = rp.System(units, crews=1).reliability(0.1, **EXACT)
    close(found, stats.binom(count, lasting).sf(28), rtol=1e-8, atol=0)


@pytest.mark.parametrize("count", [3, 6, 12])
def test_a_sum_of_bounded_lives_keeps_its_digits_near_its_end(count):
    left = np.array([1e-3, 0.1, 1])
    found = unrepaired(stats.uniform(), count=count, standby=0).reliability(count - left, **EXACT)
    close(found, left**count / math.factorial(count), rtol=1e-6, atol=0)


def test_narrow_lives_with_cold_spares_fail_just_once():
    plant = unrepaired(stats.gamma(400.5), count=7, needed=2, standby=0)
    close(plant.cumulative(5000, **EXACT).failure_frequency, 1, rtol=1e-8, atol=0)


def test_a_very_small_shape_keeps_its_mean_and_its_one_failure():
    def lone(shape):
        return rp.System(rp.Component("u", lifetime=stats.gamma(shape), repair_rate=0))

    found = lone(0.02).cumulative(1.0, method="exact").failure_frequency
    close(found, stats.gamma(0.02).cdf(1.0), rtol=1e-12, atol=0)
    close(lone(0.02).mttf(method="exact"), 0.02, rtol=1e-8, atol=0)
    with pytest.raises(ValueError, match="too steep"):
        lone(0.001).mttf(method="exact")


def test_a_sweep_may_have_both_cold_and_hot_spares():
    pair = rp.Component("u", lifetime=stats.weibull_min(2), repair_rate=0, count=2, standby=[0, 1])
    expected = np.sqrt(np.pi) / 2 * np.array([2, 2 - np.sqrt(0.5)])
    close(rp.System(pair).mttf(method="exact"), expected, rtol=1e-8, atol=0)
