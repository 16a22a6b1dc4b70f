"""Systems of renewal equations, solved in the time domain on panels that end at the kinks.

Each unknown is a sum of convolutions of the unknowns, or of the constant 1, with measures that
have a density and atoms. Collocation at Radau points is stable however long a panel is, so a
solution that has settled costs a few panels for each decade of time.
"""

from typing import NamedTuple

import numpy as np

from repairable_kernels.numbers.lanes import WIDTH, fma, lane_sum, load, splat, store
from repairable_kernels.numbers.storage import aligned, get, put
from repairable_kernels.piecewise.collocation import RADAU, eliminate
from repairable_kernels.piecewise.convolution import MOST_HEADS, convolve_with_heads, find_head
from repairable_kernels.piecewise.tables import (
    TERMS,
    Table,
    on_panel,
    panel_of,
    tail_of,
)
from repairable_kernels.runtime.jit import (
    Counters,
    Floats,
    Floats2,
    Numbers,
    Out,
    Out2,
    Out3,
    allocating,
    helper,
    inline,
    kernel,
)

# Times this close, relatively, are one and the same: sums of durations differ by their rounding.
SAME_TIME = 1e-13
# A panel is wider than this share of its start, so that its nodes stay distinct in doubles.
_NARROWEST = 1e-10
# A series' last terms count as rounding if they are below this share of its first.
_ROUNDING = 1e-14
# Work is counted in pairs of overlapping panels. This much keeps a call to about a second.
_MOST_WORK = 1.5e6
# This limits the memory of a solution.
_MOST_PANELS = 2**16
# A link with this source is its measure's density itself, as if convolved with an atom at 0.
IMPULSE = -1
# A rate's error is weighed against at most this multiple of its value at either end of a panel.
_OVER_LOWER_END = 30.0


class Links(NamedTuple):
    """The convolutions from which the equations are made.

    Link k convolves row `source[k]` of a solution, whose last row is the constant 1, with a
    measure. The measure's density has the panels `start[k]:start[k + 1]`, with one edge more, and
    its atoms are `first_atom[k]:first_atom[k + 1]`.
    """

    source: Counters
    start: Counters
    edges: Out
    series: Out2
    first_atom: Counters
    lags: Out
    masses: Out


class Accuracy(NamedTuple):
    """How a panel's errors are weighed against `tol`.

    An error in unknown i is multiplied by `units[i]` or, for a rate, by the panel's width up to
    `reach[i]`. Where the unknown, multiplied likewise, is below 1e-3, the error is weighed against
    1000 times that, or against `floor` if that is more. A floor of 1 leaves all errors absolute.
    After a panel whose error is below the share `slack` of what is allowed, the next kink is tried
    for with one panel fewer.
    """

    tol: float
    units: Out
    reach: Out
    floor: float
    slack: float = 0.0


class _Source(NamedTuple):
    """What the links are convolved with: a solution so far, and the heads of all the tables."""

    edges: Out
    series: Out3
    heads: Out3
    link_heads: Out3


@inline
def _density(links: Links, k: int) -> Table:
    first, last = links.start[k], links.start[k + 1]
    return Table(links.edges[first + k : last + k + 1], links.series[first:last])


@inline
def _density_near(density: Table, x: float, inside: float) -> float:
    """Evaluate a density at x, on the panel that holds `inside`."""
    if not inside < density.edges[-1]:
        return 0.0
    panel = panel_of(density.edges, len(density.series), inside)
    return on_panel(density.edges, density.series, panel, x)


@allocating
def _new_source(links: Links, edges: Out, series: Out3, lanes: Out) -> _Source:
    """Find the heads of the links, and make room for those of a solution."""
    link_heads = np.empty((len(links.source), MOST_HEADS, TERMS))
    _find_link_heads(links, link_heads, lanes)
    return _Source(edges, series, np.empty((len(series), MOST_HEADS, TERMS)), link_heads)


