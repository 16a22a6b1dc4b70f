import math

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import repairable as rp
from support import close


def generator(chain, rule, params):
    """In mpmath, by running the rule on its numbers."""
    states = chain.states
    q = mp.zeros(len(states))
    for i, state in enumerate(states):
        for successor, rate in rule(state, **params):
            if successor in states and successor != state:
                q[i, states.index(successor)] += rate
                q[i, i] -= rate
    return q


def exact(call, q, marks, t):
    size, f = len(marks), mp.matrix(marks)
    if call == "mean":
        a = q.T
        a[0, :] = mp.ones(1, size)
        return (mp.lu_solve(a, mp.eye(size)[:, 0]).T * f)[0]
    for i in np.flatnonzero(marks).tolist() if call in ("mean_time_to", "prob_reached") else ():
        q[i, :] = -mp.eye(size)[i, :] * (call == "mean_time_to")
    if call == "mean_time_to":
        return mp.lu_solve(-q, mp.ones(size, 1) - f)[0]
    whole = mp.zeros(size + 1)
    whole[:size, :size], whole[:size, size] = q, f
    ahead = mp.expm(whole * t)
    return ahead[0, size] if call == "cumulative" else (ahead[0, :size] * f)[0]


@mp.workdps(110)
def assert_exact(chain, rule, params, call, marked, t=None, rtol=1e-8, **options):
    marks = [int(marked(state)) for state in chain.states]
    found = chain.gradient(call, *([] if t is None else [t]), marked, **options)
    for name, slope in found.items():
        step, at = (
            mp.mpf(params[name]) * mp.mpf(10) ** -30,
            {k: mp.mpf(x) for k, x in params.items()},
        )
        low, high = (
            exact(call, generator(chain, rule, at | {name: at[name] + x}), marks, t)
            for x in (-step, step)
        )
        close(slope, float((high - low) / (2 * step)), rtol=rtol, atol=0)
    return found


def plant(broken, n, crews, lam, mu, wear):
    if broken < n:
        yield broken + 1, (n - broken) * lam * wear**broken
    if broken:
        yield broken - 1, min(broken, crews) * mu / (1 + lam)


PLANT = {"n": 6, "crews": 2, "lam": 3e-5, "mu": 1.5, "wear": 1.2}
CALLS = [("mean", None), ("mean_time_to", None)]
CALLS += [(call, t) for call in ("transient", "cumulative", "prob_reached") for t in (0.7, 3e5)]


@pytest.mark.parametrize(("call", "t"), CALLS)
def test_a_probability_of_1e_24(call, t):
    chain = rp.Chain.from_rule(0, plant, **PLANT)
    assert chain.mean(lambda x: x == 6) < 1e-24
    rtol = 1e-6 if t == 3e5 else 1e-8
    found = assert_exact(chain, plant, PLANT, call, lambda x: x == 6, t, rtol)
    assert list(found) == ["lam", "mu", "wear"] and type(found["mu"]) is float
    if call in ("mean", "transient"):
        assert_exact(chain, plant, PLANT, call, lambda x: x < 6, t, rtol)


@pytest.mark.parametrize("method", ["elimination", "iteration"])
@pytest.mark.parametrize("call", ["mean", "mean_time_to"])
def test_fast_transitions_beside_slow_ones(call, method):
    def rule(state, fast, back, slow, mend):
        load, broken = state
        yield (1 - load, broken), back if load else fast
        if broken < 2:
            yield (load, broken + 1), slow * (1 + 9 * load)
        if broken:
            yield (load, broken - 1), mend

    params = {"fast": 1e3, "back": 3e3, "slow": 1e-8, "mend": 1e-6}
    chain = rp.Chain.from_rule((0, 0), rule, **params)
    assert_exact(chain, rule, params, call, lambda s: s[1] == 2, method=method)


