"""Solves for a unit that alternates between life and repair until another, its rival, fails.

The unit's life is exponential, of rate λ, and its repair has the survival function Ḡ. The rival, at
rate κ, can fail only while the unit is up. With D the chance that the unit is up, M that it is in
repair and J that the rival has failed,

    J(x) = κ ∫ D(u) du,    M(x) = λ ∫ Ḡ(x - u) D(u) du,    D = 1 - J - M.

D is the D_i of Li, Alfa and Zhao. This Volterra equation is solved by collocation at Radau points,
which is stable however long a panel is. J and M are integrals, so they are accurate when small.
"""

import numpy as np
from numpy.polynomial import chebyshev

from repairable_kernels.numbers.lanes import WIDTH, lane_sum, splat
from repairable_kernels.numbers.storage import aligned, get, put
from repairable_kernels.piecewise.collocation import RADAU, eliminate
from repairable_kernels.piecewise.convolution import convolve
from repairable_kernels.piecewise.tables import TERMS, Table, tail_of, transform, value_at
from repairable_kernels.runtime.jit import Number, Numbers, Out, Out2, allocating, helper

# These index D, J and M in a solution.
UP, RIVAL_FAILED, IN_REPAIR = range(3)
# This limits the work. One more panel then covers the rest, and the error is reported as 1 or more.
_MOST_PANELS = 4000
# A panel may have this error, which leaves a margin above the rounding of its equations.
_TOLERANCE = 1e-12
# These matrices take a series to its values at the Radau points, those values back to the series,
# and a series to its integrals up to those points.
_VALUES = np.ascontiguousarray(chebyshev.chebvander(RADAU, TERMS - 1))
_FROM_VALUES: Number = np.linalg.inv(_VALUES)
_INTEGRALS = chebyshev.chebvander(RADAU, TERMS) @ chebyshev.chebint(np.eye(TERMS), lbnd=-1)


@helper
def _next_kink(x: float, shortest: float, longest: float) -> float:
    """Return the next time after x at which D is not smooth.

    D is least smooth at sums of a few of the shortest and longest repairs.
    """
    kink = np.inf
    for count in range(1, 17 if longest in (0.0, shortest) else 6):
        for i in range(count + 1):
            at = i * shortest + (count - i) * longest
            if at > x * (1.0 + 1e-12):
                kink = min(kink, at)
    return kink


@helper
def _collocate(
    repair: Table,
    rate: float,
    rival: float,
    up: Table,
    known: int,
    failed: float,
    work: Out2,
    sums: Out,
) -> None:
    """Solve for D on panel `known`, and leave J and M at the nodes in the last rows of `work`."""
    matrix, moments, coefficients = work[:TERMS], work[TERMS : 2 * TERMS], up.series[known]
    rivals, repairs = work[2 * TERMS], work[2 * TERMS + 1]
    start, half = up.edges[known], 0.5 * (up.edges[known + 1] - up.edges[known])
    for i in range(TERMS):
        for j in range(TERMS):
            put(sums, j, splat(0.0))
        x = min(start + half * (1.0 + RADAU[i]), up.edges[known + 1])
        repairs[i] = rate * convolve(repair, up, known, x, sums) if rate > 0.0 else 0.0
        coefficients[i] = 1.0 - failed - repairs[i]
        for j in range(TERMS):
            moments[i, j] = lane_sum(get(sums, j, splat(0.0)))
            matrix[i, j] = _VALUES[i, j] + rival * half * _INTEGRALS[i, j] + rate * moments[i, j]
    eliminate(matrix, coefficients)
    for i in range(TERMS):
        rivals[i] = failed
        for j in range(TERMS):
            rivals[i] += rival * half * _INTEGRALS[i, j] * coefficients[j]
            repairs[i] += rate * moments[i, j] * coefficients[j]


