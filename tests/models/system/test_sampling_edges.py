"""Sampled answers where a plant is slow to forget its start, or unlike its long run."""

import math

import numpy as np
import pytest
from scipy import stats

import repairable as rp
from repairable._core import thresholds
from repairable.models._system.sampling import batches

SAMPLING = {"method": "sampling", "tol": 0.05}


def unit(name, failure_rate, repair_rate, **more):
    return rp.Component(name, failure_rate=failure_rate, repair_rate=repair_rate, **more)


def proof_tested_pair(rate=1e-4, scale=1.0, **more):
    times = {"repair_rate": 1 / scale, "test_interval": 10 * scale}
    pair = rp.Component("a", count=2, hidden_failure_rate=rate / scale, **times, **more)
    return rp.System(pair, crews=1)


def covers(value, error, exact):
    """The interval is narrow, and the exact value is no more than a third outside it."""
    assert 0 < error <= 0.05 * value
    assert abs(value - exact) <= 1.35 * error, (value, error, exact)


@pytest.mark.parametrize(
    ("question", "t"), [("transient", 2000.0), ("transient", 3205.0), ("cumulative", 1e4)]
)
def test_failures_pile_up_before_a_late_first_test(question, t):
    ask = getattr(proof_tested_pair(test_offset=3000), question)
    found = ask(t, **SAMPLING)
    covers(found.unavailability, found.error, ask(t, method="exact").unavailability)


def test_the_first_failure_before_a_late_first_test():
    system = proof_tested_pair(test_offset=3000)
    found = system.unreliability(1e4, **SAMPLING, return_error=True)
    covers(*found, system.unreliability(1e4, method="exact"))


@pytest.mark.parametrize(
    "life", [stats.weibull_min(20, scale=30), stats.weibull_min(0.4, scale=10)]
)
def test_regular_and_heavy_tailed_lives_forget_that_they_were_new(life):
    pair = rp.parallel(*(rp.Component(x, lifetime=life, repair_rate=1.0) for x in "ab"))
    found = rp.System(pair).steady_state(**SAMPLING)
    covers(found.unavailability, found.error, (1 + life.mean()) ** -2)


def test_identical_runs_allow_for_the_ends_of_their_window():
    found = rp.System(rp.Component("a", lifetime=10.0, repair_time=3.0)).steady_state(**SAMPLING)
    covers(found.unavailability, found.error, 3 / 13)


def test_lives_that_stand_still_take_longer_to_end():
    parts = rp.series(unit("a", 1.0, 0.1), unit("b", 1e-2, 0.0, count=2))
    found = rp.System(parts, fail_while_down=False).steady_state(**SAMPLING)
    covers(found.unavailability, found.error, 1.0)


def test_a_plant_that_is_busier_when_new_keeps_to_its_work(monkeypatch):
    works, extend_to = [], batches._Sample.extend_to

    def counted(self, *arguments):
        extend_to(self, *arguments)
        works.append(self.work)

    monkeypatch.setattr(batches._Sample, "extend_to", counted)
    system = rp.System(rp.series(unit("a", 1e-12, 0.0), unit("b", 1.0, 10.0)), crews=1)
    found = system.cumulative(1e3, **SAMPLING)
    covers(found.unavailability, found.error, 1e3 / 11 - 1 / 121)
    assert max(works) < 10 * batches.FIRST_EVENTS


def test_a_run_that_does_not_end_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(thresholds, "USUAL_EVENTS", 1e4)
    worn = rp.Component("b", lifetime=stats.weibull_min(2), repair_rate=10.0)
    system = rp.System(rp.series(unit("a", 1e-15, 0.0), worn), crews=1)
    with pytest.raises(ValueError, match="did not end"):
        system.cumulative(1e6)


@pytest.mark.parametrize("t", [1e13, 1e20])
def test_an_instant_that_rounding_would_blur_is_refused(t):
    with pytest.raises(ValueError, match="too late to sample"):
        proof_tested_pair(1e-2).transient(t, **SAMPLING)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_unit_of_time_changes_nothing(scale):
    found = proof_tested_pair(scale=scale).steady_state(**SAMPLING)
    covers(found.unavailability, found.error, proof_tested_pair().steady_state().unavailability)


@pytest.mark.parametrize("question", ["transient", "cumulative"])
@pytest.mark.parametrize("t", [[0.0], []])
def test_no_time_at_all(question, t):
    found = getattr(proof_tested_pair(), question)(t, **SAMPLING)
    assert np.array_equal(found.unavailability, t)


@pytest.mark.parametrize(
    "life", [{"failure_rate": 1.0}, {"lifetime": stats.weibull_min(2, scale=math.e)}]
)
def test_simulate_counts_the_work_of_units_that_fail_once(life):
    system = rp.System(rp.Component("a", count=100_000, repair_rate=0.0, **life))
    with pytest.raises(ValueError, match="events a point"):
        system.simulate(1.0, runs=10**9)


def test_a_low_priority_that_hardly_gets_a_crew_settles_slowly():
    parts = rp.series(unit("a", 1.0, 1.0, count=8), unit("b", 1e-3, 1.0))
    system = rp.System(parts, crews=1, repair_order="priority")
    found = system.transient(2000.0, **SAMPLING)
    covers(found.unavailability, found.error, system.transient(2000.0).unavailability)


def test_two_huge_components_are_not_counted_state_by_state():
    parts = (unit(x, 1e-9, 1.0, count=100_000, needed=100_000) for x in "ab")
    found = rp.System(rp.series(*parts), crews=2).steady_state(0.05)
    assert abs(found.unavailability + math.expm1(-2e-4)) <= found.error + 2e-7 <= 1.1e-5
