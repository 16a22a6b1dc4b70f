"""The availability of a plant of independent components, by k-out-of-n gates and decision diagrams.

Arrays are (nodes, points). A node's chances of being up and down are both kept, so that neither is
found by subtraction. An input is critical when its state decides the node's, and the chance of that
is its Birnbaum importance.
"""

from typing import NamedTuple

import numpy as np

from repairable_kernels.numbers.exact import two_product, two_sum
from repairable_kernels.numbers.lanes import WIDTH, select, splat
from repairable_kernels.numbers.storage import aligned, gather, get, put, scatter
from repairable_kernels.runtime.jit import (
    FixedIndices,
    Floats2,
    Ints,
    Number,
    Out,
    Out2,
    Out3,
    i64,
    inline,
    kernel,
    u64,
)

# The weights are rescaled before one would pass this, which is far short of overflow.
_RESCALE_ABOVE = 1e100
# A difference of double-doubles has a double's digits while it is at least this share of them.
_LEAST_SHARE = 2.0**-50
# The bits in a digit of a fixed-point number. Three products of digits fit in 63 bits.
_BITS = 30
_BASE = 2**_BITS


class Diagram(NamedTuple):
    """A binary decision diagram, listed from its last level to its root.

    Nodes 0 and 1 are the constants false and true. Nodes `starts[i]` up to `starts[i + 1]` decide
    on `inputs[i]`. Each node has two `successors`: if its input works, and if that has failed.
    """

    inputs: Ints
    starts: Ints
    successors: FixedIndices


@kernel
def long_runs(
    counts: Ints,
    needed: Ints,
    most_active: Ints,
    single: Floats2,
    spare: Floats2,
    shock: Floats2,
    repair: Floats2,
    out: Out3,
) -> None:
    """Solve each component's own chain in the long run, as if it had a crew for every unit.

    `out` gets the chances of being up and down, and the failure frequency. The flow across the cut
    after each number of failed units gives the next number's weight.
    """
    for c in range(counts.size):
        for j in range(out.shape[2]):
            weight, up, down, edge = 1.0, 0.0, 0.0, 0.0
            for working in range(counts[c], -1, -1):
                active = min(working, most_active[c])
                failing = weight * single[c, j] * (active + spare[c, j] * (working - active))
                up, down = (up + weight, down) if working >= needed[c] else (up, down + weight)
                flow = failing + shock[c, j] * (up + down)
                edge = flow if working == needed[c] else edge
                mending = repair[c, j] * (counts[c] - working + 1)
                if (
                    flow > mending * _RESCALE_ABOVE and working
                ):  # the earlier weights shrink instead
                    up, down, edge, weight = (
                        up * (mending / flow),
                        down * (mending / flow),
                        edge * (mending / flow),
                        1.0,
                    )
                else:
                    weight = flow / mending if flow else 0.0
            total = up + down
            out[0, c, j], out[1, c, j], out[2, c, j] = up / total, down / total, edge / total


@kernel
def at_least(k: int, inputs: Ints, node: int, up: Out2, down: Out2, critical: Out2) -> None:
    """Fill the chances of a `node` that works while at least k of its `inputs` do.

    Each input's row of `critical` gets the chance that it is critical. The recursion counts working
    or failed inputs, whichever needs the smaller count.
    """
    size, points = inputs.size, up.shape[1]
    if not 1 <= k <= size:
        raise IndexError("a gate's threshold must be from 1 to the number of its inputs")
    by_failures = size - k + 1 < k
    goal = size - k + 1 if by_failures else k
    hit, miss = (down, up) if by_failures else (up, down)
    later, now = np.zeros((size + 1, goal)), np.empty(goal)
    for j in range(points):
        later[size, 0] = 1.0
        for i in range(size - 1, -1, -1):
            yes, no = hit[inputs[i], j], miss[inputs[i], j]
            later[i, 0] = later[i + 1, 0] * no
            for m in range(1, goal):
                later[i, m] = later[i + 1, m] * no + later[i + 1, m - 1] * yes
        reached = short = 0.0
        for m in range(goal):
            now[m], short = 1.0 * (m == 0), short + later[0, m]
        for i in range(size):
            yes, no, decides = hit[inputs[i], j], miss[inputs[i], j], 0.0
            for m in range(goal):
                decides += now[m] * later[i + 1, goal - 1 - m]
            critical[inputs[i], j], reached = decides, reached + now[goal - 1] * yes
            for m in range(goal - 1, 0, -1):
                now[m] = now[m] * no + now[m - 1] * yes
            now[0] *= no
        hit[node, j], miss[node, j] = reached, short


