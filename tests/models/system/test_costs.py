"""Costs and flows of plants that are Markov chains, against dense algebra, on every path."""

import numpy as np
import pytest
from scipy import stats

import repairable as rp
from every_path import PLANTS, on_path
from oracles import plant as oracle
from support import close

STRUCTURE, INTERVAL, DOWNTIME, TEST_COST = (2, 0, (1, 1, 2)), 7, 40.0, 0.01
PRICES = np.array([3.0, 11.0, 0.5])
RULES = {
    "independent": {},
    "a queue": {"crews": 1},
    "priority, stopping": {"crews": 2, "repair_order": "priority", "fail_while_down": False},
}


def parts_of(is_tested, rarity=1.0):
    usual = {"count": 1, "needed": 1, "standby": 1.0, "common_cause": 0.0}
    spares = {"count": 3, "active": 2, "standby": 0.25, "common_cause": 0.1}
    tests = {"hidden_failure_rate": 0.01 * rarity, "test_interval": INTERVAL, "test_offset": 2}
    own = spares, tests if is_tested else {}, {}
    rates = zip((0.03, 0.01, 0.02), (0.5, 0.2, 1.0), own)
    return [usual | {"failure_rate": lam * rarity, "repair_rate": mu} | x for lam, mu, x in rates]


def system_of(parts, rules):
    a, b, c = (
        rp.Component(name, **x, repair_cost=price, test_cost=TEST_COST)
        for name, x, price in zip("abc", parts, PRICES)
    )
    return rp.System(rp.series(a, rp.parallel(b, c)), **rules)


def oracle_of(parts, rules):
    options = rules.get("crews", 99), "repair_order" in rules, rules.get("fail_while_down", True)
    return oracle.Plant(parts, STRUCTURE, *options)


@pytest.mark.parametrize("path", ["usual", "small batches", "truncated"])
@pytest.mark.parametrize("is_tested", [False, True])
@pytest.mark.parametrize("rules", RULES)
def test_every_horizon(rules, is_tested, path):
    parts = parts_of(is_tested, 1e-2 if path == "truncated" else 1.0)
    system, brute = system_of(parts, RULES[rules]), oracle_of(parts, RULES[rules])

    def cost(end, rate):
        tests = np.exp(-rate * np.arange(2, end + 1, INTERVAL)).sum() * is_tested
        return brute.flows(end, rate) @ np.r_[DOWNTIME, PRICES] + TEST_COST * tests

    long_run = (cost(700, 0) - cost(700 - INTERVAL, 0)) / INTERVAL
    expected = [
        cost(23, 0) / 23,
        cost(30, 0.1) * 0.1 / -np.expm1(-3),
        cost(800, 0.05) * 0.05,
        cost(2000, 0) / 2000,
        long_run,
    ]
    with on_path(PLANTS, path):
        found = system.cost_rate(
            DOWNTIME, [23, 30, np.inf, 2000, np.inf], [0, 0.1, 0.05, 0, 0], "exact"
        )
        each = system.by_component("exact")
    close(found, expected, rtol=1e-6, atol=0)
    repairs = (brute.flows(700, 0) - brute.flows(700 - INTERVAL, 0))[1:] / INTERVAL
    close(list(each.repair_frequency.values()), repairs, rtol=1e-6, atol=0)
    of_downtime = DOWNTIME * system.steady_state().unavailability
    close(sum(each.cost_rate.values()) + of_downtime, long_run, rtol=1e-6, atol=0)


@pytest.mark.parametrize("rarity", [1.0, 1e-6])
@pytest.mark.parametrize("terms", [(np.inf, 0), (30, 0), (np.inf, 0.02)])
@pytest.mark.parametrize("is_tested", [False, True])
def test_the_sampler_agrees(is_tested, terms, rarity):
    system = system_of(parts_of(is_tested, rarity), RULES["a queue"]).replace(b={"test_cost": 0})
    downtime = np.array([DOWNTIME, 1e4]) / rarity
    found, error = system.cost_rate(downtime, *terms, "sampling", 0.03, return_error=True)
    assert np.all(abs(found - system.cost_rate(downtime, *terms, "exact")) <= error)


@pytest.mark.parametrize("repair", [4.0, stats.gamma(2, scale=2)])
def test_flows_with_other_repair_times_agree_with_the_sampler(repair):
    system = system_of(parts_of(False), RULES["a queue"]).replace(a={"repair_time": repair})
    exact, sampled = system.by_component("exact"), system.by_component("sampling")
    assert sampled.is_sampled and not exact.is_sampled
    for field, values in exact.to_dict().items():
        for name, x in values.items():
            close(sampled[field][name], x, rtol=0, atol=1.3 * sampled.error[field][name])
    found, error = system.cost_rate(DOWNTIME, 50, 0.01, "sampling", return_error=True)
    close(found, system.cost_rate(DOWNTIME, 50, 0.01, "exact"), rtol=0, atol=error)


def test_costs_sweep_along_any_axis():
    rates, costs, downtime = (
        np.array([0.1, 0.2, 0.4])[:, None],
        np.arange(4.0)[:, None, None],
        np.array([1.0, 9.0]),
    )
    for price in (costs, costs + rates):
        one = rp.Component("u", failure_rate=rates, repair_rate=1, repair_cost=price)
        close(
            rp.System(one).cost_rate(downtime),
            (price + downtime) * rates / (1 + rates),
            rtol=1e-13,
            atol=0,
        )


def test_invalid_and_empty_points():
    one = rp.Component(
        "u", mean_life=1, mean_repair=1, repair_cost=[2, -1], capacity=3, on_invalid="nan"
    )
    plant = rp.System(one)
    for found in (
        plant.cost_rate(),
        plant.by_component().cost_rate["u"],
        plant.output().prob_below(1) * 2,
    ):
        np.testing.assert_allclose(found, [1, np.nan], rtol=1e-13, atol=0)
    empty = plant.replace(u={"repair_cost": []})
    assert empty.cost_rate().shape == empty.output().mean.shape == (0,)


def test_a_tiny_cost_keeps_its_digits():
    pair = rp.System(rp.Component("u", count=2, failure_rate=1e-12, repair_rate=1), crews=1)
    close(pair.cost_rate(1), 2e-24, rtol=1e-9, atol=0)
    close(pair.cost_rate(1, discount_rate=1), 0.5e-24, rtol=1e-7, atol=0)


def test_the_gradient_of_a_cost_rate():
    plant = rp.System(rp.Component("u", failure_rate=0.5, repair_rate=2, repair_cost=[1, 3]))
    found = plant.gradient("cost_rate", downtime_cost_rate=4)["u"]
    close(found["failure_rate"], (np.array([2, 6]) + 4) * 2 / 2.5**2, rtol=1e-9, atol=0)
    with pytest.raises(TypeError, match="horizon"):
        plant.gradient("availability", horizon=1)
