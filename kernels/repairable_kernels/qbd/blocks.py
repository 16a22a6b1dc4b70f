"""Block-tridiagonal GTH elimination for a dense, irreducible, level-dependent QBD.

Levels are eliminated from the bottom up, each in a front with the next, and the weights come
back from the top down with one power of two a level. For a passage time the front gains a last
state, the hub, which stands for the target and leads to the start: the other states' weights,
relative to the hub's, are then the mean times spent in them.

Blocks of one point lie end to end in a row of `down`, `local` and `up`. A point that is
reducible, or too near the ends of the range of doubles, gets NaN, and is left to `sparse`.
"""

import math
from typing import NamedTuple

import numpy as np

from repairable_kernels.numbers.lanes import (
    WIDTH,
    exponent_of,
    fma,
    lane_numbers,
    load,
    power_of_two,
    select,
    splat,
    store,
)
from repairable_kernels.numbers.storage import row_at
from repairable_kernels.qbd.front import (
    PANEL_DOUBLES,
    eliminate_in_pairs,
    eliminate_in_panels,
    padded,
)
from repairable_kernels.runtime.blas import dgemm_address
from repairable_kernels.runtime.jit import (
    Flags,
    Floats,
    Floats2,
    Ints,
    Out,
    Out2,
    allocating,
    helper,
    inline,
    kernel,
    read_only,
)

# From this many states in a level, products in BLAS repay the cost of calling it.
PANELS_FROM = 28
# Weights may differ by this ratio, whose square is still within the range of doubles.
_SAFE = 2.0**-500


class Blocks(NamedTuple):
    """A QBD's level sizes, and its rates, with a row for each point or one row for all."""

    sizes: Ints
    down: Floats2
    local: Floats2
    up: Floats2
    widest: int  # the largest size


class Passage(NamedTuple):
    """The target states and the starting distribution of a first passage.

    Both are empty when the stationary distribution is wanted.
    """

    target: Flags
    start: Floats


NO_PASSAGE = Passage(read_only(np.empty(0, bool)), read_only(np.empty(0)))


class Route(NamedTuple):
    """The sizes of some levels in their order of elimination, from one end of the chain.

    A route that is not `closed` keeps its last level, where it meets the route from the other end.
    That level's own rates belong to the route that ascends.
    """

    sizes: Ints
    descends: bool
    closed: bool


class Workspace(NamedTuple):
    """The buffers of an elimination, and the address of BLAS's dgemm."""

    front: Out
    carried: Out  # the rates among a level and the hub, once all lower levels are eliminated
    panel: Out
    weights: Out
    multipliers: Out
    dgemm: int


@inline
def _copy_block(
    source: Floats, at: int, rows: int, columns: int, front: Out, corner: int, stride: int
) -> None:
    """Copy a block from `source[at:]` to `front[corner:]`, whose rows are `stride` apart."""
    for i in range(rows):
        origin, row = at + i * columns, corner + i * stride
        if columns < WIDTH:
            for j in range(columns & (WIDTH - 1)):  # tells LLVM not to vectorise a short loop
                front[np.uint64(row + j)] = source[np.uint64(origin + j)]
        else:
            for j in range(0, columns - WIDTH, WIDTH):
                store(front, row + j, load(source, origin + j))
            store(front, row + columns - WIDTH, load(source, origin + columns - WIDTH))


@inline
def _link_hub(front: Out, size: int, here: int, there: int, first: int, passage: Passage) -> None:
    """Send the flows into target states to the hub, and the hub's to the front's new states."""
    target, start = passage
    stride, hub = padded(size), size - 1
    for j in range(here + there):
        if target[first + j]:
            for i in range(size):
                front[i * stride + hub] += front[i * stride + j]
                front[i * stride + j] = 0.0
        elif j >= here:
            front[hub * stride + j] = start[first + j]
    for j in range(here):
        if target[first + j]:
            for k in range(hub):
                front[j * stride + k] = 0.0
            front[j * stride + hub] = 1.0


