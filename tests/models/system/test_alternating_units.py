"""Independent units with any lives and repairs, over time."""

import numpy as np
import pytest
from scipy import integrate, stats

import repairable as rp
from oracles import renewal
from repairable._core import thresholds
from support import close

EXACT = {"method": "exact"}
WEIBULL, LOGNORMAL = stats.weibull_min(2.5, scale=1000), stats.lognorm(1, scale=20)


def unit(life, repair, name="u", **more):
    return rp.Component(name, lifetime=life, repair_time=repair, **more)


def gamma(shift, shape):
    return stats.gamma(shape, loc=shift) if shape else shift


def test_a_weibull_life_and_a_lognormal_repair():
    found = rp.System(unit(WEIBULL, LOGNORMAL)).transient([300.0, 1000.0, 3000.0])
    expected = [0.01061161644960576, 0.03913081142558995, 0.03578131905874942]
    close(found.unavailability, expected, rtol=1e-8, atol=0)
    assert not found.is_sampled


@pytest.mark.parametrize(
    ("life", "repair"),
    [
        ((0, 2.5), (0, 0.7)),
        ((0, 0.5), (0, 0.3)),
        ((0, 0.2), (0, 1.5)),
        ((0, 0.5), (0.3, 0)),
        ((0, 3.3), (1e-7, 0)),
        ((2, 0), (0, 0.6)),
        ((2, 0), (0.5, 1.5)),
        ((1.5, 0.5), (0.25, 0.5)),
        ((0, 30.5), (0, 1.5)),
        ((0, 400.5), (2, 0)),
    ],
    ids=str,
)
def test_gamma_and_fixed_times_against_their_series(life, repair):
    cycle = sum(life) + sum(repair)
    times = cycle * np.array([1e-9, 1e-3, 0.1, 0.37, 0.8, 0.999, 1.21, 2.47, 7.1, 30.3])
    down, failures = renewal.unit(renewal.gamma_sum, life, repair, times)
    plant = rp.System(unit(gamma(*life), gamma(*repair)))
    found = plant.transient(times, **EXACT)
    close(found.unavailability, down, rtol=2e-7, atol=1e-26)
    close(found.availability, 1 - down, rtol=0, atol=1e-9)
    assert np.all(abs(found.unavailability - down) <= found.error + 1e-300)
    close(plant.cumulative(times, **EXACT).failure_frequency, failures, rtol=2e-7, atol=1e-26)


def test_durations_without_a_mean():
    times = np.array([0.02, 0.5, 10, 1e3, 1e5])
    down, failures = renewal.unit(renewal.levy_sum, (0, 1.0), (0, 0.5), times)
    plant = rp.System(unit(stats.levy(), stats.levy(scale=0.25)))
    close(plant.transient(times, **EXACT).unavailability, down, rtol=1e-7, atol=0)
    close(plant.cumulative(times, **EXACT).failure_frequency, failures, rtol=1e-7, atol=0)


def test_a_very_early_time_keeps_its_digits():
    found = rp.System(unit(WEIBULL, 24.0, count=2)).transient([1e-9, 1e-3])
    close(found.unavailability, WEIBULL.cdf([1e-9, 1e-3]) ** 2, rtol=1e-7, atol=0)


@pytest.mark.parametrize(
    "life", [WEIBULL, stats.weibull_min(0.6, scale=500), stats.lomax(6, scale=5e3)]
)
@pytest.mark.parametrize("t", [1e6, 1e9, 1e15])
def test_late_times_reach_the_long_run(life, t):
    plant = rp.System(unit(life, LOGNORMAL))
    found, limit = plant.transient(t, **EXACT), plant.steady_state()
    close(found.unavailability, limit.unavailability, rtol=1e-8, atol=0)
    close(found.failure_frequency, limit.failure_frequency, rtol=1e-8, atol=0)


def mixed_plant(life, repair):
    group = unit(life, repair, "group", count=3, needed=2)
    spare = rp.Component("spare", count=2, standby=0.3, failure_rate=0.02, repair_rate=0.4)
    single = rp.Component("single", failure_rate=0.01, repair_time=repair)
    return rp.System(rp.series(group, rp.parallel(single, spare, unit(life, 0.0, "instant"))))


@pytest.mark.parametrize("call", ["transient", "cumulative"])
def test_erlang_stages_give_what_their_chain_gives(call):
    plant, times = mixed_plant(stats.gamma(3, scale=20), stats.gamma(2, scale=2)), [0, 0.1, 30, 500]
    with thresholds.changed(PHASES_OVER_TIME_UP_TO_STATES=10**6):
        expected = getattr(plant, call)(times)
    with thresholds.changed(PHASES_OVER_TIME_UP_TO_STATES=0):
        found = getattr(plant, call)(times)
    for field in ("availability", "unavailability", "failure_frequency"):
        close(getattr(found, field), getattr(expected, field), rtol=2e-7, atol=0)


