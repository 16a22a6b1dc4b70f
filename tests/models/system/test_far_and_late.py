"""Lives that start late or reach far, and what happens only long after the start."""

import math

import mpmath
import numpy as np
import pytest
from scipy import stats

import repairable as rp
from support import close

WEIBULL = stats.weibull_min
EXACT = {"method": "exact"}


def alone(crews=None, **numbers):
    return rp.System(rp.Component("a", **numbers), crews=crews)


def test_a_shifted_life_has_not_ended_at_its_shift():
    replaced = alone(lifetime=WEIBULL(2, loc=100, scale=1000), replace_at=500, repair_rate=1)
    close(replaced.reliability([99, 100, 1100]), [1, 1, math.exp(-0.32)], rtol=1e-9, atol=0)
    spares = alone(count=3, standby=0, lifetime=WEIBULL(2, loc=0.1), repair_rate=0)
    close(spares.reliability([0.29, 0.3]), [1, 1], rtol=1e-12, atol=0)


@pytest.mark.parametrize("unit", [1e-7 * math.pi, 0.1, 0.3, 1, 3, 7, 10, 100, 8760])
def test_the_first_of_two_shifted_lives_in_any_unit_of_time(unit):
    pair = alone(count=2, needed=2, lifetime=stats.uniform(unit, 2 * unit), repair_rate=1)
    close(pair.mttf(**EXACT), unit * 5 / 3, rtol=1e-8, atol=0)


@pytest.mark.parametrize(
    "life", [stats.lognorm(9), stats.lognorm(11), WEIBULL(0.03), stats.pareto(1.05)]
)
def test_cold_spares_add_up_means_that_lie_far_out(life):
    spares = alone(lifetime=life, repair_rate=0, count=2, standby=0)
    close(spares.mttf(**EXACT), 2 * life.mean(), rtol=1e-6, atol=0)


def test_a_mean_past_the_underflow_of_the_density_is_refused():
    with pytest.raises(ValueError, match="further out"):
        alone(lifetime=stats.lognorm(19), repair_rate=0, count=2, standby=0).mttf(**EXACT)


@pytest.mark.parametrize(
    ("hidden", "life", "repair"),
    [(1e-3, stats.pareto(0.9, scale=1000), 500), (0.02, WEIBULL(0.1, loc=1000, scale=1e4), 5)],
)
def test_a_cost_counts_a_life_that_ends_only_after_many_tests(hidden, life, repair):
    tested = rp.Component("a", hidden_failure_rate=hidden, test_interval=1, repair_rate=10)
    plant = rp.System(rp.series(tested, rp.Component("b", lifetime=life, mean_repair=repair)))
    expected = plant.cumulative(3000).downtime / 3000
    close(plant.cost_rate(1, horizon=3000, **EXACT), expected, rtol=1e-6, atol=0)


def test_a_first_cost_that_is_discounted_almost_to_nothing():
    unit = alone(lifetime=WEIBULL(2, scale=1000), repair_time=1, replace_at=100, replacement_cost=1)
    close(unit.cost_rate(horizon=1e3, discount_rate=1), math.exp(-100.01), rtol=1e-3, atol=0)
    expected = unit.cost_rate(discount_rate=1)
    close(unit.cost_rate(horizon=1e3, discount_rate=1), expected, rtol=1e-6, atol=0)


def test_a_cycle_follows_a_heavy_tail_past_its_table():
    free = {"repair_time": 0, "repair_cost": 1}
    found = alone(lifetime=stats.lomax(1.05), replace_at=1e100, **free).cost_rate()
    close(found, 0.05 / (1 - 1e-5), rtol=1e-9, atol=0)
    working = float(mpmath.expint(0.5, 1e-100))  # the discounted mean of the life
    found = alone(lifetime=stats.lomax(0.5), **free).cost_rate(discount_rate=1e-100)
    close(found, 1 / working, rtol=1e-9, atol=0)


@pytest.mark.filterwarnings("ignore::repairable.AccuracyWarning")
@pytest.mark.parametrize(
    "ending",
    [
        {"lifetime": WEIBULL(3, scale=1000), "minimal_repair": True},
        {"lifetime": WEIBULL(3, scale=1000)},
        {"hidden_failure_rate": 1e-5, "test_interval": 50},
    ],
)
def test_a_unit_that_is_never_repaired_ends_down_however_often_it_is_replaced(ending):
    unit = rp.Component("a", repair_rate=0, replace_at=100, replacement_time=5, **ending)
    plant = rp.System(rp.series(unit, rp.Component("b", mean_life=1000, mean_repair=10)), crews=1)
    close(plant.steady_state(tol=1e-2).unavailability, 1, rtol=1e-2, atol=0)


