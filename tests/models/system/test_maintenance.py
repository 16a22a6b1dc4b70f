"""Replacement by age and minimal repair: published problems, quadrature and the sampler."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import repairable as rp
from oracles import maintenance
from support import close

EXACT, SAMPLED = {"method": "exact"}, {"method": "sampling", "tol": 0.02}
LIFE, REPAIR = stats.weibull_min(2.5, scale=1000), stats.lognorm(1, scale=20)


def unit(name="u", **changes):
    usual = {"lifetime": LIFE, "repair_time": REPAIR, "replace_at": 500, "replacement_time": 4}
    return rp.Component(name, **usual, repair_cost=5, replacement_cost=1).replace(**changes)


def test_relifes_transformer():
    life = stats.weibull_min(3.46597396, scale=1 / 0.0122785)
    plant = rp.System(
        rp.Component("t", lifetime=life, repair_time=0, repair_cost=11, replacement_cost=3)
    )

    def best(rate):
        return rp.minimize(
            lambda age: plant.replace(t={"replace_at": age}).cost_rate(discount_rate=rate),
            bounds={"age": (1, 200)},
        )

    close(best(0.04).x["age"], 59.1975, rtol=0, atol=1e-4)
    close(best(0.04).value, 0.0350232, rtol=0, atol=5e-8)
    close(best(0).x["age"], 47.53, rtol=0, atol=5e-3)


@pytest.mark.parametrize(
    ("is_minimal", "expected"),
    [
        (False, [0.017938895784985157, 0.0034003796144237456]),
        (True, [0.019279224669771788, 0.0036951273273767887]),
    ],
)
def test_independent_values(is_minimal, expected):
    plant = rp.System(unit(minimal_repair=is_minimal))
    close([plant.steady_state().unavailability, plant.cost_rate()], expected, rtol=1e-10, atol=0)


def test_hecs():
    def part(name, rate, **spares):
        return rp.Component(name, failure_rate=rate, repair_rate=0, **spares)

    parts = (
        part("processors", 1e-4, count=3, active=2, standby=0),
        part("memories", 6e-5, count=5, needed=3),
        part("buses", 1e-6, count=2),
        part("hardware", 5e-5),
        part("software", 6e-5),
    )
    early, late = rp.System(rp.series(*parts)).unreliability([1, 1e4])
    close(early, 1.09993954e-4, rtol=5e-9, atol=0)
    close(late, 0.843664, rtol=0, atol=5e-7)


@pytest.mark.parametrize("rate", [0, 1e-9, 1e-3, 0.2])
@pytest.mark.parametrize("is_minimal", [False, True])
@pytest.mark.parametrize("life", [LIFE, stats.gamma(0.6, scale=900), stats.fisk(3, scale=400)])
def test_renewal_reward_against_quadrature(life, is_minimal, rate):
    ages = np.array([1e-4, 500, 3000])
    one = unit(lifetime=life, repair_time=30, replace_at=ages, minimal_repair=is_minimal)
    prices = np.eye(3)[:, :, None]
    plant = rp.System(one.replace(repair_cost=prices[1], replacement_cost=prices[2]))
    expected = [maintenance.age_replacement(life, x, 30, 4, rate, is_minimal) for x in ages]
    close(plant.cost_rate(prices[0], discount_rate=rate, **EXACT).T, expected, rtol=1e-8, atol=0)


CURVES = {
    "fixed replacements": {},
    "random replacements": {"replacement_time": stats.gamma(4, scale=5)},
    "instant replacements": {"replacement_time": 0},
    "fixed repairs": {"repair_time": 35.0, "lifetime": stats.weibull_min(2, loc=50, scale=600)},
    "no time out": {"repair_time": 0, "replacement_time": 0},
    "an exponential life": {"mean_life": 700, "mean_repair": 30},
    "never repaired": {"repair_rate": 0},
    "never failing": {"lifetime": 600.0, "replacement_time": stats.expon(scale=50)},
    "always failing": {"lifetime": stats.uniform(100, 300)},
    "minimal repairs": {"repair_time": 0, "minimal_repair": True},
}


@pytest.mark.parametrize("case", CURVES)
def test_a_far_horizon_gives_what_renewal_reward_does(case):
    plant, rate = rp.System(unit(**CURVES[case])), 1 / 300
    close(
        plant.cost_rate(0.1, 9000, rate, **EXACT),
        plant.cost_rate(0.1, discount_rate=rate),
        rtol=1e-7,
        atol=0,
    )


@pytest.mark.parametrize("case", CURVES)
def test_curves_agree_with_the_sampler(case):
    other = unit("other", replace_at=430, replacement_time=60)
    plant = rp.System(rp.k_out_of(1, rp.series(unit(count=2, needed=2, **CURVES[case])), other))
    exact, sampled = plant.cumulative(1600, **EXACT), plant.simulate(1600, 40_000, 0)
    for name in ("unavailability", "failure_frequency"):
        close(sampled[name], exact[name] / 1600, rtol=0, atol=4 * sampled.standard_error[name])
    found, error = plant.cost_rate(0.1, 1600, 1e-3, return_error=True, **SAMPLED)
    close(found, plant.cost_rate(0.1, 1600, 1e-3, **EXACT), rtol=0, atol=error)


def test_a_unit_is_down_from_the_instant_of_its_replacement():
    found = rp.System(unit(repair_rate=0)).transient([499.999, 500, 503.999, 504, 1004], **EXACT)
    lasting = LIFE.sf(500)
    close(found.availability, [LIFE.sf(499.999), 0, 0, lasting, 0], rtol=0, atol=1e-9)


@pytest.mark.parametrize("is_minimal", [False, True])
@pytest.mark.parametrize(("standby", "active"), [(0.0, 2), (0.4, 1)])
def test_spares_and_a_crew_against_a_plain_simulation(is_minimal, standby, active):
    group = unit(count=3, active=active, standby=standby, minimal_repair=is_minimal).replace(
        lifetime=stats.weibull_min(2), replace_at=0.9, repair_time=0.6, replacement_time=0.37
    )
    found = rp.System(group, crews=1).by_component(**SAMPLED)
    expected = maintenance.simulate(3, 1, active, standby, 2, 0.9, 0.6, 0.37, is_minimal, 3e4)
    close(found.unavailability["u"], expected[0], rtol=0.06, atol=0)
    close(
        [found.repair_frequency["u"], found.replacement_frequency["u"]],
        expected[1:],
        rtol=0.03,
        atol=0,
    )


@pytest.mark.parametrize("fail_while_down", [True, False])
@pytest.mark.parametrize("life", [LIFE, stats.gamma(3, scale=100), stats.expon(scale=800)])
def test_the_long_run_agrees_with_the_sampler(life, fail_while_down):
    parts = (
        unit(lifetime=life, minimal_repair=True),
        unit("pair", count=2, needed=2, replace_at=700),
    )
    plant = rp.System(rp.series(*parts), fail_while_down=fail_while_down)
    exact, sampled = plant.steady_state(**EXACT), plant.steady_state(**SAMPLED)
    close(sampled.unavailability, exact.unavailability, rtol=0, atol=sampled.error)
    close(sampled.failure_frequency, exact.failure_frequency, rtol=0.02, atol=0)
    found, error = plant.cost_rate(0.2, return_error=True, **SAMPLED)
    close(found, plant.cost_rate(0.2, **EXACT), rtol=0, atol=error)


def test_units_that_are_replaced_in_step_are_not_taken_for_independent():
    pair = rp.System(unit(count=2, repair_time=0, minimal_repair=True))
    with pytest.raises(ValueError, match="in step"):
        pair.steady_state(**EXACT)
    found = pair.steady_state(tol=0.02)
    close(found.unavailability, 4 / 504, rtol=0, atol=found.error)


@pytest.mark.parametrize("age", [500, 0.01])
def test_the_first_failure_under_instant_replacement(age):
    plant, t = rp.System(unit(replacement_time=0, replace_at=age), crews=1), 1234.0
    in_cycle = integrate.quad(LIFE.sf, 0, age, epsabs=0, epsrel=1e-13)[0]
    close(plant.mttf(**EXACT), in_cycle / LIFE.cdf(age), rtol=1e-8, atol=0)
    turns = math.floor(t / age + 1e-9)
    hazard = turns * (age / 1000) ** 2.5 + (max(t - turns * age, 0) / 1000) ** 2.5
    close(plant.unreliability(t, **EXACT), -math.expm1(-hazard), rtol=1e-9, atol=0)


def test_the_first_failure_of_units_with_different_ages():
    plant = rp.System(rp.series(unit(replacement_time=0), unit("v", replace_at=1200)))

    def lasting(t):
        return LIFE.sf(500) ** (t // 500) * LIFE.sf(t % 500) * LIFE.sf(t)

    expected = integrate.quad(lasting, 0, 1200, points=[500, 1000], epsabs=0, epsrel=1e-12)[0]
    close(plant.mttf(**EXACT), expected, rtol=1e-8, atol=0)
    close(plant.reliability([1199, 1200], **EXACT), [lasting(1199), 0], rtol=1e-9, atol=0)
    found, error = plant.mttf(return_error=True, **SAMPLED)
    close(found, expected, rtol=0, atol=error)


def test_minimal_repair_without_replacement():
    plant = rp.System(unit(replace_at=np.inf, repair_time=0, minimal_repair=True))
    close(plant.cumulative(5e4, **EXACT).failures, 50**2.5, rtol=1e-9, atol=0)
    assert plant.cost_rate() == plant.steady_state().failure_frequency == np.inf
    close(plant.cost_rate(discount_rate=1e-3), 5e-3 * math.gamma(3.5), rtol=1e-8, atol=0)
    settling = plant.replace(u={"lifetime": stats.gamma(3, scale=100), "repair_time": 25})
    close(settling.steady_state().unavailability, 0.2, rtol=1e-9, atol=0)


def test_a_deteriorating_system_agrees():
    ages = np.array([300.0, 900.0])
    costs = {"replacement_cost": 7, "planned_replacement_cost": 2, "replacement_time": 4}
    other = rp.DeterioratingSystem(
        lifetime=LIFE, mean_repair=1, life_ratio=1, repair_ratio=1, **costs
    )
    ours = unit(replace_at=ages, repair_time=4, repair_cost=7, replacement_cost=2)
    close(rp.System(ours).cost_rate(), other.cost_rate(1, ages), rtol=1e-9, atol=0)


def test_a_sweep_gives_what_its_points_do():
    ages, times = np.array([50, 500, np.inf])[:, None], np.array([0.0, 4.0])
    life = stats.weibull_min(2.5, loc=60, scale=1000)

    def answers(age, time):
        plant = rp.System(
            rp.parallel(unit(lifetime=life, replace_at=age, replacement_time=time), unit("v"))
        )
        steady = plant.steady_state()
        return [
            steady.unavailability,
            steady.failure_frequency,
            plant.cost_rate(1, 700),
            plant.transient(777).unavailability,
        ]

    expected = np.moveaxis([[answers(a, t) for t in times] for a in ages[:, 0]], -1, 0)
    close(answers(ages, times), expected, rtol=1e-7, atol=0)


@pytest.mark.parametrize("field", ["unavailability", "cost_rate"])
def test_gradients_by_times(field):
    tested = rp.Component(
        "t", hidden_failure_rate=1e-4, mean_repair=8, test_interval=700, test_cost=2
    )
    plant = rp.System(rp.series(unit(), tested))
    terms = {"downtime_cost_rate": 0.3} if field == "cost_rate" else {}
    found = plant.gradient(field, **terms)
    for name, key, x in (
        ("u", "replace_at", 500),
        ("t", "test_interval", 700),
        ("t", "hidden_failure_rate", 1e-4),
    ):
        stepped = plant.replace(**{name: {key: x * np.array([1 - 1e-4, 1 + 1e-4])}})
        low, high = stepped.cost_rate(**terms) if terms else stepped.steady_state()[field]
        close(found[name][key], (high - low) / (2e-4 * x), rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mtbf": 5}, "'mtbf'; give it as mean_life"),
        ({"MTTR": 5}, "give it as mean_repair"),
        ({"replace_at": 0}, "replace_at = 0"),
        ({"replacement_time": -1}, "replacement_time"),
        ({"minimal_repair": "yes"}, "True or False"),
        ({"minimal_repair": True, "lifetime": stats.uniform(0, 400)}, "longest life"),
        ({"repair_cost": -1}, "repair_cost"),
        ({"capacity": np.nan}, "capacity"),
        ({"count": 3, "needed": 2, "active": 1}, "must run"),
        ({"mean_life": 5, "failure_rate": 1}, "only one"),
        ({"mean_life": 0}, "mean_life"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        unit(**changes)


def test_a_chain_refuses_ages():
    with pytest.raises(ValueError, match="replace_at"):
        rp.System(unit(mean_life=5, mean_repair=1)).chain()


def test_a_long_horizon_does_not_age_a_regular_unit():
    one = unit(
        lifetime=stats.weibull_min(2),
        repair_time=0,
        minimal_repair=True,
        replace_at=0.5,
        replacement_time=0,
    )
    close(rp.System(one).cost_rate(horizon=1e4), 4.5, rtol=1e-10, atol=0)


def test_a_steep_discount_keeps_its_digits_or_warns():
    tight = rp.System(rp.Component("u", lifetime=stats.lognorm(0.1), repair_time=0, repair_cost=1))
    transform = integrate.quad(
        lambda t: math.exp(-100 * t) * stats.lognorm(0.1).pdf(t), 0.2, 1.5, epsabs=0, epsrel=1e-11
    )[0]
    close(tight.cost_rate(discount_rate=100), 100 * transform, rtol=1e-8, atol=0)
    with pytest.warns(rp.AccuracyWarning):
        tight.replace(u={"lifetime": stats.weibull_min(20)}).cost_rate(discount_rate=1e7)


def test_what_is_certain_is_neither_sampled_nor_doubted():
    never_failing = unit(lifetime=stats.uniform(600, 1), replacement_time=0)
    assert rp.System(never_failing).mttf(return_error=True) == (np.inf, 0)
    doomed = unit(repair_rate=0, count=2, standby=0.5, replacement_time=0)
    assert rp.System(doomed).steady_state(**EXACT).unavailability == 1
