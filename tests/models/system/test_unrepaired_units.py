"""Units with any lives that are never repaired, or whose first failure is the plant's."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import repairable as rp
from repairable._core import thresholds
from support import close

EXACT = {"method": "exact"}


def unit(life, name="u", **more):
    return rp.Component(name, lifetime=life, **({"repair_rate": 0} | more))


def test_weibull_units():
    one = unit(stats.weibull_min(1.5, scale=1000))
    close(rp.System(one).mttf(), 1000 * math.gamma(5 / 3), rtol=1e-9, atol=0)
    pair = rp.System(one.replace(count=2))
    close(pair.reliability(500), 0.911308, rtol=0, atol=5e-7)
    close(pair.unreliability(1e-17), 1e-60, rtol=1e-12, atol=0)
    close(pair.reliability(3e4), 2 * math.exp(-(30**1.5)), rtol=1e-12, atol=0)
    close(pair.mttf(), 1000 * math.gamma(5 / 3) * (2 - 2 ** (-2 / 3)), rtol=1e-9, atol=0)


@pytest.mark.parametrize("shape", [0.3, 0.5, 2.5, 40.5])
@pytest.mark.parametrize("count", [2, 7])
def test_cold_spares_add_their_lives(shape, count):
    plant, whole = (
        rp.System(unit(stats.gamma(shape), count=count, standby=0)),
        stats.gamma(shape * count),
    )
    times = np.r_[whole.ppf([1e-18, 1e-6, 0.3]), whole.isf([0.1, 1e-12])]
    found, error = plant.unreliability(times, return_error=True, **EXACT)
    close(found, whole.cdf(times), rtol=2e-7, atol=0)
    assert np.all(abs(found - whole.cdf(times)) <= error)
    close(plant.reliability(times, **EXACT), whole.sf(times), rtol=2e-7, atol=0)
    close(plant.transient(times, **EXACT).failure_frequency, whole.pdf(times), rtol=1e-6, atol=0)
    close(plant.mttf(**EXACT), shape * count, rtol=1e-8, atol=0)


def test_cold_spares_with_kinks_shifts_and_heavy_tails():
    def cold(life, count):
        return rp.System(unit(life, count=count, standby=0))

    times = np.array([6.001, 6.5, 7.0, 7.7, 8.99])
    found = cold(stats.uniform(2, 1), 3).unreliability(times, **EXACT)
    close(found, stats.irwinhall(3).cdf(times - 6), rtol=1e-7, atol=0)
    times = np.array([0.2, 9, 1e4, 1e12])
    close(
        cold(stats.levy(), 3).reliability(times, **EXACT),
        stats.levy(scale=9).sf(times),
        rtol=1e-7,
        atol=0,
    )
    assert cold(stats.levy(), 3).mttf(**EXACT) == np.inf
    close(cold(stats.lomax(1.5), 3).mttf(**EXACT), 6, rtol=1e-7, atol=0)
    close(cold(4.0, 3).reliability([11.99, 12], **EXACT), [1, 0], rtol=0, atol=0)
    close(cold(4.0, 7).replace(u={"needed": 3}).mttf(**EXACT), 8, rtol=1e-9, atol=0)


def test_a_hundred_cold_spares():
    plant = rp.System(unit(stats.gamma(1.5), count=100, standby=0))
    close(
        plant.unreliability([100, 150], **EXACT),
        stats.gamma(150).cdf([100, 150]),
        rtol=1e-7,
        atol=0,
    )


@pytest.mark.parametrize(("count", "needed"), [(3, 2), (6, 3), (7, 5)])
def test_cold_spares_of_several_places_give_what_their_chain_gives(count, needed):
    plant = rp.System(unit(stats.gamma(2), count=count, needed=needed, standby=0))

    def answers():
        curve = plant.transient([0.05, 1, 6])
        return np.r_[curve.unavailability, curve.failure_frequency, plant.mttf()]

    with thresholds.changed(PHASES_OVER_TIME_UP_TO_STATES=10**6):
        expected = answers()
    with thresholds.changed(PHASES_OVER_TIME_UP_TO_STATES=0):
        close(answers(), expected, rtol=1e-7, atol=0)


@pytest.mark.parametrize(("power", "count"), [(0.8, 2), (1.05, 1), (3.0, 1), (0.3, 4)])
def test_power_laws_in_series(power, count):
    plant = rp.System(unit(stats.lomax(power), count=count, needed=count))
    close(plant.mttf(**EXACT), 1 / (power * count - 1), rtol=1e-7, atol=0)


def test_a_mean_time_may_be_infinite():
    found = rp.System(unit(stats.lomax([0.5, 1.0, 2.0]))).mttf(**EXACT)
    close(found, [np.inf, np.inf, 1], rtol=1e-8, atol=0)


@pytest.mark.parametrize("crews", [1, 2, None])
def test_single_units_in_series_with_any_crews(crews):
    lives = stats.weibull_min(0.5, scale=900), stats.lognorm(2, scale=3000), stats.uniform(50, 400)
    parts = [
        rp.Component(f"u{i}", lifetime=x, repair_time=stats.lognorm(1)) for i, x in enumerate(lives)
    ]
    plant = rp.System(rp.series(*parts, rp.Component("e", failure_rate=1e-3, repair_time=3)), crews)

    def lasting(t):
        return np.prod([x.sf(t) for x in lives], axis=0) * np.exp(-1e-3 * t)

    close(
        plant.reliability([1, 100, 449], **EXACT),
        lasting(np.array([1, 100, 449])),
        rtol=1e-12,
        atol=0,
    )
    expected = integrate.quad(lasting, 0, 450, points=[1e-6, 1e-3, 1, 50], epsrel=1e-12, limit=200)[
        0
    ]
    close(plant.mttf(**EXACT), expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize("repair", [{"repair_rate": 0.1}, {"repair_time": 10.0}])
def test_a_wearing_unit_in_series_with_a_repaired_pair(repair):
    life = stats.weibull_min(2, scale=3000)
    pair = rp.Component("pair", count=2, failure_rate=2e-3, **repair)
    plant = rp.System(
        rp.series(rp.Component("shaft", lifetime=life, repair_time=50), pair), crews=1
    )
    nodes, weights = special.roots_legendre(60)
    edges = np.array([0, 10, 20, 100, 3000, 2e4])
    times = edges[:-1, None] + np.diff(edges)[:, None] * (1 + nodes) / 2
    expected = life.sf(times) * rp.System(pair, crews=1).reliability(times)
    close(plant.reliability(times[3], **EXACT), expected[3], rtol=1e-9, atol=0)
    close(plant.mttf(**EXACT), expected @ weights @ np.diff(edges) / 2, rtol=1e-7, atol=0)


def test_a_heavy_tail_beside_a_chain():
    spares = rp.Component("spares", count=2, standby=0, failure_rate=1.0, repair_rate=0)
    plant = rp.System(rp.parallel(unit(stats.lomax(1.5)), spares))
    both = integrate.quad(lambda t: (1 + t) ** -0.5 * math.exp(-t), 0, np.inf, epsrel=1e-12)[0]
    close(plant.mttf(**EXACT), 2 + 2 - both, rtol=1e-7, atol=0)


def test_hidden_failures_compete_with_wear():
    hidden = {"hidden_failure_rate": 0.5, "hidden_common_cause": 0.2, "test_interval": 0.3}
    plant = rp.System(unit(stats.weibull_min(2), count=2, **hidden))

    def lasting(t):
        return (1 - (1 - math.exp(-t * t - 0.4 * t)) ** 2) * math.exp(-0.1 * t)

    close(plant.reliability(0.7, **EXACT), lasting(0.7), rtol=1e-12, atol=0)
    close(plant.mttf(**EXACT), integrate.quad(lasting, 0, 10, epsrel=1e-12)[0], rtol=1e-9, atol=0)


@pytest.mark.parametrize("rules", [{}, {"crews": 1}, {"fail_while_down": False}])
def test_every_question_has_an_exact_answer(rules):
    cold = unit(stats.weibull_min(0.7, scale=3), "cold", count=4, needed=2, standby=0)
    plant = rp.System(rp.parallel(cold, unit(stats.lognorm(0.5), "hot", count=2)), **rules)
    times = [1.5, 6.0]
    failed = plant.unreliability(times, **EXACT)
    sampled, error = plant.unreliability(times, method="sampling", tol=0.02, return_error=True)
    assert np.all(abs(failed - sampled) <= 1.5 * error)
    close(plant.transient(times, **EXACT).unavailability, failed, rtol=1e-9, atol=0)
    total = plant.cumulative([1.5, 6.0, 1e4], **EXACT)
    close(total.failure_frequency, [*failed, 1], rtol=1e-7, atol=0)
    close(total.availability[-1], plant.mttf(**EXACT), rtol=1e-8, atol=0)
    assert plant.steady_state(**EXACT).unavailability == 1


def test_sweeps_give_what_their_points_give():
    def mean(shape, scale, start):
        life = stats.weibull_min(shape, start, scale)
        return rp.System(unit(life, count=3, standby=0)).mttf()

    rng = np.random.default_rng(2)
    shapes, scales, starts = rng.uniform(0.6, 5, 40), 10 ** rng.uniform(-3, 6, 40), rng.random(40)
    expected = 3 * (starts + scales * special.gamma(1 + 1 / shapes))
    close(mean(shapes, scales, starts), expected, rtol=1e-8, atol=0)
