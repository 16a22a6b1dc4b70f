"""Building a reduced ordered binary decision diagram (Bryant, 1986) of a coherent structure.

Nodes 0 and 1 are the constants false and true, and a node comes after its successors. The one
operation is "a and b, or c", from which every k-out-of-n gate can be made. Its recursion has a
stack of its own, so that it can stop after any step and go on later, in larger tables if need be.
"""

from typing import NamedTuple

import numpy as np

from repairable_kernels.runtime.jit import Counters, Indices, Ints, Table, i64, inline, kernel, u64

# A node is its variable's level, its successors if that works and if it fails, and the next node
# in its bucket. An entry of the memo is three operands and their result. A frame of the stack is
# three operands, their first level, and the result if that level's variable works.
NODE, ENTRY, FRAME = 4, 4, 5
# The constants lie below every variable.
BOTTOM = 2**31 - 1
# The places in `Tables.progress`.
OPERATIONS, NODES, STEPS, DEPTH = range(4)
_UNKNOWN = -1


class Tables(NamedTuple):
    """A diagram that is being built. Buckets and entries are each a power of two in number."""

    nodes: Indices
    buckets: Indices  # the first node with each hash, or 0
    memo: Indices  # a new entry overwrites an old one with the same hash
    stack: Counters
    results: Counters  # the nodes of the two constants, each variable, and each operation
    progress: Counters


@inline
def _hash(a: int, b: int, c: int, size: int) -> int:
    mixed = a * 1_000_000_007 + b * 741_457_313 + c * 536_870_951
    return (mixed + (mixed >> 21)) & (size - 1)


@inline
def _cofactor(nodes: Indices, node: int, level: int, branch: int) -> int:
    """Return what a node becomes if the variable of `level` works (branch 1) or fails (2)."""
    successor = i64(nodes[u64(NODE * node + branch)])
    return successor if nodes[u64(NODE * node)] == level else node


