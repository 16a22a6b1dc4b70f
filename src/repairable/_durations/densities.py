"""Densities as piecewise Chebyshev series that keep their relative accuracy in both tails.

The survival tables of `tabulate` have a small absolute error. A rare early failure, or a repair
that outlasts many others, needs a small relative one, down to a floor that the question decides.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

import repairable_kernels as kernels
from repairable._core import thresholds
from repairable._core.blas import one_blas_thread
from repairable._core.grid import Array
from repairable._core.limits import NoExactMethod
from repairable._durations import laws
from repairable._durations.measured import Measured
from repairable._durations.panels import Function, Panels, areas, between, fit
from repairable._durations.tabulate import FROM_RIGHT, tabulate
from repairable._durations.time_measures import slope
from repairable_kernels.piecewise.members import Tables
from repairable_kernels.piecewise.tables import INTEGRAL, Table

# A chance below this is held to a relative error, of `tol` over this.
SMALL = 1e-3
# No floor is lower, since each order of magnitude costs panels.
LOWEST_FLOOR = 1e-100
# The first panels grow by this ratio, at which sixteen terms follow a power law to about 1e-10.
_RATIO = 3.0
# Each tail is followed for the first number of panels, or if it goes on for the second.
_HEAD_PANELS, _TAIL_PANELS = (24, 500), (12, 100)
# A tail that is no power law even then, as the logarithm of its density still bends by this much
# from panel to panel, is followed until its density nears underflow.
_BENT, _ALL_PANELS, _LEAST_DENSITY = 1e-4, (600,), 1e-270
# So many panels at most close in on the end of a support.
_END_PANELS = 20
# A series is off by about this share of its largest value.
_NOISE = 4e-15
# A panel at 0 follows a power law to about this share of its mass, or else it is split.
_HEAD_ERROR = 1e-4
# A density that is the slope of a survival table has about this error in each mass.
_SLOPE_ERROR = 1e-12
# A table whose mass is further from 1 has missed something.
_MOST_LOST = 1e-6
# A panel with more of the mass than this may hold a peak.
_HEAVY = 0.05
# A panel's ends are sampled this share of their time inside it, since a density may jump there.
_INSET = 4e-14
# A panel that ends before this is not split, since its nodes would soon underflow.
_EARLIEST = 1e-298
# Within this share of the end of a support, the rounding of times blurs an unbounded density.
_NEAR_THE_END = 1e-3


class Fineness(NamedTuple):
    """The error allowed in a mass m is `tol` times m / SMALL, between a floor and 1.

    The floor is `head` before the typical time, and `tail` after it.
    """

    tol: float
    head: float = 1.0
    tail: float = 1.0

    def allowed(self, chance: Array, floor: Array | float) -> Array:
        return self.tol * np.clip(chance / SMALL, floor, 1.0)


def floor_below(chance: float) -> float:
    """Choose a floor that keeps a chance's digits, rounded down so that tables are reused."""
    level = min(max(chance / SMALL, LOWEST_FLOOR), 1.0) if chance == chance else 1.0
    return 100.0 ** np.floor(np.log10(level) / 2)


