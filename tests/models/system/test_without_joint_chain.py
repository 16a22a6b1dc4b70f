"""Plants that are solved without their whole joint chain: unrepaired units, independent components
with any test intervals, and tested plants on their likely states."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import repairable as rp
from oracles import plant as oracle
from repairable._core import thresholds
from repairable.models._system.chains import exponential
from support import close

RATES = 1e-4 * (1 + np.arange(20) / 10)


def unrepaired(k=10, rates=RATES):
    units = (rp.Component(f"c{i}", failure_rate=x, repair_rate=0) for i, x in enumerate(rates))
    return rp.k_out_of(k, *units)


def chances_of_bank(t, k=10, rates=RATES):
    """The reliability and unreliability, from the distribution of the number that still work."""
    working = np.ones(1)
    for rate in rates:
        working = np.convolve(working, [-math.expm1(-rate * t), math.exp(-rate * t)])
    return working[k:].sum(), working[:k].sum()


def integral(curve, edges):
    pieces = itertools.pairwise(edges)
    return sum(integrate.quad(curve, a, b, epsabs=0, epsrel=1e-11)[0] for a, b in pieces)


def built(parts, structure, **options):
    components = [rp.Component(f"c{i}", **x) for i, x in enumerate(parts)]

    def node(x):
        return components[x] if isinstance(x, int) else rp.k_out_of(x[0], *map(node, x[1:]))

    return rp.System(node(structure), **options)


def part(**changes):
    return {"count": 1, "needed": 1, "standby": 1, "common_cause": 0} | changes


@pytest.fixture
def largest_chain():
    exponential._kept.clear()
    return lambda: max((x.graph.size for x in exponential._kept.values()), default=0)


@pytest.mark.parametrize("options", [{}, {"crews": 1}, {"crews": 3, "fail_while_down": False}])
def test_unrepaired_units_need_no_joint_chain(options, largest_chain):
    plant, times = rp.System(unrepaired(), **options), [0, 1, 3000, 1e5]
    lasting, failed = np.transpose([chances_of_bank(t) for t in times])
    close(plant.reliability(times), lasting, rtol=1e-12, atol=0)
    close(plant.unreliability(times), failed, rtol=1e-12, atol=0)
    close(plant.mttf(), integral(lambda t: chances_of_bank(t)[0], [0, 5e3, 1e5]), rtol=1e-9, atol=0)
    assert largest_chain() <= 2


def test_the_mean_life_of_unrepaired_units_in_a_sweep():
    scale = np.array([0, 1e-30, 1, 1e12])
    plant = rp.System(unrepaired(10, [1e-4 * scale] * 20), crews=2)
    with np.errstate(divide="ignore"):
        close(plant.mttf(), np.sum(1 / np.arange(10, 21)) / (1e-4 * scale), rtol=1e-9, atol=0)


def test_a_long_lived_unit_does_not_blur_the_mean_life():
    rates = np.r_[RATES[:14], 1e-15]
    exact = integral(lambda t: chances_of_bank(t, 2, rates)[0], [0, 1e4, 1e5, 1e6])
    close(rp.System(unrepaired(2, rates)).mttf(), exact, rtol=1e-9, atol=0)


def test_unrepaired_erlang_lives():
    lives = [stats.gamma(3, scale=100 * (1 + i)) for i in range(12)]
    units = [rp.Component(f"c{i}", lifetime=x, repair_rate=0) for i, x in enumerate(lives)]
    plant = rp.System(rp.parallel(*units), crews=1)

    def lasting(t):
        return -math.expm1(sum(x.logcdf(t) for x in lives))

    close(plant.unreliability(500), math.prod(x.cdf(500) for x in lives), rtol=1e-6, atol=0)
    close(plant.mttf(), integral(lasting, [0, 1e4, 6e4]), rtol=1e-7, atol=0)


@pytest.mark.parametrize("order", ["fifo", "priority"])
@pytest.mark.parametrize("crews", [1, 99])
@pytest.mark.parametrize("first", [{"repair_rate": 0}, {}, {"count": 2}])
def test_unrepaired_groups_beside_a_repaired_part(first, crews, order):
    """With a spare in the first part, a unit that is never repaired can keep its crew from it."""
    hidden = {"hidden_failure_rate": 0.02, "test_interval": 3, "test_offset": 0}
    parts = [
        part(failure_rate=0.03, repair_rate=0.5) | first,
        part(failure_rate=0.05, repair_rate=0, count=2, standby=0.2, common_cause=0.1),
        part(failure_rate=0.01, repair_rate=0, **hidden),
    ]
    structure = (2, 0, (1, 1, 2))
    exact = oracle.Plant(parts, structure, crews, order == "priority")
    (failed, _), _ = exact.course(20, stop=True)
    _, (time_down, _) = exact.course(900, stop=True)
    with thresholds.changed(SERIES_TOGETHER_UP_TO_STATES=0):
        plant = built(parts, structure, crews=crews, repair_order=order)
        close(plant.unreliability(20), failed, rtol=1e-8, atol=0)
        close(plant.mttf(), 900 - time_down, rtol=1e-7, atol=0)


def test_a_tested_pair_in_series_with_unrepaired_units(largest_chain):
    pair = rp.Component(
        "pair", count=2, hidden_failure_rate=1e-4, repair_rate=np.inf, test_interval=730
    )

    def lasting(t):
        tests, since = divmod(t, 730)
        through, now = (1 - math.expm1(-1e-4 * x) ** 2 for x in (730, since))
        return through**tests * now * chances_of_bank(t)[0]

    plant = rp.System(rp.series(pair, unrepaired()))
    close(plant.reliability(3000), lasting(3000), rtol=1e-8, atol=0)
    close(plant.mttf(), integral(lasting, 730 * np.arange(40)), rtol=1e-8, atol=0)
    assert largest_chain() < 10


class Tested:
    """One tested unit in the long run, in closed form. Its curves are sums of exponentials."""

    __test__ = False

    def __init__(self, rate, repair, interval, offset=0):
        self.rate, self.repair, self.interval, self.offset = rate, repair, interval, offset
        self.arguments = {
            "hidden_failure_rate": rate,
            "repair_rate": repair,
            "test_interval": interval,
            "test_offset": offset,
        }
        hidden = -math.expm1(-rate * interval)
        self.in_repair = hidden / (hidden + self._back(interval))

    def _back(self, t):
        """The chance that a unit in repair works a time t later."""
        share = 1 / (1 - self.rate / self.repair)
        return share * (np.exp(-self.rate * t) - np.exp(-self.repair * t))

    def down(self, t):
        t, lam, mu = (t - self.offset) % self.interval, self.rate, self.repair
        not_back = (mu * -np.expm1(-lam * t) + mu * np.exp(-mu * t) - lam) / (mu - lam)
        return (1 - self.in_repair) * -np.expm1(-lam * t) + self.in_repair * not_back

    def mean(self):
        edges = self.offset + self.interval * np.array([0, 1e-3, 1e-2, 0.1, 1])
        return integral(self.down, edges) / self.interval


def nodes_of_steps(step, count):
    """A quadrature rule for the average over `count` steps, within which the curves are smooth."""
    x, w = np.polynomial.legendre.leggauss(14)
    times = step * (np.arange(count)[:, None] + (1 + x) / 2)
    return times.ravel(), np.tile(w / 2 / count, count)


def by_enumeration(units, structure, downs, weights):
    """The unavailability, the failure frequency, and each unit's Birnbaum importance."""
    unavailability, critical = 0.0, np.zeros(np.shape(downs))
    for up in itertools.product([False, True], repeat=len(units)):
        chances = [1 - d if works else d for works, d in zip(up, downs)]
        if oracle.works(structure, up):
            continue
        unavailability += math.prod(chances) @ weights
        for i in range(len(up)):
            if oracle.works(structure, (*up[:i], True, *up[i + 1 :])):
                critical[i] += math.prod(chances[:i] + chances[i + 1 :])
    frequency = sum(x.rate * (1 - d) * c for x, d, c in zip(units, downs, critical)) @ weights
    return unavailability, frequency, critical @ weights


