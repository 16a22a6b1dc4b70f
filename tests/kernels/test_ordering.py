"""The minimum degree ordering and the pattern of fill, against elimination on sets."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from repairable_kernels.sparse import minimum_degree, pattern


def ordered(links):
    graph = sparse.csr_array(sparse.triu(links + links.T, 1))
    graph, position = sparse.csr_array(graph + graph.T), np.empty(links.shape[0], np.int64)
    minimum_degree.order(graph.indptr.astype(np.int32), graph.indices.astype(np.int32), position)
    assert np.array_equal(np.sort(position), np.arange(len(position)))
    return position


def fill_of(links, choose):
    """The entries below the diagonal, when `choose` picks each next state from those left."""
    rows = sparse.lil_array(links + links.T).rows
    left, entries = {i: set(row) - {i} for i, row in enumerate(rows)}, 0
    while left:
        clique = left.pop(pivot := choose(left))
        entries += len(clique)
        for i in clique:
            left[i] = (left[i] | clique) - {i, pivot}
    return entries


@given(st.integers(1, 150), st.integers(0, 9999), st.sampled_from([0.003, 0.02, 0.1, 1.0]))
def test_the_order_fills_in_about_as_little_as_exact_minimum_degree(size, seed, density):
    links = sparse.csr_array(1.0 * (np.random.default_rng(seed).random((size, size)) < density))
    position = ordered(links)
    ours = fill_of(links, lambda left: min(left, key=position.__getitem__))
    assert ours <= 1.15 * fill_of(links, lambda left: min(left, key=lambda i: len(left[i]))) + 3


@pytest.mark.parametrize("leaves_of_hub", [0, 1500])
def test_a_tree_fills_in_only_towards_a_hub(leaves_of_hub):
    states = np.arange(1, 3000)
    parents = np.where(states < leaves_of_hub, 0, np.random.default_rng(0).integers(states))
    links = sparse.csr_array((np.ones(len(states)), (states, parents)), shape=(3000, 3000))
    position = ordered(links)
    entries = fill_of(links, lambda left: min(left, key=position.__getitem__))
    assert entries <= 2999 + (1500 if leaves_of_hub else 0)


@pytest.mark.parametrize("size", [1, 63, 64, 65, 4096, 4097, 5000])
def test_the_pattern_at_each_depth_of_its_queue(size):
    rng, states = np.random.default_rng(size), np.arange(size)
    near = (states[:, None] + rng.integers(-3, 4, (size, 2))).clip(0, size - 1)
    targets = np.c_[near, rng.choice([size // 2, size - 1], size)]
    start = np.arange(size + 1, dtype=np.uint32) * 3
    columns, row_start, *_ = pattern.fill_pattern(start, targets.astype(np.uint32).ravel(), 10**7)
    later = []
    for i in range(size):
        row, done = set(targets[i].tolist()), set()
        while earlier := {k for k in row - done if k < i}:
            done |= earlier
            row = row.union(*(later[k] for k in earlier))
        later.append({j for j in row if j > i})
        assert columns[row_start[i] : row_start[i + 1]].tolist() == sorted(row - {i})
