"""Structures in which components repeat, against sums over all their states and closed forms."""

import math
import os
import signal
import sys
import time
from decimal import Decimal

import numpy as np
import pytest

import repairable as rp
from every_path import PLANTS
from oracles.structures import by_enumeration
from repairable._core import thresholds
from repairable._core.limits import TooLarge
from repairable.models._system.structure_function import construction, modules, orders
from repairable.models._system.structure_function.gates import (
    StructureFunction,
    structure_function_of,
)
from repairable_kernels.models.system import bdd, diagram, ordering
from support import close, python


def random_structure(rng, size):
    """Gates of every kind, which share components and gates, and may repeat an input."""
    gates, needed, unused = [], [], set(range(size))
    for node in range(size, size + rng.integers(1, 2 * size + 1)):
        pool = list(unused) if rng.random() < 0.4 else range(node)
        gates.append(tuple(rng.choice(pool, rng.integers(1, 5)).tolist()))
        unused = unused - set(gates[-1]) | {node}
    gates.append(tuple(sorted(unused)))
    for inputs in gates:
        needed.append(
            int(rng.choice([1, 1, len(inputs), len(inputs), rng.integers(len(inputs)) + 1]))
        )
    return size, tuple(gates), tuple(needed)


def hard_chances(rng, size):
    """Eleven points, at which components are ordinary, nearly perfect, nearly dead or certain."""
    decades = np.array([1, 1, 3, 3, 8, 8, 16, 16, 22, 3, 12])
    small = 0.5 * 10 ** (-decades * rng.random((size, len(decades))))
    small[:, -2:] *= rng.random((size, 2)) < 0.7
    is_dead = rng.random(small.shape) < [0, 0.5, 0, 1, 0, 1, 0, 0.5, 0.2, 0.3, 0.3]
    return np.where(is_dead, small, 1 - small), np.where(is_dead, 1 - small, small)


def assert_matches_enumeration(structure, up, down):
    found = StructureFunction(*structure).chances(up, down)
    for point in range(up.shape[1]):
        for ours, exact in zip(found, by_enumeration(*structure, up[:, point], down[:, point])):
            close(ours[..., point], exact, rtol=2e-14, atol=0)


@pytest.mark.parametrize("path", ["usual", "small batches"])
@pytest.mark.parametrize("size", [1, 2, 4, 7, 10, 12])
def test_random_structures_keep_every_digit(size, path):
    rng = np.random.default_rng(size)
    with thresholds.changed(**PLANTS[path]):
        for _ in range(25):
            assert_matches_enumeration(random_structure(rng, size), *hard_chances(rng, size))


@pytest.mark.parametrize("seed", range(4))
def test_lists_of_cut_sets_which_are_factored_and_absorbed(seed):
    rng, size = np.random.default_rng(seed), 10
    for is_dual in [False, True] * 5:
        sets = [tuple(rng.choice(size, rng.integers(2, 5), False).tolist()) for _ in range(14)]
        sets.append(tuple(range(size)))
        needed = [*map(len, sets), 1] if is_dual else [1] * len(sets) + [len(sets)]
        gates = (*sets, tuple(range(size, size + len(sets))))
        assert_matches_enumeration((size, gates, tuple(needed)), *hard_chances(rng, size))


def test_a_point_has_the_same_bits_alone_and_in_a_sweep():
    rng = np.random.default_rng(0)
    for _ in range(10):
        structure, (up, down) = StructureFunction(*random_structure(rng, 12)), hard_chances(rng, 12)
        together = structure.chances(up, down)
        for j in range(up.shape[1]):
            for alone, swept in zip(structure.chances(up[:, [j]], down[:, [j]]), together):
                assert np.array_equal(alone[..., 0], swept[..., j])


def test_every_order_gives_the_same_chances():
    rng = np.random.default_rng(1)
    for _ in range(10):
        size, gates, needed = structure = random_structure(rng, 10)
        graph = dict(enumerate(map(modules.Gate, needed, gates), size))
        up, down, critical = np.zeros((3, size + 1, 1))
        up[:size] = rng.random((size, 1))
        down[:size] = 1 - up[:size]
        exact = by_enumeration(*structure, up[:size, 0], down[:size, 0])
        for order in orders.alternatives(graph):
            assert sorted(order) == list(range(size))
            built = construction._Race([construction._Attempt(graph, order)]).run(1)
            diagram.by_diagram(built, size, up, down, critical, 0, np.empty(1))
            close(down[size, 0], exact[1], rtol=1e-14, atol=0)
            close(critical[:size, 0], exact[2], rtol=1e-13, atol=0)


def test_modules_are_the_gates_that_alone_lead_to_what_is_below_them():
    rng = np.random.default_rng(2)
    for _ in range(200):
        size, gates, needed = random_structure(rng, 6)
        graph, below = dict(enumerate(map(modules.Gate, needed, gates), size)), {}
        for node, gate in graph.items():
            below[node] = set(gate.inputs).union(*(below.get(x, ()) for x in gate.inputs))
        assert modules.module_gates(graph) == {
            node
            for node, inside in below.items()
            if all(inside.isdisjoint(graph[x].inputs) for x in graph.keys() - inside - {node})
        }


def units(count, down=0.1, name="c"):
    return [
        rp.Component(f"{name}{i}", failure_rate=down, repair_rate=1 - down) for i in range(count)
    ]


def bridge_cuts(a, b, c, d, e):
    return [rp.parallel(a, b), rp.parallel(c, d), rp.parallel(a, e, d), rp.parallel(b, e, c)]


