"""Discounted integrals of a duration's survival and distribution functions, up to a given age."""

import math

import numpy as np

from repairable_kernels.numbers.lanes import WIDTH, fma, lane_sum, load
from repairable_kernels.piecewise.members import Tables, table_of
from repairable_kernels.piecewise.tables import (
    GAUSS,
    GAUSS_WEIGHTS,
    TERMS,
    Table,
    on_panel_twice,
    panel_of,
)
from repairable_kernels.runtime.jit import Floats, Ints, Out, Out2, helper, kernel

# Gauss's rule follows the discount across the first exponent, and it underflows past the second.
_WIDEST, _UNDERFLOW = 6.0, 745.0


@helper
def _on_panel(
    tables: tuple[Table, Table], panel: int, end: float, rate: float, weights: Out
) -> tuple[float, float]:
    """Integrate both tables from a panel's left edge to `end`. `weights` is scratch space."""
    start, first, second = tables[0].edges[panel], 0.0, 0.0
    end = min(end, _UNDERFLOW / rate)
    pieces = int(rate * (end - start) / _WIDEST) + 1 if end > start else 0
    for piece in range(pieces):
        half = 0.5 * (end - start) / pieces
        middle = start + (2 * piece + 1) * half
        for j in range(TERMS):
            discount = math.exp(-rate * (middle + half * GAUSS[j])) if rate else 1.0
            weights[j] = half * GAUSS_WEIGHTS[j] * discount
        nodes = fma(load(GAUSS, 0), half, middle), fma(load(GAUSS, WIDTH), half, middle)
        low, high = on_panel_twice(tables[0], panel, *nodes)
        first += lane_sum(fma(low, load(weights, 0), high * load(weights, WIDTH)))
        low, high = on_panel_twice(tables[1], panel, *nodes)
        second += lane_sum(fma(low, load(weights, 0), high * load(weights, WIDTH)))
    return first, second


@helper
def _fill(
    survival: Tables,
    ended: Tables,
    members: Ints,
    rates: Floats,
    ends: Floats,
    room: Out2,
    out: Out2,
) -> None:
    # Neighbours often differ only in their ends, and then share the sums over whole panels.
    summed, weights = 0, room[2]
    for i in range(len(members)):
        if i and (members[i] != members[i - 1] or rates[i] != rates[i - 1]):
            summed = 0
        tables = table_of(survival, members[i]), table_of(ended, members[i])
        edges, rate = tables[0].edges, rates[i]
        last = panel_of(edges, len(edges) - 1, ends[i])
        for panel in range(summed, last):
            first, second = _on_panel(tables, panel, edges[panel + 1], rate, weights)
            room[0, panel + 1], room[1, panel + 1] = room[0, panel] + first, room[1, panel] + second
        summed = max(summed, last)
        first, second = _on_panel(tables, last, min(ends[i], edges[-1]), rate, weights)
        out[0, i], out[1, i] = room[0, last] + first, rate * (room[1, last] + second)
        if rate and ends[i] > edges[-1]:
            out[1, i] -= math.exp(-rate * edges[-1]) * math.expm1(-rate * (ends[i] - edges[-1]))


@kernel
def areas(
    survival: Tables, ended: Tables, members: Ints, rates: Floats, ends: Floats, out: Out2
) -> None:
    """Fill `out` with the integrals of exp(-rate x) S(x) and of rate exp(-rate x) F(x).

    They run from 0 to each member's end. The tables of S and of F have the same panels.
    """
    if out.shape != (2, len(members)) or min(len(rates), len(ends)) < len(members):
        raise IndexError("each member needs a rate, an end and a place for two integrals")
    most = TERMS
    for member in members:
        most = max(most, survival.start[member + 1] - survival.start[member])
    _fill(survival, ended, members, rates, ends, np.zeros((3, most)), out)