@allocating
def alternate(
    repair: Table,
    shortest: float,
    longest: float,
    rate: float,
    rival: float,
    outer: Table,
) -> Numbers:
    """Solve for D, J and M for as long as the survival function `outer` lasts.

    Returns the panels' edges, the three series, and the error. `shortest` and `longest` bound a
    repair, and are 0 where they cause no kink. Errors count as far as they can show in the first
    two moments of `outer`.
    """
    end = typical = outer.edges[-1]
    for panel in range(len(outer.series) - 1, -1, -1):
        typical = outer.edges[panel + 1] if outer.series[panel].sum() < 0.5 else typical
    edges, series = np.zeros(33), np.empty((3, 32, TERMS))
    work, sums = aligned((2 * TERMS + 2) * TERMS).reshape(-1, TERMS), aligned(TERMS * WIDTH)
    width = min(end, 8.0 * typical, 1.0 / (rate + rival))
    repair_unit = max(1e-2 * rate * min(width, typical, _integral(repair)), 1e-300)
    count, failed, was_up, worst = 0, 0.0, 1.0, 0.0
    while edges[count] < end:
        if count == series.shape[1]:
            edges, series = _with_double_room(edges, series)
        start = edges[count]
        edges[count + 1] = min(start + width, end, _next_kink(start, shortest, longest))
        if count == _MOST_PANELS:
            edges[count + 1], worst = end, 1.0
        _collocate(repair, rate, rival, Table(edges, series[UP]), count, failed, work, sums)
        rivals, repairs = work[2 * TERMS], work[2 * TERMS + 1]
        transform(_FROM_VALUES, rivals, series[RIVAL_FAILED, count])
        transform(_FROM_VALUES, repairs, series[IN_REPAIR, count])
        unit, gap = repair_unit, was_up
        for j in range(TERMS):
            unit, gap = max(unit, repairs[j]), gap - (1 - 2 * (j % 2)) * series[UP, count, j]
        error = max(tail_of(series[RIVAL_FAILED, count]) / max(rivals[-1], 1e-300), abs(gap) / 30.0)
        error = max(error, tail_of(series[IN_REPAIR, count]) / unit)
        taken = edges[count + 1] - start
        weight = min(
            1.0, max(1e-5, abs(value_at(outer, start)) * (1.0 + (start + taken) / typical) ** 2)
        )
        error *= weight
        if error > _TOLERANCE and taken > 1e-9 * start and count < _MOST_PANELS and taken > 1e-290:
            width = taken * (0.1 if count == 0 else max(0.2, min(0.7, (_TOLERANCE / error) ** 0.1)))
            continue
        worst = max(worst, error * min(1.0, 1e3 * taken / edges[count + 1]))
        growth = (
            5.0
            if error < 1e-17
            else 3.0
            if error < 3e-14
            else min(2.0, 0.95 * (_TOLERANCE / error) ** (1 / 14))
        )
        width = max(taken * max(growth, 1.0), width if taken < width else 0.0)
        failed, was_up, repair_unit = rivals[-1], series[UP, count].sum(), unit
        count += 1
        left = abs(was_up) + abs(repairs[-1]) / unit
        if (
            failed > 0.5
            and left * weight < 0.1 * _TOLERANCE
            and edges[count] < end
            and count < series.shape[1]
        ):
            series[:, count] = 0.0  # the rival has failed, and nothing changes any more
            series[RIVAL_FAILED, count, 0], edges[count + 1] = failed, end
            count += 1
    return edges[: count + 1], series[:, :count].copy(), worst


@allocating
def _with_double_room(edges: Out, series: np.ndarray) -> Numbers:
    """Copy a solution into arrays with room for twice as many panels."""
    count = series.shape[1]
    more_edges, more_series = np.zeros(2 * count + 1), np.empty((3, 2 * count, TERMS))
    for i in range(count):
        more_edges[i + 1] = edges[i + 1]
        for field, j in np.ndindex(3, TERMS):
            more_series[field, i, j] = series[field, i, j]
    return more_edges, more_series


@helper
def _integral(table: Table) -> float:
    """Return the integral of a table over all its panels."""
    total = 0.0
    for panel in range(len(table.series)):
        for j in range(0, TERMS, 2):
            total += (
                (table.edges[panel + 1] - table.edges[panel]) * table.series[panel, j] / (1 - j * j)
            )
    return total