@given(st.integers(0, 10**6), st.sampled_from(["mean", "mean_time_to"]))
def test_any_chain(seed, call):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 7))
    weights = (10 ** rng.uniform(-3, 3, (size, size, 2))).tolist()
    edges = (rng.random((size, size)) < 0.4) | np.roll(np.eye(size, dtype=bool), 1, axis=1)

    def rule(i, a, b):
        return [
            (j, weights[i][j][0] * a * b + weights[i][j][1] / b) for j in range(size) if edges[i, j]
        ]

    params = {"a": 0.3, "b": 2.0}
    assert_exact(rp.Chain.from_rule(0, rule, **params), rule, params, call, lambda i: i == size - 1)


def test_sweeps_times_and_rewards_broadcast():
    lam, mu = np.geomspace(1e-3, 1, 11)[:, None], np.array([1.0, 2.0])
    sweep = rp.Chain.from_rule(0, plant, **PLANT | {"lam": lam, "mu": mu})
    one, down = sweep.replace(lam=lam[3, 0], mu=2.0), np.arange(7) > 4
    for call, *arguments in [
        ("mean", down),
        ("mean_time_to", down),
        ("cumulative", [2, 0, 1e5], down),
        ("transient", [1, np.inf]),
    ]:
        found, expected = sweep.gradient(call, *arguments), one.gradient(call, *arguments)
        for name in ("lam", "mu", "wear"):
            assert found[name].shape == getattr(sweep, call)(*arguments).shape
            close(found[name][3, 1], expected[name], rtol=1e-7, atol=0)


def test_a_large_chain():
    def rule(state, lam, mu):
        return [(state ^ 1 << i, mu if state >> i & 1 else lam * (1 + i)) for i in range(13)]

    lam, mu = 1e-3, 0.5
    chain, rates = rp.Chain.from_rule(0, rule, lam=lam, mu=mu), lam * np.arange(1, 14)
    last = np.arange(2**13) == 2**13 - 1
    by_lam = np.prod(rates / (rates + mu)) * np.sum(mu / (rates + mu)) / lam
    close(
        list(chain.gradient("mean", last).values()), [by_lam, -by_lam * lam / mu], rtol=1e-9, atol=0
    )
    close(chain.gradient("transient", 1e9, last)["lam"], by_lam, rtol=1e-8, atol=0)
    close(chain.gradient("mean_time_to", lambda s: s & 1)["lam"], -1 / lam**2, rtol=1e-9, atol=0)
    close(
        chain.gradient("prob_reached", 3, lambda s: s & 1)["lam"],
        3 * np.exp(-3 * lam),
        rtol=1e-9,
        atol=0,
    )


def test_several_closed_classes():
    def rule(state, a, b, c):
        return {"new": {"x": a, "lost": b}, "x": {"y": c}, "y": {"x": 1}}.get(state, {})

    found = rp.Chain.from_rule("new", rule, a=1.0, b=3.0, c=4.0).gradient(
        "mean", lambda s: s == "y"
    )
    close(list(found.values()), [0.8 * 3 / 16, -0.8 / 16, 0.25 / 25], rtol=1e-13, atol=0)


def test_at_a_rate_of_zero_it_is_one_sided():
    def rule(state, lam, covered):
        return {
            "up": {"seen": lam * covered, "hidden": lam * (1 - covered)},
            "seen": {"up": 1},
            "hidden": {"up": 0.01},
        }[state]

    chain = rp.Chain.from_rule("up", rule, lam=0.25, covered=1.0)
    close(
        chain.gradient("mean", lambda s: s != "up")["covered"],
        -0.25 * 99 / 1.25**2,
        rtol=1e-12,
        atol=0,
    )
    close(
        chain.replace(lam=0.0).gradient("mean", lambda s: s != "up")["lam"], 1, rtol=1e-12, atol=0
    )
    close(
        chain.replace(lam=[0.0, 1]).gradient("prob_reached", 2, "seen")["lam"],
        [2, 2 / np.e**2],
        rtol=1e-12,
        atol=0,
    )
    with pytest.warns(rp.AccuracyWarning, match="NaN"):
        assert np.isnan(chain.gradient("mean_time_to", "hidden")["lam"])