@inline
def _count_nodes(diagram: Diagram) -> int:
    inputs, starts, successors = diagram
    if starts.size != inputs.size + 1 or successors.size != 2 * starts[-1]:
        raise IndexError("a decision diagram needs room for its levels and its nodes")
    return starts[-1]


@inline
def _step(
    base: tuple[Number, Number], factor: Number, gap: tuple[Number, Number]
) -> tuple[Number, Number]:
    """Return base + factor * gap in double-doubles, where the product takes at most half away."""
    product, product_error = two_product(factor, gap[0])
    total, error = two_sum(base[0], product)
    error = error + (base[1] + (product_error + factor * gap[1]))
    rounded = total + error
    return rounded, error - (rounded - total)


@kernel
def by_diagram(
    diagram: Diagram, node: int, up: Out2, down: Out2, critical: Out2, first: int, doubt: Out
) -> int:
    """Do as `at_least` does for a `node` given by a diagram, at `doubt.size` points from `first`.

    An input is critical with the chance of reaching each of its nodes, times the gap between the
    chances of that node's successors. Gaps are differences, so those chances are double-doubles.
    `doubt` is set to 1 at the points where even that leaves too few digits, which `exact_critical`
    must finish, and the number of such points is returned.
    """
    inputs, starts, successors = diagram
    count, zero, last = _count_nodes(diagram), splat(0.0), first + doubt.size
    if first < 0 or last > min(up.shape[1], down.shape[1], critical.shape[1]):
        raise IndexError("a decision diagram needs room for its points")
    # A node has two numbers: at first the chance of reaching it, and later its own double-double.
    held = aligned(2 * WIDTH * count)
    for start in range(first, last, WIDTH):
        for n in range(count):
            put(held, 2 * n, zero)
        put(held, 2 * (count - 1), splat(1.0))
        for i in range(inputs.size - 1, -1, -1):
            p, q = gather(up[inputs[i]], start), gather(down[inputs[i]], start)
            for n in range(starts[i], starts[i + 1]):
                yes, no = 2 * i64(successors[u64(2 * n)]), 2 * i64(successors[u64(2 * n + 1)])
                reach = get(held, 2 * n, zero)
                put(held, yes, get(held, yes, zero) + reach * p)
                put(held, no, get(held, no, zero) + reach * q)

        # The chances are those of the rarer outcome, since they cancel least.
        is_down_rarer = get(held, 0, zero) < get(held, 2, zero)
        put(held, 0, select(is_down_rarer, 1.0, 0.0))
        put(held, 2, select(is_down_rarer, 0.0, 1.0))
        put(held, 1, zero)
        put(held, 3, zero)
        in_doubt = zero
        for i in range(inputs.size):
            p, q = gather(up[inputs[i]], start), gather(down[inputs[i]], start)
            # Only the smaller of p and q is used, so that the two sum to exactly 1.
            mostly_works = q < p
            factor, gaps, sizes = select(mostly_works, q, -p), zero, zero
            for n in range(starts[i], starts[i + 1]):
                yes, no = 2 * i64(successors[u64(2 * n)]), 2 * i64(successors[u64(2 * n + 1)])
                working, working_low = get(held, yes, zero), get(held, yes + 1, zero)
                failed, failed_low = get(held, no, zero), get(held, no + 1, zero)
                gap, gap_low = two_sum(failed, -working)
                gap_low = gap_low + (failed_low - working_low)
                reach = get(held, 2 * n, zero)
                gaps, sizes = gaps + reach * (gap + gap_low), sizes + reach * (working + failed)
                base = (
                    select(mostly_works, working, failed),
                    select(mostly_works, working_low, failed_low),
                )
                chance, chance_low = _step(base, factor, (gap, gap_low))
                put(held, 2 * n, chance)
                put(held, 2 * n + 1, chance_low)
            scatter(critical[inputs[i]][:last], start, abs(gaps))
            in_doubt = select(abs(gaps) < _LEAST_SHARE * sizes, 1.0, in_doubt)
        rarer = get(held, 2 * (count - 1), zero)
        scatter(up[node][:last], start, select(is_down_rarer, 1.0 - rarer, rarer))
        scatter(down[node][:last], start, select(is_down_rarer, rarer, 1.0 - rarer))
        scatter(doubt, start - first, in_doubt)
    doubted = 0
    for x in doubt:
        doubted += x > 0
    return doubted


