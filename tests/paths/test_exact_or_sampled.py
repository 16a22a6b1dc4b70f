"""A plant's answer lies within its error on either side of the choice to sample."""

import math

import pytest

import repairable as rp
from repairable._core import thresholds

RATES = [0.002 * (1 + i / 10) for i in range(12)]


def plant():
    parts = (rp.Component(f"u{i}", failure_rate=x, repair_rate=0.1) for i, x in enumerate(RATES))
    return rp.System(rp.series(*parts), crews=1)


def exact_unavailability():
    """With one repair rate, a set S of failed units has the weight |S|! times their λ / μ."""
    sums = [1.0]
    for rate in RATES:
        sums = [a + rate / 0.1 * b for a, b in zip([*sums, 0.0], [0.0, *sums])]
    return 1 - 1 / sum(math.factorial(k) * x for k, x in enumerate(sums))


@pytest.mark.parametrize(("states", "is_sampled"), [(10, True), (200_000, False)])
def test_the_better_of_a_truncated_and_a_sampled_answer_is_given(states, is_sampled):
    events = {"USUAL_EVENTS": 3e5 if is_sampled else 1e3, "REASONABLE_EVENTS": 1e3}
    with (
        thresholds.changed(QUICK_TRUNCATION_STATES=states, **events),
        pytest.warns(rp.AccuracyWarning),
    ):
        found = plant().steady_state()
    assert found.is_sampled == is_sampled
    assert abs(found.unavailability - exact_unavailability()) <= found.error < 0.1


def test_sampling_goes_on_where_that_meets_the_tolerance():
    with thresholds.changed(QUICK_TRUNCATION_STATES=10, USUAL_EVENTS=1e3):
        found = plant().steady_state(tol=0.01)
    assert abs(found.unavailability - exact_unavailability()) <= found.error
    assert found.error <= 0.01 * found.unavailability
