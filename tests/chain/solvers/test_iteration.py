import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import repairable as rp
from oracles import markov, products
from oracles.products import three_states, walk
from support import close

ELEVEN = [three_states(0.01 * (1 + i / 10), 0.1, 1, 0.5) for i in range(11)]
CYCLE = three_states(1, 2, 3, 0.5)


def within(found, exact, tol):
    """The error is a bound, and meets `tol`. The oracle rounds a dozen times itself."""
    values, error = found
    assert np.all(abs(values - exact) <= error + 3e-15 * exact)
    assert np.all(error <= tol * (abs(values) + 1e-270))


@pytest.mark.parametrize(
    "units",
    [
        pytest.param(ELEVEN, id="probabilities down to 1e-30"),
        pytest.param([CYCLE * 10.0 ** (3 - 1.1 * i) for i in range(9)], id="nine time scales"),
        pytest.param([CYCLE * (1e3 if i % 2 else 1e-6) for i in range(9)], id="nearly split"),
        pytest.param([three_states(1, 1, 1)] * 9, id="periodic"),
        pytest.param([walk(150, 1.0, 1.0)] * 2, id="diffusive"),
        pytest.param([walk(300, 1e-3, 1.0), walk(40, 1.0, 3.0)], id="underflowing"),
        pytest.param([walk(200, 1e-3, 1.0), walk(30, 1.0, 3.0), walk(3, 1e-7, 2e-7)], id="both"),
    ],
)
def test_every_state_of_a_product(units):
    found = rp.Chain(products.rates(units)).stationary(method="iteration", return_error=True)
    within(found, products.stationary(units), 1e-10)


@pytest.mark.parametrize("unit", [1e-250, 1e250])
def test_the_unit_of_time_does_not_matter(unit):
    rates = products.rates(ELEVEN[:7])
    chain, last = rp.Chain(rates * unit), 3**7 - 1
    close(chain.stationary(method="iteration"), products.stationary(ELEVEN[:7]), rtol=1e-10, atol=0)
    expected = rp.Chain(rates).mean_time_to(last, method="elimination")
    close(chain.mean_time_to(last, method="iteration") * unit, expected, rtol=1e-10, atol=0)


@given(
    st.integers(2, 14),
    st.integers(0, 9999),
    st.sampled_from([0.15, 0.3, 0.7]),
    st.sampled_from([1, 3]),
)
def test_any_graph_against_high_precision(size, seed, density, decades):
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-decades, decades, (size, size)) * (
        rng.random((size, size)) < density
    )
    np.fill_diagonal(rates, 0)
    chain, start = rp.Chain(sparse.csr_array(rates)), rng.dirichlet(np.ones(size))
    options = {"start": start, "method": "iteration", "return_error": True}
    late = markov.floats(markov.transient(markov.generator(rates), 1e50, start.tolist()))
    within(chain.stationary(**options), np.where(late > 1e-45, late, 0), 1e-10)
    within(chain.absorption_probabilities(**options), chain.absorption_probabilities(start), 1e-10)
    exact = chain.mean_time_to(size - 1, start)
    found = chain.mean_time_to(size - 1, **options)
    assert found == (np.inf, 0) if exact == np.inf else within(found, exact, 1e-10) is None


def components(state, count, lam, mu):
    return [(state ^ (1 << i), mu if state >> i & 1 else lam) for i in range(count)]


def test_a_mean_time_of_1e60():
    chain = rp.Chain.from_rule(0, components, count=12, lam=1e-5, mu=1.0)
    lumped = np.diag(1e-5 * np.arange(12, 0, -1), 1) + np.diag(np.arange(1.0, 13), -1)
    exact = float(markov.mean_time_to(markov.generator(lumped), np.arange(13) == 12))
    assert exact > 1e58
    within(chain.mean_time_to(2**12 - 1, method="iteration", return_error=True), exact, 1e-10)


