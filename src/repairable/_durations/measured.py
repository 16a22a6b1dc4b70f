"""Means, survival functions and quantiles read from tables, where SciPy's may be wrong."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import chebyshev

from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._durations.laws import Law
from repairable._durations.panels import areas
from repairable._durations.tabulate import tabulate

if TYPE_CHECKING:
    from repairable_kernels.piecewise.tables import Family


def _member_table(family: "Family", i: int) -> tuple[Array, Array]:
    """Return the edges and series of member `i` of a table of survival functions."""
    panels = slice(family.start[i], family.start[i + 1])
    return np.r_[0.0, family.right_edges[panels]], family.series[panels]


def _survival(family: "Family", i: int, x: Array) -> Array:
    """Evaluate the survival function of member `i` at `x`."""
    edges, series = _member_table(family, i)
    panel = np.clip(np.searchsorted(edges, x, "right") - 1, 0, len(series) - 1)
    inside = np.clip(2 * (x - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1, -1, 1)
    return np.where(
        x < edges[-1], chebyshev.chebval(inside, series[panel].T, tensor=False).clip(0, 1), 0.0
    )


def _quantiles(family: "Family", i: int, chance: Array) -> Array:
    """Invert the survival function of member `i`, by bisection within a panel."""
    edges, _ = _member_table(family, i)
    at_edges = np.minimum.accumulate(_survival(family, i, edges))
    panel = np.clip(np.searchsorted(-at_edges, -chance) - 1, 0, len(edges) - 2)
    low, high = edges[panel], edges[panel + 1]
    for _ in range(40):
        middle = (low + high) / 2
        longer = _survival(family, i, middle) > chance
        low, high = np.where(longer, middle, low), np.where(longer, high, middle)
    return high


def _means(family: "Family") -> Array:
    """Return each member's mean, which is the area under its survival function."""
    owner = np.repeat(np.arange(len(family.beyond)), np.diff(family.start))
    width = np.diff(family.right_edges, prepend=0.0)
    width[family.start[:-1]] = family.right_edges[family.start[:-1]]
    return np.bincount(owner, areas(width, family.series), len(family.beyond)) + family.beyond


class Measured(Law):
    """A wrapper for a law that is not trusted, which answers from the law's tables."""

    def __init__(self, law: Law) -> None:
        self.law, self.name, self.shape, self.low = law, law.name, law.shape, law.low
        self.together = law.together or not law.has_survival
        self.sound = np.flatnonzero(np.isfinite(law.low))

    @cached_property
    def _family(self) -> "Family":
        return tabulate(self.law, self.sound)

    def family(self, members: Array) -> "Family":
        """Tabulate the given members, and keep the tables if they are those of the whole law."""
        whole = np.array_equal(members, self.sound) and (
            self.together or len(members) <= thresholds.KEEP_TABLES_UP_TO
        )
        return self._family if whole else tabulate(self.law, members)

    @cached_property
    def _mean(self) -> Array:
        means = np.full(len(self.low), np.nan)
        step = len(self.low) if self.together else thresholds.MEMBERS_AT_ONCE
        for first in range(0, len(self.sound), step):
            members = self.sound[first : first + step]
            means[members] = _means(self.family(members))
        return means

    def _from_table(
        self, read: Callable[["Family", int, Array], Array], x: Array, member: Array
    ) -> Array:
        """Call `read(tables, i, x)` for each valid member i. Other members give NaN."""
        x, member = np.broadcast_arrays(x, member)
        found = np.full(x.shape, np.nan)
        for i in np.flatnonzero(np.isin(self.sound, member)):
            own = member == self.sound[i]
            found[own] = read(self._family, int(i), x[own])
        return found

    def mean(self, member: Array) -> Array:
        return self._mean[member]

    def sf(self, x: Array, member: Array) -> Array:
        if self.law.has_survival:
            return self.law.sf(x, member)
        return self._from_table(_survival, x, member)

    def cdf(self, x: Array, member: Array) -> Array:
        return self.law.cdf(x, member) if self.law.has_survival else 1 - self.sf(x, member)

    def isf(self, chance: Array, member: Array) -> Array:
        if len(self.low) <= thresholds.KEEP_TABLES_UP_TO or self.together:
            return self._from_table(_quantiles, chance, member)
        return self.law.isf(chance, member)

    def typical(self, member: Array) -> Array:
        return (
            self.law.typical(member) if self.law.has_survival else self.isf(np.array(0.5), member)
        )

    def longest(self, member: Array) -> Array:
        return self.law.longest(member)

    def final_hazard(self, member: Array) -> Array:
        return self.law.final_hazard(member)
