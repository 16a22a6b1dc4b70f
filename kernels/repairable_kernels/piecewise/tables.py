"""Functions of time as piecewise Chebyshev series.

Durations enter the kernels in this form, so one method serves every distribution: panels shrink
towards an unbounded density, end at a kink or a fixed time, and grow along a heavy tail.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from repairable_kernels.numbers.lanes import WIDTH, fma, lane_sum, load, splat
from repairable_kernels.numbers.storage import at_point
from repairable_kernels.runtime.jit import (
    Floats,
    Floats2,
    Ints,
    Number,
    Out,
    Out2,
    allocating,
    helper,
    inline,
    kernel,
)

# A panel's series fills two vectors of lanes, which `dot` and the convolutions rely on.
TERMS = 2 * WIDTH
GAUSS, GAUSS_WEIGHTS = legendre.leggauss(TERMS)
# This matrix takes a series to that of its integral from the panel's left end.
INTEGRAL: Floats2 = chebyshev.chebint(np.eye(TERMS), lbnd=-1)[:TERMS].astype(float, order="C")
INTEGRAL[0] -= chebyshev.chebval(-1.0, INTEGRAL)
LOBATTO = -np.cos(np.pi * np.arange(TERMS) / (TERMS - 1))
# These matrices take values at LOBATTO to a series, and a series to that of its derivative.
FROM_LOBATTO: Number = np.linalg.inv(chebyshev.chebvander(LOBATTO, TERMS - 1))
DERIVATIVE = np.vstack([chebyshev.chebder(np.eye(TERMS)), np.zeros(TERMS)])


class Table(NamedTuple):
    """A function of time, as a Chebyshev series on each panel.

    Panel i spans `edges[i]` to `edges[i + 1]`, from 0 on. Beyond the last the function is 0.
    """

    edges: Out
    series: Out2


class Family(NamedTuple):
    """Survival functions of standard durations; member m has the panels start[m]:start[m + 1]."""

    start: Ints
    right_edges: Floats
    series: Floats2
    bounded: Floats  # 1 where the support ends at the last edge
    beyond: Floats  # the mean, less the integral of the panels


class Durations(NamedTuple):
    """A duration at each point: `shift` + `scale` times a `member` of a family.

    An array with one value serves all points.
    """

    family: Family
    shift: Floats
    scale: Floats
    member: Floats


@allocating
def survival(durations: Durations, point: int) -> Table:
    """Build the table of the survival function of one point's duration."""
    family, member = durations.family, int(at_point(durations.member, point))
    shift, scale = at_point(durations.shift, point), at_point(durations.scale, point)
    most = family.start[member + 1] - family.start[member] + 1
    edges, series, count = np.zeros(most + 1), np.zeros((most, TERMS)), 0
    if shift > 0.0:
        edges[1], series[0, 0], count = shift, 1.0, 1
    for panel in range(family.start[member], family.start[member + 1]):
        edge = min(shift + scale * family.right_edges[panel], 1e305)
        if edge > edges[count]:
            for j in range(TERMS):
                series[count, j] = family.series[panel, j]
            count += 1
            edges[count] = edge
    return Table(edges[: count + 1], series[:count])


@kernel
def survival_table(durations: Durations, point: int) -> Table:
    return survival(durations, point)


@inline
def panel_of(edges: Floats, count: int, x: float) -> int:
    """Find by bisection the last of `count` panels that starts at or before x."""
    low, high = 0, count
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[middle] <= x else (low, middle)
    return low


@inline
def doubled_coordinate(left: float, right: float, x: Number) -> Number:
    """Map x to the coordinate that runs from -2 to 2 across a panel."""
    return (x - left) * (4.0 / (right - left)) - 2.0


@inline
def series_twice(row: Floats, x: Number, y: Number) -> tuple[Number, Number]:
    """Evaluate a series at two vectors of doubled coordinates. Each hides the other's latency."""
    x_later = x_current = y_later = y_current = splat(0.0)
    for j in range(TERMS - 1, 0, -1):
        x_later, x_current = x_current, fma(x, x_current, row[j] - x_later)
        y_later, y_current = y_current, fma(y, y_current, row[j] - y_later)
    return fma(0.5 * x, x_current, row[0] - x_later), fma(0.5 * y, y_current, row[0] - y_later)


@inline
def on_panel_twice(table: Table, panel: int, x: Number, y: Number) -> tuple[Number, Number]:
    """Do as `on_panel` does for two vectors at once."""
    left, right = table.edges[panel], table.edges[panel + 1]
    x, y = doubled_coordinate(left, right, x), doubled_coordinate(left, right, y)
    return series_twice(table.series[panel], x, y)


@inline
def on_panel(edges: Floats, series: Floats2, panel: int, x: Number) -> Number:
    """Evaluate one panel's series at x, by Clenshaw's recurrence."""
    twice = doubled_coordinate(edges[panel], edges[panel + 1], x)
    later = current = twice * 0.0
    for j in range(TERMS - 1, 0, -1):
        later, current = current, fma(twice, current, series[panel, j] - later)
    return fma(0.5 * twice, current, series[panel, 0] - later)


@helper
def value_at(table: Table, x: float) -> float:
    """Evaluate a table at x, which must lie within it."""
    return on_panel(table.edges, table.series, panel_of(table.edges, len(table.series), x), x)


@inline
def dot(a: Floats, b: Floats) -> float:
    """Return the dot product of two vectors of TERMS values."""
    return lane_sum(fma(load(a, 0), load(b, 0), load(a, WIDTH) * load(b, WIDTH)))


@inline
def transform(matrix: Floats2, values: Floats, out: Out) -> None:
    """Set `out` to `matrix` @ `values`, for TERMS values."""
    for i in range(TERMS):
        out[i] = dot(matrix[i], values)


@inline
def tail_of(series: Floats) -> float:
    """Estimate a series' truncation error by the size of its last two terms."""
    return abs(series[TERMS - 1]) + abs(series[TERMS - 2])
