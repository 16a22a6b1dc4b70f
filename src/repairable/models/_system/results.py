"""The results of `System`."""

from typing import Any, Self

from repairable._core import plot
from repairable._core.grid import Array
from repairable._core.result import Curves, MeanTimes, Measure, Result


class _MaySample(Result):
    """The base of the results that may come from sampling."""

    __slots__ = ("_is_sampled",)

    @property
    def is_sampled(self) -> bool:
        """Whether any point was sampled. Its `error` is then half a 99% confidence interval."""
        return getattr(self, "_is_sampled", False)

    def _marked(self, is_sampled: bool) -> Self:
        self._is_sampled = is_sampled
        return self

    def __repr__(self) -> str:
        text = super().__repr__()
        return (
            f"{text[:-1]}    is_sampled=True,\n)" if getattr(self, "_is_sampled", False) else text
        )

    def _kept(self) -> dict[str, Any]:
        return super()._kept() | {"_is_sampled": self.is_sampled}


class SystemMeasures(_MaySample):
    """What all results of a `System` have.

    Attributes
    ----------
    availability, unavailability : float or ndarray
        The chances that the system is up and down. Each keeps its small values. With tests the
        long run's are averages over time, and if the failure rates are those of dangerous failures,
        `unavailability` is the model's PFDavg.
    failure_frequency : float or ndarray
        Transitions from up to down, per unit of time. It counts those that a detected failure
        causes, so it is not the PFH of IEC 61508-6, Annex B, which leaves them out.
    """

    __slots__ = ()
    availability: Measure
    unavailability: Measure
    failure_frequency: Measure


class SystemSteadyState(SystemMeasures, MeanTimes):
    """The long-run fields of `SystemMeasures`.

    Attributes
    ----------
    error : float or ndarray
        The absolute error of `unavailability`; 0 if that is exact to rounding. It is a bound,
        but for what an integral over test intervals adds, which is an estimate. If the result
        `is_sampled`, it is half the width of a 99% confidence interval.
    """

    __slots__ = ()
    error: Measure


class SystemTransient(SystemMeasures, Curves):
    """The fields of `SystemMeasures` over time, or their integrals.

    Attributes
    ----------
    error : float or ndarray
        An estimate of the absolute error of `unavailability`. If the result `is_sampled`, it is
        half the width of a 99% confidence interval.
    """

    __slots__ = ()
    error: Measure
    _t: Array
    _swept: dict[str, Array] | None


class SystemSimulation(SystemMeasures):
    """The fields of `SystemMeasures`, as simulated time averages.

    Attributes
    ----------
    standard_error : SystemMeasures
        The standard error of each field.
    """

    __slots__ = ("_per_run",)
    standard_error: SystemMeasures

    @property
    def per_run(self) -> SystemMeasures:
        """The same fields for each run, along a last axis, if `per_run=True` was given."""
        if (found := getattr(self, "_per_run", None)) is None:
            raise AttributeError("the runs were not kept: call simulate with per_run=True")
        return found

    def _with_runs(self, per_run: SystemMeasures | None) -> Self:
        self._per_run = per_run
        return self

    def _kept(self) -> dict[str, Any]:
        return super()._kept() | {"_per_run": getattr(self, "_per_run", None)}

    @property
    def is_sampled(self) -> bool:
        """True, since a simulation is."""
        return True


class _ByName(_MaySample):
    """The base of the results whose fields are dicts by component."""

    __slots__ = ()

    def to_frame(self) -> Any:
        """The result as a table, with a column for each field.

        Returns
        -------
        pandas.DataFrame
            Its index is the arguments that sweep, the time if any, and the component.
        """
        from repairable._core import frames

        return frames.by_component(self)


class ByComponent(_ByName):
    """What each component of a `System` does in the long run. Each field is a dict by name.

    Attributes
    ----------
    unavailability : dict
        The chance that fewer than `needed` of its units work.
    repair_frequency, replacement_frequency : dict
        How many of its units join the queue for repair, or are replaced, per unit of time.
    cost_rate : dict
        What those and its tests cost per unit of time. The plant's downtime is not shared out.
    """

    __slots__ = ()
    unavailability: dict[str, Measure]
    repair_frequency: dict[str, Measure]
    replacement_frequency: dict[str, Measure]
    cost_rate: dict[str, Measure]
    _error: "ByComponent | None"

    @property
    def error(self) -> "ByComponent | None":
        """Each field's absolute errors; if `is_sampled`, half of their 99% intervals."""
        return self._error


class Importance(_ByName):
    """How much each component of a `System` matters, in the long run or at given times.

    Attributes
    ----------
    birnbaum : dict
        By name, the chance that the system would work with the component and not without.
    criticality : dict
        The chance that this is so and the component has failed, given that the system is down.
    """

    __slots__ = ()
    birnbaum: dict[str, Measure]
    criticality: dict[str, Measure]

    def plot(self, ax: Any = None, field: str = "criticality") -> Any:
        """Draw a bar for each component, the most important at the top; 40 at most.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        field : {"criticality", "birnbaum"}
            The measure to draw.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.

        Raises
        ------
        ValueError
            For a sweep.
        """
        return plot.bars(self.to_dict(), field, ax)
