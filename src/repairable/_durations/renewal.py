"""A solver for systems of renewal equations, which also estimates its error.

Each unknown function of time is a weighted sum of convolutions with the unknowns. The Volterra
kernel steps through time on Chebyshev panels, which end at the kinks predicted here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import repairable_kernels as kernels
from repairable._core.grid import Array
from repairable._durations.panels import running_integral
from repairable._durations.time_measures import TimeMeasure
from repairable_kernels.piecewise.volterra import Accuracy, Links


class Convolution(NamedTuple):
    """The convolution of a measure with an unknown; the one after the last is the constant 1."""

    measure: TimeMeasure
    source: int


class KinkTransfer(NamedTuple):
    """A `share` of a kink in one function appears in another, `lag` later."""

    source: int
    target: int
    lag: float
    share: float


def packed(links: Sequence[Convolution]) -> Links:
    """Lay the convolutions out as the flat arrays that the kernel takes."""
    tables, lags, masses = zip(*(link.measure for link in links))
    edges, series = zip(*tables)
    return Links(
        np.array([link.source for link in links], np.int64),
        np.cumsum([0, *map(len, series)], dtype=np.int64),
        np.concatenate(edges),
        np.ascontiguousarray(np.concatenate(series)),
        np.cumsum([0, *map(len, lags)], dtype=np.int64),
        np.concatenate(lags),
        np.concatenate(masses),
    )


def panel_tolerance(tol: float) -> float:
    """Return the error allowed in one panel, so that thousands together meet `tol`."""
    return min(max(5e-3 * tol, 1e-13), 1e-9)


def kinks(moves: Sequence[KinkTransfer], first: Sequence[float], end: float, tol: float) -> Array:
    """Predict the times of the kinks that are worth a panel's edge, from their sizes at time 0.

    One that is overlooked costs panels, not accuracy.
    """
    source, target, lag, share = np.array([*moves, KinkTransfer(0, 0, 0, 0)], float).T.copy()
    return kernels.piecewise.kinks.spread(
        source.astype(np.int64), target.astype(np.int64), lag, share, np.array(first), end, tol
    )


class RenewalSolution:
    """The solution of x = mix @ links, from 0 to `end`, or less far if that takes too long."""

    def __init__(
        self, links: Links, mix: Array, kinks: Array, width: float, end: float, accuracy: Accuracy
    ) -> None:
        self.tol, solve = accuracy.tol, kernels.piecewise.volterra.solve
        self.edges, self.series, self._panel_errors = solve(
            links, np.ascontiguousarray(mix, float), kinks, width, end, accuracy
        )

    @property
    def errors(self) -> Array:
        """The error of each unknown on each panel, as a constant series."""
        errors = np.zeros(self.series.shape)
        errors[:-1, :, 0] = self._panel_errors[:, :-1].T
        return errors

    @property
    def inherited(self) -> Array:
        """The error that each panel takes from those before it, whose signs vary."""
        return 2 * np.sqrt(np.cumsum(self._panel_errors[:, -1] ** 2))

    @property
    def accurate_until(self) -> float:
        """The start of the first panel that missed `tol`, since it was too narrow to split."""
        (missed,) = np.nonzero(self._panel_errors[:, -1] > self.tol)
        return self.edges[missed[0]] if len(missed) else np.inf

    def read(self, links: Links, lags: Array, times: Array, out: Array) -> None:
        """Fill `out` with each link, its lag before times within the solution."""
        kernels.piecewise.volterra.evaluate(links, lags, self.edges, self.series, times, out)

    def at(
        self, links: Sequence[Convolution], mix: Array, times: Array, average: bool = False
    ) -> tuple[Array, Array, Array]:
        """Evaluate mix @ links, or its `average` since 0, at positive times.

        Return the values, the error that they take from the panels they draw on, and the error that
        those inherit from earlier panels, which is inf beyond the end.
        """
        reached = times < self.edges[-1]
        found = np.zeros((2, len(links), len(times)))
        inherited = np.full(len(times), np.inf)
        if reached.any():
            arrays = packed(links)
            within, part = times[reached], np.empty((len(links), reached.sum()))
            for series, out in zip((self.series, self.errors), found):
                kernels.piecewise.volterra.evaluate(
                    arrays,
                    np.zeros(len(links)),
                    self.edges,
                    running_integral(self.edges, series) if average else series,
                    within,
                    part,
                )
                out[:, reached] = part / within if average else part
            inherited[reached] = self.inherited[np.searchsorted(self.edges, within) - 1]
        return mix @ found[0], abs(mix) @ abs(found[1]), inherited
