"""One FIFO crew, exponential lives and any repair times."""

import math

import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

import repairable as rp
from repairable._core import thresholds
from support import close

EXACT = {"method": "exact"}
REPAIRS = stats.lognorm(0.8, scale=15), 24.0, stats.uniform(2, 6)


def mixed(repairs=REPAIRS, scale=1.0, **rules):
    spares = {"count": 3, "needed": 2, "standby": 0.2, "common_cause": 0.05}
    a, b, c = (
        rp.Component(name, failure_rate=rate * scale, repair_time=repair, **more)
        for name, rate, repair, more in zip("abc", (2e-3, 5e-4, 7e-4), repairs, (spares, {}, {}))
    )
    return rp.System(rp.series(a, rp.parallel(b, c)), crews=1, **rules)


def group(count, needed, rate, repair, crews=1):
    units = rp.Component("u", count=count, needed=needed, failure_rate=rate, repair_time=repair)
    return rp.System(units, crews)


@pytest.mark.parametrize(
    ("plant", "expected"),
    [
        (mixed(), [0.010561269718755225, 0.0004192169285057763, 2531.462209838406]),
        (
            mixed(fail_while_down=False),
            [0.010212936534778321, 0.0004190571154102492, 2531.462209838406],
        ),
        (
            group(20, 17, 0.00405, 0.01780821917808219),
            [1.3180069940703987e-13, 2.950927939801117e-11, 33929247540.18207],
        ),
    ],
)
def test_independent_values(plant, expected):
    found = plant.steady_state()
    close(
        [found.unavailability, found.failure_frequency, plant.mttf()], expected, rtol=1e-10, atol=0
    )
    assert not found.is_sampled


@pytest.mark.parametrize("scale", [1e-7, 1.0, 40.0])
@pytest.mark.parametrize("fail_while_down", [True, False])
def test_erlang_stages_give_what_their_chain_gives(scale, fail_while_down):
    repairs = (
        stats.gamma(3, scale=6),
        stats.expon(scale=24),
        rp.PhaseType([0.3, 0.7], [[-1, 0.5], [0, -0.1]]),
    )
    plant, times = mixed(repairs, scale, fail_while_down=fail_while_down), [0, 0.5, 30, 2000]

    def answers():
        found = [plant.steady_state(), plant.transient(times), plant.cumulative(times)]
        measures = [
            y for x in found for y in (x.availability, x.unavailability, x.failure_frequency)
        ]
        importance = [
            *plant.importance().birnbaum.values(),
            *plant.importance(30).criticality.values(),
        ]
        return np.concatenate(
            [*measures, importance, plant.mttf(), plant.unreliability(times)], axis=None
        )

    with thresholds.changed(PHASES_WITH_ONE_CREW_UP_TO_STATES=10**6):
        expected = answers()
    with thresholds.changed(PHASES_WITH_ONE_CREW_UP_TO_STATES=0):
        close(answers(), expected, rtol=3e-7, atol=1e-300)


def chance_of_a_failure_in(repair, rate):
    """By quadrature of the survival function, in the logarithm of time."""
    if isinstance(repair, float):
        return -math.expm1(-rate * repair)

    def integrand(x):
        return rate * math.exp(x - rate * math.exp(x)) * repair.sf(math.exp(x))

    edges = np.linspace(-60, math.log(50 / rate), 90)
    return sum(
        integrate.quad(integrand, a, b, epsabs=0, epsrel=1e-12)[0] for a, b in zip(edges, edges[1:])
    )


@pytest.mark.parametrize("rate", [1e-12, 1e-3, 3.0])
@pytest.mark.parametrize(
    "repair",
    [2.0, stats.weibull_min(0.4), stats.lognorm(2.5), stats.lomax(1.2), stats.gamma(0.5, loc=1)],
)
def test_a_pair_by_gavers_formulas(repair, rate):
    failing, mean = (
        chance_of_a_failure_in(repair, rate),
        repair if isinstance(repair, float) else repair.mean(),
    )
    for crews in (1, 2):
        close(
            group(2, 1, rate, repair, crews).mttf(**EXACT),
            (0.5 / failing + 1) / rate,
            rtol=1e-9,
            atol=0,
        )
    idle = (1 - failing) / (2 * rate)
    found = group(2, 1, rate, repair).steady_state(**EXACT)
    close(found.failure_frequency, failing / (idle + mean), rtol=1e-9, atol=0)
    close(found.availability, (idle + failing / rate) / (idle + mean), rtol=1e-9, atol=0)


