"""Derivatives of the vacation system's steady state, by dual numbers through its recursion.

A derivative can be tiny beside the terms of the quotient rule. Two things keep it accurate:
weights are relative to the heaviest level so far, whose own derivative then drops out, and a field
near its upper limit is differentiated through its distance from that limit.
"""

import numpy as np

from repairable_kernels.jit import Columns, Number, Numbers, Rows, helper, inline, kernel
from repairable_kernels.numbers.dual import Dual
from repairable_kernels.numbers.lanes import (
    WIDTH,
    all_lanes,
    any_lane,
    lane_max,
    reciprocal,
    select,
)
from repairable_kernels.numbers.storage import scatter
from repairable_kernels.vacation import (
    add_level,
    first_level,
    is_valid,
    next_level,
    ordinary_ratios,
    rescale,
)
from repairable_kernels.vacation_sweep import gather_point

_RATIO_LIMIT = 1e100


@inline
def _either(condition: Number, a: Number, b: Number) -> Number:
    d0, d1 = select(condition, a.d0, b.d0), select(condition, a.d1, b.d1)
    d2, d3 = select(condition, a.d2, b.d2), select(condition, a.d3, b.d3)
    return Dual(select(condition, a.value, b.value), d0, d1, d2, d3)


@inline
def _share(part: Number, rest: Number) -> Number:
    """part / (part + rest), whose derivative stays accurate near 1."""
    inverse = reciprocal(part.value + rest.value)
    slopes = part * (rest.value * inverse * inverse) - rest * (part.value * inverse * inverse)
    return Dual(part.value * inverse, slopes.d0, slopes.d1, slopes.d2, slopes.d3)


@inline
def _field(field: int, sums: Numbers, k: Number, top: Number, outage: Number) -> Number:
    """A field, in the order of results; the frequency is over λ, and the wait times λ."""
    up, down, stalled, edge, away, busy, flow, queued = sums
    serving = busy * (outage + 1.0)
    if field < 2:
        return _share(up, down) if field == 0 else _share(down, up)
    if field == 4:
        return _share(away, serving)
    if field == 5 or field == 6:
        return _share(serving, away) * (
            _share(outage * 0.0 + 1.0, outage) if field == 5 else _share(outage, outage * 0.0 + 1.0)
        )
    if field == 9:
        return queued / flow
    share = reciprocal(up + down)
    if field < 4:
        return (edge * k if field == 2 else stalled) * share
    broken, spare = (queued + serving) * share, (flow - up * (k - 1.0)) * share
    return _either(broken.value < 0.5 * top, broken, spare * -1.0) * (1.0 if field == 7 else -1.0)


@helper
def _gradients(columns: Columns, field: int, out: Rows) -> bool:
    solved = True
    for at in range(0, out.shape[1], WIDTH):
        point = gather_point(columns, at)
        n, k, threshold, lam, mu, theta, _, beta = point
        (load, vacation, replacement, outage), _ = ordinary_ratios(point)
        smooth = (
            is_valid(point) & (lam > 0.0) & (load + vacation + replacement + outage < _RATIO_LIMIT)
        )
        o, i = load * 0.0, load * 0.0 + 1.0
        ratios = (
            Dual(load, i, o, o, o),
            Dual(vacation, o, i, o, o),
            Dual(replacement, o, o, i, o),
            Dual(outage, o, o, o, i),
        )
        sizes = (n, select(smooth, n - k + 1.0, 1.0), threshold)
        level, sums = first_level(sizes, Dual(o, o, o, o, o))
        for step in range(int(lane_max(sizes[1]))):
            level = next_level(level, float(step), sizes, ratios)
            sums = add_level(sums, level, step + 1.0, sizes)
            total = level[0] + level[1] + level[2]
            if any_lane(total.value > 1.0):
                level, sums = rescale(
                    level, sums, _either(total.value > 1.0, reciprocal(total), Dual(i, o, o, o, o))
                )
        x = _field(field, sums, k, sizes[1], ratios[3])
        power = 1.0 if field == 2 else -1.0 if field == 9 else 0.0
        unit = select(smooth, lam if field == 2 else 1.0 / lam if field == 9 else i, np.nan)
        by_load, by_vacation, by_replacement = x.d0 * load, x.d1 * vacation, x.d2 * replacement
        scatter(out[0], at, (by_load + by_vacation + by_replacement + x.value * power) * unit / lam)
        scatter(out[1], at, 0.0 - by_load * unit / mu)
        scatter(out[2], at, 0.0 - by_vacation * unit / theta)
        scatter(out[3], at, x.d3 * unit / beta)
        scatter(out[4], at, 0.0 - (by_replacement + x.d3 * outage) * unit / beta)
        solved &= all_lanes(smooth)
    return solved


@kernel
def gradients(columns: Columns, field: int, out: Rows) -> bool:
    """Derivatives by (λ, μ, θ, α, β). Returns False, with NaN, where a rate stops the system."""
    return _gradients(columns, field, out)
