"""Plants on which one path once gave a wrong number without a warning."""

import numpy as np
import pytest

import repairable as rp
from repairable._core import thresholds
from support import close

INF = np.inf


def unit(name, lam, mu, **more):
    return rp.Component(name, failure_rate=lam, repair_rate=mu, **more)


def cells_and_sensors(pairs, gate):
    hidden = {"count": 2, "hidden_failure_rate": 1e-6, "test_interval": 730}
    sensors = gate(*(unit(f"pair {i}", 0, 0.125, **hidden) for i in range(pairs)))
    return rp.System(rp.series(unit("cells", 1e-6, 0, count=8), unit("valve", 1e-7, 0), sensors))


def cells_mttf(rate):
    """The mean life of the cells, in series with a constant rate of failure."""
    survival = np.cumprod([i * 1e-6 / (i * 1e-6 + rate) for i in range(8, 0, -1)])
    return (1 - survival[-1]) / rate


def test_a_mean_time_with_tests_and_slow_wear():
    close(cells_mttf(1e-7), 2_324_271, rtol=3e-7, atol=0)
    close(cells_and_sensors(3, rp.parallel).mttf(), cells_mttf(1e-7), rtol=1e-9, atol=0)
    # A pair fails at a constant rate, but for terms of the order of its own over the cells'.
    pair = (
        1
        / rp.System(
            unit("pair", 0, 0.125, count=2, hidden_failure_rate=1e-6, test_interval=730)
        ).mttf()
    )
    close(cells_and_sensors(3, rp.series).mttf(), cells_mttf(1e-7 + 3 * pair), rtol=1e-6, atol=0)


@pytest.mark.parametrize(("rare", "long"), [(1e-2, 1e5), (1e-6, 1e12), (1e-20, 1e25)])
@pytest.mark.parametrize("rate", [1e-6, 1e-30, [1e-30, 1e-6, 1e3]])
def test_a_mean_time_with_a_rare_long_life(rare, long, rate):
    life = rp.PhaseType([1 - rare, rare], np.diag([-1 / 100, -1 / long]))
    plant = rp.System(
        rp.series(rp.Component("a", lifetime=life, repair_rate=1), unit("b", rate, 1))
    )
    rate = np.array(rate)
    close(plant.mttf(), (1 - rare) / (0.01 + rate) + rare / (1 / long + rate), rtol=1e-7, atol=0)


def test_a_mean_time_far_below_those_of_the_parts():
    life = rp.PhaseType([1 - 1e-8, 1e-8], np.diag([-1.0, -1e-15]))
    parts = [rp.Component(name, lifetime=life, repair_rate=1) for name in "ab"]
    close(rp.System(rp.series(*parts)).mttf(), 0.5 + 1e-8 + 0.05, rtol=1e-7, atol=0)


def test_a_phase_far_faster_than_its_mean_is_integrated():
    life = rp.PhaseType([0.5, 0.5], np.diag([-1e3, -1e-6]))
    plant = rp.System(rp.series(rp.Component("a", lifetime=life, repair_rate=0), unit("b", 0, 0)))
    exact = 0.5 * (1e-3 - np.expm1(-1e-5) * 1e6)
    close(plant.cumulative(10).availability, exact, rtol=1e-9, atol=0)


def clock(name, life, repair, **more):
    return rp.Component(name, lifetime=life, repair_time=repair, **more)


@pytest.mark.parametrize("fail_while_down", [True, False])
def test_units_with_fixed_times_stay_in_step(fail_while_down):
    plant = rp.System(clock("a", [1000, 492], 8, count=2), fail_while_down=fail_while_down)
    found = plant.steady_state()
    close(found.unavailability, [8 / 1008, 8 / 500], rtol=1e-14, atol=0)
    close(found.failure_frequency, [1 / 1008, 1 / 500], rtol=1e-14, atol=0)
    with pytest.raises(ValueError, match="in step"):
        plant.gradient("unavailability")


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_clockwork_against_a_table_of_every_hour(k):
    times = [(10, 2), (15, 3), (5, 3)]
    parts = [clock(f"clock {i}", *x) for i, x in enumerate(times)]
    plant = rp.System(rp.k_out_of(k, *parts, unit("random", 0.1, 0.4)))
    hours = np.arange(72)
    works = np.array([hours % (life + repair) < life for life, repair in times])
    before, now = np.roll(works, 1, axis=1), works.sum(axis=0)
    up = 0.8 * (now + 1 >= k) + 0.2 * (now >= k)
    repaired = (before | works).sum(axis=0)  # at one instant, repairs come before failures
    falls = 0.8 * (repaired + 1 >= k) + 0.2 * (repaired >= k) - up
    found = plant.steady_state()
    close(found.availability, up.mean(), rtol=1e-13, atol=0)
    close(found.failure_frequency, (falls + 0.08 * (now == k - 1)).mean(), rtol=1e-13, atol=0)
    close(plant.importance().birnbaum["random"], np.mean(now == k - 1), rtol=1e-13, atol=0)


def test_clockwork_that_never_repeats_is_independent():
    plant = rp.System(rp.parallel(clock("a", 100 * np.pi, 8), clock("b", 100 * np.e, 8, count=3)))
    exact = 8 / (100 * np.pi + 8) * 8 / (100 * np.e + 8)
    found = plant.steady_state()
    assert abs(found.unavailability - exact) <= found.error <= 1e-6 * exact


