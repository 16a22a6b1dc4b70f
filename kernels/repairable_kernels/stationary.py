"""The stationary distribution of an irreducible sparse chain, for columns of rates.

`rates` is (transitions, points) and `out` is (states, points), in the plan's order and scaled so
that the `counted` states sum to 1. Factors are doubles and weights are wide numbers, so weights
may span any range. Kernels with double factors leave NaN in `out[0]` where an underflow in the
factors could have mattered, and return whether there is no such point.
"""

import numpy as np

from repairable_kernels.elimination import Factors, Plan, factorise, new_factors
from repairable_kernels.jit import Flags, Floats2, Number, Out, Out2, helper, inline, kernel
from repairable_kernels.numbers.lanes import (
    WIDTH,
    all_lanes,
    any_lane,
    maximum,
    minimum,
    select,
    splat,
)
from repairable_kernels.numbers.storage import aligned, gather, get, put, scatter
from repairable_kernels.numbers.wide import narrow, widen

_SAFE = 2.0**-960
# What all the underflows behind one entry can add up to, for pivots up to 1.
_LOST = 2.0**-1050


@helper
def _substitute(
    plan: Plan, factors: Factors, like: Number, extra: Number, counted: Flags, weights: Out
) -> None:
    """Normalised weights, with `extra` added to each eliminated rate."""
    size = counted.size
    zero = widen(extra * 0.0)
    for i in range(size):
        put(weights, i, zero)
    total = zero
    for i in range(size - 1, -1, -1):
        weight = zero + 1.0
        if i < size - 1:
            weight = get(weights, i, zero) * get(factors.sojourn, i, like)
        put(weights, i, weight)
        if counted[i]:
            total = total + weight
        for p in range(plan.row_start[i], plan.upper_start[i]):
            k = plan.columns[p]
            put(
                weights, k, get(weights, k, zero) + weight * (get(factors.entries, p, like) + extra)
            )
    for i in range(size):
        put(weights, i, get(weights, i, zero) / total)


@inline
def _solve(
    plan: Plan, rates: Out, zero: Number, factors: Factors, counted: Flags, weights: Out, bound: Out
) -> Number:
    """Fill `weights`, and return 0, or NaN if they cannot be trusted."""
    factorise(plan, rates, zero, zero, factors)
    shortest, longest, smallest = zero + 1.0, zero + 1.0, zero + 1.0
    for i in range(counted.size - 1):
        sojourn = get(factors.sojourn, i, zero)
        shortest, longest = minimum(shortest, sojourn), longest + sojourn
    for p in range(plan.columns.size):
        smallest = minimum(smallest, get(factors.entries, p, zero))
    poison = select((shortest > _SAFE) & (longest < 1.0 / _SAFE), 0.0, np.nan)
    _substitute(plan, factors, zero, zero, counted, weights)
    doubtful = smallest * shortest < _SAFE
    if any_lane(doubtful):
        # Most underflows are harmless: see whether putting back all that was lost shows.
        _substitute(plan, factors, zero, select(doubtful, _LOST / shortest, 0.0), counted, bound)
        for i in range(counted.size):
            value = narrow(get(weights, i, widen(zero)))
            change = abs(narrow(get(bound, i, widen(zero))) - value)
            poison = select(change <= maximum(1e-14 * value, 1e-290), poison, np.nan)
    return poison


@kernel
def stationary_singly(plan: Plan, rates: Floats2, counted: Flags, out: Out2) -> bool:
    size = counted.size
    factors, point = new_factors(plan, 0.0), aligned(rates.shape[0])
    weights, bound = aligned(2 * size), aligned(2 * size)
    solved = True
    for at in range(out.shape[1]):
        for e in range(point.size):
            point[e] = rates[e, at]
        poison = _solve(plan, point, 0.0, factors, counted, weights, bound)
        solved &= poison == 0.0
        for i in range(size):
            out[i, at] = narrow(get(weights, i, widen(0.0))) + poison
    return solved


@kernel
def stationary_in_lanes(plan: Plan, rates: Floats2, counted: Flags, out: Out2) -> bool:
    size, zero = counted.size, splat(0.0)
    factors, point = new_factors(plan, zero), aligned(rates.shape[0] * WIDTH)
    weights, bound = aligned(2 * WIDTH * size), aligned(2 * WIDTH * size)
    solved = True
    for at in range(0, out.shape[1], WIDTH):
        for e in range(rates.shape[0]):
            put(point, e, gather(rates[e], at))
        poison = _solve(plan, point, zero, factors, counted, weights, bound)
        solved &= all_lanes(poison == 0.0)
        for i in range(size):
            scatter(out[i], at, narrow(get(weights, i, widen(zero))) + poison)
    return solved


@kernel
def stationary_wide(plan: Plan, rates: Floats2, counted: Flags, out: Out2) -> None:
    zero = widen(0.0)
    factors, point = new_factors(plan, zero), aligned(rates.shape[0])
    weights = aligned(2 * counted.size)
    for at in range(out.shape[1]):
        for e in range(point.size):
            point[e] = rates[e, at]
        factorise(plan, point, 0.0, zero, factors)
        _substitute(plan, factors, zero, 0.0, counted, weights)
        for i in range(counted.size):
            out[i, at] = narrow(get(weights, i, zero))