@pytest.mark.parametrize(("count", "load"), [(30, 0.5), (200, 0.9), (200, 1.5), (3000, 0.7)])
def test_many_machines_by_takacs_formula(count, load):
    rate, weight, total = load / count, mpmath.mpf(1), mpmath.mpf(1)
    for j in range(1, count):
        weight *= mpmath.expm1(j * rate) * (count - j) / j
        total += weight
    found = group(count, count, rate, 1.0).steady_state(**EXACT)
    close(found.availability, float(1 / (1 + count * rate * total)), rtol=1e-6, atol=0)


def test_a_fixed_repair_over_time_at_its_kinks():
    """Until the first repair can end, the units fail as if they were never repaired."""
    plant, times = group(3, 1, 1e-6, 24.0), np.array([1e-3, 5, 23, 24])
    expected = (-np.expm1(-1e-6 * times)) ** 3
    close(plant.unreliability(times, **EXACT), expected, rtol=1e-6, atol=0)
    found = plant.transient([*times, 48, 1e7], **EXACT).unavailability
    close(
        found[[0, 1, 2, 3, 5]], [*expected, plant.steady_state().unavailability], rtol=1e-6, atol=0
    )


def test_late_reliability_is_nearly_exponential():
    plant = group(20, 17, 0.00405, 0.01780821917808219)
    times = plant.mttf() * np.array([1e-3, 1, 5])
    close(plant.reliability(times), np.exp(-times / plant.mttf()), rtol=1e-8, atol=0)


@pytest.mark.parametrize(
    "repairs", [REPAIRS, (stats.weibull_min(0.5, scale=8), 0.0, stats.lomax(2.5, scale=9))]
)
def test_the_sampler_agrees(repairs):
    plant, sampling = mixed(repairs, 5.0), {"method": "sampling", "tol": 0.02}
    for call, given in (
        (plant.steady_state, ()),
        (plant.transient, (40,)),
        (plant.cumulative, (90,)),
    ):
        sampled = call(*given, **sampling)
        assert (
            abs(call(*given, **EXACT).unavailability - sampled.unavailability)
            <= 1.5 * sampled.error
        )
    for call, given in ((plant.mttf, ()), (plant.unreliability, (70,))):
        sampled, error = call(*given, return_error=True, **sampling)
        assert abs(call(*given, **EXACT) - sampled) <= 1.5 * error


def pairs(count, repair):
    units = [
        rp.Component(f"u{i}", failure_rate=1e-4 * (1 + i), repair_time=repair) for i in range(count)
    ]
    return rp.System(rp.series(*map(rp.parallel, units[::2], units[1::2])), crews=1)


def test_a_truncated_queue_stays_within_its_bound():
    plant = pairs(6, stats.lognorm(0.5, scale=8))

    def answers(tol):
        found, mean = plant.steady_state(tol, **EXACT), plant.mttf("exact", tol, return_error=True)
        return np.array(
            [
                (found.unavailability, found.error),
                mean,
                plant.unreliability(50, "exact", tol, 0, True),
            ]
        )

    with thresholds.changed(WHOLE_UP_TO_STATES=10**6):
        expected = answers(1e-6)
    with thresholds.changed(WHOLE_UP_TO_STATES=10):
        found = answers(0.05)
    assert np.all(abs(found - expected)[:, 0] <= found[:, 1] + expected[:, 1])
    assert found[0, 1] > 1e-6 * found[0, 0]


def test_twelve_distinct_units():
    with thresholds.changed(PHASES_WITH_ONE_CREW_UP_TO_STATES=0):
        found = pairs(12, stats.gamma(1, loc=1e-13, scale=0.5)).steady_state(**EXACT)
    expected = pairs(12, stats.expon(scale=0.5)).steady_state()
    close(found.unavailability, expected.unavailability, rtol=2e-6, atol=0)


def test_a_sweep_gives_what_its_points_give():
    def answers(rate, shape, fixed):
        plant = mixed((stats.weibull_min(shape, scale=9), fixed, 3.0), rate)
        return [plant.steady_state().unavailability, plant.mttf(), plant.unreliability(200)]

    given = np.array([[0, 1e-9, 1, 1, 30], [1.5, 0.6, 2, 3, 1.1], [5, 0, 0, 40, 7]])
    close(answers(*given), np.transpose([answers(*x) for x in given.T]), rtol=1e-7, atol=0)