def test_clockwork_in_step_with_tests_warns():
    tested = unit("b", 0, 1, hidden_failure_rate=1e-5, test_interval=730)
    with pytest.warns(rp.AccuracyWarning, match="keep in step"):
        rp.System(rp.parallel(clock("a", 720, 10), tested)).steady_state()


@pytest.mark.parametrize("crews", [None, 1])
@pytest.mark.parametrize(
    "structure",
    [
        rp.parallel(unit("a", 1e-3, INF), unit("b", 2e-3, INF)),
        unit("a", 1e-3, INF, count=2),
        rp.Component(
            "a", count=2, lifetime=rp.PhaseType([1, 0], [[-1, 1], [0, -1]]), repair_time=0
        ),
    ],
)
def test_spares_with_instant_repairs_never_fail(structure, crews):
    plant = rp.System(structure, crews=crews)
    found = plant.steady_state()
    assert (plant.mttf(), plant.reliability(INF), plant.unreliability(1e6)) == (INF, 1, 0)
    assert (found.unavailability, found.failure_frequency) == (0, 0)


def test_instant_repairs_beside_slow_ones():
    plant = rp.System(rp.parallel(unit("a", 1.0, INF), unit("b", 2.0, [3.0, INF])))
    found = plant.steady_state()
    close(found.unavailability, [0, 0], rtol=0, atol=0)
    close(found.failure_frequency, [0.4, 0], rtol=1e-14, atol=0)
    close(plant.mttf(), [3, INF], rtol=1e-14, atol=0)
    close(plant.reliability(INF), [0, 1], rtol=0, atol=0)
    slopes = plant.gradient("failure_frequency")
    close(slopes["a"]["failure_rate"], [0.4, 0], rtol=1e-12, atol=0)
    shocked = rp.System(unit("a", 1.0, INF, count=3, common_cause=0.1))
    close([shocked.mttf(), shocked.steady_state().failure_frequency], [10, 0.1], rtol=1e-14, atol=0)


def test_a_truncated_importance_keeps_its_small_values():
    group = rp.parallel(*(unit(f"spare {i}", 1e-5, 1) for i in range(5)))
    unused = unit("unused", 1e-5, 1)
    main = unit("main", 1e-5, 1)
    plant = rp.System(rp.series(main, group, rp.parallel(main, unused)), 1, "priority")
    whole = plant.importance()
    with thresholds.changed(WHOLE_UP_TO_STATES=0):
        truncated = plant.importance()
    assert 0 < whole.criticality["spare 0"] < 1e-17 and whole.birnbaum["unused"] == 0
    for measure in ("birnbaum", "criticality"):
        found, exact = (list(x[measure].values()) for x in (truncated, whole))
        close(found, exact, rtol=1e-6, atol=0)


def test_a_truncated_gradient_keeps_its_small_values():
    spares = rp.k_out_of(4, *(unit(f"b{i}", 1e-3, 1) for i in range(9)))
    plant = rp.System(rp.series(unit("a", 1e-3, 1), spares), 1, "priority")
    whole = plant.gradient("unavailability")["b0"]
    with thresholds.changed(WHOLE_UP_TO_STATES=0):
        truncated = plant.gradient("unavailability")["b0"]
    close(list(truncated.values()), list(whole.values()), rtol=1e-3, atol=0)


def test_the_truncated_importance_of_a_plant_that_gets_stuck():
    spares = rp.parallel(*(unit(f"b{i}", 1e-3, 0) for i in range(6)))
    plant = rp.System(rp.series(unit("a", 1e-3, 0), spares), fail_while_down=False)
    with thresholds.changed(WHOLE_UP_TO_STATES=0):
        found = plant.importance().criticality
        assert plant.steady_state().unavailability == 1
    close([found["a"], found["b0"]], [6 / 7, 1 / 7], rtol=1e-12, atol=0)


def test_a_very_reliable_part_with_phases_that_is_iterated():
    life = rp.PhaseType([1, 0], [[-2e-8, 2e-8], [0, -2e-8]])
    group = rp.parallel(*(rp.Component(f"a{i}", lifetime=life, repair_rate=1) for i in range(4)))
    with thresholds.changed(
        ELIMINATE_UP_TO_STATES=0, QUICK_NANOSECONDS=0, ITERATION_NANOSECONDS=0.01
    ):
        close(rp.System(rp.series(group, unit("v", 1e-6, 1))).mttf(), 1e6, rtol=1e-7, atol=0)


def test_instant_repairs_in_a_large_chain():
    others = [unit(f"b{i}", 1e-2 * (1 + i / 9), 1) for i in range(8)]
    plant = rp.System(rp.k_out_of(6, unit("a", 1e-2, INF), *others), 2, "priority")
    without = rp.System(rp.k_out_of(5, *others), 2, "priority")
    close(
        plant.transient(10).unavailability, without.transient(10).unavailability, rtol=1e-6, atol=0
    )


@pytest.mark.parametrize("needed", [1, 2])
def test_clockwork_with_instant_repairs_agrees_with_simulation(needed):
    plant = rp.System(
        rp.parallel(clock("a", 1005, 0, count=2, needed=needed), clock("b", 994.25, 13.75))
    )
    simulated = plant.simulate(335 * 1008 * 4 + 1, 2, 0).failure_frequency
    assert (simulated > 0) == (needed == 2)
    close(plant.steady_state().failure_frequency, simulated, rtol=1e-5, atol=0)
