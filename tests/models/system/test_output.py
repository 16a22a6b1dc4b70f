"""What a plant can deliver, against the enumeration of its states."""

import itertools
import math

import numpy as np
import pytest
from scipy import linalg, stats

import repairable as rp
from every_path import PLANTS, on_path
from oracles import plant as oracle
from repairable.models._system.output import over_tests
from support import close

# (count, capacity, mean life, mean repair time)
RTS = [
    (5, 12, 2940, 60), (4, 20, 450, 50), (6, 50, 1980, 20), (4, 76, 1960, 40), (3, 100, 1200, 50),
    (4, 155, 960, 40), (3, 197, 950, 50), (1, 350, 1150, 100), (2, 400, 1100, 150),
]  # fmt: skip


def system_of(parts, structure, **rules):
    components = [rp.Component(f"c{i}", **x) for i, x in enumerate(parts)]

    def gate(node):
        return (
            components[node]
            if isinstance(node, int)
            else rp.k_out_of(node[0], *map(gate, node[1:]))
        )

    return rp.System(gate(structure), **rules)


def rts(**rules):
    parts = [dict(zip(("count", "capacity", "mean_life", "mean_repair"), x)) for x in RTS]
    return system_of(parts, (1, *range(len(parts))), **rules)


def test_ieee_rts_79():
    found = rts().output()
    close(
        [found.prob_below(2850), found.shortfall(2850)],
        [0.08457806082601392, 14.693677950619954],
        rtol=1e-12,
        atol=0,
    )
    close(found.mean, sum(n * x * up / (up + down) for n, x, up, down in RTS), rtol=1e-13, atol=0)
    close(
        found.prob_below(12),
        math.prod((down / (up + down)) ** n for n, _, up, down in RTS),
        rtol=1e-12,
        atol=0,
    )
    assert found.prob_below(0) == 0 and found.levels[-1] == 3405


def test_rts_with_as_many_crews_as_ever_matter_is_sampled():
    found, exact = rts(crews=12).output("sampling"), rts().output()
    assert found.is_sampled
    for read in ("prob_below", "shortfall"):
        value, error = getattr(found, read)([2600, 2850, 3405], return_error=True)
        assert np.all(abs(value - getattr(exact, read)([2600, 2850, 3405])) <= error)


STRUCTURES = [(2, 0, (1, 1, 2)), (2, 0, 1, 2), (1, (2, 0, 1), (2, 0, 2)), (1, 0, 1, 2)]


def parts_of(capacities):
    usual = {"count": 1, "needed": 1, "standby": 1.0, "common_cause": 0.0}
    own = {"count": 3, "needed": 2, "standby": 0.3, "common_cause": 0.1}, {"count": 2}, {}
    rates = zip((0.03, 0.1, 0.02), (0.5, 0.4, 1.0), capacities, own)
    return [
        usual | {"failure_rate": a, "repair_rate": b, "capacity": x} | more
        for a, b, x, more in rates
    ]


def assert_distribution(found, levels, chances, rtol):
    demands = np.unique([*levels, 1e9])
    close(
        found.prob_below(demands),
        [chances[levels < x * (1 - 1e-12)].sum() for x in demands],
        rtol=rtol,
        atol=1e-15,
    )
    close(found.shortfall(3.3), chances @ np.maximum(3.3 - levels, 0), rtol=rtol, atol=1e-15)


@pytest.mark.parametrize("crews", [None, 1])
@pytest.mark.parametrize(
    "capacities", [(0.7, 0.1, 1.5), (math.e, 1.0, math.pi), (2.0, math.inf, 0.0)]
)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_against_enumeration(structure, capacities, crews):
    parts = parts_of(capacities)
    brute = oracle.Plant(parts, structure, crews or 99)
    chances = linalg.null_space(brute.q.T)[:, 0]
    levels = [
        oracle.delivers(structure, parts, [brute._working(x, c) for c in range(3)])[1]
        for x in brute.states
    ]
    found = system_of(parts, structure, crews=crews).output("exact")
    assert_distribution(found, np.array(levels), chances / chances.sum(), 1e-9)


