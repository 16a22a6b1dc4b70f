"""Shrinks a quadrature rule to the few nodes that some given integrands need.

It is an interpolative decomposition, by Gram-Schmidt with pivoting: the integrands' values at every
node are a combination of their values at the chosen ones.
"""

from typing import NamedTuple

import numpy as np

from repairable._core.grid import Array

# Nodes are added until the integrands are reproduced to this share of their averages.
_GOAL = 1e-10


class Skeleton(NamedTuple):
    """The `chosen` nodes and their `weights`, each as (..., nodes), and the relative `error`."""

    chosen: Array
    weights: Array
    error: float


def skeleton(samples: Array, weights: Array, most: int) -> Skeleton:
    """Choose up to `most` nodes for each set of `samples`, which are (..., nodes, integrands).

    The samples are never negative, and the rule's `weights` are (nodes,).
    """
    shape, flat = samples.shape[:-2], samples.reshape(-1, *samples.shape[-2:])
    means, each = (weights @ flat)[:, None], np.arange(len(flat))
    rest = np.divide(flat, means, out=np.zeros(flat.shape), where=means > 0)
    pivots, columns = list[Array](), list[Array]()
    while len(pivots) < most:
        norms = np.sqrt(np.einsum("bnc,bnc->bn", rest, rest))
        is_open = norms @ weights > _GOAL * np.sqrt(flat.shape[2])
        if pivots and not is_open.any():
            break
        pivots.append(pivot := norms.argmax(axis=1))
        direction = rest[each, pivot] / np.where(is_open, norms[each, pivot], np.inf)[:, None]
        columns.append(column := np.einsum("bnc,bc->bn", rest, direction))
        rest -= column[..., None] * direction[:, None]
    chosen, found = np.stack(pivots, axis=1), np.zeros((len(flat), len(pivots)))
    for k in reversed(range(len(pivots))):
        own = columns[k][each[:, None], chosen]
        left = columns[k] @ weights - (found * own).sum(axis=1)
        np.divide(left, own[:, k], out=found[:, k], where=own[:, k] != 0)
    error = float(abs(weights @ rest).max())
    return Skeleton(chosen.reshape(*shape, -1), found.reshape(*shape, -1), error)
