"""Values and convolutions of many tables at once, one for each member of a law."""

from typing import NamedTuple

import numpy as np

from repairable_kernels.numbers.lanes import WIDTH
from repairable_kernels.numbers.storage import aligned
from repairable_kernels.piecewise.convolution import MOST_HEADS, convolve_with_heads, find_head
from repairable_kernels.piecewise.tables import TERMS, Table, value_at
from repairable_kernels.runtime.jit import (
    Counters,
    Floats,
    Ints,
    Out,
    Out2,
    Out3,
    helper,
    inline,
    kernel,
)


class Tables(NamedTuple):
    """Member m has the panels start[m]:start[m + 1], and one edge more, the first of which is 0."""

    start: Counters
    edges: Out
    series: Out2


@inline
def table_of(tables: Tables, member: int) -> Table:
    """Give one member's table. It holds no reference, so only a `helper` may call this."""
    first, last = tables.start[member], tables.start[member + 1]
    return Table(tables.edges[first + member : last + member + 1], tables.series[first:last])


@helper
def _value(tables: Tables, member: int, x: float) -> float:
    table = table_of(tables, member)
    return value_at(table, x) if 0.0 <= x < table.edges[-1] else 0.0


@helper
def _find_heads(tables: Tables, member: int, heads: Out2, lanes: Out) -> None:
    table = table_of(tables, member)
    for panel in range(len(table.series)):
        find_head(table, panel, heads, lanes)


@helper
def _convolution(first: Tables, second: Tables, heads: Out3, member: int, x: float) -> float:
    one, other = table_of(first, member), table_of(second, member)
    if len(other.series) == 0 or not 0.0 < x < one.edges[-1] + other.edges[-1]:
        return 0.0
    nothing = other.edges[:0]
    return convolve_with_heads(one, heads[0], other, heads[1], len(other.series), x, nothing)


@kernel
def values(tables: Tables, members: Ints, x: Floats, out: Out) -> None:
    """Evaluate each of the `members` at its x. Outside its table, a function is 0."""
    if not len(members) == len(x) == len(out):
        raise IndexError("each x needs a member and a place for its value")
    for i in range(len(x)):
        out[i] = _value(tables, members[i], x[i])


@kernel
def convolutions(first: Tables, second: Tables, members: Ints, x: Floats, out: Out) -> None:
    """Convolve the two functions of each of the `members`, at its x."""
    if not len(members) == len(x) == len(out):
        raise IndexError("each x needs a member and a place for its value")
    heads, lanes = np.empty((2, MOST_HEADS, TERMS)), aligned(TERMS * WIDTH)
    for i in range(len(x)):
        if not i or members[i] != members[i - 1]:
            _find_heads(first, members[i], heads[0], lanes)
            _find_heads(second, members[i], heads[1], lanes)
        out[i] = _convolution(first, second, heads, members[i], x[i])