@helper
def eliminate(
    route: Route, down: Floats, local: Floats, up: Floats, passage: Passage, space: Workspace
) -> int:
    """Eliminate the route's levels, and return the number of multipliers, or -1.

    The multipliers go to `space.multipliers`, and -1 means that a pivot was out of safe range.
    """
    front, carried, multipliers = space.front, space.carried, space.multipliers
    hub = int(passage.target.size > 0)
    sizes, here, first, at = route.sizes, 0, 0, 0
    local_end, link_end = 0, 0  # of the blocks used so far, counted from the route's own end
    for level in range(sizes.size + route.closed):
        there = sizes[level] if level < sizes.size else 0
        local_at, link_at = local_end, link_end
        local_end, link_end = local_end + there * there, link_end + here * there
        if route.descends:
            local_at, link_at = local.size - local_end, up.size - link_end
        borrowed = route.descends and level == sizes.size - 1
        size = here + there + hub
        stride = padded(size)
        if hub or borrowed or size < 2 * PANELS_FROM:
            for j in range(0, size * stride, WIDTH):
                store(front, j, splat(0.0))
        else:
            for i in range(size):
                store(front, i * stride + stride - WIDTH, splat(0.0))
        _copy_block(carried, 0, here, here, front, 0, stride)
        _copy_block(up, link_at, here, there, front, here, stride)
        _copy_block(down, link_at, there, here, front, here * stride, stride)
        _copy_block(
            local, local_at, 0 if borrowed else there, there, front, here * stride + here, stride
        )
        if hub:
            for j in range(size):
                front[j * stride + j] = 0.0
            _copy_block(carried, here * here, here, 1, front, size - 1, stride)
            _copy_block(carried, here * here + here, 1, here, front, (size - 1) * stride, stride)
            _link_hub(front, size, here, there, first, passage)
        count = min(here, size - 1)
        # `substitute` loads whole lanes, so it reads a little past the last multiplier.
        if at + size * count + WIDTH > multipliers.size:
            raise IndexError("there is no room for this level's multipliers")
        if count < PANELS_FROM:
            safe = eliminate_in_pairs(front, size, count, multipliers, at)
        else:
            safe = eliminate_in_panels(
                front, size, count, multipliers, at, space.panel, space.dgemm
            )
        if not safe:
            return -1
        for i in range(there):
            _copy_block(front, (here + i) * stride + here, 1, there, carried, i * there, 0)
            if hub:
                carried[there * there + i] = front[(here + i) * stride + size - 1]
                carried[there * there + there + i] = front[(size - 1) * stride + here + i]
        at += size * count
        first, here = first + here, there
    return at


@helper
def substitute(
    route: Route, target: Flags, space: Workspace, at: int, exponents: Out, out: Out
) -> bool:
    """Fill `out` with the weights by back substitution; return whether they stayed in range.

    Each level's weights are still to be scaled by 2 ** its entry of `exponents`. The hub's weight
    is 1, and `at` is what `eliminate` returned.

    `out` and `exponents` cover the route's levels from the lowest up. A route that is not closed
    starts from the weights of its last level, which are in `out` already.
    """
    sizes, weights, multipliers = route.sizes, space.weights, space.multipliers
    hub = int(target.size > 0)
    there = 0 if route.closed else sizes[-1]
    known = 0 if route.descends else out.size - there  # where the last level done starts in `out`
    exponent, hub_weight = 0.0, float(hub)
    for level in range(sizes.size - 2 + route.closed, -1, -1):
        here = sizes[level]
        first = known + there if route.descends else known - here
        size = here + there + hub
        count = min(here, size - 1)
        at -= size * count
        for j in range(0, here, WIDTH):
            store(weights, j, splat(0.0))
        if count < here:
            weights[count] = 1.0
        for i in range(size - 1, 0, -1):
            weight = (
                weights[i]
                if i < here
                else out[known + i - here]
                if i < here + there
                else hub_weight
            )
            for j in range(0, min(i, count), WIDTH):
                row = select(
                    lane_numbers() < min(i, count) - j, load(multipliers, at + i * count + j), 0.0
                )
                store(weights, j, fma(weight, row, load(weights, j)))
        total, least = hub_weight, np.inf
        for j in range(here):
            total += weights[j]
            if not (hub and target[first + j]):
                least = min(least, weights[j])
        if not (least > _SAFE * max(total, 1.0) and total < 1.0 / _SAFE):
            return False
        shift = exponent_of(total)
        scale = power_of_two(-shift)
        for j in range(here):
            out[first + j] = weights[j] * scale
        exponent, hub_weight, known, there = exponent + shift, hub_weight * scale, first, here
        exponents[sizes.size - 1 - level if route.descends else level] = exponent
    return True


