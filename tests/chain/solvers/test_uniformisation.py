import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import repairable as rp
from oracles import markov, products
from oracles.products import three_states, walk
from support import PLANT, close

UNITS = [three_states(0.003 * (1 + i / 10), 0.1, 1, 0.5) for i in range(9)]
STIFF = [three_states(1, 2, 3, 0.5) * x for x in (1e3, 1e-6, 300, 2e-6, 1e-3, 1e3, 1e-5, 1)]
STIFF.append(three_states(1e-12, 1e-6, 1e-6))
FORCED = {"method": "uniformisation", "return_error": True}


def bounded(found, exact, rtol=1e-6, floor=1e-36):
    values, error = found
    assert np.all(abs(values - exact) <= error + 3e-15 * abs(exact))
    close(values, exact, rtol=rtol, atol=floor)


def test_every_state_keeps_its_digits_from_the_first_moment_to_the_last():
    times = [1e-3, 1, 30, 1e3, 1e9, 1e15]
    exact = [products.transient(UNITS, t) for t in times]
    bounded(
        found := rp.Chain(products.rates(UNITS)).transient(times, return_error=True),
        np.array(exact),
        floor=0,
    )
    assert found[1].max() <= 1e-9


@given(st.integers(2, 9), st.integers(0, 9999), st.sampled_from([0.2, 0.4, 0.8]))
def test_any_graph_against_high_precision(size, seed, density):
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-1.5, 1, (size, size)) * (rng.random((size, size)) < density)
    np.fill_diagonal(rates, 0)
    times, reward = 10 ** rng.uniform(-3, [1, 3, 10]), rng.normal(size=size)
    chain, q = rp.Chain(sparse.csr_array(rates)), markov.generator(rates)
    exact = np.array([markov.floats(markov.transient(q, t)) for t in times])
    values, error = chain.transient(times, **FORCED)
    assert np.all(abs(values - exact) <= error + 1e-15 * exact + 1e-80) and error.max() <= 1e-9
    values, error = chain.transient(times, reward, **FORCED)
    assert np.all(abs(values - exact @ reward) <= error + 1e-15)

    growing = markov.mp.zeros(size + 1)
    growing[:size, :size], growing[:size, size] = q, markov.mp.matrix(abs(reward).tolist())
    earned = markov.floats(markov.transient(growing, t)[-1] for t in times)
    bounded(chain.cumulative(times, abs(reward), **FORCED), earned)
    stopped = markov.stopped(q, np.arange(size) == size - 1)
    reached = markov.floats(markov.transient(stopped, t)[-1] for t in times)
    bounded(chain.prob_reached(times, size - 1, **FORCED), reached, floor=1e-80)


def components(state, lam):
    return [(state ^ (1 << i), 1.0 if state >> i & 1 else lam) for i in range(11)]


def test_rare_absorption_over_a_long_horizon_in_lanes():
    lam, times = np.geomspace(1e-4, 0.3, 5), [0.1, 50, 1e4, 1e9, 1e30]
    found = rp.Chain.from_rule(0, components, lam=lam).prob_reached(times, 2**11 - 1, **FORCED)
    lumped = [np.diag(x * np.arange(11, 0, -1), 1) + np.diag([*range(1, 11), 0], -1) for x in lam]
    exact = [[float(markov.transient(markov.generator(x), t)[-1]) for t in times] for x in lumped]
    bounded(found, np.array(exact), floor=0)


def test_a_far_horizon_takes_no_more_steps_than_settling(monkeypatch):
    from repairable._chain.solvers.over_time import timeline, uniformisation

    steps, advance = [], uniformisation.Uniformisation.advance
    monkeypatch.setattr(
        uniformisation.Uniformisation, "advance", lambda x, n: [steps.append(n), advance(x, n)]
    )
    monkeypatch.delattr(timeline, "_finish")
    chain, reward = rp.Chain(products.rates(UNITS)), np.arange(3**9) == 3**9 - 1
    close(chain.cumulative(1e12, reward) / 1e12, products.stationary(UNITS)[-1], rtol=1e-9, atol=0)
    assert sum(steps) < 2000


def test_a_cascade_and_a_rotation():
    size = 3000
    line = sparse.diags_array([np.ones(size - 1)], offsets=[1], format="csr")
    times = np.array([2000.0, 3000, 4000])
    close(
        rp.Chain(line).prob_reached(times, size - 1, method="uniformisation"),
        stats.gamma.cdf(times, size - 1),
        rtol=1e-9,
        atol=0,
    )
    ring = rp.Chain.from_rule(0, lambda i: [((i + 1) % 200, 1.0)])
    exact = stats.poisson.pmf(np.arange(40_000), 5000).reshape(-1, 200).sum(axis=0)
    close(ring.transient(5000, method="uniformisation"), exact, rtol=1e-9, atol=0)