def test_an_endless_replacement_that_never_comes():
    numbers = {"lifetime": 1, "repair_rate": 1, "count": 2, "crews": 1}
    found = alone(replace_at=2, replacement_time=np.inf, **numbers).steady_state(tol=2e-2)
    close(
        found.unavailability,
        alone(**numbers).steady_state(tol=2e-2).unavailability,
        rtol=0.05,
        atol=0,
    )


def test_a_life_and_a_repair_without_means():
    with pytest.raises(ValueError, match="neither its lifetime nor its repair_time"):
        alone(lifetime=stats.lomax(0.9), repair_time=stats.lomax(0.5)).steady_state()
    for repair in ({"repair_rate": [0, 1]}, {"repair_time": [np.inf, 1]}):
        found = alone(lifetime=stats.lomax(0.9), **repair).steady_state()
        assert found.availability.tolist() == [0, 1]


@pytest.mark.parametrize("field", ["cost_rate", "unavailability"])
def test_a_gradient_where_only_some_points_have_tests(field):
    def gradient(hidden, interval):
        numbers = {"failure_rate": 0.01, "repair_rate": 0.5, "test_cost": 3, "repair_cost": 1}
        unit = alone(hidden_failure_rate=hidden, test_interval=interval, **numbers)
        return unit.gradient(field)["a"]

    both = gradient([0, 0.01], [np.inf, 10])
    for i, point in enumerate([gradient(0, np.inf), gradient(0.01, 10)]):
        close([both[name][i] for name in point], list(point.values()), rtol=1e-9, atol=0)


def test_the_first_hidden_failures_show_the_shape_of_a_life():
    def slope(life):
        unit = alone(lifetime=life, repair_rate=0.05, test_interval=10)
        return unit.gradient("unavailability")["a"]["hidden_failure_rate"]

    # By renewal reward, with a mean life of 100 whose square has the mean 12,500.
    close(slope(stats.erlang(4, scale=25)), (100 * 500 + 20 * 6250) / 120**2, rtol=1e-6, atol=0)
    assert math.isnan(slope(WEIBULL(2.5, scale=100)))


def test_the_gradient_of_a_unit_that_never_fails_and_is_mended_at_once():
    unit = alone(failure_rate=0, repair_time=0, repair_cost=7)
    close(unit.gradient("cost_rate")["a"]["failure_rate"], 7, rtol=1e-9, atol=0)


def test_an_unlimited_unit_that_is_never_repaired_adds_nothing_to_the_mean_output():
    tested = {"hidden_failure_rate": 0.1, "test_interval": 1}
    pair = rp.Component("a", repair_rate=1, capacity=1, count=2, **tested)
    lost = rp.Component("b", repair_rate=0, **tested | {"test_interval": 2})
    found = rp.System(rp.parallel(pair, lost)).output().mean
    close(found, rp.System(pair).output().mean, rtol=1e-9, atol=0)


def test_replacements_that_always_come_just_before_a_test():
    wearing = {"lifetime": WEIBULL(3, scale=2e4), "repair_time": 0, "minimal_repair": True}
    replaced = rp.Component("a", replace_at=8660, replacement_time=100, **wearing)
    tested = rp.Component("b", hidden_failure_rate=1e-5, test_interval=8760, repair_time=0)
    found = rp.System(rp.parallel(replaced, tested)).steady_state(tol=2e-2)
    expected = 100 / 8760 * (1 - (math.exp(-0.0866) - math.exp(-0.0876)) / 1e-3)
    assert abs(found.unavailability - expected) <= found.error <= 0.03 * expected


@pytest.mark.parametrize("offset", [0, 2, 42])
def test_a_fixed_cycle_keeps_its_phase_to_the_tests(offset):
    clockwork = rp.Component("a", lifetime=3, repair_time=1)
    tests = {"test_interval": 4, "test_offset": offset}
    tested = rp.Component("b", hidden_failure_rate=0.1, repair_time=0, **tests)
    found = rp.System(rp.parallel(clockwork, tested)).steady_state(method="sampling")
    since_test = (3 - offset) % 4
    expected = (1 - 10 * math.exp(-since_test / 10) * -math.expm1(-0.1)) / 4
    assert abs(found.unavailability - expected) <= found.error <= 0.011 * expected


def test_units_that_are_replaced_together_are_within_their_error():
    wearing = {"lifetime": WEIBULL(2.5, scale=1000), "repair_time": 0, "minimal_repair": True}
    with pytest.warns(rp.AccuracyWarning):
        found = alone(count=2, replace_at=500, replacement_time=4, **wearing).steady_state()
    assert abs(found.unavailability - 4 / 504) <= found.error < 1e-7


