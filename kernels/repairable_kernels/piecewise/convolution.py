"""Convolutions of piecewise Chebyshev series, by Gauss's rule on each pair of panels.

A table often starts with many narrow panels, which all meet one panel of the other. Its *head* k is
the polynomial that has the same moments as its panels up to k. Against a polynomial, the head gives
the same integral as those panels, in one step.
"""

import numpy as np
from numpy.polynomial import chebyshev

from repairable_kernels.numbers.lanes import WIDTH, fma, lane_sum, load, splat
from repairable_kernels.numbers.storage import get, put
from repairable_kernels.piecewise.tables import (
    GAUSS,
    GAUSS_WEIGHTS,
    TERMS,
    Table,
    doubled_coordinate,
    panel_of,
    series_twice,
    transform,
)
from repairable_kernels.runtime.jit import Floats, Number, Out, Out2, helper, inline

# No table has more heads than this.
MOST_HEADS = 256
_AT_GAUSS = chebyshev.chebvander(GAUSS, TERMS - 1)
# This takes the integrals of a polynomial times each term, over [-1, 1], to its series.
_FROM_MOMENTS: Number = np.linalg.inv(_AT_GAUSS.T * GAUSS_WEIGHTS @ _AT_GAUSS)


@inline
def _add_moments(moments: Out, x: Number, y: Number, first: Number, second: Number) -> None:
    """Add to the lanes `moments` each term at the doubled coordinates x and y, times weights."""
    first_before, second_before = 0.5 * x * first, 0.5 * y * second
    for j in range(TERMS):
        put(moments, j, get(moments, j, first) + first + second)
        first_before, first = first, fma(x, first, -first_before)
        second_before, second = second, fma(y, second, -second_before)


@helper
def find_head(table: Table, k: int, heads: Out2, lanes: Out) -> None:
    """Find head k from the one before, if `heads` has a row for it. `lanes` is scratch space."""
    if k >= len(heads):
        return
    for j in range(TERMS):
        put(lanes, j, splat(0.0))
    low, high, before = load(GAUSS, 0), load(GAUSS, WIDTH), table.edges[k] / table.edges[k + 1]
    for is_last in range(k == 0, 2):
        start, share = (before, 1.0 - before) if is_last else (0.0, before)
        row = table.series[k] if is_last else heads[k - 1]
        first, second = series_twice(row, 2.0 * low, 2.0 * high)
        first, second = first * load(GAUSS_WEIGHTS, 0), second * load(GAUSS_WEIGHTS, WIDTH)
        x, y = (1.0 + low) * (2.0 * share), (1.0 + high) * (2.0 * share)
        left = 4.0 * start - 2.0
        _add_moments(lanes, x + left, y + left, first * share, second * share)
    for j in range(TERMS):
        lanes[j] = lane_sum(get(lanes, j, low))
    transform(_FROM_MOMENTS, lanes, heads[k])


@inline
def _at_nodes(row: Floats, left: float, right: float, x: Number, y: Number) -> Number:
    return series_twice(row, doubled_coordinate(left, right, x), doubled_coordinate(left, right, y))


@helper
def convolve_with_heads(
    weight: Table,
    weight_heads: Out2,
    table: Table,
    table_heads: Out2,
    known: int,
    x: float,
    moments: Out,
) -> float:
    """Integrate weight(x - u) table(u) over u < x on the first `known` panels.

    If x lies in the next panel, the lanes `moments` gain that panel's integral of each term.
    Every cut is held both as u and as z = x - u, and lengths come from the smaller, so that a
    narrow panel of either table keeps its digits however large x is.
    """
    edges, total = table.edges, splat(0.0)
    if len(weight.series) == 0:
        return 0.0
    z = min(x, weight.edges[-1])
    u = x - z
    lag, panel = panel_of(weight.edges, len(weight.series), z), panel_of(edges, known + 1, u)
    while panel > 0 and x - edges[panel] < z:
        panel -= 1
    head = -1
    if u == 0.0:
        within = (1.0 - 1e-9) * (x - weight.edges[lag]) - 1e-15 * x
        head = panel_of(edges, min(known, len(table_heads)) + 1, within) - 1
        panel = max(panel, head)
    while lag >= 0 and panel < known + (moments.size > 0):
        here, next_u, next_z, last_z = (
            panel,
            edges[panel + 1],
            weight.edges[lag],
            weight.edges[lag + 1],
        )
        row, first_z = weight.series[lag], next_z
        if z == last_z and next_u >= x and lag < len(weight_heads):
            row, first_z, next_z, next_u, lag = weight_heads[lag], 0.0, 0.0, x, -1
        elif (next_u < x - next_z) if next_u < next_z else (x - next_u > next_z):
            next_z, panel = x - next_u, panel + 1
        else:
            next_u, lag = x - next_z, lag - 1
        half = 0.5 * (next_u - u if next_u < z else z - next_z)
        if half > 0.0:
            low, high = load(GAUSS, 0), load(GAUSS, WIDTH)
            lags = fma(1.0 - low, half, next_z), fma(1.0 - high, half, next_z)
            first, second = _at_nodes(row, first_z, last_z, *lags)
            first, second = first * load(GAUSS_WEIGHTS, 0), second * load(GAUSS_WEIGHTS, WIDTH)
            low, high = fma(1.0 + low, half, u), fma(1.0 + high, half, u)
            left, right = 0.0 if here == head else edges[here], edges[here + 1]
            if here < known:
                row = table_heads[here] if here == head else table.series[here]
                low, high = _at_nodes(row, left, right, low, high)
                total = fma(fma(first, low, second * high), half, total)
            else:
                low, high = (
                    doubled_coordinate(left, right, low),
                    doubled_coordinate(left, right, high),
                )
                _add_moments(moments, low, high, first * half, second * half)
        u, z = next_u, next_z
    return lane_sum(total)


@inline
def convolve(weight: Table, table: Table, known: int, x: float, moments: Out) -> float:
    """Do as `convolve_with_heads` does, for tables whose heads are not worth finding."""
    return convolve_with_heads(
        weight, weight.series[:0], table, table.series[:0], known, x, moments
    )
