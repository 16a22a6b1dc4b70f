"""The distribution of the working age at each failure: sums of ever shorter lives, by convolution.

A distribution function is a `Table` that keeps its relative accuracy down to a `floor`, since
the chance of many early failures is multiplied by a geometrically long repair.
"""

import numpy as np

from repairable_kernels.piecewise.convolution import convolve
from repairable_kernels.piecewise.tables import (
    DERIVATIVE,
    FROM_LOBATTO,
    INTEGRAL,
    LOBATTO,
    TERMS,
    Table,
    panel_of,
    tail_of,
    transform,
)
from repairable_kernels.runtime.jit import Floats, Floats2, Out, Out2, kernel

# A panel may have this relative error, which leaves a margin above the rounding of a convolution.
_TOLERANCE = 1e-12
# This limits the work on one table. After so many, panels are no longer refined.
MOST_PANELS = 1500
# A smaller value of 1 - F may be only rounding.
FAINTEST_SURVIVAL = 3e-14


@kernel
def add_life(before: Table, density: Table, guide: Floats, typical: float, floor: float) -> Table:
    """Tabulate the distribution function of a sum, by convolving `before` with a life's `density`.

    The table spans `guide`, whose points are the trial edges of its panels.
    """
    edges, series = (
        np.zeros(MOST_PANELS + guide.size + 1),
        np.empty((MOST_PANELS + guide.size, TERMS)),
    )
    values, nothing = np.empty(TERMS), np.empty(0)
    count, ahead, width = 0, 1, np.inf
    while ahead < guide.size:
        start = edges[count]
        end = (
            guide[ahead]
            if start + 1.1 * width > guide[ahead] or count >= MOST_PANELS
            else start + width
        )
        for j in range(TERMS):
            x = min(start + 0.5 * (end - start) * (1.0 + LOBATTO[j]), end)
            values[j] = max(convolve(density, before, len(before.series), x, nothing), 0.0)
        transform(FROM_LOBATTO, values, series[count])
        # The life's own table is coarser towards 0, where little of its mass lies.
        tolerance = _TOLERANCE * max(1.0, 0.1 * typical / end)
        allowed = max(tolerance * min(values[-1], 100.0 * values[0]), floor)
        rounding = 3e-15 * before.series[panel_of(before.edges, len(before.series), end), 0]
        allowed = max(allowed, rounding)
        error = tail_of(series[count])
        if (
            error > allowed
            and end - start > 1e-10 * max(end, 1e-20 * guide[1])
            and count < MOST_PANELS
        ):
            width = (end - start) * (0.25 if count == 0 else 0.5)
            continue
        width = (end - start) * (2.5 if error < 0.03 * allowed else 1.1)
        if end == guide[ahead]:
            ahead, width = ahead + 1, max(width, 0.5 * end)
        count += 1
        edges[count] = end
    return Table(edges[: count + 1].copy(), series[:count].copy())


@kernel
def sum_at(
    edges: Out, series: Out2, lags: Out, density: Out2, scale: float, ages: Floats, out: Out
) -> None:
    """Evaluate at a few `ages` the convolution that `add_life` would tabulate."""
    before, weight, nothing = Table(edges, series), Table(lags * scale, density), np.empty(0)
    for i in range(ages.size):
        out[i] = max(convolve(weight, before, len(series), ages[i], nothing) / scale, 0.0)


@kernel
def add_short_life(edges: Floats, series: Floats2, moments: Floats, unit: float, out: Out2) -> None:
    """Tabulate E F(x - X) for a short life X by Taylor's series, exact for each panel's polynomial.

    `moments` are E (X / unit)**k / k!.
    """
    term, derivative = np.empty(TERMS), np.empty(TERMS)
    for panel in range(len(series)):
        step = -2.0 * unit / (edges[panel + 1] - edges[panel])
        for j in range(TERMS):
            term[j], out[panel, j] = series[panel, j], 0.0
        for k in range(1, TERMS):
            transform(DERIVATIVE, term, derivative)
            for j in range(TERMS):
                term[j] = step * derivative[j]
                out[panel, j] += moments[k] * term[j]
        for j in range(TERMS):
            out[panel, j] += series[panel, j]


@kernel
def integrate_survival(edges: Floats, series: Floats2, out: Out2) -> None:
    """Fill `out` with the series of the integral of 1 - F from 0."""
    surviving, total = np.empty(TERMS), 0.0
    for panel in range(len(series)):
        size = area = 0.0
        for j in range(TERMS):
            surviving[j] = (j == 0) - series[panel, j]
            size += abs(surviving[j])
        # Rounding must not add up along a span that every life has ended before.
        half = 0.0 if size < FAINTEST_SURVIVAL else 0.5 * (edges[panel + 1] - edges[panel])
        transform(INTEGRAL, surviving, out[panel])
        for j in range(TERMS):
            out[panel, j] *= half
            area += out[panel, j]
        out[panel, 0] += total
        total += area
