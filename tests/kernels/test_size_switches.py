"""Both sides of each size that is compiled into a kernel, and that `thresholds` cannot change."""

import numpy as np
import pytest
from scipy import stats

import repairable as rp
from cases import SMALL
from oracles import markov, policy, products
from oracles.aging import Aging
from oracles.vacation import Vacation
from repairable_kernels.dense.over_time import _STEP_UP_TO_TICKS
from repairable_kernels.formulas import program
from repairable_kernels.iterative import anderson
from repairable_kernels.iterative.layout import _LONGEST_SORTED, _SORTED_RUN
from repairable_kernels.iterative.uniformisation import LONGEST_PLAIN_SUM
from repairable_kernels.models.aging.long_run import MOST_FAILURES
from repairable_kernels.models.deteriorating.policy import _COUNT_UP_TO
from repairable_kernels.piecewise import transforms
from repairable_kernels.piecewise.tables import GAUSS
from repairable_kernels.qbd.blocks import PANELS_FROM
from repairable_kernels.qbd.front import PANEL
from repairable_kernels.runtime.jit import read_only
from repairable_kernels.sparse.pattern import _SHORTEST_SUPERNODE_ROW
from repairable_kernels.transient.in_lanes import _MOST_TICKS
from support import PLANT, close


def around(*sizes):
    return [size + step for size in sizes for step in (-1, 0, 1)]


@pytest.mark.parametrize("width", around(PANELS_FROM, PANEL, 2 * PANEL))
def test_qbd_levels_in_pairs_and_in_panels(width):
    """Flows that balance in every state, divided by any weights, are rates with those weights."""
    rng = np.random.default_rng(width)
    level = np.arange(3 * width) // width
    flows = rng.random((3 * width,) * 2) * (abs(level - level[:, None]) <= 1)
    flows += flows.T
    np.fill_diagonal(flows, 0)
    for first in (0, width):  # a cycle through two levels, so that the chain is not reversible
        cycle = first + rng.permutation(2 * width)
        flows[cycle, np.roll(cycle, 1)] += width
    weights = 10 ** rng.uniform(-8, 8, 3 * width)
    rates = (flows / weights[:, None]).reshape(3, width, 3, width)
    chain = rp.Chain.from_blocks(
        [rates[i + 1, :, i] for i in range(2)],
        [rates[i, :, i] for i in range(3)],
        [rates[i, :, i + 1] for i in range(2)],
    )
    close(chain.stationary(), weights / weights.sum(), rtol=1e-13, atol=0)
    # Kac: the mean time away from a state is the weight of all others over the flow out of it.
    away = chain.mean_time_to(0, start=np.r_[0, flows[0, 1:]] / flows[0].sum())
    close(away, weights[1:].sum() / flows[0].sum(), rtol=1e-13, atol=0)


@pytest.mark.parametrize("size", [*around(_SHORTEST_SUPERNODE_ROW + 2), 16])
def test_sparse_elimination_with_and_without_supernodes(size):
    rates = 10 ** np.random.default_rng(size).uniform(-2, 0, (size, size)) * (1 - np.eye(size))
    q = markov.generator(rates)
    p, at_one = markov.floats(markov.stationary(q)), markov.floats(markov.transient(q, 1))
    for chain in (rp.Chain(rates), rp.Chain([rates] * 3)):
        close(chain.stationary(method="elimination").reshape(-1, size)[-1], p, rtol=1e-14, atol=0)
        close(chain.transient(1, method="talbot").reshape(-1, size)[-1], at_one, rtol=0, atol=1e-11)


def star(leaves):
    """A centre that leads to each leaf, to which every leaf returns at the rate 1."""
    rates = np.zeros((leaves + 1,) * 2)
    rates[0, 1:], rates[1:, 0] = np.arange(1, leaves + 1) / leaves**2, 1
    return rates


def star_at(leaves, t):
    entering = star(leaves)[0, 1:]
    away = entering / (1 + entering.sum()) * -np.expm1(-(1 + entering.sum()) * t)
    return np.r_[1 - away.sum(), away]