class Densities:
    """The density, distribution and survival functions of some members of a law, which start at 0.

    Past its last panel a member's survival function is a power law, from the mass `beyond`.
    `error` is each member's doubt about a mass, apart from what its `Fineness` allows.
    """

    def __init__(
        self,
        panels: Panels,
        series: Array,
        tail: tuple[Array, Array],
        typical: Array,
        longest: Array,
    ) -> None:
        (beyond, self.power), self.typical, self.longest = tail, typical, longest
        masses, members = areas(panels.width, series), len(typical)
        total = np.bincount(panels.owner, masses, members) + beyond
        self.error: Array = abs(total - 1)
        if not np.all(self.error < _MOST_LOST):
            raise NoExactMethod("a distribution's density is too steep to tabulate")
        self.panels, self.beyond = panels, beyond / total
        self.masses = masses / total[panels.owner]
        start = np.searchsorted(panels.owner, np.arange(members + 1))
        edges = np.insert(panels.right, start[:-1], 0.0)
        self.density = Tables(start, edges, series / total[panels.owner, None])
        self.end = panels.right[start[1:] - 1]

    def _running_totals(self, place: Array, first: Array | float) -> Array:
        """Sum the masses of each member's panels before each `place`, starting from `first`."""
        table = np.zeros((len(self.end), place.max() + 2))
        table[:, 0], table[self.panels.owner, place + 1] = first, self.masses
        return table.cumsum(axis=1)[self.panels.owner, place]

    @one_blas_thread()
    def _integrated(self, matrix: Array, before: Array) -> Tables:
        series = self.density.series @ matrix.T * (self.panels.width / 2)[:, None]
        series[:, 0] += before
        return self.density._replace(series=series)

    @cached_property
    def distribution(self) -> Tables:
        place = np.arange(len(self.masses)) - self.density.start[self.panels.owner]
        return self._integrated(INTEGRAL, self._running_totals(place, 0.0))

    @cached_property
    def survival(self) -> Tables:
        place = self.density.start[self.panels.owner + 1] - 1 - np.arange(len(self.masses))
        return self._integrated(FROM_RIGHT, self._running_totals(place, self.beyond))

    @cached_property
    @np.errstate(all="ignore")
    def mean_beyond(self) -> Array:
        """The integral of each member's survival function past its last panel."""
        rest = np.where(self.power > 1, self.beyond * self.end / (self.power - 1), np.inf)
        return np.where(self.beyond > 0, rest, 0.0)

    @cached_property
    def mean(self) -> Array:
        within = areas(self.panels.width, self.survival.series)
        return np.bincount(self.panels.owner, within, len(self.end)) + self.mean_beyond

    @cached_property
    def bulk(self) -> Array:
        """The width of each member's heaviest panel, which tells how narrow its peak is."""
        order = np.lexsort((self.masses, self.panels.owner))
        return self.panels.width[order[self.density.start[1:] - 1]]

    @np.errstate(all="ignore")
    def at(self, x: Array, member: Array) -> Array:
        """Give the survival function, the distribution function and the density, as three rows."""
        x, member = np.broadcast_arrays(x, member)
        flat = member.astype(np.int64).ravel(), np.ascontiguousarray(x, float).ravel()
        out = np.empty((3, x.size))
        for tables, row in zip((self.survival, self.distribution, self.density), out):
            kernels.piecewise.members.values(tables, *flat, row)
        lasting, ended, density = out.clip(0).reshape(3, *x.shape)
        is_late, power = x >= self.end[member], self.power[member]
        rest = self.beyond[member] * (self.end[member] / x) ** power
        lasting = np.where(is_late, rest, np.where(x > 0, lasting, 1.0))
        ended = np.where(is_late, 1 - rest, ended * (x > 0))
        return np.array([lasting, ended, np.where(is_late, power * rest / x, density)])


def table_of(tables: Tables, member: int) -> Table:
    first, last = tables.start[member : member + 2]
    return Table(tables.edges[first + member : last + member + 1], tables.series[first:last])


def joined(each: Sequence[Tables]) -> tuple[Tables, list[int]]:
    """Put tables one after another, each just once, and give the first member of each."""
    distinct = list({id(x): x for x in each}.values())
    firsts = dict(
        zip(map(id, distinct), accumulate((len(x.start) - 1 for x in distinct), initial=0))
    )
    panels = accumulate((len(x.series) for x in distinct), initial=0)
    starts = [x.start[1:] + before for x, before in zip(distinct, panels)]
    _, edges, series = zip(*distinct)
    whole = Tables(np.concatenate([[0], *starts]), np.concatenate(edges), np.concatenate(series))
    return whole, [firsts[id(x)] for x in each]


def _reach(
    size_at: Callable[[Array], Array], first: Array, ratio: float, counts: tuple[int, ...]
) -> tuple[Array, Array]:
    """Lay edges from `first` on by a `ratio`, up to one past the last whose size is above 1.

    Return the edges, (members, edges), and the number that each member needs.
    """
    for count in counts:
        edges = np.clip(first[:, None] * ratio ** np.arange(count), 1e-290, 1e290)
        matters = size_at(edges) > 1
        if not matters[:, -2:].any():
            break
    last = np.where(matters.any(axis=1), count - matters[:, ::-1].argmax(axis=1), 0)
    return edges, np.minimum(np.maximum(last, 1) + 1, count)


def _towards_the_end(
    density: Function, typical: Array, longest: Array, allowed: float
) -> tuple[Array, Array]:
    """Give owners and edges that close in on the end of a support where the density dies away.

    One panel would follow a polynomial to its root, but with the rounding of its largest value.
    """
    (rows,) = np.nonzero(longest < np.inf)
    if not len(rows) or allowed > _NOISE:
        return rows[:0], np.empty(0)
    gaps = (longest - typical)[rows, None] / _RATIO ** np.arange(_END_PANELS)
    edges = longest[rows, None] - gaps
    values = density(edges, rows[:, None])
    used = (_NOISE * values * gaps > allowed)[:, :-1] & (2 * values[:, 1:] < values[:, :-1])
    return rows[used.nonzero()[0]], edges[:, 1:][used]


