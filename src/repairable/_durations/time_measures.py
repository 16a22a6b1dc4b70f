"""Arithmetic on piecewise Chebyshev tables, and on measures made of such a table and atoms.

These are the convolution kernels of the equations in `renewal`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from repairable._core.grid import Array
from repairable._durations.panels import areas
from repairable_kernels.piecewise.tables import DERIVATIVE, GAUSS, TERMS, Table

# This turns a panel's values at the Gauss nodes into Chebyshev coefficients.
_FROM_GAUSS = np.linalg.inv(chebyshev.chebvander(GAUSS, TERMS - 1))
_AT_LEFT = (-1.0) ** np.arange(TERMS)
_NO_DENSITY = Table(np.zeros(1), np.empty((0, TERMS)))
# Only the strongest lags are followed: each one multiplies the kinks, and a kink that is overlooked
# costs panels but not accuracy.
_MOST_KINK_LAGS = 8


class TimeMeasure(NamedTuple):
    """A measure on the time axis: a `density`, and atoms of the given `masses` at `lags`."""

    density: Table = _NO_DENSITY
    lags: Array = np.empty(0)
    masses: Array = np.empty(0)

    @property
    def mass(self) -> float:
        edges, series = self.density
        return float(areas(np.diff(edges), series).sum() + self.masses.sum())

    @property
    def rounding_error(self) -> float:
        """The mass that the rounding of times can misplace, where a density is steep far from 0."""
        edges, series = self.density
        return float(2e-16 * edges[1:] @ abs(series[:, 1:]).sum(axis=1))


# Convolving with this changes nothing.
AT_ONCE = TimeMeasure(lags=np.zeros(1), masses=np.ones(1))


def _values_in_panels(table: Table, left: Array, offsets: Array) -> Array:
    """Evaluate a table at `left` + `offsets`, a row to a panel.

    The offsets are added within the panel, so that narrow panels far out keep their digits.
    """
    edges, series = table
    panel = np.clip(np.searchsorted(edges, left, "right") - 1, 0, len(series) - 1)
    x = ((left - edges[panel])[:, None] + offsets) * (2 / np.diff(edges)[panel, None]) - 1
    return chebyshev.chebval(np.clip(x, -1, 1), series[panel].T[..., None], tensor=False)


def values(table: Table, x: Array) -> Array:
    """Evaluate a table at `x`. Beyond its end, it keeps its last value."""
    return _values_in_panels(table, x, np.zeros(1))[:, 0]


def product(*tables: Table) -> Table:
    """Multiply tables on the panels of all, halving those where the product needs more terms."""
    end = min(table.edges[-1] for table in tables)
    edges = np.unique(np.concatenate([table.edges for table in tables]).clip(max=end))
    if len(edges) == 1:
        return _NO_DENSITY
    for halvings in range(3):
        width = np.diff(edges)
        offsets = width[:, None] * (1 + GAUSS) / 2
        found = np.prod([_values_in_panels(table, edges[:-1], offsets) for table in tables], axis=0)
        series = found @ _FROM_GAUSS.T
        rough = abs(series[:, -2:]).sum(axis=1) * width > 2e-12 * (abs(series[:, 0]) @ width)
        if halvings == 2 or not rough.any():
            break
        edges = np.union1d(edges, (edges[:-1] + width / 2)[rough])
    return _trimmed(edges, series)


def _trimmed(edges: Array, series: Array) -> Table:
    """Drop the last panels if they hold nothing, since every convolution would visit them."""
    left = np.cumsum((abs(series).sum(axis=1) * np.diff(edges))[::-1])[::-1]
    count = np.count_nonzero(left > 1e-17 * left[:1])
    return Table(edges[: count + 1].copy(), np.ascontiguousarray(series[:count]))


def weighted(measure: TimeMeasure, *tables: Table) -> TimeMeasure:
    """Multiply a measure by the functions that the tables hold."""
    masses = measure.masses * np.prod([values(table, measure.lags) for table in tables], axis=0)
    return TimeMeasure(product(measure.density, *tables), measure.lags, masses)


def _jumps_at_edges(series: Array, before: float = 0.0) -> Array:
    """Return the rise of a function at each edge, given its value `before` the first."""
    return np.r_[series @ _AT_LEFT, 0.0] - np.r_[before, series.sum(axis=1)]


def slope(width: Array, series: Array) -> Array:
    return series @ DERIVATIVE.T * (2 / width)[:, None]


def negative_derivative(table: Table, before: float) -> TimeMeasure:
    """Return minus the derivative of a function that starts from `before`, jumps included.

    For a survival function, which starts from 1, this is the duration's distribution.
    """
    edges, series = table
    masses = -_jumps_at_edges(series, before)
    real = abs(masses) > 1e-14 * max(before, abs(series).max(initial=0))
    return TimeMeasure(_trimmed(edges, -slope(np.diff(edges), series)), edges[real], masses[real])


def exponential_decay(rate: float, end: float) -> Table:
    """Tabulate exp(-rate x), up to `end` or until it is negligible."""
    if rate * end < 1e-17:
        return Table(np.array([0, end]), np.eye(1, TERMS))
    steps = np.array([0, 3, 6, 10, 14, 19, 25, 32, 41, 52.0])
    edges = np.unique(np.minimum(steps / rate, end))
    x = edges[:-1, None] + np.diff(edges)[:, None] * (1 + GAUSS) / 2
    return Table(edges, np.exp(-rate * x) @ _FROM_GAUSS.T)


def kink_lags(measure: TimeMeasure, step: float) -> Sequence[tuple[float, float]]:
    """List the lags at which convolving with the measure repeats a kink, each with its share.

    The share is how much of the kink is left. Each order of smoothness that a kink gains shrinks it
    by about `step` times a rate.
    """
    (edges, series), found = measure.density, list(zip(measure.lags, abs(measure.masses)))
    if len(series):
        width = np.diff(edges)
        narrow = np.minimum(np.r_[width[0], width], np.r_[width, width[-1]])
        wide = np.maximum(np.r_[width[0], width], np.r_[width, width[-1]])
        level = abs(series).sum(axis=1)
        level = np.maximum(np.r_[0, level], np.r_[level, 0])
        mass, shares = abs(areas(width, series)).sum(), np.zeros(len(edges))
        with np.errstate(all="ignore"):
            for order in range(3):
                jump = abs(_jumps_at_edges(series))
                # Tables are not quite continuous, least of all where they close in on a pole.
                real = (jump * narrow**order > 1e-7 * 30**order * level) & (wide > 1e-4 * edges)
                shares = np.fmax(shares, np.where(real, jump * np.power(step, order + 1), 0.0))
                series = slope(width, series)
        # A density may leave 0, or come down to it, too gently for a jump to show.
        if len(held := np.flatnonzero(measure.density.series.any(axis=1))):
            shares[held[0]] = max(shares[held[0]], 1e-3 * mass)
        found += zip(edges, np.minimum(shares, 0.3 * mass))
    return sorted((x for x in found if x[1] > 1e-14), key=lambda x: -x[1])[:_MOST_KINK_LAGS]