def test_math_functions_branches_and_whole_rates():
    def rule(down, energy, limit, mu):
        rate = min(math.exp(-energy) * math.sqrt(energy), limit)
        yield not down, mu if down else np.where(energy > 1, rate, 0)

    found = rp.Chain.from_rule(False, rule, energy=4.0, limit=9.0, mu=2).gradient(
        "mean_time_to", {True}
    )
    close(list(found.values()), [math.exp(4) * (0.5 - 1 / 16), 0, 0], rtol=1e-13, atol=0)


def test_what_has_no_gradient():
    with pytest.raises(TypeError, match="from_rule"):
        rp.Chain([[0, 1], [1, 0]]).gradient("mean", [0, 1])
    chain = rp.Chain.from_rule(0, lambda s, x: [(1 - s, math.gamma(x))], x=2.5)
    with pytest.raises(ValueError, match="bare value of x"):
        chain.gradient("mean", [0, 1])
    with pytest.raises(ValueError, match="'stationary'"):
        chain.gradient("stationary")


@pytest.mark.parametrize("call", ["transient", "cumulative", "prob_reached"])
@pytest.mark.parametrize("t", [1e8, 1e16, 1e22])
def test_far_horizons_keep_their_digits(call, t):
    chain = rp.Chain.from_rule(0, plant, **PLANT)
    assert_exact(chain, plant, PLANT, call, lambda broken: broken == 6, t)


def test_600_states_that_have_not_settled_by_1e16():
    def rule(state, fast, slow):
        turn, stage = state
        yield ((turn + 1) % 20, stage), fast
        if stage < 29:
            yield (turn, stage + 1), slow

    chain = rp.Chain.from_rule((0, 0), rule, fast=1.3, slow=1e-15)
    found = chain.gradient("transient", 1e16, lambda state: state[1] > 15)
    close(found["slow"], 1e16 * math.exp(-10) * 10**15 / math.factorial(15), rtol=1e-9, atol=0)
    close(found["fast"], 0, rtol=0, atol=1e-10)


def beside_a_fast_switch(following, fast, slow):
    def rule(state, slow):
        side, stage = state
        yield (1 - side, stage), fast
        if following(stage) != stage:
            yield (side, following(stage)), slow

    return rp.Chain.from_rule((0, 0), rule, slow=slow)


@pytest.mark.parametrize(("size", "t"), [(5, 20), (10, 30), (10, 100), (30, 100), (30, 800)])
def test_a_slow_ring_still_oscillates_at_a_far_horizon(size, t):
    chain = beside_a_fast_switch(lambda stage: (stage + 1) % size, 1e9, 1.0)
    exponents = t * np.expm1(2j * np.pi * np.arange(size) / size)
    found = chain.gradient("transient", t, lambda state: state[1] == 0)["slow"]
    close(found, np.mean(exponents * np.exp(exponents)).real, rtol=0, atol=1e-10)


def test_a_steep_front_at_a_far_horizon():
    chain = beside_a_fast_switch(lambda stage: min(stage + 1, 300), 1e9, 1.0)
    found = chain.gradient("transient", 291, lambda state: state[1] == 300)["slow"]
    close(found, 291**300 / math.factorial(299) * math.exp(-291), rtol=1e-10, atol=0)


def test_near_times_keep_their_digits_beside_a_far_one():
    chain, t = beside_a_fast_switch(lambda stage: 1, 1.0, 1e-12), np.array([1, 100, 1e12])
    found = chain.gradient("transient", t, lambda state: state != (0, 0))["slow"]
    close(found, t * np.exp(-1e-12 * t) * (1 + np.exp(-2 * t)) / 2, rtol=1e-9, atol=0)


