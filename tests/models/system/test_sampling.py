"""Sampled answers, against closed forms and exact chains, and the choice between the two."""

import math
import pickle
import warnings

import numpy as np
import pytest
from scipy import stats

import repairable as rp
from oracles.plant import Plant
from repairable._core import thresholds
from support import close

SAMPLING = {"method": "sampling"}


def unit(name, failure_rate, repair_rate, **more):
    return rp.Component(name, failure_rate=failure_rate, repair_rate=repair_rate, **more)


def stages(count, scale, crews):
    """Pairs and 2-of-3 groups in series with one repair rate, and their exact unavailability.

    A set S of failed units weighs |S|! ∏ λ/μ over ∏ min(j, crews), so polynomials in |S| add up
    the states in which all stages work, and those in which some do not.
    """
    rng, parts, up, down = np.random.default_rng(count), [], np.ones(1), np.zeros(1)
    for s in range(count):
        loads = scale * 10 ** rng.uniform(-1, 0, 2 + s % 2)
        parts.append(
            rp.k_out_of(len(loads) - 1, *(unit(f"{s}.{i}", x, 1.0) for i, x in enumerate(loads)))
        )
        sets = np.poly(-loads)
        works = sets * (np.arange(len(sets)) < 2)
        up, down = np.convolve(up, works), np.convolve(down, sets) + np.convolve(up, sets - works)
    sizes = np.arange(1.0, len(up))
    logs = np.r_[0, np.cumsum(np.log(sizes / np.minimum(sizes, crews)))]
    with np.errstate(divide="ignore"):
        up, down = (np.exp(logs + np.log(x)).sum() for x in (up, down))
    return rp.System(rp.series(*parts), crews=crews), down / (up + down)


def within(value, error, exact, tol):
    """The interval is narrow enough, and the exact value is no more than a third outside it."""
    assert np.all((error > 0) & (error <= tol * np.asarray(value)))
    assert np.all(abs(value - exact) <= 1.35 * error), (value, error, exact)


@pytest.mark.parametrize(
    ("count", "scale", "crews"),
    [(40, 1e-2, 2), (40, 1e-6, 2), (40, 1e-12, 1), (400, 1e-7, 3), (400, 5e-3, 4)],
)
def test_large_plants_however_rare_their_failures(count, scale, crews):
    system, exact = stages(count, scale, crews)
    found = system.steady_state(0.03, **SAMPLING)
    assert found.is_sampled
    within(found.unavailability, found.error, exact, 0.03)


@pytest.mark.parametrize(("scale", "crews"), [(1e-8, 1), (1e-3, 2), (0.3, 1)])
def test_intervals_cover_99_percent(scale, crews, monkeypatch):
    monkeypatch.setattr("repairable.models._system.sampling.batches.FIRST_EVENTS", 2e4)
    system, exact = stages(4, scale, crews)
    found = [system.steady_state(0.15, seed=seed, **SAMPLING) for seed in range(300)]
    scores = np.array([(x.unavailability - exact) / x.error for x in found])
    assert np.count_nonzero(abs(scores) > 1) <= 8
    assert 0.28 < scores.std() < 0.45 and abs(scores.mean()) < 0.1


