"""The results of `DeterioratingSystem`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from repairable._core import plot
from repairable._core.result import Measure, Result


class Policy(Result):
    """The best replacement policy of a `DeterioratingSystem`.

    Attributes
    ----------
    failures : float or ndarray
        Replace at this failure, unless `age` comes first; `inf` is never.
    age : float or ndarray
        Replace at this working age, unless that failure comes first; `inf` is never.
    profit_rate : float or ndarray
        Its long-run profit per unit of time.
    at_bound : bool or ndarray
        Whether it lies at the edge of the range searched.
    """

    __slots__ = ()
    failures: Measure
    age: Measure
    profit_rate: Measure
    at_bound: bool | NDArray[np.bool_]
    _model: Any
    _most: Measure

    @property
    def cost_rate(self) -> Measure:
        """The negative of `profit_rate`."""
        return -self.profit_rate

    def to_dict(self) -> dict[str, Any]:
        """The fields by name, `cost_rate` included."""
        return {**super().to_dict(), "cost_rate": self.cost_rate}

    def plot(self, ax: Any = None) -> Any:
        """Draw the rate against N, at the best age, with the optimum marked.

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
        ImportError
            Without the `plot` extra.
        """
        failures, age, rate = map(np.asarray, (self.failures, self.age, self.profit_rate))
        return plot.policy(self._model, failures, age, rate, self._most, ax)


class Rates(Result):
    """Long-run rates, or their standard errors.

    Attributes
    ----------
    profit_rate, cost_rate : float or ndarray
        Per unit of time.
    """

    __slots__ = ()
    profit_rate: Measure
    cost_rate: Measure


class DeterioratingSimulation(Rates):
    """The fields of `Rates`, as simulated.

    Attributes
    ----------
    standard_error : Rates
        The standard error of each field.
    """

    __slots__ = ()
    standard_error: Rates
