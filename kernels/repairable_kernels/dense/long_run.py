"""The stationary distribution and mean passage times of a small dense chain, by GTH elimination.

A chain that is reducible, or near the ends of the range of doubles, gets NaN and is left to
`sparse`.
"""

import numpy as np

from repairable_kernels.numbers.lanes import WIDTH, fma, lane_numbers, load, select, splat, store
from repairable_kernels.numbers.storage import aligned
from repairable_kernels.qbd.front import eliminate_in_pairs, padded
from repairable_kernels.runtime.jit import (
    Flags,
    Floats,
    Floats2,
    Out,
    allocating,
    helper,
    kernel,
    u64,
)

# Weights may differ by this ratio, whose square is still within the range of doubles.
_SAFE = 2.0**-500


@allocating
def _new_scratch(size: int) -> tuple[Out, Out, Out]:
    """Allocate a front of zeros (see `qbd.front`), its multipliers, and weights of zero."""
    stride = padded(size)
    room = aligned((2 * size + 2) * stride)
    for j in range(0, (size + 1) * stride, WIDTH):
        store(room, j, splat(0.0))
    return room[stride : (size + 1) * stride], room[(size + 1) * stride :], room[:stride]


@helper
def _stationary_weights(front: Out, size: int, multipliers: Out, weights: Out) -> float:
    """Fill the stationary `weights`, with the last as 1; return the sum of the others, or NaN."""
    count = size - 1
    if not eliminate_in_pairs(front, size, count, multipliers, 0):
        return np.nan
    weights[count], total, least = 1.0, 0.0, 1.0
    for i in range(count, 0, -1):
        weight = weights[i]
        for j in range(0, i, WIDTH):
            row = select(lane_numbers() < i - j, load(multipliers, i * count + j), 0.0)
            store(weights, j, fma(weight, row, load(weights, j)))
        total, least = total + weights[i - 1], min(least, weights[i - 1])
    return total if least > _SAFE * (total + 1.0) else np.nan


@kernel
def stationary(matrix: Floats2, reward: Floats, out: Out) -> float:
    """Fill `out` with the stationary distribution, and return the mean of `reward`.

    Either array may be empty. The result is NaN if the chain cannot be solved here.
    """
    size = len(matrix)
    (front, multipliers, weights), stride = _new_scratch(size), padded(size)
    for i in range(size):
        for j in range(size):
            front[u64(i * stride + j)] = matrix[u64(i), u64(j)]
    total = _stationary_weights(front, size, multipliers, weights) + 1.0
    for i in range(out.size):
        out[i] = weights[i] / total
    mean = 0.0 * total
    for i in range(reward.size):
        mean += weights[i] / total * reward[i]
    return mean


@kernel
def mean_time_to(matrix: Floats2, start: Floats, target: Flags) -> float:
    """Return the mean time from the distribution `start` until a `target` state, or NaN.

    The targets merge into one last state, which leads back to the start. Relative to its weight,
    the stationary weights of the other reachable states are the mean times spent in them.
    """
    states, count = len(matrix), 0
    found, place = np.empty(states, np.int64), np.empty(states, np.int64)
    for i in range(states):
        place[i] = count if start[i] > 0.0 and not target[i] else -1
        found[count] = i
        count += place[i] >= 0
    head = 0
    while head < count:
        for j in range(states):
            if matrix[found[head], j] > 0.0 and place[j] < 0 and not target[j]:
                found[count], place[j] = j, count
                count += 1
        head += 1
    (front, multipliers, weights), stride = _new_scratch(count + 1), padded(count + 1)
    for k in range(count):
        front[count * stride + k] = start[found[k]]
        for j in range(states):
            if j != found[k]:
                front[k * stride + (place[j] if place[j] >= 0 else count)] += matrix[found[k], j]
    return _stationary_weights(front, count + 1, multipliers, weights)