def _mend_unbounded_ends(panels: Panels, series: Array, longest: Array, survival: Function) -> None:
    """Take the masses from `survival` where a density grows without bound as its support ends.

    Some of that mass lies between neighbouring doubles, where no interpolation can see it.
    """
    end, masses = longest[panels.owner], areas(panels.width, series)
    is_last = (panels.right == end) & (panels.width < _NEAR_THE_END * end)
    is_unbounded = np.zeros(len(longest), bool)
    is_unbounded[panels.owner[is_last & (masses > 2 * panels.width / end)]] = True
    chosen = is_unbounded[panels.owner] & (end - panels.left < _NEAR_THE_END * end) & (masses > 0)
    if chosen.any():
        owner, left, right = panels.where(chosen)
        exact = survival(left, owner) - survival(right, owner) * (right < end[chosen])
        series[chosen] *= (exact / masses[chosen])[:, None]


@np.errstate(all="ignore")
def _tabulate(
    density: Function,
    typical: Array,
    longest: Array,
    known: Panels,
    fineness: Fineness,
    survival: Function | None = None,
) -> Densities:
    """Interpolate a density. The `known` panels hold edges that it needs, such as at its peaks."""
    rows, (tol, head, tail) = np.arange(len(typical)), fineness

    def mass_near(x: Array) -> Array:
        inside = x < longest[:, None]
        return np.where(inside, np.nan_to_num(x * density(x, rows[:, None]), posinf=0.0), 0.0)

    last_known = np.array(typical)
    np.maximum.at(last_known, known.owner, known.right)
    early, early_count = _reach(
        lambda x: mass_near(x) * _HEAD_ERROR / (tol * head), typical, 1 / _RATIO, _HEAD_PANELS
    )

    def size_late(x: Array) -> Array:
        """Weigh a tail by its time, which keeps the mean right too."""
        return mass_near(x) * (x / typical[:, None]) * 1e3 / (tol * tail)

    late, late_count = _reach(size_late, last_known, _RATIO, _TAIL_PANELS)
    if (is_cut := late_count == _TAIL_PANELS[-1]).any():
        bends = np.diff(np.log(size_late(late[:, -3:])), 2)[:, 0]
        if np.any(is_cut & (abs(bends) > _BENT)):
            late, late_count = _reach(
                lambda x: size_late(x) * (mass_near(x) > _LEAST_DENSITY * x),
                last_known,
                _RATIO,
                _ALL_PANELS,
            )
    ending, last_edges = _towards_the_end(density, typical, longest, tol * tail)
    owners = [rows, rows, known.owner, ending]
    edges = [0 * typical, longest, known.right, last_edges]
    for laid, count in ((early, early_count), (late, late_count)):
        used = np.arange(laid.shape[1]) < count[:, None]
        owners.append(used.nonzero()[0])
        edges.append(laid[used])
    owner, edge = np.concatenate(owners), np.concatenate(edges)
    kept = (edge <= longest[owner]) & (edge < np.inf)

    def sampled(x: Array, owner: Array) -> Array:
        values = np.nan_to_num(density(x, owner), posinf=0.0)
        # A density may be unbounded at 0, where its value says nothing of the panel's mass.
        at_zero = x[:, 0] < 1e-12 * x[:, -1]
        values[at_zero, 0] = np.minimum(values[at_zero, 0], 4 * values[at_zero, 1])
        return values

    def accurate(panels: Panels, values: Array, last_terms: Array) -> Array:
        lateness = panels.right / typical[panels.owner]
        floor = np.where(lateness > 1, tail / lateness, head)
        mass = values.min(axis=1) * panels.width
        for_the_mean = tol * np.maximum(1 / np.maximum(lateness, 1), mass)
        allowed = np.minimum(fineness.allowed(mass, floor), for_the_mean)
        # Towards the end of a support, the rounding of times blurs how much of it is left. On any
        # steep slope so does the inset, and no narrower panel would help.
        blur = np.maximum(panels.right / (longest[panels.owner] - panels.left), 1.0)
        noise = _NOISE * values.max(axis=1)
        of_inset = _INSET * np.ptp(values, axis=1) * (panels.right / panels.width)
        error = last_terms * panels.width
        is_blurred = (last_terms <= np.maximum(noise * blur, of_inset)) & (error <= tol)
        return (error <= allowed) | (last_terms <= noise) | is_blurred | (panels.right < _EARLIEST)

    panels, series = fit(sampled, between(owner[kept], edge[kept]), accurate, inset=_INSET)
    if survival is not None:
        _mend_unbounded_ends(panels, series, longest, survival)
    before, at_end = mass_near(late[rows, late_count - 1, None] / [_RATIO, 1.0]).T
    power = (np.log(before) - np.log(at_end)) / np.log(_RATIO)
    goes_on = (at_end > 0) & (power > 0) & (longest == np.inf)
    beyond = np.where(goes_on, at_end / power, 0.0), np.where(goes_on, power, 1.0)
    return Densities(panels, series, beyond, typical, longest)