@pytest.mark.parametrize("path", ["usual", "truncated", "apart"])
def test_tested_components_keep_in_step(path):
    tests = {"hidden_failure_rate": 2e-3, "test_interval": 50}
    parts = [x | tests if c else x for c, x in enumerate(parts_of((1.0, 2.0, 3.0)))]
    plant = system_of(parts, STRUCTURES[1])

    def level(state):
        working = [
            x["count"] - state.failed[f"c{c}"] - state.hidden[c] for c, x in enumerate(parts)
        ]
        return oracle.delivers(STRUCTURES[1], parts, working)[1]

    for system in (plant, plant.replace(crews=2)):
        chain, demands = system.chain(), [0.5, 5, 7.5, 10]
        expected = [chain.mean(lambda state, x=x: level(state) < x) for x in demands]
        with on_path(PLANTS, path):
            found, error = system.output("exact").prob_below(demands, return_error=True)
        assert np.all(abs(found - expected) <= error + 1e-12) and error.max() < 1e-6


@pytest.mark.parametrize(
    "changes",
    [
        {"repair_time": 3.0},
        {"lifetime": stats.weibull_min(2, scale=9), "replace_at": 7, "replacement_time": 1},
    ],
)
def test_other_durations_agree_with_the_sampler(changes):
    plant = system_of(
        parts_of((0.7, 0.1, 1.5)), STRUCTURES[0], crews=1 if len(changes) == 1 else None
    )
    plant, demands = plant.replace(c1=changes), [0.1, 1.55, 1.7]
    found, error = plant.output("sampling").prob_below(demands, return_error=True)
    assert np.all(abs(found - plant.output("exact").prob_below(demands)) <= error)


def test_capacities_that_share_no_grid_are_merged_within_their_error():
    capacities = 1 + np.random.default_rng(0).random(36)
    parts = [{"capacity": x, "failure_rate": 0.2, "repair_rate": 0.8} for x in capacities]
    plant = system_of(parts, (1, *range(36)))
    with pytest.warns(rp.AccuracyWarning, match="no grid"):
        found = plant.output("exact")
    assert len(found.levels) <= 2**16 and found.error < 2e-3
    close(found.mean, 0.8 * capacities.sum(), rtol=1e-12, atol=0)
    # Each half is listed in full, and they meet in the middle.
    works = np.array(list(itertools.product([0, 1], repeat=18)))
    chances = np.where(works, 0.8, 0.2).prod(axis=1)
    first, second = works @ capacities[:18], works @ capacities[18:]
    order = np.argsort(second)
    below = np.r_[0, chances[order].cumsum()]
    for demand in (2.5, 12, 30, 43, 52):
        value, error = found.prob_below(demand, return_error=True)
        expected = chances @ below[np.searchsorted(second[order], demand - first)]
        close(value, expected, rtol=1e-10, atol=error)
        close(value, expected, rtol=2e-3, atol=1e-20)


def test_a_sweep_gives_what_its_points_do():
    def output(count, capacity, rate):
        parts = parts_of((capacity, 0.1, 1.5))
        parts[0] |= {"count": count, "failure_rate": rate}
        return system_of(parts, STRUCTURES[3]).output()

    axes = [2, 4], [0.7, math.e], [0.01, 0.2]
    swept = output(*np.ix_(*axes))
    for index in np.ndindex(2, 2, 2):
        point = output(*(x[i] for x, i in zip(axes, index)))
        close(swept.shortfall([1, 6])[index], point.shortfall([1, 6]), rtol=1e-12, atol=0)
        close(swept.mean[index], point.mean, rtol=1e-12, atol=0)
    assert swept.to_frame().probability.sum() == pytest.approx(8)


def generator(name, capacity, rate=0.05, **more):
    return rp.Component(name, failure_rate=rate, repair_rate=1, capacity=capacity, **more)


def test_a_queue_can_hold_the_output_far_below_that_of_independent_units():
    found = rp.System(rp.parallel(*(generator(f"g{i}", 1) for i in range(320))), crews=3).output(
        "sampling", 0.03
    )
    value, error = found.prob_below([60, 70], return_error=True)
    exact = rp.System(generator("all", 1, count=320), crews=3).output("exact")
    assert np.all(abs(value - exact.prob_below([60, 70])) <= error)