@pytest.mark.parametrize(
    "repair", [2.0, stats.pareto(1.2), stats.lognorm(1.5)], ids=["fixed", "pareto", "lognormal"]
)
def test_points_that_share_lanes_keep_their_digits_however_unlike_they_are(repair):
    def answers(rate):
        units = rp.Component("u", count=6, needed=2, failure_rate=rate, repair_time=repair)
        plant = rp.System(units, crews=1)
        return [plant.steady_state(**EXACT).unavailability, plant.mttf(**EXACT)]

    rates = np.random.default_rng(0).permutation(np.r_[0, np.geomspace(1e-9, 300, 18)])
    close(answers(rates), np.transpose([answers(x) for x in rates]), rtol=1e-9, atol=0)


def test_a_repair_that_never_ends():
    a = rp.Component("a", failure_rate=0.01, repair_rate=0)
    plant = rp.System(rp.parallel(a, rp.Component("b", failure_rate=0.1, repair_time=2.0)), crews=1)
    spared = math.exp(-0.02)
    expected = (1 + 0.01 / 0.1 + 0.1 * (1 - spared) / 0.01) / (0.11 - 0.1 * spared)
    close(plant.mttf(**EXACT), expected, rtol=1e-10, atol=0)


def test_the_gradient_by_a_rate_and_by_a_fixed_time():
    def down(rate, speed):
        idle = mpmath.exp(-rate / speed) / (2 * rate)
        return 1 - (idle - mpmath.expm1(-rate / speed) / rate) / (idle + 1 / speed)

    found = group(2, 1, 0.01, 8.0).gradient("unavailability")["u"]
    with mpmath.workdps(40):
        expected = [float(mpmath.diff(down, (0.01, 0.125), n)) for n in ((1, 0), (0, 1))]
    close([found["failure_rate"], found["repair_rate"]], expected, rtol=1e-8, atol=0)


def priced(plant):
    return plant.replace(a={"repair_cost": 3}, b={"repair_cost": 20}, c={"repair_cost": 1})


@pytest.mark.parametrize("fail_while_down", [True, False])
def test_a_discounted_cost_is_that_of_erlang_stages(monkeypatch, fail_while_down):
    repairs = stats.erlang(3, scale=5), stats.erlang(2, scale=12), stats.erlang(4, scale=1.5)
    plant = priced(mixed(repairs, np.array([[1e-6], [1], [20]]), fail_while_down=fail_while_down))
    terms = {"downtime_cost_rate": 7, "discount_rate": [1e-7, 1e-2, 3], **EXACT}
    monkeypatch.setattr(thresholds, "PHASES_WITH_ONE_CREW_UP_TO_STATES", np.inf)
    expected = plant.cost_rate(**terms)
    monkeypatch.setattr(thresholds, "PHASES_WITH_ONE_CREW_UP_TO_STATES", 0)
    close(plant.cost_rate(**terms), expected, rtol=1e-7, atol=0)


def test_a_discounted_cost_with_heavy_tails_and_with_some_horizons():
    heavy = priced(mixed((stats.lognorm(1.5, scale=15), stats.pareto(0.8), 24.0)))
    sampled, error = heavy.cost_rate(7, discount_rate=1e-3, method="sampling", return_error=True)
    assert abs(heavy.cost_rate(7, discount_rate=1e-3, **EXACT) - sampled) <= error
    plant = priced(mixed())
    close(plant.cost_rate(7, discount_rate=1e-14, **EXACT), plant.cost_rate(7), rtol=1e-7, atol=0)
    smooth = priced(mixed((stats.gamma(2.5, scale=5), stats.gamma(1.5, scale=9), stats.gamma(3.5))))
    endless, ending = smooth.cost_rate(7, [np.inf, 3000], 1e-2, **EXACT)
    close(endless, ending, rtol=1e-6, atol=0)


def test_the_discounted_cost_of_a_truncated_queue_stays_within_its_bound(monkeypatch):
    parts = [
        rp.Component(f"u{i}", failure_rate=1e-3 * (1 + i), repair_time=2.0 + i, repair_cost=1 + i)
        for i in range(6)
    ]
    plant, terms = rp.System(rp.k_out_of(5, *parts), crews=1), (50, np.inf, 1e-3)
    monkeypatch.setattr(thresholds, "WHOLE_UP_TO_STATES", 1e9)
    whole = plant.cost_rate(*terms, **EXACT)
    monkeypatch.setattr(thresholds, "WHOLE_UP_TO_STATES", 1)
    found, error = plant.cost_rate(*terms, tol=1e-2, return_error=True, **EXACT)
    assert 0 < abs(found - whole) <= error <= 1e-2 * whole
