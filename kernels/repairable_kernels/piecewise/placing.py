"""Builds one point's renewal equations, by moving and stretching tables that all points share."""

import numpy as np

from repairable_kernels.piecewise.members import Tables, table_of
from repairable_kernels.piecewise.tables import (
    FROM_LOBATTO,
    LOBATTO,
    TERMS,
    Table,
    on_panel,
    panel_of,
    transform,
)
from repairable_kernels.piecewise.volterra import Links
from repairable_kernels.runtime.jit import Counters, Floats, Floats2, Out, helper, inline, kernel

# A placing is a row of these. It stands for the density of SHIFT + SCALE times a MEMBER of the
# tables, or else for a survival function. A SCALE of 0 makes the time a fixed one. The function is
# multiplied by MASS, and is 0 where the member is past CUT.
MEMBER, SHIFT, SCALE, IS_DENSITY, MASS, CUT = range(FIELDS := 6)
# After a shift, panels narrower than this share of it are blurred by rounding.
_NARROWEST = 1e-9


@inline
def _blurred(table: Table, shift: float, scale: float) -> int:
    """Count the panels up to the last that rounding would spoil, once they are moved."""
    count = 0
    for panel in range(len(table.series) if shift else 0):
        left, right = scale * table.edges[panel], scale * table.edges[panel + 1]
        if right < _NARROWEST * shift or shift + right <= shift + left:
            count = panel + 1
    return count


@helper
def _series_up_to(table: Table, panel: int, cut: float, values: Out, out: Out) -> None:
    """Find the series of a panel's part before `cut`. `values` is scratch space."""
    left, right = table.edges[panel], table.edges[panel + 1]
    for j in range(TERMS):
        out[j] = table.series[panel, j]
    if cut < right:
        for j in range(TERMS):
            x = left + 0.5 * (cut - left) * (1.0 + LOBATTO[j])
            values[j] = on_panel(table.edges, table.series, panel, x)
        transform(FROM_LOBATTO, values, out)


@helper
def _place(tables: Tables, placing: Floats, links: Links, k: int, values: Out) -> None:
    """Append link k. Blurred panels of a density become an atom, and all others keep their mass."""
    shift, scale, is_density = placing[SHIFT], placing[SCALE], placing[IS_DENSITY] > 0.0
    table, count, atom = table_of(tables, int(placing[MEMBER])), links.start[k], links.first_atom[k]
    mass, cut = placing[MASS], placing[CUT]
    panels = panel_of(table.edges, len(table.series), cut * (1.0 - _NARROWEST)) + 1
    panels = panels if scale > 0.0 and shift < np.inf else 0
    blurred = min(_blurred(table, shift, scale), panels)
    begins = min(shift + scale * table.edges[blurred], 1e300)
    if begins > 0.0 and (panels > blurred or not is_density):
        links.series[count, 0], links.edges[count + k + 1] = mass * (1.0 - is_density), begins
        count += 1
    if is_density and shift < np.inf and (blurred or not panels):
        links.lags[atom], links.masses[atom] = begins, 0.0 if panels else mass
        for panel in range(blurred):
            width = table.edges[panel + 1] - table.edges[panel]
            for j in range(0, TERMS, 2):
                links.masses[atom] += mass * width * table.series[panel, j] / (1 - j * j)
        atom += 1
    for panel in range(blurred, panels):
        # A panel that the cut would leave too narrow is dropped, and the one before is stretched.
        end = table.edges[panel + 1]
        end = cut if end >= cut * (1.0 - _NARROWEST) else end
        links.edges[count + k + 1] = right = shift + scale * end
        stretch = (right - links.edges[count + k]) / (end - table.edges[panel])
        _series_up_to(table, panel, end, values, links.series[count])
        for j in range(TERMS):
            links.series[count, j] *= mass / stretch if is_density else mass
        count += 1
    links.start[k + 1], links.first_atom[k + 1] = count, atom


@kernel
def place(tables: Tables, sources: Counters, placings: Floats2) -> Links:
    """Make a link of each placing, with the given source."""
    size, room = len(placings), 0
    if placings.shape != (len(sources), FIELDS):
        raise IndexError("each link needs a source and a placing")
    for k in range(size):
        member = int(placings[k, MEMBER])
        room += 1 + tables.start[member + 1] - tables.start[member]
    links = Links(
        sources,
        np.zeros(size + 1, np.int64),
        np.zeros(room + size),
        np.zeros((room, TERMS)),
        np.zeros(size + 1, np.int64),
        np.zeros(size),
        np.zeros(size),
    )
    values = np.empty(TERMS)
    for k in range(size):
        _place(tables, placings[k], links, k, values)
    return links