def test_a_stiff_chain_too_wide_to_eliminate(monkeypatch):
    monkeypatch.setattr("repairable._core.thresholds.MOST_STEPS", 2000)
    chain, times = rp.Chain(products.rates(STIFF)), np.array([1e-3, 2e5, 1e6])
    exact = np.array([products.transient(STIFF, t) for t in times])
    bounded(chain.transient(times, return_error=True), exact)
    last = np.arange(3**9) % 3 == 2
    growing = markov.mp.zeros(4)
    growing[:3, :3], growing[2, 3] = markov.generator(STIFF[-1]), 1
    bounded(
        chain.cumulative(1e6, last, return_error=True), float(markov.transient(growing, 1e6)[-1])
    )


def test_probabilities_that_underflow():
    units = [walk(300, 1e-3, 1.0), walk(20, 1.0, 3.0)]
    found = rp.Chain(products.rates(units)).transient(1e8, **FORCED)
    bounded(found, products.stationary(units), floor=1e-240)


@pytest.mark.parametrize("reward", [None, lambda state: 1.0])
def test_chains_that_never_move(reward):
    found = rp.Chain([[0, 0], [0, 0]]).transient([0, 1, 1e300], reward, **FORCED)
    bounded(found, np.array([1.0] * 3 if reward else [[1.0, 0]] * 3), rtol=1e-9, floor=0)


def test_the_published_models_take_it_too():
    model, times = rp.VacationSystem(**PLANT).replace(failure_rate=[1e-4, 0.1, 0.6]), [0, 0.5, 1e6]
    found, expected = model.transient(times, "uniformisation"), model.transient(times)
    for name in ("availability", "failure_frequency", "mean_operating"):
        close(found[name], expected[name], rtol=0, atol=1e-9)
    close(found.unavailability, expected.unavailability, rtol=1e-6, atol=1e-26)


def _pairs(count):
    return [np.array([[0, 0.3], [1, 0]])] * count


def test_survival_keeps_its_digits_beside_closed_classes_that_keep_moving():
    ending = np.array([[0, 1e-6, 3e-6], [0, 0, 0], [0, 0, 0]])
    chain = rp.Chain(products.rates([ending, *_pairs(11)]))
    survival = chain.transient([5e6, 1e7], np.arange(6144) < 2048)
    close(survival, np.exp([-20, -40]), rtol=1e-6, atol=0)


def test_a_settled_chain_at_any_time():
    chain, odd = rp.Chain(products.rates(_pairs(11))), np.arange(2048) % 2
    close(chain.transient([1e150, 1e300], odd), [3 / 13] * 2, rtol=1e-9, atol=0)
    close(chain.cumulative(1e200, odd), 3e200 / 13, rtol=1e-9, atol=0)


@pytest.mark.filterwarnings("ignore::repairable.AccuracyWarning")  # its estimate is 1e-8
def test_a_long_ring_after_it_has_mixed():
    ring = rp.Chain(np.roll(np.eye(2000), 1, axis=1))
    close(ring.transient(1e9), np.full(2000, 1 / 2000), rtol=0, atol=1e-12)


@pytest.mark.parametrize(("start", "speeds"), [(0, [0.8, 0.9, 1.0]), (3**7, 1.0)])
def test_only_likely_states_are_stepped(monkeypatch, start, speeds):
    from repairable._chain.solvers.over_time import uniformisation

    units = [three_states(1e-6, 0.1, 1, 0.5) * x for x in (0.3, 0.5, *[1] * 6)]
    rates, sizes, advance = products.rates(units), [], uniformisation.Uniformisation.advance
    monkeypatch.setattr(
        uniformisation.Uniformisation,
        "advance",
        lambda run, steps: [sizes.append(run.layout.size), advance(run, steps)],
    )

    def rule(i, speed):
        row = slice(*rates.indptr[i : i + 2])
        return [(j, x * speed) for j, x in zip(rates.indices[row].tolist(), rates.data[row])]

    chain, times = rp.Chain.from_rule(0, rule, speed=speeds), np.array([1e-3, 40, 1e3, 1e9])
    q, first = markov.generator(units[0]), start // 3**7
    exact = [float(markov.mp.expm(q * t)[first, 2]) for t in np.outer(speeds, times).ravel()]
    found = chain.transient(times, lambda i: i >= 2 * 3**7, start, **FORCED)
    bounded(found, np.reshape(exact, found[0].shape))
    assert sizes[-1] < 3**8


def test_steps_go_on_where_the_limit_does_not_fit_in_memory():
    units = [three_states(1e-6, 0.1, 1, 0.5) * x for x in (0.03, *[1] * 7)]
    chain = rp.Chain(products.rates(units))
    exact = float(markov.mp.expm(markov.generator(units[0]) * 1000)[0, 2])
    rp.set_limits(memory=1.8e6)
    bounded(chain.transient(1000, lambda i: i >= 2 * 3**7, **FORCED), exact)