@helper
def unscale(sizes: Ints, exponents: Out, normalise: bool, out: Out) -> None:
    """Multiply each level's weights by its power of two, and make them sum to 1 if `normalise`."""
    reference, total = 0.0, 1.0
    if normalise:
        reference, total, at = -np.inf, 0.0, 0
        for exponent in exponents:
            reference = max(reference, exponent)
        for level in range(sizes.size):
            subtotal = 0.0
            for j in range(at, at + sizes[level]):
                subtotal += out[j]
            total += subtotal * power_of_two(max(exponents[level] - reference, -1023.0))
            at += sizes[level]
    at = 0
    for level in range(sizes.size):
        # Two factors, so that a result beyond the range of doubles becomes 0 or inf.
        exponent = min(max(exponents[level] - reference, -2000.0), 2000.0)
        first, second = power_of_two(exponent // 2) / total, power_of_two(exponent - exponent // 2)
        for j in range(at, at + sizes[level]):
            out[j] = out[j] * first * second
        at += sizes[level]


def room_needed(widest: int, multipliers: int) -> int:
    """Count the doubles of a workspace, for levels of up to `widest` states."""
    side = 2 * widest + 2 * WIDTH
    return side * (side + widest + 2) + PANEL_DOUBLES + multipliers + 2 * WIDTH


@allocating
def workspace_in(room: Out, sizes: Ints, dgemm: int) -> Workspace:
    """Cut `room` into buffers that start on cache lines. All that is left holds the multipliers."""
    widest = 0
    for size in sizes:
        widest = max(widest, size)
    side = padded(2 * widest + 1)
    front = -(np.int64(room.ctypes.data) // 8) & (WIDTH - 1)
    carried = front + side * side
    panel = carried + side * (widest + 1)
    weights = panel + PANEL_DOUBLES
    multipliers = weights + side
    if multipliers > room.size:
        raise IndexError("there is no room for this chain's fronts")
    return Workspace(
        room[front:carried],
        room[carried:panel],
        room[panel:weights],
        room[weights:multipliers],
        room[multipliers:],
        dgemm,
    )


@kernel
def _solve(
    sizes: Ints,
    down: Floats2,
    local: Floats2,
    up: Floats2,
    target: Flags,
    start: Floats,
    dgemm: int,
    room: Out,
    out: Out2,
) -> int:
    route, passage = Route(sizes, False, True), Passage(target, start)
    space, exponents, unsolved = workspace_in(room, sizes, dgemm), np.empty(sizes.size), 0
    for point in range(out.shape[0]):
        back, on = row_at(down, point), row_at(up, point)
        at = eliminate(route, back, row_at(local, point), on, passage, space)
        if at >= 0 and substitute(route, target, space, at, exponents, out[point]):
            unscale(sizes, exponents, target.size == 0, out[point])
        else:
            out[point], unsolved = math.nan, unsolved + 1
    return unsolved


def solve(blocks: Blocks, out: Out2, passage: Passage = NO_PASSAGE) -> bool:
    """Find the stationary distribution, or the mean time in each state during a passage.

    `out` is (points, states). Returns whether every point was solved. The workspace comes from
    NumPy, which asks for huge pages where Numba does not.
    """
    multipliers = blocks.local.shape[1] + blocks.up.shape[1] + out.shape[1]
    room = np.empty(room_needed(blocks.widest, multipliers))
    return not _solve.compiled(*blocks[:4], *passage, dgemm_address(), room, out)
