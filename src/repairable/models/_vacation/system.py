"""The k-out-of-n:G system with a repairman on vacation, of Wu, Tang, Yu and Jiang.

The long run and the mean time to failure come from compiled recursions over the number of broken
components. Questions about time go to the Markov chains in `chains`.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import repairable_kernels as kernels
from repairable._chain import solvers
from repairable._chain.chain import Chain
from repairable._core import plain, simulation
from repairable._core.checks import Checker, as_float, choice, everywhere, largest
from repairable._core.grid import Array, evaluate, unwrap, with_fallback
from repairable._core.model import ONE_POINT
from repairable._core.result import Measure, Value
from repairable._core.target import launches_on_device, on_cuda
from repairable.models import _vacation
from repairable.models._markov import by_group, columns_for_chain
from repairable.models._markov_model import MarkovModel
from repairable.models._vacation.results import (
    VacationSimulation,
    VacationSteadyState,
    VacationTransform,
    VacationTransient,
)
from repairable_kernels.models import vacation

MAX_COMPONENTS = 10_000_000
# The measures that exist over time. The steady state adds the mean wait.
_MEASURES = len(VacationTransform._fields)
_STEADY_FIELDS = len(VacationSteadyState._fields)
_MEAN_OPERATING = VacationSteadyState._fields.index("mean_operating")
_new = object.__new__
_COUNT = plain.Range(int, 1, MAX_COMPONENTS)
_plain = plain.plain_point(
    *[_COUNT] * 3, plain.RATE, plain.NON_NEGATIVE, plain.RATE, plain.NON_NEGATIVE, plain.RATE
)


class VacationSystem(MarkovModel[VacationTransient, VacationTransform, VacationSimulation]):
    """`n` components, of which `k` must work, and one repairman who takes vacations.

    Components are repaired in order of failure, and none fails while the system is down. With
    nothing to repair the repairman takes vacations. The system starts new, with him on one.
    Every numeric argument broadcasts, and a rate may be 0 or `inf`.

    Parameters
    ----------
    n, k : array_like of int
        The components, and how many must work: 1 <= k <= n <= 10,000,000.
    failure_rate : array_like
        λ, of each working component.
    repair_rate : array_like
        μ, at which the repairman completes a repair.
    threshold : array_like of int
        The number of broken components, N, at which a repairman back from vacation starts work.
        It runs from 1 to n - k + 1.
    vacation_rate : array_like
        θ, at which a vacation ends.
    facility_failure_rate : array_like
        α, at which his facility fails during a repair.
    facility_repair_rate : array_like
        β, at which it is replaced.
    on_invalid : {"raise", "nan"}
        With `"nan"`, points that break a rule give NaN instead of an error.

    Raises
    ------
    ValueError
        If an argument is out of range, or the arguments do not broadcast.
    TypeError
        If an argument is not numeric.

    Notes
    -----
    `chain` gives the chain of the paper's section 3.2, with its states in the paper's order. A
    state has `broken` and `phase`: "vacation", "busy" or "replacing". States that an infinite θ
    or β leaves no time in are left out, and `chain` refuses any other infinite rate.

    References
    ----------
    W. Wu, Y. Tang, M. Yu and Y. Jiang, "Computation and profit analysis of a k-out-of-n:G
    repairable system under N-policy with multiple vacations and one replaceable repair
    facility".
    """

    __slots__ = ()
    _steady_state_type = VacationSteadyState
    _transient_type = VacationTransient
    _transform_type = VacationTransform
    _simulation_type = VacationSimulation

    n: Value
    k: Value
    threshold: Value
    failure_rate: Value
    repair_rate: Value
    vacation_rate: Value
    facility_failure_rate: Value
    facility_repair_rate: Value

    def __init__(
        self,
        *,
        n: ArrayLike,
        k: ArrayLike,
        failure_rate: ArrayLike,
        repair_rate: ArrayLike,
        threshold: ArrayLike = 1,
        vacation_rate: ArrayLike = inf,
        facility_failure_rate: ArrayLike = 0.0,
        facility_repair_rate: ArrayLike = inf,
        on_invalid: str = "raise",
    ) -> None:
        lam, mu, theta = failure_rate, repair_rate, vacation_rate
        alpha, beta = facility_failure_rate, facility_repair_rate
        point: Any = _plain(n, k, threshold, lam, mu, theta, alpha, beta)
        if point and point[1] + point[2] <= point[0] + 1 and on_invalid == "raise":
            self._values = point
            self._sweep = ONE_POINT
        else:
            self._check(Checker(on_invalid), n, k, threshold, lam, mu, theta, alpha, beta)

    def _check(self, check: Checker, *values: ArrayLike) -> None:
        """Check and store arguments that are not plainly one valid point."""
        counts, names = self._parameters[:3], self._parameters[3:]
        n, k, threshold = (check.count(*x, 1, MAX_COMPONENTS) for x in zip(counts, values))
        lam, mu, theta, alpha, beta = map(check.rate, names, values[3:])
        check.broadcast()
        reachable = as_float(threshold) - 1 + as_float(k) <= n
        if not everywhere(reachable):
            check.require(k <= n, "k must not exceed n", k=k, n=n)
            rule = "threshold must not exceed n - k + 1"
            check.require(reachable, rule, threshold=threshold, n=n, k=k)
        rates = dict(zip(names, (lam, mu, theta, alpha, beta)))
        check.not_both_infinite(rates, "repair_rate", "failure_rate")
        check.not_both_infinite(rates, "facility_failure_rate", "repair_rate")
        check.not_both_infinite(rates, "facility_failure_rate", "facility_repair_rate")
        self._set(check, n, k, threshold, lam, mu, theta, alpha, beta)

    def _levels(self) -> int:
        """Count the levels, 0 to n - k + 1 broken components, of the sweep's largest point."""
        with np.errstate(invalid="ignore"):
            return int(largest(as_float(self.n) - as_float(self.k), self._invalid)) + 2

    def _cost(self) -> float:
        """Estimate the nanoseconds that one point's steady state takes, to size the chunks."""
        n, k = self.n, self.k
        levels = largest(n, self._invalid) - k if type(k) is int else self._levels()
        return 10.0 + 1.5 * max(0, levels)

    def steady_state(self, fields: Iterable[str] | None = None) -> VacationSteadyState:
        """The long-run measures, each with a relative error of a few ulps a level.

        Parameters
        ----------
        fields : list of str, optional
            The only fields to keep, which saves a large sweep time and memory.

        Returns
        -------
        VacationSteadyState
            Each field has the model's shape.

        References
        ----------
        Wu et al., section 4.
        """
        if self._sweep is ONE_POINT and not on_cuda.get():
            values = vacation.sweep.one_steady_state.compiled(*self._values)
            if values[0] >= 0.0:  # The kernel gives NaN in every field or in none.
                result = _new(VacationSteadyState)
                result._values = values
                return result if fields is None else result._only(fields)
        wanted = VacationSteadyState._numbers_of(fields)
        solve = partial(_steady_states, wanted=wanted)
        rows = self._evaluate(solve, nanoseconds=self._cost(), fields=len(wanted), cuda=True)
        return VacationSteadyState._of_some(wanted, map(unwrap, rows))._from(self)

    def gradient(self, field: str) -> dict[str, Measure]:
        """The exact derivative of a steady-state field by each of the five rates.

        Parameters
        ----------
        field : str
            A field of `VacationSteadyState`.

        Returns
        -------
        dict
            From each rate's name to values of the model's shape. By an infinite rate they are 0.

        Raises
        ------
        ValueError
            If a rate stops the system for good, or λ/μ, λ/θ, λ/β or α/β is above 1e100.
        """
        fields = VacationSteadyState._fields
        index = fields.index(choice("field", field, fields))
        failed = []

        def solve(columns: tuple[Array, ...], out: Array) -> None:
            if not vacation.gradient.gradients(columns, index, out):
                failed.append(True)

        slopes = self._evaluate(solve, nanoseconds=5 * self._cost(), fields=5)
        rates = self._parameters[3:]
        if failed:
            self._checker().require(
                ~np.isnan(slopes[0]),
                "a gradient needs a system that keeps failing and being repaired, "
                "at rates less than 1e100 apart",
                **dict(zip(rates, self._values[3:])),
            )
        return dict(zip(rates, map(unwrap, slopes)))

    def state_probabilities(self) -> Array:
        """The long-run distribution, the paper's P.

        Returns
        -------
        ndarray
            Of shape `self.shape + (broken, 3)`, in phases vacation, busy and replacing. `broken`
            runs from 0 to the largest n - k + 1 of the sweep; absent states have 0.

        References
        ----------
        Wu et al., section 3.
        """
        return self._distribution(at_arrivals=False)

    def arrival_probabilities(self) -> Array:
        """The state that a failing component finds in the long run, the paper's P⁻.

        Returns
        -------
        ndarray
            Shaped as `state_probabilities`.

        References
        ----------
        Wu et al., section 4.
        """
        return self._distribution(at_arrivals=True)

    def _distribution(self, *, at_arrivals: bool) -> Array:
        def solve(columns: tuple[Array, ...], out: Array) -> None:
            out[...] = 0.0
            vacation.sweep.distributions(columns, at_arrivals, out[0])

        return self._evaluate(solve, nanoseconds=20 * self._cost(), each=(self._levels(), 3))[0]

    def waiting_time_cdf(self, x: ArrayLike) -> Measure:
        """The long-run chance that a broken component waits at most `x` for its repair to start.

        Parameters
        ----------
        x : array_like
            Lengths of time >= 0.

        Returns
        -------
        float or ndarray
            Of shape `self.shape + x.shape`.

        Raises
        ------
        ValueError
            If a time is negative or NaN, or the chain is past the limits of `set_limits`.

        Warns
        -----
        AccuracyWarning
            If the result misses its tolerance.

        References
        ----------
        Wu et al., Appendix A.
        """
        with solvers.Timeline(x, name="x") as timeline:
            return unwrap(self._sweep_chains(timeline, _vacation.chains.waiting_time_cdf)[0])

    def profit(
        self,
        *,
        revenue: ArrayLike,
        operating_cost: ArrayLike = 0.0,
        repair_rate_cost: ArrayLike = 0.0,
        facility_cost: ArrayLike = 0.0,
    ) -> Measure:
        """The long-run profit per component and unit of time.

        ((revenue - operating_cost) mean_operating - repair_rate_cost μ - facility_cost β) / n. An
        infinite rate costs nothing at a price of 0, and makes the profit -inf at any other.

        Parameters
        ----------
        revenue, operating_cost : array_like
            Of a working component, per unit of time.
        repair_rate_cost, facility_cost : array_like
            Of a unit of μ and of β, per unit of time; >= 0.

        Returns
        -------
        float or ndarray
            Of the shape to which the model and the prices broadcast.

        Raises
        ------
        ValueError
            If a price is not finite.

        References
        ----------
        Wu et al., eq. 6.1.
        """
        check = self._checker()
        prices = (
            check.finite("revenue", revenue),
            check.finite("operating_cost", operating_cost),
            check.non_negative("repair_rate_cost", repair_rate_cost),
            check.non_negative("facility_cost", facility_cost),
        )
        if self._sweep is ONE_POINT and not check.shape:
            return float(_profit(self._values, self.steady_state().mean_operating, *prices))

        def solve(columns: tuple[Array, ...], out: Array) -> None:
            fields = np.empty((_STEADY_FIELDS, out.shape[1]))
            _steady_states(columns[:8], fields)
            point = [x if len(x) > 1 else x.item() for x in columns]
            out[0] = _profit(point[:8], fields[_MEAN_OPERATING], *point[8:])

        arguments = (*self._values, *prices)
        cost = 10 * self._cost()  # small chunks keep `fields` in cache
        rows = evaluate(
            solve, arguments, check.shape, nanoseconds=cost, invalid=check.invalid, cuda=True
        )
        return unwrap(rows[0])

    def mttf(self) -> Measure:
        sweep = vacation.sweep
        quick = self._sweep is ONE_POINT and not on_cuda.get()
        if quick and (time := sweep.one_mttf.compiled(*self._values)) >= 0.0:
            return time
        solve = with_fallback(sweep.ordinary_mttfs, sweep.wide_mttfs)
        return unwrap(self._evaluate(solve, nanoseconds=self._cost())[0])

    def _build_chain(self) -> Chain:
        columns = columns_for_chain(self, "failure_rate", "repair_rate", "facility_failure_rate")
        return _vacation.chains.chain(self.shape, *columns)

    def _solve_transient(self, timeline: "solvers.Timeline") -> Array:
        return self._sweep_chains(timeline, _vacation.chains.transient, fields=_MEASURES + 1)

    def _solve_transform(self, s: Array) -> Array:
        solve = _by_top_level(partial(_vacation.chains.transform, s))
        cost = 10 * self._cost() * (s.size + 8)
        return self._evaluate(solve, nanoseconds=cost, fields=2 * _MEASURES, each=s.shape)

    def _solve_first_failure(self, timeline: "solvers.Timeline", failed: bool) -> Array:
        return self._sweep_chains(timeline, _vacation.chains.survival, failed)[0]

    def _sweep_chains(
        self,
        timeline: "solvers.Timeline",
        answer: Callable[..., Array],
        *options: bool,
        fields: int = 1,
    ) -> Array:
        """Run a function of `chains` over the sweep, at the times of the timeline."""
        states = 3 * self._levels()
        return self._evaluate(
            _by_top_level(partial(answer, timeline, *options)),
            nanoseconds=timeline.cost(states),
            points=timeline.points_a_chunk(states, self.shape),
            fields=fields,
            each=timeline.shape,
        )

    def _run_simulation(
        self, runs: simulation.Runs, horizon: Measure, check: Checker
    ) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            repairs = np.minimum(as_float(self.n) * self.failure_rate, self.repair_rate)
            outages = np.fmin(self.facility_failure_rate, self.facility_repair_rate)
            outages = outages * np.fmin(1, np.divide(repairs, self.repair_rate))
        events = horizon * (3 * repairs + 2 * outages)
        kernel, point = kernels.simulation.queues.vacation, (*self._values, horizon)
        totals = runs.totals(kernel, point, check, count=_MEASURES + 2, events=events)
        means, errors = runs.time_averages(totals[:_MEASURES], horizon)
        time_waited, repairs_started = totals[_MEASURES:]
        wait, wait_error = simulation.ratio(time_waited, repairs_started)
        return np.concatenate([means, wait[None]]), np.concatenate([errors, wait_error[None]])