@helper
def _find_link_heads(links: Links, heads: Out3, lanes: Out) -> None:
    for k in range(len(links.source)):
        for panel in range(links.start[k + 1] - links.start[k]):
            find_head(_density(links, k), panel, heads[k], lanes)


@helper
def _find_heads(solved: _Source, panel: int, lanes: Out) -> None:
    for row in range(len(solved.series)):
        find_head(Table(solved.edges, solved.series[row]), panel, solved.heads[row], lanes)


@inline
def _convolve(links: Links, k: int, solved: _Source, known: int, x: float, sums: Out) -> float:
    row, density = links.source[k], _density(links, k)
    table, heads = Table(solved.edges, solved.series[row]), solved.heads[row]
    return convolve_with_heads(density, solved.link_heads[k], table, heads, known, x, sums)


@helper
def _link_before(
    links: Links, k: int, solved: _Source, known: int, x: float, sums: Out, moments: Out
) -> float:
    """Return the part of link k just before x that the `known` panels give.

    `moments` gets the factor by which each term of the next panel adds to that.
    """
    density, table = _density(links, k), Table(solved.edges, solved.series[links.source[k]])
    total = 0.0
    for j in range(0, TERMS, WIDTH):
        store(moments, j, splat(0.0))
    if links.source[k] == IMPULSE:
        return _density_near(density, x, x - SAME_TIME * x)
    if len(density.series) > 0:
        for j in range(TERMS):
            put(sums, j, splat(0.0))
        total = _convolve(links, k, solved, known, x, sums)
        for j in range(TERMS):
            moments[j] = lane_sum(get(sums, j, splat(0.0)))
    for atom in range(links.first_atom[k], links.first_atom[k + 1]):
        u, mass = x - links.lags[atom], links.masses[atom]
        if u - SAME_TIME * x > table.edges[known]:
            y = 2.0 * (u - table.edges[known]) / (table.edges[known + 1] - table.edges[known]) - 1.0
            before, term = mass * y, mass
            for j in range(TERMS):
                moments[j] += term
                before, term = term, 2.0 * y * term - before
        elif u - SAME_TIME * x > 0.0:
            panel = panel_of(table.edges, known, u - SAME_TIME * x)
            total += mass * on_panel(table.edges, table.series, panel, u)
    return total


@helper
def _collocate(
    links: Links, mix: Floats2, solved: _Source, known: int, work: Out2, sums: Out
) -> None:
    """Build the collocation equations of panel `known`.

    `work` holds the matrix, then its right side, and then a row of scratch space.
    """
    unknowns, size, edges = len(mix), len(mix) * TERMS, solved.edges
    matrix, right, moments = work[:size], work[size], work[size + 1, :TERMS]
    for row in range(size + 1):
        for j in range(0, size, WIDTH):
            store(work[row], j, splat(0.0))
    start, half = edges[known], 0.5 * (edges[known + 1] - edges[known])
    for i in range(TERMS):
        x = min(start + half * (1.0 + RADAU[i]), edges[known + 1])
        y = (x - start) / half - 1.0  # of the node as it was rounded
        before, term = y, 1.0
        for j in range(TERMS):
            for row in range(unknowns):
                matrix[row * TERMS + i, row * TERMS + j] = term
            before, term = term, 2.0 * y * term - before
        for k in range(len(links.source)):
            source = links.source[k]
            total = _link_before(links, k, solved, known, x, sums, moments)
            for row in range(unknowns):
                if mix[row, k] == 0.0:
                    continue
                right[row * TERMS + i] += mix[row, k] * total
                if source in (unknowns, IMPULSE):
                    right[row * TERMS + i] += mix[row, k] * moments[0]
                    continue
                equation = matrix[row * TERMS + i, source * TERMS :]
                for j in range(0, TERMS, WIDTH):
                    store(equation, j, fma(-mix[row, k], load(moments, j), load(equation, j)))