TESTED = {"hidden_failure_rate": 2e-8, "hidden_common_cause": 1e-4, "test_interval": 8760}
PAIR = rp.parallel(unit("a", 1e-6, 0.1), unit("b", 2e-6, 0.02))
POWER = unit("power", 1e-12, 0.1)
WORN = rp.Component(
    "worn",
    count=3,
    needed=2,
    standby=0.3,
    lifetime=stats.gamma(3, scale=30),
    repair_time=stats.gamma(2, scale=3),
    hidden_failure_rate=1e-3,
    test_interval=50,
)
RARELY_SLOW = rp.PhaseType([0.99, 0.01], [[-1, 0], [0, -0.05]])
PLANTS = {
    "spares and shocks": rp.System(
        rp.series(unit("g", 1e-5, 0.1, count=4, needed=2, common_cause=1e-7, standby=0.3), PAIR), 2
    ),
    "a slow repair holds the crew": rp.System(
        rp.series(rp.parallel(unit("slow", 1e-8, 1e-3), unit("sound", 0, 1)), PAIR), 1, "priority"
    ),
    "a shared supply": rp.System(
        rp.parallel(*(rp.series(unit(x, 1e-6, 0.1), POWER) for x in "ab")), 1
    ),
    "tests": rp.System(
        rp.series(unit("s", 1e-6, 0.125, count=3, needed=2, test_offset=100, **TESTED), PAIR), 1
    ),
    "rarely slow repairs": rp.System(
        rp.Component("g", count=3, failure_rate=1e-5, repair_time=RARELY_SLOW), 1
    ),
    "overloaded and stopping": rp.System(
        rp.series(unit("g", 0.3, 1.0, count=6, needed=2), unit("a", 0.02, 0.5)),
        1,
        "priority",
        False,
    ),
    "wear": rp.System(rp.series(WORN, unit("a", 1e-3, 0.1)), 1),
}


@pytest.mark.parametrize("name", PLANTS)
def test_every_question_against_the_exact_chain(name):
    system, tol = PLANTS[name], {"tol": 0.06}
    for call, arguments in (("steady_state", ()), ("transient", (120.0,)), ("cumulative", (900,))):
        exact = getattr(system, call)(*arguments, method="exact")
        found = getattr(system, call)(*arguments, **tol, **SAMPLING)
        assert found.is_sampled and not exact.is_sampled
        within(found.unavailability, found.error, exact.unavailability, 0.06)
        close(found.availability, exact.availability, rtol=0.06, atol=0)
        close(found.failure_frequency, exact.failure_frequency, rtol=0.3, atol=0)
    for call, arguments in (("mttf", ()), ("unreliability", ([40, 90],))):
        found = getattr(system, call)(*arguments, **tol, **SAMPLING, return_error=True)
        within(*found, getattr(system, call)(*arguments, method="exact"), 0.06)


def test_lognormal_repairs_against_their_embedded_chain():
    pumps = rp.Component(
        "pumps",
        count=3,
        needed=2,
        failure_rate=0.002,
        standby=0.2,
        common_cause=0.05,
        repair_time=stats.lognorm(0.8, scale=15),
    )
    grid = rp.Component("grid", failure_rate=0.0005, repair_time=24)
    diesel = rp.Component("diesel", failure_rate=0.0007, repair_time=stats.uniform(2, 6))
    system = rp.System(rp.series(pumps, rp.parallel(grid, diesel)), crews=1)
    found = system.steady_state(**SAMPLING)
    within(found.unavailability, found.error, 0.010561269718755225, 0.01)
    within(*system.mttf(**SAMPLING, return_error=True), 2531.462209838406, 0.01)
    disks = rp.Component("disks", count=20, needed=17, failure_rate=0.00405, repair_time=6.5 / 365)
    within(*rp.System(disks, 1).mttf(**SAMPLING, return_error=True), 33929247540.18207, 0.01)


@pytest.mark.parametrize(
    "repair",
    [stats.lognorm(1.3), stats.weibull_min(0.5), stats.gamma(0.3), stats.lomax(4.5)],
    ids=lambda x: x.dist.name,
)
def test_heavy_tailed_repairs_of_a_rare_event(repair):
    # Two more of the three units fail within one repair, and are down for a third of it.
    system = rp.System(rp.Component("g", count=3, failure_rate=1e-9, repair_time=repair), crews=1)
    found = system.steady_state(0.04, **SAMPLING)
    within(found.unavailability, found.error, 1e-27 * repair.moment(3), 0.04)