def _by_top_level(answer: Callable[..., Array]) -> Callable[[tuple[Array, ...], Array], None]:
    """Make a solver that calls `answer` once for each group of points with the same n - k + 1."""

    def solve(columns: tuple[Array, ...], out: Array) -> None:
        n, k, *_ = columns
        by_group(columns, out, [n - k + 1], answer)

    return solve


def _steady_states(
    columns: tuple[Array, ...], out: Array, wanted: Sequence[int] = range(_STEADY_FIELDS)
) -> None:
    """Fill `out` with the `wanted` fields, by the kernel that does the least work for them."""
    sweep = vacation.sweep
    if len(wanted) == _STEADY_FIELDS:
        ordinary = (kernels.cuda.columns if launches_on_device() else sweep).ordinary_steady_states
        with_fallback(ordinary, sweep.wide_steady_states)(columns, out)
        return
    chosen = sum(1 << field for field in wanted)
    some = (
        sweep.some_steady_states
        if max(wanted) >= sweep.AVAILABILITY_FIELDS
        else sweep.some_availabilities
    )

    def all_then_some(columns: tuple[Array, ...], out: Array) -> None:
        every = np.empty((_STEADY_FIELDS, out.shape[1]))
        _steady_states(columns, every)
        out[...] = every[list(wanted)]

    if on_cuda.get():
        all_then_some(columns, out)
    else:
        with_fallback(lambda columns, out: some(columns, chosen, out), all_then_some)(columns, out)


def _charge(price: Value, rate: Value) -> Measure:
    """Multiply a price by a rate, where a price of 0 makes even an infinite rate free."""
    if isinstance(price, float):
        return price * rate if price else 0.0
    return price * np.where(price == 0.0, 0.0, rate)


def _profit(point: Sequence[Value], operating: Value, *prices: Value) -> Measure:
    """Evaluate the paper's equation 6.1, given the mean number of `operating` components."""
    revenue, operating_cost, repair_rate_cost, facility_cost = prices
    n, _, _, _, mu, _, _, beta = point
    charges = _charge(repair_rate_cost, mu) + _charge(facility_cost, beta)
    return ((revenue - operating_cost) * operating - charges) / n