@pytest.mark.parametrize(
    ("life", "repair"),
    [
        (stats.weibull_min(0.7, scale=30), stats.uniform(2, 6)),
        (stats.uniform(10, 40), 5.0),
        (25.0, stats.lomax(1.5, scale=3)),
        (stats.triang(0.3, scale=70), rp.PhaseType([0.5, 0.5], [[-1, 0], [0, -0.1]])),
        (stats.truncnorm(-3, np.inf, 30, 10), stats.beta(0.8, 2, scale=12)),
    ],
)
def test_awkward_durations_agree_with_the_sampler(life, repair):
    plant, times = mixed_plant(life, repair), [27.0, 140.0]
    for call in (plant.transient, plant.cumulative):
        exact, sampled = call(times, **EXACT), call(times, method="sampling", tol=0.02)
        assert np.all(abs(exact.unavailability - sampled.unavailability) <= 1.5 * sampled.error)
    close(exact.failure_frequency, sampled.failure_frequency, rtol=0.03, atol=0)


def test_fixed_times_run_like_clockwork():
    a, b = unit(3.0, 1.0, "a"), unit(5.0, 2.0, "b")
    found = rp.System(rp.series(a, b)).transient([0, 2.9, 3, 4, 5, 7, 8])
    close(found.unavailability, [0, 0, 1, 0, 1, 1, 0], rtol=0, atol=0)
    # The two are down together in [19, 20) and [27, 28).
    total = rp.System(rp.parallel(a, b)).cumulative([19, 28, 280])
    close(total.unavailability, [0, 2, 20], rtol=1e-12, atol=0)
    close(total.failure_frequency, [1, 2, 20], rtol=1e-12, atol=0)


def test_a_total_is_the_integral_of_its_curve():
    plant, times = (
        rp.System(unit(WEIBULL, LOGNORMAL, count=3, needed=2)),
        np.linspace(0, 3000, 2049),
    )
    curve, total = plant.transient(times), plant.cumulative(3000)
    for field in ("availability", "unavailability", "failure_frequency"):
        expected = integrate.romb(getattr(curve, field), times[1])
        close(getattr(total, field), expected, rtol=1e-8, atol=0)


@pytest.mark.parametrize("call", ["transient", "cumulative"])
def test_a_sweep_gives_what_its_points_give(call):
    def solve(shape, scale, repair):
        life = stats.weibull_min(shape, scale=scale)
        return getattr(rp.System(unit(life, repair, count=2)), call)([0, 40, 900]).unavailability

    rng = np.random.default_rng(1)
    shapes, scales, repairs = (
        rng.uniform(0.7, 4, 20),
        10 ** rng.uniform(2, 4, 20),
        rng.uniform(1, 50, 20),
    )
    repairs[:2], scales[2] = (0, np.inf), np.inf
    close(
        solve(shapes, scales, repairs), list(map(solve, shapes, scales, repairs)), rtol=3e-7, atol=0
    )


@pytest.mark.parametrize("unit_of_time", [1e-100, 1e100])
def test_the_unit_of_time_changes_nothing(unit_of_time):
    def solve(x):
        parts = unit(stats.weibull_min(0.8, scale=1000 * x), 20 * x, count=2)
        return rp.System(parts).transient(np.array([5, 3000]) * x).unavailability

    close(solve(unit_of_time), solve(1.0), rtol=1e-7, atol=0)


def test_many_distinct_units():
    units = [unit(stats.weibull_min(1 + i / 100, scale=1e4), 5.0 + i, f"u{i}") for i in range(200)]
    found = rp.System(rp.series(*units)).transient([500, 2e4])
    expected = np.prod([rp.System(x).transient([500, 2e4]).availability for x in units], axis=0)
    close(found.availability, expected, rtol=1e-8, atol=0)


def test_importance_at_a_time():
    a, b, c = (
        unit(stats.weibull_min(2, scale=x), LOGNORMAL, name)
        for x, name in zip((900, 500, 300), "abc")
    )
    times = np.array([[50.0, 700.0]])
    qa, qb, qc = (rp.System(x).transient(times).unavailability for x in (a, b, c))
    plant = rp.System(rp.series(a, rp.parallel(b, c)))
    found = plant.importance(times)
    close(found.birnbaum["b"], (1 - qa) * qc, rtol=1e-7, atol=0)
    close(found.criticality["a"], (1 - qb * qc) * qa / (qa + (1 - qa) * qb * qc), rtol=1e-7, atol=0)
    close(
        plant.importance(np.inf).birnbaum["b"], plant.importance().birnbaum["b"], rtol=1e-12, atol=0
    )


@pytest.mark.parametrize("scale", [1.0, 1e-4])
def test_importance_at_a_time_with_a_crew(scale):
    a, b, c = (
        rp.Component(x, failure_rate=scale * 0.02 * i, repair_rate=0.3)
        for i, x in enumerate("abc", 1)
    )
    plant, times = rp.System(rp.series(a, rp.parallel(b, c)), crews=1), [2.0, 1e4]
    expected = plant.chain().transient(times, lambda s: not s.failed[0] and bool(s.failed[2]))
    close(plant.importance(times).birnbaum["b"], expected, rtol=1e-7, atol=0)
    sampled = plant.importance(times, method="sampling", tol=0.02)
    assert sampled.is_sampled
    close(sampled.criticality["a"], plant.importance(times).criticality["a"], rtol=0.05, atol=0)