@pytest.mark.parametrize(
    "leaves", around(6, LONGEST_PLAIN_SUM - 1, _LONGEST_SORTED - 2, _SORTED_RUN - 2)
)
@pytest.mark.parametrize("points", [1, 3])
def test_wide_levels_and_states_with_many_inflows(leaves, points):
    """The first level has `leaves` + 2 states, and two of those have `leaves` + 1 inflows."""
    rates = products.rates([star(2), star(leaves)]).tocoo()

    def rule(state, speed):
        moves = rates.row == state
        return [(int(j), speed * x) for j, x in zip(rates.col[moves], rates.data[moves])]

    chain = rp.Chain.from_rule(0, rule, speed=np.linspace(1, 2, points))
    for t, found in (
        (np.inf, chain.stationary(method="iteration")),
        (0.7, chain.transient(0.7, method="uniformisation")),
    ):
        expected = np.kron(star_at(2, t), star_at(leaves, t))[list(chain.states)]
        close(found[0], expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize("size", [3, *around(8), 19, 1027])
@pytest.mark.parametrize("lanes", [1, 8])
def test_andersons_whole_and_partial_vectors(size, lanes):
    rng = np.random.default_rng(size)
    x, before, scale = rng.uniform(1, 2, (3, size, lanes))
    results, changes = rng.uniform(1, 2, (2, 3, size, lanes))
    flat = before.ravel(), results.reshape(3, -1), changes.reshape(3, -1), scale.ravel()
    history = anderson.History(*flat)
    change, out = (x - before) / scale, np.zeros((4, lanes))
    dots = (np.array([changes[0], change, changes[2]]) * change).sum(axis=1)
    anderson.record(0, x.size, history, x.ravel(), 1, out)
    close(out, [abs(change).max(axis=0), *dots], rtol=1e-13, atol=1e-13)
    shares = rng.dirichlet(np.ones(3), lanes).T.copy()
    mixed = (shares[:, None] * [results[0], x, results[2]]).sum(axis=0)
    anderson.mix(0, x.size, history, x.ravel(), shares, False)
    close([x, before], [mixed, mixed], rtol=1e-14, atol=0)


@pytest.mark.parametrize(
    ("sums", "points"),
    [(1, n) for n in (1, *around(program._BLOCK_DOUBLES // 4), program._BLOCK_DOUBLES)]
    + [(program._BLOCK_DOUBLES, n) for n in around(8)],
)
def test_a_programs_blocks_of_points(sums, points):
    """The program multiplies x by y, and adds x to that `sums` times."""
    steps = [(program.MULTIPLY, 0, 1), *((program.ADD, 2 + i, 0) for i in range(sums))]
    given = (read_only(np.array(steps)), np.empty(0), np.array([2 + sums]))
    x, y = parameters = np.random.default_rng(points).integers(1, 99, (2, points)).astype(float)
    value, pulled, pushed = np.empty((1, points)), np.empty((2, points)), np.empty((2, 1, points))
    assert program.evaluate(*given, np.empty(0), parameters, value) == 0
    program.pull_back(*given, parameters, np.ones((1, points)), pulled)
    program.jacobian(*given, parameters, pushed)
    close(value[0], x * (y + sums), rtol=0, atol=0)
    close([pulled, pushed[:, 0]], [[y + sums, x]] * 2, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("points", "ticks"),
    [(1, x) for x in around(_STEP_UP_TO_TICKS)]
    + [(9, x) for x in (*around(_MOST_TICKS), 2.5 * _MOST_TICKS)],
)
def test_a_small_chain_in_one_stride_or_several(points, ticks):
    # The fastest state sets the clock, and the last state is still filling at the end.
    rates, t = np.array([[0, 1, 0], [0.5, 0, 1e-3], [2e-3, 0, 0]]), ticks / 1.01
    whole = markov.mp.zeros(4)
    whole[:3, :3], whole[2, 3] = markov.generator(rates), 1
    *p, spent = markov.floats(markov.transient(whole, t))
    chain = rp.Chain(rates if points == 1 else [rates] * points)
    close(chain.transient(t).reshape(-1, 3)[-1], p, rtol=1e-12, atol=0)
    close(chain.cumulative(t, [0, 0, 1.0]), spent, rtol=1e-12, atol=0)


@pytest.mark.parametrize("best", around(_COUNT_UP_TO))
def test_the_best_policy_by_counting_and_by_bisection(best):
    process = {"mean_life": 10, "mean_repair": 1, "life_ratio": 1.001, "repair_ratio": 0.999}
    break_even = [policy.closed_forms(n, *process.values(), 6, 2, 1)[1] for n in (best - 1, best)]
    prices = {
        "reward_rate": 6,
        "repair_cost_rate": 2,
        "replacement_cost": float(sum(break_even) / 2),
    }
    rates = markov.floats(policy.profit_rates(2 * best, **process, **prices))
    assert rates.argmax() + 1 == best
    for reward in (6, [6] * 3):
        found = rp.DeterioratingSystem(
            **process, **prices | {"reward_rate": reward}
        ).optimal_policy()
        close(found.failures, best, rtol=0, atol=0)
        close(found.profit_rate, rates.max(), rtol=1e-13, atol=0)


@pytest.mark.parametrize("fails_at", [MOST_FAILURES, MOST_FAILURES + 1])
def test_an_ageing_facility_in_its_own_kernel_and_in_the_general_one(fails_at):
    sizes = {"n": 150, "fails_at": fails_at, "replace_after": 2}
    arguments = {**SMALL, **sizes, "failure_rate": 0.02, "repair_rate": 1}
    oracle, found = Aging(**arguments), rp.AgingFacilitySystem(**arguments).steady_state()
    for name, value in oracle.fields(markov.stationary(oracle.q)).items():
        close(found[name], value, rtol=1e-12, atol=0)


@pytest.mark.parametrize("load", [1e-15, 1e-3, 1, 1e3, 1e15])
def test_vacation_levels_that_are_flushed_kept_or_rescaled(load):
    """From level 0 to level 33 the weights change by about 1e37 * load**33."""
    arguments = {**PLANT, "n": 33, "k": 1, "failure_rate": load, "repair_rate": 1}
    expected = Vacation(**arguments).steady_state()
    for rate in (load, [load] * 3):
        found = rp.VacationSystem(**arguments | {"failure_rate": rate}).steady_state()
        for name in ("prob_busy", "mean_broken", "mean_waiting_time", "unavailability"):
            # The oracle has 100 digits, so it resolves nothing much smaller than this `atol`.
            close(found[name], float(expected[name]), rtol=1e-13, atol=1e-90)


@pytest.mark.parametrize("odds", [1, 30, 1e4])
def test_a_components_weights_that_are_kept_or_rescaled(odds):
    """The weights of 90 units span odds**90, and are rescaled past 1e100."""
    units = rp.Component("units", count=90, needed=20, failure_rate=odds, repair_rate=1, standby=1)
    found, working = rp.System(units).steady_state(), stats.binom(90, 1 / (1 + odds))
    close(found.availability, working.sf(19), rtol=1e-12, atol=0)
    close(found.failure_frequency, working.pmf(20) * 20 * odds, rtol=1e-12, atol=0)


@pytest.mark.parametrize("switch", [1e-3, 0.1, 1, transforms._SERIES_UP_TO])
@pytest.mark.parametrize("side", [0.99, 1.01])
def test_a_panels_transform_by_series_of_each_length_and_by_recurrence(switch, side):
    # The function is exp(-t / 2) up to t = 2, so that s is in units of the panel's half width.
    s, out = side * switch * (0.25 + 0.75j), np.empty((1, 2, 1))
    values = np.exp(-(1 + GAUSS) / 2)[None, None]
    transforms.transforms(np.array([0.0, 2]), values, s.real, np.array([s.imag]), out)
    expected = -np.expm1(-2 * (s + 0.5)) / (s + 0.5)
    close(out.ravel(), [expected.real, expected.imag], rtol=0, atol=1e-14)