def test_an_oscillation_beyond_the_reach_of_the_sensitivity_equations():
    chain = beside_a_fast_switch(lambda stage: (stage + 1) % 10, 1e18, 1.0)
    exponents = 30 * np.expm1(2j * np.pi * np.arange(10) / 10)
    found = chain.gradient("transient", 30, lambda state: state[1] == 0, tol=1e-7)["slow"]
    close(found, np.mean(exponents * np.exp(exponents)).real, rtol=0, atol=1e-9)


def leaking(size, leak, closed=False):
    """A fast walk on a path, or round a one-way ring, which every state leaves at the same rate."""

    def rule(state, leak, fast):
        if state < size:
            yield size, leak
            for following in [(state + 1) % size] if closed else [state - 1, state + 1]:
                if 0 <= following < size:
                    yield following, fast

    return rp.Chain.from_rule(0, rule, leak=leak, fast=1.0)


@pytest.mark.parametrize("leak", [1e-4, 1e-7, 1e-16])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_decayed_result_keeps_its_digits(leak, sign):
    t = np.array([1, 20, 30, 40, 45]) / leak
    found = leaking(2, leak).gradient("transient", t, lambda state: sign * (state < 2))
    close(found["leak"], -sign * t * np.exp(-leak * t), rtol=1e-7, atol=0)
    close(found["fast"] * np.exp(leak * t), np.zeros(5), rtol=0, atol=1e-6)


def test_a_sweep_of_results_that_have_decayed_or_vanished():
    leak, t = np.array([1e-9, 4e-7, 1e-4]), np.array([1e3, 4e5, 1e8])
    found = leaking(2, leak).gradient("prob_reached", t, 2)["leak"]
    close(found / t, np.exp(-np.outer(leak, t)), rtol=1e-7, atol=1e-26)


@pytest.mark.parametrize("last", [1e6, 1e8, 1e20])
def test_a_late_time_does_not_spoil_a_small_early_result(last):
    found = leaking(2, 1.0).gradient("transient", [25, last], lambda state: state < 2)["leak"]
    close(found, [-25 * math.exp(-25), 0], rtol=1e-12, atol=1e-24)


def test_a_slow_exit_keeps_the_digits_of_the_sensitivity_equations():
    found = leaking(2, 1e-7).gradient("transient", 1e7, lambda state: state < 2)["leak"]
    close(found, -1e7 / math.e, rtol=1e-13, atol=0)


@pytest.mark.parametrize("t", [[4e8], [4e8, 1e20]])
def test_a_decayed_result_at_a_rate_of_0(t):
    def rule(state, leak, other):
        if state < 2:
            yield from [(1 - state, 1.0), (2, leak), (3, other)]

    chain = rp.Chain.from_rule(0, rule, leak=1e-7, other=0.0)
    found = chain.gradient("transient", t, lambda state: state < 2)["other"]
    close(found[0], -4e8 * math.exp(-40), rtol=1e-7, atol=0)


def test_600_states_that_have_decayed_by_1e16():
    found = leaking(600, 4e-15).gradient("transient", 1e16, lambda state: state < 600)
    close(found["leak"], -1e16 * math.exp(-40), rtol=1e-7, atol=0)


@pytest.mark.filterwarnings("error")
def test_an_oscillation_that_died_long_ago_gives_no_warning():
    found = leaking(600, 1e-16, closed=True).gradient("prob_reached", 1e16, 600)
    close(found["leak"], 1e16 / math.e, rtol=1e-10, atol=0)
    close(found["fast"], 0, rtol=0, atol=1e-10)


@pytest.mark.filterwarnings("error")
def test_299_stages_at_1e16_give_no_warning():
    chain = beside_a_fast_switch(lambda stage: min(stage + 1, 299), 1.0, 299e-16)
    found = chain.gradient("prob_reached", 1e16, lambda state: state[1] == 299)["slow"]
    close(found, 1e16 * (299**298 / math.factorial(298) * math.exp(-299)), rtol=1e-10, atol=0)
