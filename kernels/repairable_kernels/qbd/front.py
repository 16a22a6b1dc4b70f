"""GTH elimination of the leading states of a front, which is a dense matrix of rates.

A front is row-major in a flat array, with rows padded by zeros to whole lanes; its diagonal is
never read. Eliminating `count` of its `size` states leaves the rates among the rest in place, and
writes multipliers M of shape (size, count) such that weight[k] = sum over i > k of
weight[i] M[i, k]. Both functions return whether every pivot was safely within range.
"""

from repairable_kernels.numbers.lanes import (
    WIDTH,
    fma,
    lane_numbers,
    lane_sum,
    load,
    select,
    splat,
    store,
)
from repairable_kernels.numbers.storage import opaque
from repairable_kernels.runtime.blas import gemm
from repairable_kernels.runtime.jit import Number, Out, helper, inline, u64

# A panel has this many states. Wider ones suit BLAS, but cost more to invert. `_invert_panel` is
# unrolled for this width.
PANEL = 32
PANEL_DOUBLES = PANEL * (2 * PANEL + WIDTH)
# Pivots must lie from this to its inverse, so that a product of two stays within range.
_SAFE = 2.0**-400


@inline
def padded(size: int) -> int:
    """Return a front's row stride: whole lanes, with one more vector if `size` is a multiple of 64.

    Rows at such a stride would compete for the same cache sets.
    """
    return size + WIDTH if size % 64 == 0 else (size + WIDTH - 1) & -WIDTH


@inline
def _sum_beyond(front: Out, row: int, first: int, stride: int) -> float:
    """Return the sum of the row that starts at `row`, from column `first` on."""
    start = first & -WIDTH
    total = select(lane_numbers() >= first - start, load(front, row + start), 0.0)
    for j in range(start + WIDTH, stride, WIDTH):
        total = total + load(front, row + j)
    return lane_sum(total)


@inline
def _add_multiple(front: Out, at: int, multiplier: float, x: Number) -> None:
    store(front, at, fma(multiplier, x, load(front, at)))


@inline
def eliminate_in_pairs(front: Out, size: int, count: int, multipliers: Out, at: int) -> bool:
    """Eliminate two states at a time, which suits small fronts: it halves the stores to them."""
    stride = padded(size)
    safe = True
    for k in range(0, count, 2):
        first, second, is_alone = k * stride, (k + 1) * stride, k + 1 == count
        pivot = _sum_beyond(front, first, k + 1, stride)
        safe &= (pivot > _SAFE) & (pivot < 1.0 / _SAFE)
        sojourn = 1.0 / pivot
        # The first state is taken out of the second's row, or out of all rows if it is alone.
        for i in range(k + 1, size if is_alone else k + 2):
            multiplier = front[u64(i * stride + k)] * sojourn
            multipliers[u64(at + i * count + k)] = multiplier
            for j in range((k + 1) & -WIDTH, stride, WIDTH):
                _add_multiple(front, i * stride + j, multiplier, load(front, first + j))
        if is_alone:
            break
        pivot = _sum_beyond(front, second, k + 2, stride)
        safe &= (pivot > _SAFE) & (pivot < 1.0 / _SAFE)
        later_sojourn, onwards = 1.0 / pivot, front[u64(first + k + 1)]
        i = u64(k + 2)
        while i < u64(size):
            row, place = i * u64(stride) + u64(k), u64(at + k) + i * u64(count)
            multipliers[place] = multiplier = front[row] * sojourn
            later = fma(multiplier, onwards, front[row + u64(1)])
            multipliers[place + u64(1)] = later * later_sojourn
            i = opaque(i + u64(1))
        for j in range((k + 2) & -WIDTH, stride, WIDTH):
            a, b = load(front, first + j), load(front, second + j)
            place = u64(at + k + (k + 2) * count)
            for entry in range(second + stride + j, size * stride, stride):
                total = fma(multipliers[place], a, load(front, entry))
                store(front, entry, fma(multipliers[place + u64(1)], b, total))
                place += u64(count)
    return safe


@inline
def _invert_panel(front: Out, stride: int, first: int, width: int, panel: Out) -> bool:
    """Find the mean time in each of a panel's states, from each, before the panel is left.

    This is Gauss-Jordan elimination on the rows [rates inside | rate of leaving | identity], which
    turns the identity into those times. Returns whether every pivot was safe.
    """
    length = 2 * PANEL + WIDTH
    for i in range(width):
        for j in range(0, length, WIDTH):
            store(panel, i * length + j, splat(0.0))
        row = (first + i) * stride
        for j in range(0, width, WIDTH):
            inside = lane_numbers() < width - j
            store(panel, i * length + j, select(inside, load(front, row + first + j), 0.0))
        panel[i * length + PANEL] = _sum_beyond(front, row, first + width, stride)
        panel[i * length + PANEL + WIDTH + i] = 1.0
    safe = True
    for k in range(width):
        pivot = _sum_beyond(panel, k * length, k + 1, PANEL + WIDTH)
        safe &= (pivot > _SAFE) & (pivot < 1.0 / _SAFE)
        sojourn = 1.0 / pivot
        # Six vectors always cover the live columns, k + 1 to PANEL + WIDTH + k.
        start = k & -WIDTH
        source = k * length + start
        a, b = load(panel, source) * sojourn, load(panel, source + WIDTH) * sojourn
        c, d = load(panel, source + 2 * WIDTH) * sojourn, load(panel, source + 3 * WIDTH) * sojourn
        e, f = load(panel, source + 4 * WIDTH) * sojourn, load(panel, source + 5 * WIDTH) * sojourn
        for i in range(width):
            rate, row = panel[u64(i * length + k)], i * length + start
            if i == k:
                for j in range(0, 6 * WIDTH, WIDTH):
                    store(panel, row + j, splat(0.0))
                rate = 1.0
            _add_multiple(panel, row, rate, a)
            _add_multiple(panel, row + WIDTH, rate, b)
            _add_multiple(panel, row + 2 * WIDTH, rate, c)
            _add_multiple(panel, row + 3 * WIDTH, rate, d)
            _add_multiple(panel, row + 4 * WIDTH, rate, e)
            _add_multiple(panel, row + 5 * WIDTH, rate, f)
    return safe


@helper
def eliminate_in_panels(
    front: Out, size: int, count: int, multipliers: Out, at: int, panel: Out, dgemm: int
) -> bool:
    """Eliminate a panel of states at a time, by BLAS products whose terms are all non-negative."""
    stride = padded(size)
    safe = True
    for first in range(0, count, PANEL):
        width = min(PANEL, count - first)
        end = first + width
        safe &= _invert_panel(front, stride, first, width, panel)
        for i in range(first, end):
            for k in range(first, i):
                multipliers[at + i * count + k] = 0.0
        rest = size - end
        entering, leaving = (
            (front, end * stride + first, stride),
            (front, first * stride + end, stride),
        )
        times, visits = (
            (panel, PANEL + WIDTH, 2 * PANEL + WIDTH),
            (multipliers, at + end * count + first, count),
        )
        gemm(dgemm, (rest, width, width), entering, times, 0.0, visits)
        gemm(dgemm, (rest, width, rest), visits, leaving, 1.0, (front, end * stride + end, stride))
    return safe
