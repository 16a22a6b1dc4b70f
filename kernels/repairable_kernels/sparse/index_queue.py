"""A priority queue of distinct indices, as a tree of 64-bit words.

Node n has the children 64 n + 1 to 64 n + 64, and a bit for each that holds an index. Index j is
the leaf `first_leaf + j`. Each operation takes one step for each six bits of an index.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from repairable_kernels.runtime.jit import Words, allocating, inline, u64


class IndexQueue(NamedTuple):
    words: Words
    first_leaf: int


def _lowest_bit(word: Any) -> int:
    """Return the position of the lowest bit that is set."""
    return (int(word) & -int(word)).bit_length() - 1


type_callable(_lowest_bit)(lambda context: lambda word: types.int64)


@lower_builtin(_lowest_bit, types.uint64)
def _emit_lowest_bit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.cttz(values[0], cgutils.true_bit)


@allocating
def new_queue(size: int) -> IndexQueue:
    """Make an empty queue for indices below `size`."""
    first_leaf, leaves = 1, 64
    while leaves < size:
        first_leaf, leaves = first_leaf + leaves, 64 * leaves
    return IndexQueue(np.zeros((first_leaf + size) // 64 + 1, np.uint64), first_leaf)


@inline
def is_empty(queue: IndexQueue) -> bool:
    return queue.words[0] == 0


@inline
def push(queue: IndexQueue, index: int) -> None:
    node = queue.first_leaf + index
    while node:
        node, bit = (node - 1) >> 6, (node - 1) & 63
        before = queue.words[u64(node)]
        queue.words[u64(node)] = before | u64(1) << u64(bit)
        if before:
            break


@inline
def pop_least(queue: IndexQueue) -> int:
    node = 0
    while node < queue.first_leaf:
        node = 64 * node + 1 + _lowest_bit(queue.words[u64(node)])
    least = node - queue.first_leaf
    while node:
        node = (node - 1) >> 6
        word = queue.words[u64(node)]
        queue.words[u64(node)] = word = word & (word - u64(1))
        if word:
            break
    return least