@pytest.mark.parametrize("points", [1, 300])
def test_few_and_many_points_on_a_grid_give_the_product_of_polynomials(points):
    sizes, down = (3, 8, 41, 250), np.geomspace(1e-6, 0.5, points)
    kinds = (
        rp.Component(f"{x}", count=5, capacity=x, failure_rate=down, repair_rate=1 - down)
        for x in sizes
    )
    found = rp.System(rp.parallel(*kinds)).output()
    for i in (0, -1):
        chances = np.ones(1)
        for size in sizes * 5:
            chances = np.convolve(chances, np.r_[down[i], np.zeros(size - 1), 1 - down[i]])
        close(found.prob_below(np.arange(1.0, 1512))[i], chances.cumsum(), rtol=1e-11, atol=0)


def test_capacities_of_very_different_sizes():
    sparse = generator("a", 1, np.linspace(0.1, 0.2, 300), count=20), generator("b", 1e4, count=20)
    assert rp.System(rp.parallel(*sparse)).output().levels.shape == (300, 441)
    swamped = rp.System(rp.parallel(generator("a", 1e20, 0), generator("b", 1)))
    close(swamped.output().to_frame().probability.sum(), 1, rtol=1e-14, atol=0)
    assert swamped.replace(a={"capacity": np.inf}).output("sampling").levels.tolist() == [np.inf]


@pytest.mark.parametrize("capacities", [(2, 3, 1, 4), (2, math.pi, np.inf, math.e)])
@pytest.mark.parametrize("structure", [(1, 0, (2, 1, 2), 3), (2, (1, 0, 1), (1, 1, 2), 3)])
def test_an_average_over_the_tests_gives_what_their_cases_give(monkeypatch, structure, capacities):
    hidden = {"hidden_failure_rate": np.array([1e-2, 1e-7]), "test_interval": 6}
    parts = [
        hidden | {"count": 3, "needed": 2, "repair_rate": 1, "hidden_common_cause": 0.1},
        hidden | {"repair_time": 0.5, "test_interval": 4, "test_offset": 1},
        hidden | {"count": 2, "failure_rate": 0.02, "repair_rate": 2, "standby": 0},
        {"lifetime": stats.weibull_min(2, scale=50), "repair_time": 3, "count": 2},
    ]
    plant = system_of([x | {"capacity": y} for x, y in zip(parts, capacities)], structure)
    found = []
    for cases in (0, np.inf):
        monkeypatch.setattr(over_tests, "_CASES_LIKE_AN_AVERAGE", cases)
        found.append(plant.output(method="exact").prob_below(np.arange(0.5, 25)))
    close(*found, rtol=1e-7, atol=0)


def safety_loops(count, **rules):
    sensors = {"count": 3, "needed": 2, "hidden_failure_rate": 1e-6, "test_interval": 8760}
    valves = {"count": 2, "hidden_failure_rate": 3e-6, "test_interval": 4380, "capacity": 1}
    parts = [x | {"test_offset": 100 * i} for i in range(count) for x in (sensors, valves)]
    parts = [x | {"failure_rate": 4e-6, "mean_repair": 12} for x in parts]
    return system_of(parts, (len(parts), *range(len(parts))), **rules)


def test_many_tested_components_need_no_joint_chain():
    plant = safety_loops(10)
    both_valves = plant.replace(**{f"c{i}": {"needed": 2} for i in range(1, 20, 2)})
    expected = [x.steady_state().unavailability for x in (plant, both_valves)]
    close(plant.output(method="exact").prob_below([1, 2]), expected, rtol=1e-8, atol=0)


def test_a_search_for_likely_states_that_cannot_end_is_left_to_the_sampler():
    with pytest.warns(rp.AccuracyWarning, match="well over 250,000 likely states"):
        found = safety_loops(10, crews=2).steady_state()
    close(found.unavailability, safety_loops(10).steady_state().unavailability, rtol=0.02, atol=0)