def test_a_repair_that_starts_only_once_the_plant_is_down_does_not_count_in_its_mttf():
    def mttf(repair):
        pair = rp.Component(
            "a", count=2, failure_rate=1e-4, repair_time=stats.lognorm(1.5, scale=8)
        )
        single = rp.Component("b", failure_rate=1e-5, repair_time=repair)
        return rp.System(rp.series(pair, single), crews=1).mttf(**EXACT)

    # With g the chance that the working unit and the single one both outlast a repair.
    g = stats.lognorm(1.5, scale=8).expect(lambda x: np.exp(-1.1e-4 * x), epsabs=0, epsrel=1e-12)
    expected = (1 + 2e-4 * (1 - g) / 1.1e-4) / (2.1e-4 - 2e-4 * g)
    close([mttf(4), mttf(stats.pareto(0.5))], [expected] * 2, rtol=1e-8, atol=0)


def test_units_that_stay_down_have_no_repairs_to_sample():
    pair = alone(count=2, lifetime=WEIBULL(2, scale=10), repair_rate=0, repair_cost=1)
    found = pair.by_component(method="sampling")
    assert (found.unavailability["a"], found.repair_frequency["a"]) == (1, 0)
    assert pair.cost_rate(method="sampling") == 0


def test_instant_repairs_never_wait_for_a_crew():
    life = {"lifetime": WEIBULL(2, scale=10), "repair_time": 0}
    parts = rp.Component("a", replace_at=5, replacement_time=1, **life), rp.Component("b", **life)
    found = rp.System(rp.series(*parts), crews=1).steady_state(**EXACT).unavailability
    working, replaced = 5 * math.sqrt(math.pi) * math.erf(0.5), math.exp(-0.25)
    close(found, replaced / (working + replaced), rtol=1e-9, atol=0)


@pytest.mark.parametrize("count", [1, 3])
def test_a_replacement_that_never_comes_takes_no_time(count):
    def long_run(life, age):
        numbers = {"replace_at": age, "replacement_time": 5, "count": count, "needed": count}
        return alone(lifetime=life, repair_time=0, **numbers).steady_state(**EXACT)

    even = stats.uniform(50, 50)
    one, swept = long_run(even, 200), long_run(even, [75, 100, 200])
    assert one.unavailability == 0
    close(swept.unavailability, [1 - (68.75 / 71.25) ** count, 0, 0], rtol=1e-9, atol=1e-270)
    close([one.failure_frequency, swept.failure_frequency[2]], [count / 75] * 2, rtol=1e-9, atol=0)
    far = long_run(WEIBULL(3, scale=1000), [9e3, 9.05e3, 1e4]).unavailability
    close(far, [0, 0, 0], rtol=0, atol=1e-270)


@pytest.mark.parametrize(
    ("life", "repair", "age", "replacement"),
    [
        (stats.expon(scale=2000), 0, 1000, 2),
        (WEIBULL(0.7, loc=100, scale=2000), 48, 168, 4),
        (WEIBULL(0.7, scale=5000), 8, 168, 2),
    ],
)
def test_totals_miss_no_jump_that_replacements_pass_on(life, repair, age, replacement):
    times = {"repair_time": repair, "replace_at": age, "replacement_time": replacement}
    unit = alone(lifetime=life, repair_cost=[1, 0], replacement_cost=[0, 1], **times)
    # Renewal reward needs no integral over time.
    expected = unit.cost_rate(discount_rate=4e-3)
    close(unit.cost_rate(horizon=8_000, discount_rate=4e-3, **EXACT), expected, rtol=1e-7, atol=0)


def test_a_hidden_shock_shows_the_shape_of_a_repair():
    def slope(hidden):
        tests = {"test_interval": 24, "hidden_failure_rate": hidden, "hidden_common_cause": 0.1}
        pair = alone(count=2, failure_rate=1e-3, repair_time=stats.erlang(4, scale=6), **tests)
        return pair.gradient("unavailability")["a"]["hidden_failure_rate"]

    close(slope(0), slope(1e-10), rtol=1e-5, atol=0)


def test_a_step_from_a_hidden_rate_of_0_is_small_beside_the_tests():
    unit = alone(failure_rate=0, repair_rate=1, test_interval=8760, repair_cost=7)
    found = unit.gradient("cost_rate", downtime_cost_rate=1)["a"]["hidden_failure_rate"]
    close(found, 8760 / 2 + 1 + 7, rtol=1e-6, atol=0)


def test_rates_that_have_not_settled_where_the_solution_ends_warn():
    times = {"repair_time": 24, "replace_at": 168, "replacement_time": 4}
    unit = alone(lifetime=WEIBULL(1.5, scale=5000), replacement_cost=1, **times)
    with pytest.warns(rp.AccuracyWarning):
        found, error = unit.cost_rate(0, 7e4, 5e-4, return_error=True, **EXACT)
    assert abs(found - unit.cost_rate(discount_rate=5e-4)) <= error < 1e-3 * found