_NO_PANELS = Panels(np.empty(0, int), np.empty(0), np.empty(0))


def _of_law(law: laws.Law, members: Array, fineness: Fineness) -> Densities:
    typical = np.broadcast_to(law.typical(members), members.shape)
    plain, known = law.law if isinstance(law, Measured) else law, _NO_PANELS
    longest = np.broadcast_to(plain.longest(members), members.shape)
    if not law.has_one_mode:  # its survival table has found its modes and its kinks
        family = law.family(members) if isinstance(law, Measured) else tabulate(law, members)
        owner = np.repeat(np.arange(len(members)), np.diff(family.start))
        left = np.r_[0.0, family.right_edges[:-1]]
        left[family.start[:-1]] = 0.0
        known = Panels(owner, left, family.right_edges)
        if not (plain.has_density or isinstance(plain, laws.Phased)):
            beyond = np.zeros(len(members)), np.ones(len(members))
            found = Densities(known, -slope(known.width, family.series), beyond, typical, longest)
            found.error = found.error + _SLOPE_ERROR
            return found
    survival = (lambda x, i: plain.sf(x, members[i])) if plain.has_survival else None
    found = _tabulate(
        lambda x, i: plain.pdf(x, members[i]), typical, longest, known, fineness, survival
    )
    found.error[found.error < 10 * fineness.tol] = 0.0
    return found


@dataclass(frozen=True)
class _Alike:
    """A law as a key of the cache."""

    key: Hashable
    law: laws.Law = field(compare=False)


@lru_cache(256)
def _kept(alike: _Alike, members: tuple[int, ...], fineness: Fineness) -> Densities:
    return _of_law(alike.law, np.array(members), fineness)


def densities_of(law: laws.Law, member: Array, fineness: Fineness) -> tuple[Densities, Array]:
    """Tabulate the members that some points use, and give each point's place among them."""
    members, places = np.zeros(1, np.intp), np.zeros(len(member), np.intp)
    if member.any():
        members, places = np.unique(member.astype(np.intp), return_inverse=True)
    if len(members) <= thresholds.KEEP_TABLES_UP_TO:  # sweeps and searches often vary only scales
        return _kept(_Alike(law.key, law), tuple(members.tolist()), fineness), places
    return _of_law(law, members, fineness), places


def of_sum(first: Densities, second: Densities, fineness: Fineness) -> Densities:
    """Tabulate the sum of two independent durations, member by member."""

    def density(x: Array, owner: Array) -> Array:
        members, out = np.broadcast_to(owner, x.shape).astype(np.int64).ravel(), np.empty(x.shape)
        convolutions = kernels.piecewise.members.convolutions
        convolutions(first.density, second.density, members, x.ravel(), out.reshape(-1))
        # Past its table a heavy tail goes on as a power law, beside which the other is brief.
        for one, other in ((first, second), (second, first)):
            if (is_late := (x > one.end[owner]) & (one.beyond[owner] > 0)).any():
                late, whose = x[is_late], members[is_late.ravel()]
                out[is_late] += one.at(late, whose)[2] * other.at(late - one.end[whose], whose)[1]
        return out

    # The sum has a peak or a kink wherever the heavy panels of one meet the centre or ends of the
    # other.
    owners, edges = [], []
    for one, other in ((first, second), (second, first)):
        heavy = one.panels.where(one.masses > _HEAVY)
        for lag in (other.typical, other.longest, 0 * other.typical):
            owners.append(heavy.owner)
            edges.append(heavy.right + lag[heavy.owner])
    owner, edge = np.concatenate(owners), np.concatenate(edges)
    known = Panels(owner, edge, edge).where(edge < np.inf)
    typical, longest = first.typical + second.typical, first.longest + second.longest
    found = _tabulate(density, typical, longest, known, fineness)
    found.error = first.error + second.error + found.error * (found.error > 10 * fineness.tol)
    return found