@helper
def _solve_panel(work: Out2, units: Floats, series: Out3, known: int) -> None:
    """Solve the equations in `work`, and store the series of panel `known`."""
    size = len(units) * TERMS
    matrix, right = work[:size], work[size]
    for i in range(size):  # or the pivots would depend on the unit of time
        right[i] *= units[i // TERMS]
        for j in range(0, size, WIDTH):
            store(matrix[i], j, load(matrix[i], j) * units[i // TERMS])
    eliminate(matrix, right)
    for row in range(len(units)):
        # Last terms that are only rounding would grow, passed from panel to panel by an atom.
        noise = _ROUNDING * abs(right[row * TERMS])
        for j in range(TERMS - 1, -1, -1):
            term = right[row * TERMS + j]
            noise = noise if abs(term) < noise else 0.0
            series[row, known, j] = 0.0 if noise > 0.0 else term


@helper
def _residual_at_start(links: Links, mix: Floats2, solved: _Source, known: int, gaps: Out) -> None:
    """Fill `gaps` with the equations' residuals at the start of a solved panel.

    A kink there comes before the first node, so collocation alone would miss it.
    """
    edges, series = solved.edges, solved.series
    x = edges[known] + 1e-5 * (edges[known + 1] - edges[known])
    for row in range(len(mix)):
        gaps[row] = on_panel(edges, series[row], known, x)
    for k in range(len(links.source)):
        value = _link_after(links, k, solved, known + 1, x, gaps[:0])
        for row in range(len(mix)):
            gaps[row] -= mix[row, k] * value


@helper
def _link_after(links: Links, k: int, solved: _Source, count: int, x: float, nothing: Out) -> float:
    """Return link k just after x, from `count` panels. `nothing` is an empty array."""
    if links.source[k] == IMPULSE:
        return _density_near(_density(links, k), x, x + SAME_TIME * x)
    total = _convolve(links, k, solved, count, x, nothing)
    table = Table(solved.edges, solved.series[links.source[k]])
    for atom in range(links.first_atom[k], links.first_atom[k + 1]):
        u = x - links.lags[atom]
        if u + SAME_TIME * x >= 0.0:
            panel = panel_of(table.edges, count, u + SAME_TIME * x)
            total += links.masses[atom] * on_panel(table.edges, table.series, panel, u)
    return total


@helper
def _work_of_panel(links: Links, edges: Out, known: int) -> int:
    """Estimate the work of solving panel `known`, in pairs of overlapping panels."""
    total = 10
    for k in range(len(links.source)):
        density = _density(links, k)
        total += 1 + panel_of(density.edges, len(density.series), edges[known + 1])
        total += known - panel_of(edges, known + 1, edges[known] - density.edges[-1])
    return total


@inline
def _level(series: Floats, is_rate: bool) -> float:
    """Give the size against which a panel's error is weighed.

    A rate may fall by many orders across a panel, and what is read at its lower end must be right.
    """
    left = right = 0.0
    for j in range(0, TERMS if is_rate else 0, 2):
        left, right = left + series[j] - series[j + 1], right + series[j] + series[j + 1]
    lower = _OVER_LOWER_END * min(abs(left), abs(right)) if is_rate else np.inf
    # Rounding is relative to the panel's mean, so no more than this can be asked.
    return max(min(abs(series[0]), lower), 1e-6 * abs(series[0]))


@allocating
def _first_panels(series: Out3, count: int) -> Out3:
    kept = np.empty((len(series), count, series.shape[2]))
    for row, panel, j in np.ndindex(kept.shape):
        kept[row, panel, j] = series[row, panel, j]
    return kept


@kernel
def solve(
    links: Links, mix: Floats2, kinks: Floats, width: float, end: float, accuracy: Accuracy
) -> Numbers:
    """Solve x = mix @ links up to `end`, as far as the budget goes, for (edges, series, errors).

    `errors` is (panels, unknowns + 1): the error of each, then the largest as `accuracy` counts
    it but never relative. `width` is a first guess at a panel's width.
    """
    unknowns, size = len(mix), len(mix) * TERMS
    edges, errors = np.zeros(_MOST_PANELS + 2), np.empty((_MOST_PANELS, unknowns + 1))
    series, gaps = np.empty((unknowns + 1, _MOST_PANELS, TERMS)), np.empty(unknowns)
    work, sums = aligned((size + 2) * size).reshape(-1, size), aligned(TERMS * WIDTH)
    solved = _new_source(links, edges, series, sums)
    # Towards an unbounded slope, panels below this width count by their share of it.
    fine, after_kink = 1e-3 * width, width
    count = kink = spent = refused = 0
    at_kink, has_slack = True, False
    while edges[count] < end and count < _MOST_PANELS and spent < _MOST_WORK:
        start = edges[count]
        while kink < len(kinks) and kinks[kink] <= start * (1.0 + _NARROWEST):
            kink += 1
        stop = min(kinks[kink], end) if kink < len(kinks) else end
        pieces = np.ceil((stop - start) / width - (1.0 if has_slack else 0.05))
        edges[count + 1] = stop if pieces <= 1 else start + (stop - start) / pieces
        taken = edges[count + 1] - start
        series[unknowns, count] = 0.0
        series[unknowns, count, 0] = 1.0
        _collocate(links, mix, solved, count, work, sums)
        _solve_panel(work, accuracy.units, series, count)
        _find_heads(solved, count, sums)
        _residual_at_start(links, mix, solved, count, gaps)
        spent += _work_of_panel(links, edges, count)
        excess = worst = 0.0
        for row in range(unknowns):
            error = errors[count, row] = max(tail_of(series[row, count]), abs(gaps[row]))
            weight = max(accuracy.units[row], min(taken, accuracy.reach[row]))
            error *= weight * min(1.0, taken / fine)
            level = 1e3 * weight * _level(series[row, count], accuracy.reach[row] > 0.0)
            level = min(1.0, max(level, accuracy.floor))
            worst, excess = max(worst, error), max(excess, error / level)
            if not error < np.inf:
                return (
                    edges[: count + 1].copy(),
                    _first_panels(series, count),
                    errors[:count].copy(),
                )
        excess /= accuracy.tol
        has_slack = excess < accuracy.slack
        if excess > 1.0 and taken > 10.0 * _NARROWEST * max(start, fine):
            refused += 1
            width = taken * (0.15 if refused > 2 else max(0.25, min(0.7, 0.9 * excess**-0.08)))
            continue
        errors[count, unknowns] = worst
        growth = max(1.0, min(4.0, 0.9 * max(excess, 1e-12) ** -0.08))
        width = max(taken * (4.0 if excess < 1e-3 else growth), width if pieces <= 1 else 0.0)
        # What follows one kink is the best guess at what follows the next.
        after_kink = max(taken * growth, after_kink * (refused == 0)) if at_kink else after_kink
        at_kink, refused, count = pieces <= 1, 0, count + 1
        width = min(width, max(after_kink, 0.1 * width)) if at_kink else width
    return edges[: count + 1].copy(), _first_panels(series, count), errors[:count].copy()


@kernel
def evaluate(
    links: Links, lags: Floats, edges: Out, series: Out3, times: Floats, out: Out2
) -> None:
    """Fill `out`, (links, times), with each link its lag before times within a solution.

    At a jump it takes the later value, and before 0 it is 0.
    """
    if out.shape != (len(links.source), len(times)) or len(lags) < len(out):
        raise IndexError("each link needs a lag, and room for its value at each time")
    lanes, count = aligned(TERMS * WIDTH), series.shape[1]
    solved = _new_source(links, edges, series, lanes)
    for panel in range(min(count, MOST_HEADS)):
        _find_heads(solved, panel, lanes)
    for k in range(len(links.source)):
        for i in range(len(times)):
            x = times[i] - lags[k]
            out[k, i] = (
                _link_after(links, k, solved, count, x, lanes[:0]) if x >= 0 and count else 0
            )
