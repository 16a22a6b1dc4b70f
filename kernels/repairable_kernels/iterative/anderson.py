"""Anderson acceleration: the next iterate is the mixture of recent ones with the least change.

Changes are measured relative to each state's own size, so that rare states count like any other.
"""

from typing import NamedTuple

import numpy as np

from repairable_kernels.numbers.lanes import (
    WIDTH,
    fma,
    lane,
    lane_max,
    lane_numbers,
    lane_sum,
    maximum,
    minimum,
    select,
    splat,
)
from repairable_kernels.numbers.storage import aligned, gather, get, put, scatter
from repairable_kernels.runtime.jit import Floats3, Out, Out2, Out3, OutFlags2, helper, kernel

# As shares of a value that must stay positive, these let it change at most fourfold either way.
_LARGEST_FALL, _LARGEST_RISE = 0.75, 3.0
# While positive values still change by more than this share, the iteration is not linear in their
# logarithms, and is not accelerated.
_LINEAR_UP_TO_CHANGE = 0.5
# Changes are multiplied together, so they are used only within limits that keep products in range.
_LEAST_CHANGE, _LARGEST_CHANGE = 1e-100, 1e100
# This is added to the diagonal, so that nearly parallel changes leave the system solvable.
_RIDGE = 1e-13


class History(NamedTuple):
    """The recent steps of an iteration, each in one row of `results` and `changes`.

    Vectors are flat: eight doubles are eight states of one lane, or one state of eight.
    """

    before: Out  # the iterate that the last step started from
    results: Out2  # the iterate that each step gave
    changes: Out2  # what each step changed, over `scale`
    scale: Out  # each state's size


@helper
def _record(
    first: int, end: int, history: History, x: Out, slot: int, products: Out, out: Out2
) -> None:
    kept, largest = len(out) - 1, splat(0.0)
    results, changes = history.results[slot, :end], history.changes[slot, :end]
    for k in range(kept):
        put(products, k, largest)
    for at in range(first, end, WIDTH):
        value = gather(x, at)
        change = (value - gather(history.before, at)) / gather(history.scale, at)
        scatter(results, at, value)
        scatter(changes, at, change)
        is_inside = lane_numbers() < end - at
        largest = maximum(largest, select(is_inside, abs(change), 0.0))
        for k in range(kept):
            term = select(is_inside, change * gather(history.changes[k], at), 0.0)
            put(products, k, get(products, k, term) + term)
    for j in range(out.shape[1]):
        out[0, j] = lane(largest, j) if out.shape[1] > 1 else lane_max(largest)
        for k in range(kept):
            sums = get(products, k, largest)
            out[k + 1, j] = lane(sums, j) if out.shape[1] > 1 else lane_sum(sums)


@kernel
def record(first: int, end: int, history: History, x: Out, slot: int, out: Out2) -> None:
    """Keep `x[first:end]`, the result of a step, in `slot` of the history.

    `out` has a column for each lane. Its first row gets the largest change, and the others get the
    dot product of this change with each slot's.
    """
    _record(first, end, history, x, slot, aligned(WIDTH * len(out)), out)


@kernel
def find_shares(
    parts: Floats3, slot: int, positive: bool, products: Out3, usable: OutFlags2, out: Out2
) -> None:
    """Solve each lane's normal equations, given what `record` found in all `parts` of the states.

    `products` and `usable` remember each lane's dot products, and the slots that it may mix. The
    first row of `out` gets the largest change, and the others get each slot's share.
    """
    kept = len(out) - 1
    factor, norms = np.empty((kept, kept + 1)), np.empty(kept)
    for j in range(out.shape[1]):
        change = 0.0
        for k in range(kept):
            total = 0.0
            for part in parts:
                change, total = max(change, part[0, j]), total + part[k + 1, j]
            products[j, slot, k] = products[j, k, slot] = total
        out[0, j] = change = np.nan if np.isnan(products[j, slot, slot]) else change
        is_usable = _LEAST_CHANGE < change < (_LINEAR_UP_TO_CHANGE if positive else _LARGEST_CHANGE)
        for k in range(kept):
            usable[j, k] = is_usable and (usable[j, k] or k == slot)
            norms[k] = np.sqrt(products[j, k, k]) if usable[j, k] else 1.0
        for k in range(kept):
            for m in range(kept):
                cosine = products[j, k, m] / norms[k] / norms[m]
                factor[k, m] = cosine if usable[j, k] and usable[j, m] else 0.0
            factor[k, k], factor[k, kept] = 1.0 + _RIDGE, usable[j, k] / norms[k]
        # The matrix is positive definite, so Gauss-Jordan elimination needs no pivoting.
        for k in range(kept):
            for m in range(kept):
                multiple = factor[m, k] / factor[k, k] if m != k else 0.0
                for column in range(k, kept + 1):
                    factor[m, column] -= multiple * factor[k, column]
        total = 0.0
        for k in range(kept):
            out[k + 1, j] = factor[k, kept] / factor[k, k] / norms[k]
            total += out[k + 1, j]
        for k in range(kept):
            out[k + 1, j] = out[k + 1, j] / total if 0.0 < total < np.inf else 0.0


@kernel
def mix(first: int, end: int, history: History, x: Out, shares: Out2, positive: bool) -> None:
    """Replace `x[first:end]` by the slots' results, mixed in the `shares` of each lane.

    If x must stay `positive`, no value changes more than fourfold.
    """
    _mix(first, end, history, x, shares, positive)


@helper
def _mix(first: int, end: int, history: History, x: Out, shares: Out2, positive: bool) -> None:
    own, before = x[:end], history.before[:end]
    for at in range(first, end, WIDTH):
        latest, step = gather(own, at), splat(0.0)
        for k in range(len(shares)):
            step = fma(gather(shares[k], 0), gather(history.results[k], at) - latest, step)
        if positive:
            step = maximum(-_LARGEST_FALL * latest, minimum(_LARGEST_RISE * latest, step))
        scatter(own, at, latest + step)
        scatter(before, at, latest + step)
