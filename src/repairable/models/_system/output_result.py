"""`Output`: the distribution of what a plant can deliver."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from repairable._core import plot
from repairable._core.checks import Checker
from repairable._core.grid import Array, unwrap
from repairable._core.result import Measure
from repairable.models._system.measures import SAME_LEVEL
from repairable.models._system.results import _MaySample


class Output(_MaySample):
    """The long-run distribution of what a `System` can deliver.

    Attributes
    ----------
    levels, probabilities : ndarray
        The levels in increasing order, and the chance of each, along a last axis after the
        sweep's. A point with fewer levels than others repeats its last, with the chance 0.
    mean : float or ndarray
        The mean output.
    error : float or ndarray
        The largest absolute error of `prob_below`, at any demand. It is a bound or, if the result
        `is_sampled`, half the width of a 99% confidence interval.
    """

    __slots__ = ()
    levels: Array
    probabilities: Array
    mean: Measure
    error: Measure
    _errors: Array  # of the chance of being below each level, and then of all

    @classmethod
    def _of(cls, levels: Array, chances: Array, errors: Array) -> "Output":
        terms = np.multiply(levels, chances, out=np.zeros(chances.shape), where=chances != 0)
        mean, error = np.asarray(terms.sum(axis=-1)), np.asarray(errors.max(axis=-1))
        return cls(levels, chances, unwrap(mean), unwrap(error), errors)

    @np.errstate(invalid="ignore")
    def _at(self, demand: ArrayLike, integrates: bool, return_error: bool) -> Any:
        """Read the distribution function and its error just below demands, or their integrals."""
        demands = np.asarray(Checker().non_negative("demand", demand, infinite=not integrates))
        out = np.empty((2, *self.levels.shape[:-1], *demands.shape))
        for i in np.ndindex(self.levels.shape[:-1]):
            below = np.concatenate([[0.0], np.minimum(self.probabilities[i].cumsum(), 1.0)])
            curves = np.array([below, self._errors[i]])
            place = np.searchsorted(self.levels[i], demands * (1 - SAME_LEVEL))
            found = curves[:, place] * (demands > 0) + 0 * curves[0, -1]
            if integrates:
                levels = np.r_[0.0, self.levels[i]]
                areas = np.c_[[0.0, 0.0], (curves[:, :-1] * np.diff(levels)).cumsum(axis=1)]
                found = areas[:, place] + found * (demands - levels[place])
            out[(slice(None), *i)] = found
        return (unwrap(out[0, ...]), unwrap(out[1, ...])) if return_error else unwrap(out[0, ...])

    def prob_below(self, demand: ArrayLike, return_error: bool = False) -> Any:
        """The chance that the output is less than a demand: the loss-of-load probability.

        Parameters
        ----------
        demand : array_like
            Demands >= 0, in any order and shape.
        return_error : bool
            Whether to return `(result, error)`, with the absolute error of each value.

        Returns
        -------
        float or ndarray
            Of the sweep's shape, and then the demand's.
        """
        return self._at(demand, False, return_error)

    def shortfall(self, demand: ArrayLike, return_error: bool = False) -> Any:
        """The mean of what is missing from a demand, which is 0 while the demand is met.

        Parameters
        ----------
        demand : array_like
            Finite demands >= 0, in any order and shape.
        return_error : bool
            Whether to return `(result, error)`, with the absolute error of each value.

        Returns
        -------
        float or ndarray
            Of the sweep's shape, and then the demand's.
        """
        return self._at(demand, True, return_error)

    def to_frame(self) -> Any:
        """The result as a table, whose one column is the `probability`.

        Returns
        -------
        pandas.DataFrame
            Its index is the arguments that sweep, and then the level.
        """
        from repairable._core import frames

        labels = frames.labels_of(self, self.levels.shape, 1) | {"level": self.levels}
        table = frames.table({"probability": self.probabilities}, labels, self.levels.shape)
        is_filler = np.zeros(self.levels.shape, bool)
        is_filler[..., 1:] = self.levels[..., 1:] == self.levels[..., :-1]
        return table[~is_filler.ravel()]

    def plot(self, ax: Any = None) -> Any:
        """Draw `prob_below` against the demand, a line for each point of a sweep.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.

        Raises
        ------
        ValueError
            If the sweep has over 200 points.
        """
        return plot.distribution(self.levels, self.probabilities, self._origin.varying(), ax)