def assert_long_run(units, structure, downs, weights):
    unavailability, frequency, birnbaum = by_enumeration(units, structure, downs, weights)
    plant = built([x.arguments for x in units], structure)
    found, importance = plant.steady_state(), plant.importance().birnbaum
    close(found.unavailability, unavailability, rtol=1e-9, atol=0)
    close(found.failure_frequency, frequency, rtol=1e-9, atol=0)
    close([importance[f"c{i}"] for i in range(len(units))], birnbaum, rtol=1e-9, atol=0)
    assert 0 < found.error < 1e-7 * unavailability


@pytest.mark.parametrize("rate", [1e-5, 1e-10])
def test_intervals_that_share_only_a_day(rate):
    """The numbers of days are coprime, so at any hour each unit's day is uniform and its own."""
    units = [Tested(rate * (1 + i), 0.125, x) for i, x in enumerate([8760, 744, 168, 2208])]
    hours, weights = nodes_of_steps(24, 1)
    downs = [x.down(hours + np.arange(0, x.interval, 24)[:, None]).mean(axis=0) for x in units]
    assert_long_run(units, (1, 0, 1, 2, 3), downs, weights)
    independent = math.prod(x.mean() for x in units)
    assert abs(math.prod(downs) @ weights / independent - 1) > 1e-6