def test_tests_without_a_common_period():
    intervals = 1000.0, 1000 * math.sqrt(2)
    a, b = (
        rp.Component(str(x), hidden_failure_rate=1e-9, repair_rate=1e3, test_interval=x)
        for x in intervals
    )
    system = rp.System(rp.parallel(a, b), crews=1)
    found = system.steady_state(0.03)
    within(found.unavailability, found.error, 1e-18 * math.prod(intervals) / 4, 0.03)
    within(*system.mttf(tol=0.03, return_error=True), 2e18 / sum(intervals), 0.03)
    with pytest.raises(ValueError, match="common period"):
        system.steady_state(method="exact")


def test_times_far_past_the_plants_memory():
    system, times = PLANTS["a shared supply"], np.array([0.0, 5.0, 1e9, 3e10])
    for call in (system.transient, system.cumulative):
        found, exact = call(times, tol=0.05, **SAMPLING), call(times).unavailability
        assert found.unavailability[0] == found.error[0] == 0
        within(found.unavailability[1:], found.error[1:], exact[1:], 0.05)
    found = system.unreliability(times[1:], tol=0.05, **SAMPLING, return_error=True)
    within(*found, system.unreliability(times[1:]), 0.05)


def test_importance():
    system = PLANTS["spares and shocks"]
    found, exact = system.importance(**SAMPLING, tol=0.03), system.importance()
    assert found.is_sampled and not exact.is_sampled
    for ours, right in zip(found.to_dict().values(), exact.to_dict().values()):
        close([*ours.values()], [*right.values()], rtol=0, atol=0.05 * max(right.values()))


def test_weibull_lives_are_sampled_where_nothing_is_exact():
    life = stats.weibull_min(1.5, scale=1000)
    pair = rp.System(rp.Component("pair", count=2, lifetime=life, repair_rate=1e-300))
    message = r"99% confidence.*sampled, since.*such as tol="
    with pytest.warns(rp.AccuracyWarning, match=message), thresholds.changed(USUAL_EVENTS=1e6):
        within(*pair.mttf(return_error=True), life.mean() * (2 - 2 ** (-2 / 3)), 0.02)
    within(*pair.unreliability(500, tol=0.02, return_error=True), life.cdf(500) ** 2, 0.02)
    with pytest.raises(ValueError, match="no other exact method"):
        pair.mttf(method="exact")


@pytest.mark.parametrize(
    "life",
    [stats.weibull_min(0.4, scale=1e3), stats.lognorm(2, scale=300), stats.uniform(970, 60), 1e3],
    ids=["long tail", "longer tail", "narrow", "fixed"],
)
def test_the_start_up_is_removed_whatever_the_lives(life):
    repair, mean = stats.gamma(30, scale=1), life if isinstance(life, float) else life.mean()
    found = rp.System(rp.Component("a", lifetime=life, repair_time=repair)).steady_state(**SAMPLING)
    within(found.unavailability, found.error, 30 / (mean + 30), 0.01)
    assert "is_sampled=True" in repr(found)


def test_an_event_that_is_never_seen_still_has_an_error():
    rare = rp.Component("g", count=5, lifetime=stats.weibull_min(2, scale=1e4), repair_rate=1)
    with thresholds.changed(USUAL_EVENTS=1e6), pytest.warns(rp.AccuracyWarning):
        found = rp.System(rare, crews=1).steady_state()
    assert found.unavailability == 0 and 1e-20 < found.error < 1e-6
    sound = rp.System(rp.parallel(unit("a", 0.1, 1), unit("b", 0, 1)), crews=1)
    assert sound.steady_state(**SAMPLING).error == 0 and sound.mttf(**SAMPLING) == np.inf


