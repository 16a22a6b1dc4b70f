"""The long run of a plant's small joint chain, from its components' numbers to its measures.

Eight points are solved at once by GTH elimination, and their rates and distributions never leave
the cache. A point that has a rate of 0, or weights that doubles cannot span, gets NaN.
"""

from typing import NamedTuple

import numpy as np

from repairable_kernels.numbers.lanes import WIDTH, all_lanes, fma, minimum, select, splat
from repairable_kernels.numbers.storage import aligned, gather, get, put, scatter
from repairable_kernels.runtime.jit import Floats3, Out2, Table, kernel
from repairable_kernels.sparse.elimination import Factors, SymbolicFactors, factorise

# These are the rows of each component's numbers.
FAILURE_RATE, REPAIR_RATE, STANDBY, COMMON_CAUSE = range(4)
# A rate is that of units that fail singly, of a shock, or of repairs; or else it is 1.
SINGLE, SHOCK, REPAIR, ONE = range(4)
# A state adds its probability to one of these measures, or to neither.
UP, DOWN, NEITHER = range(3)
# Values from this to its inverse keep all their digits.
_SAFE = 2.0**-960


class Tables(NamedTuple):
    """How a chain's rates follow from the components' numbers, and its measures from its states.

    States are numbered in the order of elimination.
    """

    rates: Table  # the kind of each rate, its component, and its numbers of active and spare units
    states: Table  # the measure that each state adds to
    failures: Table  # the state and the rate of each transition from up to down


@kernel
def measures(symbolic: SymbolicFactors, tables: Tables, numbers: Floats3, out: Out2) -> bool:
    """Fill `out` with the availability, the unavailability and the failure frequency.

    `numbers` is (components, 4, points). Returns whether every point was solved.
    """
    size, entries, zero = len(tables.states), symbolic.columns.size, splat(0.0)
    if out.shape != (3, numbers.shape[2]):
        raise IndexError("the measures need three rows, and a column for each point")
    room, each = aligned(WIDTH * (5 * size + entries + len(tables.rates))), WIDTH * size
    weights, rates = room[4 * each : 5 * each], room[5 * each + WIDTH * entries :]
    factors = Factors(room[5 * each :], room, room[each:], room[2 * each :], room[3 * each :])
    solved = True
    for at in range(0, out.shape[1], WIDTH):
        for r in range(len(tables.rates)):
            kind, c, active = tables.rates[r, 0], tables.rates[r, 1], tables.rates[r, 2]
            rate = gather(numbers[c, REPAIR_RATE if kind == REPAIR else FAILURE_RATE], at)
            share = gather(numbers[c, COMMON_CAUSE], at)
            if kind == SINGLE:
                spares = gather(numbers[c, STANDBY], at) * tables.rates[r, 3]
                rate = rate * (1.0 - share) * (spares + active)
            else:
                rate = rate * share if kind == SHOCK else rate * active
            put(rates, r, zero + 1.0 if kind == ONE else rate)
        for i in range(size):
            put(factors.row, i, zero)
            put(weights, i, zero)
        factorise(symbolic, rates, zero, zero, factors)
        # Back substitution starts from the last state, which has no pivot.
        put(weights, size - 1, zero + 1.0)
        put(factors.sojourn, size - 1, zero + 1.0)
        up = down = frequency = zero
        least = smallest = heaviest = zero + 1.0
        for i in range(size - 1, -1, -1):
            sojourn = get(factors.sojourn, i, zero)
            weight = get(weights, i, zero) * sojourn
            put(weights, i, weight)
            least, heaviest = minimum(least, minimum(weight, sojourn)), heaviest + weight + sojourn
            up = up + weight * (1.0 if tables.states[i, 0] == UP else 0.0)
            down = down + weight * (1.0 if tables.states[i, 0] == DOWN else 0.0)
            for p in range(symbolic.row_start[i], symbolic.upper_start[i]):
                k, entry = symbolic.columns[p], get(factors.entries, p, zero)
                put(weights, k, fma(weight, entry, get(weights, k, zero)))
        for p in range(entries):
            smallest = minimum(smallest, get(factors.entries, p, zero))
        share = 1.0 / (up + down)
        for f in range(len(tables.failures)):
            chance = get(weights, tables.failures[f, 0], zero) * share
            frequency = fma(chance, get(rates, tables.failures[f, 1], zero), frequency)
        is_safe = (least * smallest > _SAFE * heaviest) & (frequency < np.inf)
        poison, solved = select(is_safe, 0.0, np.nan), solved & all_lanes(is_safe)
        for row, value in enumerate((up * share, down * share, frequency)):
            scatter(out[row], at, value + poison)
    return solved