@inline
def _digits_of(x: float) -> tuple[int, int, int, int]:
    """Split a number below 1 exactly into the place of its first digit, and its three digits."""
    place, x = 1, x * _BASE
    while 0 < x < 1:
        place, x = place + 1, x * _BASE
    high = int(x)
    x = (x - high) * _BASE
    middle = int(x)
    return place, high, middle, int((x - middle) * _BASE)


@kernel
def exact_critical(
    diagram: Diagram, up: Out2, down: Out2, critical: Out2, point: int, digits: int
) -> bool:
    """Find the inputs' chances of being critical at one point, in fixed point with so many digits.

    There a difference is exact, and only products are cut short. The first digit is the whole part.
    Returns whether the digits were enough for every input.
    """
    inputs, starts, successors = diagram
    count = _count_nodes(diagram)
    if digits < 1 or not 0 <= point < min(up.shape[1], down.shape[1], critical.shape[1]):
        raise IndexError("a decision diagram needs room for its points and its digits")
    reach = np.zeros(count)
    reach[count - 1] = 1.0
    for i in range(inputs.size - 1, -1, -1):
        for n in range(starts[i], starts[i + 1]):
            reach[successors[2 * n]] += reach[n] * up[inputs[i], point]
            reach[successors[2 * n + 1]] += reach[n] * down[inputs[i], point]

    # Each node's chance of being down. The gap has two zeros before it and two after.
    chances, gap = np.zeros(count * digits, np.int32), np.zeros(digits + 4, np.int64)
    chances[0], units = 1, np.zeros(digits + 2)
    for j in range(digits + 2):
        units[j] = units[j - 1] / _BASE if j else 1.0
    # Each level can add an error of eight times the unit of the last digit but one.
    least, is_enough = 8 * _BASE * units[digits - 1] / _LEAST_SHARE, True
    for i in range(inputs.size):
        p, q = up[inputs[i], point], down[inputs[i], point]
        rarer, sign = (q, 1) if q < p else (p, -1)
        place, high, middle, low = _digits_of(rarer if 0 < rarer < 1 else 0.0)
        gaps = reached = 0.0
        for n in range(starts[i], starts[i + 1]):
            yes, no = digits * i64(successors[2 * n]), digits * i64(successors[2 * n + 1])
            carry, lead = 0, digits - 1
            for j in range(digits - 1, -1, -1):
                carry += i64(chances[u64(no + j)]) - i64(chances[u64(yes + j)])
                gap[u64(j + 2)] = carry & (_BASE - 1) if j else carry
                lead = j if gap[u64(j + 2)] else lead
                carry >>= _BITS
            if gap[2] >= 0:
                for j in range(lead, lead + 3):
                    gaps += reach[n] * (gap[j + 2] * units[j])
            reached += reach[n]
            carry, base = 0, yes if sign > 0 else no
            for j in range(digits - 1, -1, -1):
                carry += i64(chances[u64(base + j)])
                if j >= place:
                    k = j - place
                    product = high * gap[u64(k + 2)] + middle * gap[u64(k + 1)] + low * gap[u64(k)]
                    carry += sign * product
                chances[u64(digits * n + j)] = carry & (_BASE - 1) if j else carry
                carry >>= _BITS
        critical[inputs[i], point] = gaps
        is_enough = is_enough and gaps >= least * reached
    return is_enough