@pytest.mark.parametrize(
    "structure",
    [
        (3, (1, 0, 3), (1, 1, 4), (1, 2, 5, 6)),
        (2, (1, 0, 1), (2, 2, 3, (1, 4, 5, 6))),
        (1, (2, 0, 2, 4), (3, 1, 3, 0), (2, 5, 6)),
    ],
)
@pytest.mark.parametrize(
    "intervals", [(60, 100, 150), (70, 110, 130), (40, 370, 80), (10, 30, 310)]
)
def test_groups_with_one_interval_against_their_whole_period(intervals, structure):
    schedule = [(0, 0), (0, 30), (1, 0), (1, 10), (2, 0), (2, 1000), (0, 0)]
    units = [
        Tested(1e-4 * (1 + i), 0.3 / (1 + i % 3), intervals[which], offset)
        for i, (which, offset) in enumerate(schedule)
    ]
    times, weights = nodes_of_steps(10, math.lcm(*intervals) // 10)
    with thresholds.changed(TESTS_IN_A_SHORT_PERIOD=0):
        assert_long_run(units, structure, [x.down(times) for x in units], weights)


def test_irrational_ratios_have_independent_phases():
    root = math.sqrt(2)
    intervals = [40, 80, 40 * root, 120 * root, 10 * math.pi, 10 * math.pi]
    units = [Tested(1e-4 * (1 + i), 0.1, x) for i, x in enumerate(intervals)]
    rules = [nodes_of_steps(40, 2), nodes_of_steps(40 * root, 3), nodes_of_steps(10 * math.pi, 1)]
    times = [x.ravel() for x in np.meshgrid(*(x for x, _ in rules))]
    weights = math.prod(np.meshgrid(*(x for _, x in rules))).ravel()
    downs = [x.down(times[i // 2]) for i, x in enumerate(units)]
    assert_long_run(units, (2, (1, 0, 2, 4), (1, 1, 3, 5, 0)), downs, weights)


def test_the_average_jumps_where_intervals_are_in_a_simple_ratio():
    """Sawteeth in the ratio p / q have a mean product of 1/4 + 1 / (12 p q)."""
    ratios = [Fraction(x) for x in ("1", "2", "3/2", "7/31", "1000/999", "20011/20021")]
    intervals = 1000 * np.array([*map(float, ratios), 1 + 1e-9, math.e])
    a, b = (
        rp.Component(name, hidden_failure_rate=1e-16, repair_rate=np.inf, test_interval=x)
        for name, x in (("a", 1000), ("b", intervals))
    )
    ties = np.array([1 / (12 * x.numerator * x.denominator) for x in ratios] + [0, 0])
    found = rp.System(rp.parallel(a, b)).steady_state()
    close(found.unavailability, 1e-32 * 1000 * intervals * (0.25 + ties), rtol=1e-11, atol=0)


def test_intervals_that_share_too_many_divisors_warn():
    """In series, rare failures hardly overlap, so the phases matter little."""
    units = [Tested(1e-9, 0.125, x) for x in range(100, 130)]
    with pytest.warns(rp.AccuracyWarning, match="too many divisors"):
        found = built([x.arguments for x in units], (30, *range(30))).steady_state(method="exact")
    close(found.unavailability, sum(x.mean() for x in units), rtol=2e-6, atol=0)


def test_one_interval_is_optimised_beside_another():
    fixed = Tested(1e-5, 0.125, 8760)

    def cost(interval):
        parts = [fixed.arguments, fixed.arguments | {"test_interval": interval}]
        return 1e6 * built(parts, (1, 0, 1)).steady_state().unavailability + 2e5 / interval

    def exact(interval):
        return 1e6 * fixed.mean() * Tested(1e-5, 0.125, interval).mean() + 2e5 / interval

    best = rp.minimize(cost, bounds={"interval": (100, 5000)})
    close(best.value, min(map(exact, np.linspace(950, 990, 21))), rtol=1e-5, atol=0)


def periodic_average(plant, period):
    """The oracle's unavailability and failure frequency, once it has settled."""
    size = len(plant.states)
    step = linalg.expm(np.block([[plant.q, plant.fields], [np.zeros((2, size + 2))]]))
    tests = [[plant.states.index(plant._tested(s, c)) for s in plant.states] for c in range(4)]
    p = np.eye(size + 2)[0]
    for t in range(1, 40 * period + 1):
        p[size:] *= t % period != 1
        p = p @ step
        for x, test in zip(plant.parts, tests):
            if (t - x["test_offset"]) % x["test_interval"] == 0:
                p[:size] = np.bincount(test, p[:size], size)
    return p[size:] / period


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
@pytest.mark.parametrize(
    ("structure", "seen", "crews", "fail_while_down"),
    [
        ((4, 0, 1, 2, 3), 0, 1, True),
        ((4, 0, 1, 2, 3), 1e-3, 1, True),
        ((2, (1, 0, 1), (1, 2, 3)), 1e-3, 2, False),
        ((2, 0, 1, 2, 3), 1e-4, 1, True),
    ],
)
def test_likely_states_are_within_their_bound(structure, seen, crews, fail_while_down, tol):
    parts = [
        part(failure_rate=seen, hidden_failure_rate=1e-3 * (1 + i), repair_rate=3 / (1 + i))
        | {"test_interval": x, "test_offset": i // 3}
        for i, x in enumerate([4, 8, 12, 4])
    ]
    parts[0] |= {"count": 2, "standby": 0.5, "common_cause": 0.1}
    exact = periodic_average(oracle.Plant(parts, structure, crews, False, fail_while_down), 24)
    plant = built(parts, structure, crews=crews, fail_while_down=fail_while_down)
    with thresholds.changed(WHOLE_UP_TO_STATES=0):
        found = plant.steady_state(tol=tol)
    assert abs(found.unavailability - exact[0]) <= found.error + 1e-12 * exact[0]
    assert found.error <= tol * exact[0]
    close(found.failure_frequency, exact[1], rtol=10 * tol, atol=0)


def nine_units(repair_rates, **options):
    parts = [
        {"hidden_failure_rate": 1e-5 * (1 + i / 5), "test_interval": 720 * (1 + i % 3)}
        | {"repair_rate": rate}
        for i, rate in enumerate(repair_rates)
    ]
    parts[-1] |= {"count": 3, "needed": 2}
    return built(parts, (7, *range(7)), crews=1, **options)


def test_nine_tested_units_under_fifo(largest_chain):
    """With hidden failures alone and one interval's queue cleared before the next, a test fills the
    queue in the order of priority."""
    rates = 1 / (2 + np.arange(7) / 2)
    fifo = nine_units(rates).steady_state()
    assert largest_chain() == 0
    priority = nine_units(rates, repair_order="priority").steady_state()
    assert 0 < fifo.error <= 1e-6 * fifo.unavailability
    close(fifo.unavailability, priority.unavailability, rtol=1e-6, atol=0)


def test_importance_on_likely_states():
    parts = [Tested(1e-4 * (1 + i), 0.2, 100 * (1 + i % 2)).arguments for i in range(5)]
    plant = built(parts, (2, (1, 0, 1), (2, 2, 3, 4)), crews=1)
    whole = plant.importance()
    with thresholds.changed(WHOLE_UP_TO_STATES=0):
        pruned = plant.importance()
    for field in ("birnbaum", "criticality"):
        found, exact = (list(getattr(x, field).values()) for x in (pruned, whole))
        close(found, exact, rtol=2e-6, atol=0)


def test_too_little_room_for_the_likely_states_warns():
    plant = nine_units(np.full(7, 0.1))
    usual = rp.set_limits(states=300)
    try:
        with pytest.warns(rp.AccuracyWarning, match="room for only 300"):
            rough = plant.steady_state()
    finally:
        rp.set_limits(**usual)
    assert abs(rough.unavailability - plant.steady_state().unavailability) <= rough.error