def test_a_chain_that_cannot_meet_tol_is_not_built(monkeypatch):
    from repairable.models._system.chains import truncation

    built, build = [], truncation.exponential_chain
    monkeypatch.setattr(
        truncation, "exponential_chain", lambda key: built.append(build(key)) or built[-1]
    )
    system, exact = stages(25, 2e-2, 2)
    little = {"USUAL_EVENTS": 3e6, "REASONABLE_EVENTS": 3e7, "QUICK_TRUNCATION_STATES": 1e5}
    with thresholds.changed(**little), pytest.warns(rp.AccuracyWarning) as caught:
        found = system.steady_state()
    assert found.is_sampled and max(x.graph.size for x in built) < 1e5
    within(found.unavailability, found.error, exact, 0.05)
    accepting = float(str(caught[0].message).rpartition("tol=")[2])
    assert system.steady_state(accepting).error <= accepting * exact * 1.1
    with thresholds.changed(**little), pytest.warns(rp.AccuracyWarning, match="cut off"):
        assert not system.steady_state(method="exact").is_sampled


def test_a_chain_that_can_meet_tol_is_built():
    system, exact = stages(5, 1e-3, 2)
    found = system.steady_state()
    assert not found.is_sampled
    close(found.unavailability, exact, rtol=1e-6, atol=0)


def test_threads_seeds_and_sweeps():
    system = PLANTS["spares and shocks"]
    rates = 1e-6 * np.array([1, 1.001, 1.002])
    swept = system.replace(a={"failure_rate": rates}).steady_state(0.05, **SAMPLING)
    rp.set_threads(1)
    found = system.steady_state(0.05, **SAMPLING)
    assert found.unavailability == swept.unavailability[0]
    assert found.unavailability != system.steady_state(0.05, seed=1, **SAMPLING).unavailability
    # Shared random numbers make the differences far sharper than the values.
    assert np.all(abs(np.diff(swept.unavailability)) < 0.15 * found.error)
    kept = pickle.loads(pickle.dumps(system.steady_state(0.05, ["error"], **SAMPLING)))
    assert kept.is_sampled and list(found.to_dict())[-1] == "error"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"method": "guess"}, "method = 'guess'"), ({"seed": -1}, "seed"), ({"tol": 0}, "tol = 0")],
)
def test_bad_settings(arguments, message):
    for call in ("steady_state", "mttf", "importance"):
        with pytest.raises(ValueError, match=message):
            getattr(PLANTS["a shared supply"], call)(**arguments)


@pytest.mark.parametrize("seed", range(12))
def test_the_engine_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    parts = [
        {
            "count": count,
            "needed": int(rng.integers(1, count + 1)),
            "failure_rate": rng.uniform(0.05, 0.4),
            "repair_rate": rng.uniform(0.5, 2),
            "standby": float(rng.choice([0, 0.4, 1])),
            "common_cause": 0.2 * (count > 1),
            "hidden_failure_rate": 0.1 * (c < 2),
            "test_interval": int(rng.integers(1, 4)),
            "test_offset": int(rng.integers(3)),
        }
        for c, count in enumerate((2, 1, 1))
    ]
    crews, priority, fail_while_down = 1 + seed % 2, seed % 3 == 0, seed % 4 < 2
    oracle = Plant(parts, (1, (2, 0, 1), (2, 1, 2), (2, 0, 2)), crews, priority, fail_while_down)
    a, b, c = (rp.Component(name, **x) for name, x in zip("abc", parts))
    voted = rp.parallel(rp.series(a, b), rp.series(b, c), rp.series(a, c))
    system = rp.System(voted, crews, "priority" if priority else "fifo", fail_while_down)
    found, exact = system.simulate(12, 20_000, seed), oracle.course(12)[1] / 12
    for name, value in zip(("unavailability", "failure_frequency"), exact):
        close(found[name], value, rtol=0, atol=4 * found.standard_error[name])


def test_short_repairs_keep_their_digits_in_a_long_simulation():
    with warnings.catch_warnings(action="error"):
        found = rp.System(unit("a", 1e-15, 1.0)).simulate(1e18, 100, 0)
    close(found.unavailability, 1e-15, rtol=0.02, atol=0)
    assert found.availability <= 1


def test_one_invalid_point_gives_nan():
    system = rp.System(rp.series(unit("a", -1.0, 1, on_invalid="nan"), unit("b", 1, 1)), crews=1)
    assert np.isnan([system.steady_state().unavailability, system.mttf()]).all()