def test_a_sweep_in_lanes_with_stiff_and_vanishing_points():
    def rule(state, lam, slow):
        return [*components(state, 10, lam, 1.0), (state ^ 1024, slow * (1 + state // 1024))]

    lam, slow = np.r_[0, np.geomspace(1e-4, 2, 10)], np.r_[[1.0] * 6, [1e-8] * 5]
    chain = rp.Chain.from_rule(0, rule, lam=lam, slow=slow)
    found = chain.mean(lambda state: state == 2047, method="iteration", return_error=True)
    close(found[0], (lam / (1 + lam)) ** 10 / 3, rtol=1e-10, atol=0)
    within([x[1:] for x in found], ((lam / (1 + lam)) ** 10 / 3)[1:], 1e-10)


def test_any_number_of_threads_gives_the_same_bits():
    rng = np.random.default_rng(0)
    rates = products.rates([rng.uniform(0.1, 1, (3, 3)) * (1 - np.eye(3)) for _ in range(9)])
    found = []
    for threads in (1, 2, 7):
        rp.set_threads(threads)
        found.append([rp.Chain(rates).stationary(), rp.Chain(rates).transient(2.0)])
    assert np.array_equal(found[0], found[1]) and np.array_equal(found[0], found[2])


def test_what_elimination_solves_quickly_stays_exact():
    for units in ([walk(2000, 1.0, 1.001)], ELEVEN[:7], [walk(40, 1.0, 1.1)] * 2):
        found = rp.Chain(products.rates(units)).stationary(tol=1e-3)
        close(found, products.stationary(units), rtol=1e-12, atol=0)


def test_a_chain_too_slow_to_prove_is_eliminated_or_warns():
    units = [CYCLE] * 6 + [walk(2, 1e-40, 3e-40)]
    chain, exact = rp.Chain(products.rates(units)), products.stationary(units)
    close(chain.stationary(), exact, rtol=1e-12, atol=0)
    with pytest.warns(rp.AccuracyWarning, match="no bound"):
        values, error = chain.stationary(method="iteration", return_error=True)
    assert np.all(abs(values - exact) <= error)


def test_a_tolerance_below_rounding_warns():
    with pytest.warns(rp.AccuracyWarning, match="misses tol = 1e-20"):
        rp.Chain(products.rates(ELEVEN[:3])).stationary(method="iteration", tol=1e-20)
    with pytest.raises(ValueError, match="method = 'fast'"):
        rp.Chain([[0]]).stationary(method="fast")


@pytest.mark.parametrize("solve", [lambda x, r: x.mean(r), lambda x, r: x.transient(0.3, r)])
def test_memory_is_a_small_multiple_of_the_generators(solve, monkeypatch):
    monkeypatch.setattr("repairable._core.thresholds.COPY_GENERATOR_UP_TO_BYTES", 0)
    rates = products.rates([walk(10, 1.0, 4.0)] * 5 + [walk(6, 1.0, 4.0)])
    solve(rp.Chain(products.rates(ELEVEN[:8])), np.ones(3**8))
    reward = np.ones(rates.shape[0])
    tracemalloc.start()
    close(solve(rp.Chain(rates), reward), 1, rtol=1e-10, atol=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.7 * 12 * rates.nnz


def test_the_bound_on_a_mean_time_holds_in_a_sweep():
    def rule(state, a):
        return [(state ^ 1 << i, 1e3 if state >> i & 1 else a) for i in range(11)]

    rates = np.array([2.0, 3, 4])
    times, error = rp.Chain.from_rule(0, rule, a=rates).mean_time_to(
        lambda s: s & 1, return_error=True
    )
    assert np.all(abs(times - 1 / rates) <= error)


@pytest.mark.parametrize("coupling", [1e-9, 3e-11, 1e-12])
def test_wide_blocks_that_are_barely_connected_are_proved(coupling):
    # The rates are in detailed balance with `weights`, which are powers of two to keep that exact.
    rng, size = np.random.default_rng(0), 3000
    states = np.arange(5 * size)
    first, doors = states // size * size, states[::size]
    others = [first + (states + 1) % size, *(first + rng.integers(size, size=(2, len(states))))]
    source, target = np.r_[np.tile(states, 3), doors], np.r_[*others, np.roll(doors, 1) + 1]
    flow = rng.uniform(0.5, 2, len(source)) * (source != target)
    flow[-5:] *= coupling
    flows, weights = (
        sparse.csr_array((flow, (source, target))),
        2.0 ** rng.integers(3, size=5 * size),
    )
    chain = rp.Chain(sparse.diags_array(1 / weights) @ (flows + flows.T))
    within(chain.stationary(method="iteration", return_error=True), weights / weights.sum(), 1e-10)