def test_bridges_whose_cut_sets_are_shuffled_together():
    q, count = 1e-9, 300
    cuts = [x for i in range(count) for x in bridge_cuts(*units(5, q, f"b{i} "))]
    np.random.default_rng(0).shuffle(cuts)
    one = 2 * q**2 + 2 * q**3 - 5 * q**4 + 2 * q**5
    found = rp.System(rp.series(*cuts)).steady_state().unavailability
    close(found, -math.expm1(count * math.log1p(-one)), rtol=1e-13, atol=0)


@pytest.mark.parametrize("q", [1e-3, 1e-12, 1e-30])
def test_a_component_that_is_critical_only_when_eight_others_have_failed(q):
    # The plant's own chance of being down is about q**2, and hides that of the long cut set.
    (a, b, c), others = units(3, q), units(8, q, "other")
    cuts = [rp.parallel(a, b), rp.parallel(b, c), rp.parallel(c, others[0])]
    cuts += [rp.parallel(a, *others)]
    last = rp.System(rp.series(*cuts[::-1])).importance().birnbaum["other7"]
    close(last, q**8 * (1 - q) ** 2, rtol=1e-13, atol=0)


def test_a_long_line_that_fails_with_two_neighbours():
    parts, q = units(3000, 2.0**-10), Decimal(2) ** -10
    ends_working, ends_failed = Decimal(1), Decimal(0)
    for _ in parts:
        ends_working, ends_failed = (ends_working + ends_failed) * (1 - q), ends_working * q
    nested = rp.parallel(*parts[:2])
    for pair in zip(parts[1:], parts[2:]):
        nested = rp.series(nested, rp.parallel(*pair))
    found = rp.System(nested).steady_state().unavailability
    close(found, float(1 - ends_working - ends_failed), rtol=1e-12, atol=0)


def test_an_order_that_is_exponential_as_given():
    # The vote names all the left units before any right one. The pairs imply it.
    left, right, q = units(60, name="left"), units(60, name="right"), 0.1
    plant = rp.series(rp.k_out_of(2, *left, *right), *map(rp.parallel, left, right))
    found = rp.System(plant).steady_state().availability
    close(found, (1 - q**2) ** 60, rtol=1e-13, atol=0)


def tangle(size=150):
    """Random cut sets, whose diagram is huge in every order."""
    rng, parts = np.random.default_rng(0), units(size)
    cuts = (rng.choice(size, 3, replace=False) for _ in range(4 * size))
    return rp.System(rp.series(*(rp.parallel(*(parts[i] for i in cut)) for cut in cuts)))


def test_a_diagram_past_the_limit_on_memory_is_refused_until_that_is_raised():
    structure_function_of.cache_clear()
    plant, previous = tangle(30), rp.set_limits(memory=2**17)
    try:
        for _ in range(2):
            with pytest.raises(TooLarge, match=r"decision diagram.*set_limits\(memory"):
                plant.steady_state(method="exact")
    finally:
        rp.set_limits(**previous)
    assert 0 < plant.steady_state().availability < 1


def test_a_huge_diagram_is_refused():
    previous = rp.set_limits(memory=2**25)
    try:
        with pytest.raises(TooLarge, match="decision diagram"):
            tangle().steady_state(method="exact")
    finally:
        rp.set_limits(**previous)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
def test_ctrl_c_ends_a_build_and_frees_its_thread():
    code = f"""
    import runpy, signal, time
    tangle = runpy.run_path({__file__!r})["tangle"]
    tangle(40).steady_state()
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    plant, started = tangle(), time.monotonic()
    signal.setitimer(signal.ITIMER_REAL, 0.5)
    try:
        plant.steady_state()
    except KeyboardInterrupt:
        print(time.monotonic() - started - 0.5)
    time.sleep(1)
    used = time.process_time()
    time.sleep(0.3)
    print(time.process_time() - used)
    """
    delay, still_used = map(float, python(code, PYTHONPATH=os.pathsep.join(sys.path)).split())
    assert delay < 1 and still_used < 0.1


def test_the_threads_of_a_sweep_share_one_diagram(monkeypatch):
    built, build = [], construction.diagram_of

    def slowly(gates):
        time.sleep(0.05)
        built.append(gates)
        return build(gates)

    monkeypatch.setattr(construction, "diagram_of", slowly)
    structure_function_of.cache_clear()
    q = np.linspace(0.01, 0.9, 10**4)
    found = rp.System(rp.series(*bridge_cuts(*units(5, q)))).steady_state().unavailability
    close(found, 2 * q**2 + 2 * q**3 - 5 * q**4 + 2 * q**5, rtol=1e-13, atol=0)
    assert len(built) == 1


def test_the_kernels_check_their_room():
    graph = {3: modules.Gate(2, (0, 1, 2))}
    attempt, built = construction._Attempt(graph, [0, 1, 2]), construction.diagram_of(graph)
    tables, chances = attempt.tables, np.zeros((3, 4, 1))
    attempt.grow(16)
    grown = attempt.tables
    for call in (
        lambda: bdd.build(attempt.program, tables, 100),
        lambda: bdd.build(attempt.program, grown._replace(stack=grown.stack[:4]), 100),
        lambda: bdd.rehash(tables.nodes, 6, grown.buckets, tables.memo, grown.memo),
        lambda: bdd.by_level(tables.nodes, 5, 3),
        lambda: bdd.by_level(tables.nodes, 4, 2),
        lambda: diagram.by_diagram(built, 3, *chances, 0, np.empty(2)),
        lambda: diagram.by_diagram(
            built._replace(starts=built.starts[1:]), 3, *chances, 0, np.empty(1)
        ),
        lambda: diagram.exact_critical(built, *chances, 1, 12),
        lambda: ordering.by_dynamic_weights(3, np.array([0, 4]), np.arange(3)),
    ):
        with pytest.raises(IndexError, match=r"needs room|must be one of"):
            call()
