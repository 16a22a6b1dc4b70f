"""The methods that every Markov or Markov-regenerative model offers, written once.

`MarkovModel` checks their arguments, warns of a missed tolerance and builds their results. A model
does the solving, in the hooks at the end of the class.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from repairable._chain import solvers
from repairable._chain.chain import Chain
from repairable._core.checks import Checker, laplace_variable
from repairable._core.grid import Array, unwrap
from repairable._core.model import Model
from repairable._core.result import Measure, Result
from repairable._core.simulation import Runs
from repairable.models._markov import unpack_complex

Transient = TypeVar("Transient", bound=Result)
Transform = TypeVar("Transform", bound=Result)
Simulation = TypeVar("Simulation", bound=Result)


# `Generic` comes first, since `Model.__init_subclass__` does not call on to other bases.
class MarkovModel(Generic[Transient, Transform, Simulation], Model):
    """A system that starts new and is followed over time.

    A subclass names its four result types, and implements `mttf` and the abstract hooks. Hooks
    return the measures as rows: an array with a first axis over the measures, then the sweep's.
    """

    __slots__ = ()
    if TYPE_CHECKING:  # At run time, `Model` would take these annotations for parameters.
        _steady_state_type: type[Result]
        _transient_type: type[Transient]
        _transform_type: type[Transform]
        _simulation_type: type[Simulation]

    def transient(self, t: ArrayLike, method: str = "auto", tol: float = 1e-9) -> Transient:
        """The measures at times `t`, starting new.

        Parameters
        ----------
        t : array_like
            Times >= 0, in any order and shape. `inf` is the limit.
        method : {"auto", "talbot", "ode", "euler", "uniformisation"}
            How to solve over time.
        tol : float
            The absolute error allowed in a probability.

        Returns
        -------
        Result
            The model's transient result. Each field has the shape `self.shape + t.shape`.

        Raises
        ------
        ValueError
            If a time is negative or NaN, the chain is past the limits of `set_limits`, or the
            model's notes rule the call out.

        Warns
        -----
        AccuracyWarning
            If the result misses its tolerance.
        """
        self._require_solvable("transient")
        return self._curves(t, method, tol, integrate=False)

    def cumulative(self, t: ArrayLike, method: str = "auto", tol: float = 1e-9) -> Transient:
        """The integral of each measure of `transient` from 0 to `t`, under the same name.

        So `availability` is the expected uptime, `unavailability` the expected downtime, and
        `failure_frequency` the expected number of failures.

        Parameters
        ----------
        t : array_like
            Times >= 0, in any order and shape. `inf` gives the total, which may be `inf`.
        method : {"auto", "talbot", "ode", "euler", "uniformisation"}
            How to solve over time.
        tol : float
            The error allowed in a probability's integral, as a fraction of `t`. The result's
            `error` is such a fraction too.

        Returns
        -------
        Result
            The model's transient result. Each field has the shape `self.shape + t.shape`.

        Raises
        ------
        ValueError
            In the same cases as `transient`.

        Warns
        -----
        AccuracyWarning
            If the result misses its tolerance.
        """
        self._require_solvable("cumulative")
        return self._curves(t, method, tol, integrate=True)

    def _curves(self, t: ArrayLike, method: str, tol: float, *, integrate: bool) -> Transient:
        """Solve at the given times, and fill in the limits if the model finds those itself."""
        solve_limit = self._limit_solver(integrate)
        if solve_limit is not None:
            t, at_limit = solvers.finite_times(t)
        with solvers.Timeline(t, method, tol, integrate=integrate) as timeline:
            rows, times = self._solve_transient(timeline), timeline.t
        if solve_limit is not None:
            times = np.where(at_limit, np.inf, times)
            if at_limit.any():
                limit = solve_limit()
                rows[: len(limit)][..., at_limit] = limit[..., None]
        fields = self._result_fields(rows[:-1], times if integrate else 1.0)
        result = self._transient_type(*fields, unwrap(rows[-1]), times, self._swept())
        return result._from(self, is_cumulative=integrate)

    def transform(self, s: ArrayLike) -> Transform:
        """The Laplace transform of each measure of `transient`.

        Parameters
        ----------
        s : array_like
            Real or complex numbers with real parts above 0, in any shape.

        Returns
        -------
        Result
            The model's transform result. Each field is complex, of shape `self.shape + s.shape`.

        Raises
        ------
        ValueError
            If an `s` is not finite and right of 0, or the model's notes rule the call out.

        Warns
        -----
        AccuracyWarning
            If the model uses quadrature, and that misses its tolerance.
        """
        self._require_solvable("transform")
        rows = unpack_complex(self._solve_transform(nodes := laplace_variable("s", s)))
        return self._transform_type(*self._result_fields(rows, None))._from(self, axis=("s", nodes))

    def reliability(self, t: ArrayLike) -> Measure:
        """The chance that the system, starting new, has not gone down by time `t`.

        Parameters
        ----------
        t : array_like
            Times >= 0, in any order and shape. `inf` is the limit.

        Returns
        -------
        float or ndarray
            Of shape `self.shape + t.shape`.

        Raises
        ------
        ValueError
            In the same cases as `transient`.

        Warns
        -----
        AccuracyWarning
            If the result misses its tolerance.
        """
        self._require_solvable("reliability")
        with solvers.Timeline(t) as timeline:
            return unwrap(self._solve_first_failure(timeline, failed=False))

    def unreliability(self, t: ArrayLike) -> Measure:
        """1 - `reliability`, computed on its own so that small values keep their digits.

        Parameters
        ----------
        t : array_like
            Times >= 0, in any order and shape. `inf` is the limit.

        Returns
        -------
        float or ndarray
            Of shape `self.shape + t.shape`.

        Raises
        ------
        ValueError
            In the same cases as `transient`.

        Warns
        -----
        AccuracyWarning
            If the result misses its tolerance.
        """
        self._require_solvable("unreliability")
        with solvers.Timeline(t) as timeline:
            return unwrap(self._solve_first_failure(timeline, failed=True))

    # A model overrides this directly: a call through a hook would show in the time of one point.
    @abstractmethod
    def mttf(self) -> Measure:
        """The mean time from new until the system first goes down.

        Returns
        -------
        float or ndarray
            Of the model's shape; `inf` if that may never happen.

        Raises
        ------
        ValueError
            If the model's notes rule the call out.

        Warns
        -----
        AccuracyWarning
            If the model uses quadrature, and that misses its tolerance.
        """

    def chain(self) -> Chain:
        """The system as a Markov chain.

        Returns
        -------
        Chain
            Its first state is the new system. The model's notes describe the states.

        Raises
        ------
        ValueError
            If a point of the sweep is invalid, the points differ in their states, or the model's
            notes rule the call out.
        """
        self._require_solvable("chain")
        if self._invalid is not None and np.any(self._invalid):
            raise ValueError("chain() needs every point to be valid")
        return self._build_chain()

    def simulate(
        self,
        horizon: ArrayLike,
        runs: int = 100,
        seed: "int | np.integer | np.random.SeedSequence | np.random.Generator | None" = None,
    ) -> Simulation:
        """Time averages over independent runs from new, with their standard errors.

        They include the early time, so they near the steady state only as the horizon grows.

        Parameters
        ----------
        horizon : array_like
            The length of a run. It broadcasts with the model.
        runs : int
            The number of runs at each point.
        seed : int, SeedSequence or Generator, optional
            The same seed gives the same result on any number of threads.

        Returns
        -------
        Result
            The model's simulation result. Each field has the shape to which the model and
            `horizon` broadcast.

        Raises
        ------
        ValueError
            If a point would take more than 1e12 events.
        """
        check = self._checker()
        length = check.positive("horizon", horizon)
        check.broadcast()
        means, errors = self._run_simulation(Runs(runs, seed), length, check)
        standard_error = self._steady_state_type(*self._result_fields(errors, None))
        result = self._simulation_type(*self._result_fields(means, 1.0), standard_error)
        return result._from(self, {"horizon": length})

    # The hooks that every model implements.

    @abstractmethod
    def _build_chain(self) -> Chain:
        """Build the labelled chain of a sweep whose points are all valid."""

    @abstractmethod
    def _solve_transient(self, timeline: "solvers.Timeline") -> Array:
        """Return the measures, or their integrals if the timeline asks, and last their error."""

    @abstractmethod
    def _solve_transform(self, s: Array) -> Array:
        """Return the Laplace transforms of the measures, as `pack_complex` lays them out."""

    @abstractmethod
    def _solve_first_failure(self, timeline: "solvers.Timeline", failed: bool) -> Array:
        """Return the chance that the system has, or has not, `failed` by each time."""

    @abstractmethod
    def _run_simulation(self, runs: Runs, horizon: Measure, check: Checker) -> tuple[Array, Array]:
        """Return the simulated steady-state measures, and their standard errors."""

    # The hooks that a model may leave as they are.

    def _require_solvable(self, method_name: str) -> None:
        """Raise a `ValueError` if that public method has no solution for these parameters."""

    def _limit_solver(self, integrate: bool) -> Callable[[], Array] | None:
        """Return a function for the measures at time `inf`, if `_solve_transient` cannot give them.

        That hook then sees finite times only. The function may add the error as a last row.
        """
        return None

    def _result_fields(self, rows: Array, largest: Measure | None) -> Iterable[object]:
        """Turn rows of measures into the fields of a result, by default one for each row.

        `largest` is the most that a probability's row can hold, or None if it has no such bound.
        """
        return map(unwrap, rows)
