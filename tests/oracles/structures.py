"""The chances of a graph of k-out-of-n gates, as sums over every state of its components."""

import numpy as np


def by_enumeration(size, gates, thresholds, up, down):
    """The chances of being up and down, and each component's of being critical, at one point.

    Only positive terms are added, so each result has all its digits.
    """
    states = np.arange(2**size)
    nodes = [states >> c & 1 for c in range(size)]
    for k, inputs in zip(thresholds, gates):
        nodes.append(1 * (sum(nodes[i] for i in inputs) >= k))
    works = nodes[-1] == 1
    factors = np.where(nodes[:size], np.c_[up], np.c_[down])
    critical = []
    for c in range(size):
        decides = works & ~works[states & ~(1 << c)]
        critical.append(np.delete(factors[:, decides], c, axis=0).prod(axis=0).sum())
    weights = factors.prod(axis=0)
    return weights[works].sum(), weights[~works].sum(), np.array(critical)
