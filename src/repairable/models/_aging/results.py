"""The results of `AgingFacilitySystem`."""

from repairable._core.grid import Array
from repairable._core.result import ComplexMeasure, Curves, MeanTimes, Measure, Result


class AgingFacilitySteadyState(Result, MeanTimes):
    """The long-run measures of an `AgingFacilitySystem`.

    Attributes
    ----------
    availability, unavailability : float or ndarray
        The chances that the system is up and down. Each keeps its small values.
    failure_frequency : float or ndarray
        Transitions from up to down, per unit of time.
    prob_idle : float or ndarray
        The chance that no component is broken.
    facility_availability : float or ndarray
        The chance that the facility is not failed.
    facility_failure_frequency : float or ndarray
        Its failures per unit of time.
    """

    __slots__ = ()
    availability: Measure
    unavailability: Measure
    failure_frequency: Measure
    prob_idle: Measure
    facility_availability: Measure
    facility_failure_frequency: Measure


class AgingFacilityTransient(AgingFacilitySteadyState, Curves):
    """The fields of `AgingFacilitySteadyState` over time.

    Attributes
    ----------
    error : float or ndarray
        An estimate of the absolute error of a probability.
    """

    __slots__ = ()
    error: Measure
    _t: Array
    _swept: dict[str, Array] | None


class AgingFacilityTransform(Result):
    """The Laplace transforms of the fields of `AgingFacilityTransient`, under the same names."""

    __slots__ = ()
    availability: ComplexMeasure
    unavailability: ComplexMeasure
    failure_frequency: ComplexMeasure
    prob_idle: ComplexMeasure
    facility_availability: ComplexMeasure
    facility_failure_frequency: ComplexMeasure


class AgingFacilitySimulation(AgingFacilitySteadyState):
    """The fields of `AgingFacilitySteadyState`, as simulated time averages.

    Attributes
    ----------
    standard_error : AgingFacilitySteadyState
        The standard error of each field.
    """

    __slots__ = ()
    standard_error: AgingFacilitySteadyState
