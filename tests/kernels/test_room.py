"""A kernel refuses arrays that are too small for what it would write, without bounds checks."""

import numpy as np
import pytest
from scipy import sparse

import repairable as rp
from repairable._chain.graph import Graph
from repairable._chain.solvers.breadth_first import BreadthFirstLayout, network_of
from repairable_kernels.explore import store
from repairable_kernels.iterative import aggregation, layout
from repairable_kernels.laplace import contour, inversion
from repairable_kernels.models.system import diagram, output
from repairable_kernels.optimise import line_search
from repairable_kernels.piecewise import tables, transforms
from repairable_kernels.qbd import blocks
from repairable_kernels.runtime.blas import dgemm_address
from repairable_kernels.sparse import pattern, search

RING = Graph(4, np.arange(4), np.array([1, 2, 3, 0]))


def indices(*values):
    return np.array(values, np.uint32)


def room(size, dtype=np.uint32):
    return np.zeros(size, dtype)


@pytest.mark.parametrize("start", [[0, 10**8, 2], [0, -1, 2]])
def test_a_sparse_generator_whose_rows_lie_outside_its_entries(start):
    arrays = (np.ones(2), np.array([1, 0], np.int32), np.array(start, np.int32))
    with pytest.raises(ValueError, match="non-decreasing"):
        rp.Chain(sparse.csr_array(arrays, shape=(2, 2)))


@pytest.mark.parametrize(("states", "slots", "keys"), [(7, 8, 8), (8, 4, 8), (8, 8, 7)])
def test_the_table_of_states(states, slots, keys):
    def intern(states, slots, keys):
        words = (room(states, np.uint64), room(slots, np.uint64))
        return store.intern(2, *words, 0, np.arange(keys, dtype=np.uint64), room(4))

    assert intern(8, 8, 8) == 4
    with pytest.raises(IndexError, match="no room"):
        intern(states, slots, keys)


def test_the_fill_of_an_elimination():
    # The ring's four transitions, and two more from the last state as the others are eliminated.
    edges = indices(0, 1, 2, 3, 4), indices(1, 2, 3, 0)
    assert pattern.fill_pattern(*edges, 6)[0].tolist() == [1, 2, 3, 0, 1, 2]
    with pytest.raises(IndexError, match="more entries"):
        pattern.fill_pattern(*edges, 5)


def test_searches():
    with pytest.raises(IndexError, match="the search needs"):
        search.reach(RING.rows, room(3, bool))
    with pytest.raises(IndexError, match="the search needs"):
        search.strong_classes(RING.rows, room(4), room(3, bool))
    with pytest.raises(IndexError, match="the search needs"):
        layout.breadth_first(network_of(RING), indices(0), room(5), room(5), room(5))


@pytest.mark.parametrize("is_lost_first", [False, True])
def test_a_hub_whose_links_are_not_those_that_were_arranged(is_lost_first):
    exits = np.array([0, 0, 0, 1.0])
    networks = [network_of(RING, exits, np.array([1, x, 0, 0])) for x in (1e-300, 0.0)]
    arranged, given = networks[::-1] if is_lost_first else networks
    with pytest.raises(IndexError, match="other transitions"):
        BreadthFirstLayout(arranged, indices(4)).matrix(given, np.ones((4, 1)), 1.0, in_place=True)


def test_a_coarse_chain():
    network = network_of(RING)
    fine = BreadthFirstLayout(network, indices(0)).matrix(
        network, np.ones((4, 1)), 1.0, in_place=True
    )
    with pytest.raises(IndexError, match="needs room"):
        aggregation.coarsen(
            fine, np.ones((4, 1)), indices(0, 1, 2, 3), fine._replace(source=room(3))
        )


@pytest.mark.parametrize("doubles", [31, blocks.room_needed(3, 0) - 200])
def test_the_workspace_of_a_qbd(doubles):
    sizes, rates = np.full(100, 3), np.ones((1, 900))
    arguments = sizes, rates, rates, rates, *blocks.NO_PASSAGE, dgemm_address()
    with pytest.raises(IndexError, match="no room"):
        blocks._solve(*arguments, room(doubles, float), room((1, 300), float))


def test_the_next_round_of_a_line_search():
    x, best, trial = np.linspace(0, 1, 65)[None], np.full((1, 2), -np.inf), room((3, 65), float)
    with pytest.raises(IndexError, match="needs room"):
        line_search.advance(
            x, np.sin(40 * x), room(1, float), 0.0, 1.0, True, best, trial, room(3, float)
        )


@pytest.mark.parametrize("k", [0, 3])
def test_a_gate_with_an_impossible_threshold(k):
    with pytest.raises(IndexError, match="threshold"):
        diagram.at_least(k, np.arange(2), 2, *np.zeros((3, 3, 1)))


def test_sums_of_output_need_room_for_the_largest():
    start, levels = np.array([0, 2, 4]), np.array([0, 3, 0, 2])
    with pytest.raises(IndexError, match="one for each sum"):
        output.add_up(start, levels, np.ones((1, 4)), np.empty((1, 5)))


@pytest.mark.parametrize("t", [0.2, 1.0])
def test_a_time_outside_the_sampled_contours(t):
    contours = inversion.Contours(0, np.zeros((2, contour.DOUBLES)), np.zeros((2, 1)))
    with pytest.raises(IndexError, match="outside the contours"):
        inversion.talbot(np.array([t]), contours, *np.empty((2, 1, 1)))


def test_merging_panels_ends_at_an_edge_that_is_nan():
    one = np.eye(1, tables.TERMS)
    weight = tables.Table(np.array([0.0, np.nan]), one)
    edges, values = transforms.weighted(weight, np.array([0.0, np.nan]), one[None])
    assert len(values) == 1 and np.isnan(edges[1])
