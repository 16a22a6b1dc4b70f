"""The results of `ThreeUnitSystem`."""

from typing import TYPE_CHECKING

from repairable._core.grid import Array
from repairable._core.result import ComplexMeasure, Curves, MeanTimes, Measure, Result


class ThreeUnitSteadyState(Result, MeanTimes):
    """The long-run measures of a `ThreeUnitSystem`.

    Attributes
    ----------
    availability, unavailability : float or ndarray
        The chances that the system is up and down. Each keeps its small values.
    failure_frequency : float or ndarray
        Transitions from up to down, per unit of time.
    renewal_frequency : float or ndarray
        Returns to the state with all units working, per unit of time.
    states : dict
        The chance of each state, by the paper's labels, `"000"` to `"111"`.
    """

    __slots__ = ()
    availability: Measure
    unavailability: Measure
    failure_frequency: Measure
    renewal_frequency: Measure
    states: dict[str, Measure]


class ThreeUnitTransient(ThreeUnitSteadyState, Curves):
    """The fields of `ThreeUnitSteadyState` over time, or their integrals from time 0.

    Attributes
    ----------
    error : float or ndarray
        An estimate of the absolute error of a probability; for `cumulative`, of its average
        over the time.
    """

    __slots__ = ()
    error: Measure
    _t: Array
    _swept: dict[str, Array] | None


class ThreeUnitTransform(ThreeUnitSteadyState):
    """The Laplace transforms of the fields of `ThreeUnitSteadyState` over time, all complex."""

    __slots__ = ()
    if TYPE_CHECKING:  # At run time, these annotations would add the fields a second time.
        availability: ComplexMeasure  # type: ignore[assignment]
        unavailability: ComplexMeasure  # type: ignore[assignment]
        failure_frequency: ComplexMeasure  # type: ignore[assignment]
        renewal_frequency: ComplexMeasure  # type: ignore[assignment]
        states: dict[str, ComplexMeasure]  # type: ignore[assignment]


class ThreeUnitSimulation(ThreeUnitSteadyState):
    """The fields of `ThreeUnitSteadyState`, as simulated time averages.

    Attributes
    ----------
    standard_error : ThreeUnitSteadyState
        The standard error of each field.
    """

    __slots__ = ()
    standard_error: ThreeUnitSteadyState
