"""Values and convolutions of many tables at once, one for each member of a law."""

from typing import NamedTuple

from repairable_kernels.piecewise.tables import Table, convolve, value_at
from repairable_kernels.runtime.jit import Counters, Floats, Ints, Out, Out2, inline, kernel


class Tables(NamedTuple):
    """Member m has the panels start[m]:start[m + 1], and one edge more, the first of which is 0."""

    start: Counters
    edges: Out
    series: Out2


@inline
def table_of(tables: Tables, member: int) -> Table:
    first, last = tables.start[member], tables.start[member + 1]
    return Table(tables.edges[first + member : last + member + 1], tables.series[first:last])


@kernel
def values(tables: Tables, members: Ints, x: Floats, out: Out) -> None:
    """Evaluate each of the `members` at its x. Outside its table, a function is 0."""
    if not len(members) == len(x) == len(out):
        raise IndexError("each x needs a member and a place for its value")
    for i in range(len(x)):
        table = table_of(tables, members[i])
        out[i] = value_at(table, x[i]) if 0.0 <= x[i] < table.edges[-1] else 0.0


@kernel
def convolutions(first: Tables, second: Tables, members: Ints, x: Floats, out: Out) -> None:
    """Convolve the two functions of each of the `members`, at its x."""
    if not len(members) == len(x) == len(out):
        raise IndexError("each x needs a member and a place for its value")
    for i in range(len(x)):
        one, other = table_of(first, members[i]), table_of(second, members[i])
        count = len(other.series)
        is_inside = count > 0 and 0.0 < x[i] < one.edges[-1] + other.edges[-1]
        out[i] = convolve(one, other, count, x[i], out[:0]) if is_inside else 0.0
