"""The results of `VacationSystem`."""

from typing import TYPE_CHECKING

from repairable._core.grid import Array
from repairable._core.result import ComplexMeasure, Curves, MeanTimes, Measure, Result


class _Measures(Result):
    """The fields that exist both in the long run and over time."""

    __slots__ = ()
    availability: Measure
    unavailability: Measure
    failure_frequency: Measure
    prob_awaiting_repair: Measure
    prob_vacation: Measure
    prob_busy: Measure
    prob_replacing: Measure
    mean_broken: Measure
    mean_operating: Measure


class VacationSteadyState(_Measures, MeanTimes):
    """The long-run measures of a `VacationSystem`.

    Attributes
    ----------
    availability, unavailability : float or ndarray
        The chances that the system is up and down. Each keeps its small values.
    failure_frequency : float or ndarray
        Transitions from up to down, per unit of time.
    prob_awaiting_repair : float or ndarray
        The chance of being down with no repair under way.
    prob_vacation, prob_busy, prob_replacing : float or ndarray
        The chance of each of the repairman's phases.
    mean_broken, mean_operating : float or ndarray
        The mean numbers of broken and of working components.
    mean_waiting_time : float or ndarray
        The mean time from a failure until its repair starts.
    """

    __slots__ = ()
    mean_waiting_time: Measure


class VacationTransient(_Measures, Curves):
    """The fields of `VacationSteadyState` over time, but for the mean wait.

    Attributes
    ----------
    error : float or ndarray
        An estimate of the absolute error of a probability.
    """

    __slots__ = ()
    error: Measure
    _t: Array
    _swept: dict[str, Array] | None


class VacationTransform(_Measures):
    """The Laplace transforms of the measures of `VacationTransient`, under the same names."""

    __slots__ = ()
    if TYPE_CHECKING:  # At run time, these annotations would add the fields a second time.
        availability: ComplexMeasure  # type: ignore[assignment]
        unavailability: ComplexMeasure  # type: ignore[assignment]
        failure_frequency: ComplexMeasure  # type: ignore[assignment]
        prob_awaiting_repair: ComplexMeasure  # type: ignore[assignment]
        prob_vacation: ComplexMeasure  # type: ignore[assignment]
        prob_busy: ComplexMeasure  # type: ignore[assignment]
        prob_replacing: ComplexMeasure  # type: ignore[assignment]
        mean_broken: ComplexMeasure  # type: ignore[assignment]
        mean_operating: ComplexMeasure  # type: ignore[assignment]


class VacationSimulation(VacationSteadyState):
    """The fields of `VacationSteadyState`, as simulated time averages.

    Attributes
    ----------
    standard_error : VacationSteadyState
        The standard error of each field.
    """

    __slots__ = ()
    standard_error: VacationSteadyState