@kernel
def rehash(nodes: Indices, count: int, buckets: Indices, old: Indices, memo: Indices) -> None:
    """Enter the first `count` nodes in empty `buckets`, and the `old` entries in an empty memo."""
    if nodes.size < NODE * count or buckets.size < 1 or memo.size < ENTRY:
        raise IndexError("a decision diagram needs room for its nodes")
    for node in range(2, count):
        at = NODE * node
        bucket = _hash(i64(nodes[at]), i64(nodes[at + 1]), i64(nodes[at + 2]), buckets.size)
        nodes[at + 3], buckets[bucket] = buckets[bucket], node
    for at in range(0, old.size - ENTRY + 1, ENTRY):
        if old[at]:
            to = _hash(i64(old[at]), i64(old[at + 1]), i64(old[at + 2]), memo.size // ENTRY)
            for i in range(ENTRY):
                memo[ENTRY * to + i] = old[at + i]


@kernel
def build(program: Table, tables: Tables, last_step: int) -> None:
    """Go on with `program` until it ends, the nodes fill their table, or `last_step` is taken.

    A row of the program holds the places of its three operands in `tables.results`.
    """
    nodes, buckets, memo, stack, results, progress = tables
    done, count, steps, depth = progress[0], progress[1], progress[2], progress[3]
    first_result, room, entries = (
        results.size - len(program),
        nodes.size // NODE,
        memo.size // ENTRY,
    )
    if first_result < 2 or stack.size < FRAME * first_result or min(buckets.size, entries) < 1:
        raise IndexError("a decision diagram needs room for its results and its stack")
    # Each frame on the stack may add a node before the next test.
    while done < len(program) and count + depth < room and steps < last_step:
        if depth == 0:
            a, b, c = (
                results[program[done, 0]],
                results[program[done, 1]],
                results[program[done, 2]],
            )
        else:
            top = FRAME * (depth - 1)
            level, branch = stack[u64(top + 3)], 1 if stack[u64(top + 4)] == _UNKNOWN else 2
            a = _cofactor(nodes, stack[u64(top)], level, branch)
            b = _cofactor(nodes, stack[u64(top + 1)], level, branch)
            c = _cofactor(nodes, stack[u64(top + 2)], level, branch)

        a, b = max(a, b), min(a, b)
        b = 1 if a == b and b else b
        if b == 0 or c == 1 or (c == a) | (c == b):
            result = c
        elif b == 1 and (a == 1 or c == 0):
            result = a
        else:
            if b == 1:
                a, c = max(a, c), min(a, c)
            at = ENTRY * _hash(a, b, c, entries)
            if memo[u64(at)] != a or memo[u64(at + 1)] != b or memo[u64(at + 2)] != c:
                top = FRAME * depth
                level = min(nodes[u64(NODE * a)], nodes[u64(NODE * b)], nodes[u64(NODE * c)])
                stack[u64(top)], stack[u64(top + 1)], stack[u64(top + 2)] = a, b, c
                stack[u64(top + 3)], stack[u64(top + 4)] = level, _UNKNOWN
                depth, steps = depth + 1, steps + 1
                continue
            result = i64(memo[u64(at + 3)])

        while depth and stack[u64(FRAME * depth - 1)] != _UNKNOWN:
            depth -= 1
            top = FRAME * depth
            level, working, failed = stack[u64(top + 3)], stack[u64(top + 4)], result
            if working != failed:
                bucket = u64(_hash(level, working, failed, buckets.size))
                result = i64(buckets[bucket])
                while result and not (
                    nodes[u64(NODE * result + 1)] == working
                    and nodes[u64(NODE * result + 2)] == failed
                    and nodes[u64(NODE * result)] == level
                ):
                    result = i64(nodes[u64(NODE * result + 3)])
                if not result:
                    result, at, count = count, NODE * count, count + 1
                    nodes[u64(at)], nodes[u64(at + 1)], nodes[u64(at + 2)] = level, working, failed
                    nodes[u64(at + 3)], buckets[bucket] = buckets[bucket], result
            a, b, c = stack[u64(top)], stack[u64(top + 1)], stack[u64(top + 2)]
            at = ENTRY * _hash(a, b, c, entries)
            memo[u64(at)], memo[u64(at + 1)], memo[u64(at + 2)], memo[u64(at + 3)] = a, b, c, result
        if depth:
            stack[u64(FRAME * depth - 1)] = result
        else:
            results[first_result + done] = result
            done += 1
    progress[0], progress[1], progress[2], progress[3] = done, count, steps, depth


@kernel
def by_level(nodes: Indices, root: int, levels: int) -> tuple[Indices, Ints]:
    """Number the nodes below `root` from the last level to the first, so that the root is last.

    Returns each node's two successors, and where each of those levels starts and the last ends.
    """
    if not 2 <= root < nodes.size // NODE:
        raise IndexError("the root must be one of the diagram's nodes")
    number, starts = np.zeros(root + 1, np.uint32), np.zeros(levels + 2, np.int64)
    number[root] = 1
    for node in range(root, 1, -1):
        if number[node]:
            if nodes[NODE * node] >= levels:
                raise IndexError("a decision diagram needs room for its levels")
            number[nodes[NODE * node + 1]] = number[nodes[NODE * node + 2]] = 1
            starts[levels + 1 - i64(nodes[NODE * node])] += 1
    number[0], number[1], starts[0] = 0, 1, 2
    for i in range(levels + 1):
        starts[i + 1] += starts[i]
    successors = np.zeros(2 * starts[-1], np.uint32)
    for node in range(2, root + 1):
        if number[node]:
            end = levels - i64(nodes[NODE * node])
            new = starts[end]
            number[node], starts[end] = new, new + 1
            successors[2 * new] = number[nodes[NODE * node + 1]]
            successors[2 * new + 1] = number[nodes[NODE * node + 2]]
    return successors, starts[:-1]
