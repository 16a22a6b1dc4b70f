"""The k-out-of-n:G system of Wu, Tang, Yu and Jiang (2015)."""

from collections.abc import Callable, Sequence
from functools import partial
from math import inf
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

import repairable_kernels as kernels
from repairable import _simulation
from repairable._checks import Checker, as_float, choice, everywhere, largest
from repairable._grid import Array, evaluate, unwrap, with_fallback
from repairable._late import late
from repairable._results import Curves, Result, Value
from repairable._target import kernel_for, on_cuda
from repairable.models._base import ONE_POINT, Model
from repairable.models._markov import by_group

if TYPE_CHECKING:
    from repairable._chain import time_domain
    from repairable.models import _vacation_chains as chains
else:
    time_domain = late("repairable._chain.time_domain")
    chains = late("repairable.models._vacation_chains")

MAX_COMPONENTS = 10_000_000
_new = object.__new__


class _Measures(Result):
    __slots__ = ()
    availability: Value
    unavailability: Value
    failure_frequency: Value
    prob_awaiting_repair: Value
    prob_vacation: Value
    prob_busy: Value
    prob_replacing: Value
    mean_broken: Value
    mean_operating: Value


class VacationSteadyState(_Measures):
    """Long-run measures of a `VacationSystem` (section 4 of the paper)."""

    __slots__ = ()
    mean_waiting_time: Value


class VacationTransient(_Measures, Curves):
    """The measures over time. `error` estimates the error of a probability."""

    __slots__ = ()
    error: Value
    _t: Array


class VacationSimulation(VacationSteadyState):
    """Simulated time averages; `standard_error` has the same fields."""

    __slots__ = ()
    standard_error: VacationSteadyState


class VacationSystem(Model):
    """`n` components, of which `k` must work, and one repairman who takes vacations.

    Working components fail at `failure_rate` (λ) each, except while the system is down, and are
    repaired in order at `repair_rate` (μ). With nothing to repair the repairman takes vacations,
    each ending at `vacation_rate` (θ), until he finds at least `threshold` (N) components broken.
    During a repair his facility fails at `facility_failure_rate` (α), and is replaced at
    `facility_repair_rate` (β). The system starts new, with the repairman on vacation.

    Every argument broadcasts. With `on_invalid="nan"`, points that break a rule give NaN.
    """

    __slots__ = ()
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
        # Optimisers build one plainly valid point at a time, so that case skips the checker.
        if (
            type(n) is int
            and type(k) is int
            and type(threshold) is int
            and isinstance(lam, float)
            and isinstance(mu, float)
            and isinstance(theta, float)
            and isinstance(alpha, float)
            and isinstance(beta, float)
            and k > 0
            and threshold > 0
            and threshold + k - 1 <= n
            and n <= MAX_COMPONENTS
            and lam >= 0.0
            and mu >= 0.0
            and theta >= 0.0
            and alpha >= 0.0
            and beta >= 0.0
            and mu < inf
            and alpha < inf
            and on_invalid == "raise"
        ):
            self._values = (n, k, threshold, lam, mu, theta, alpha, beta)
            self._sweep = ONE_POINT
        else:
            self._check(Checker(on_invalid), n, k, threshold, lam, mu, theta, alpha, beta)

    def _check(self, check: Checker, *values: Any) -> None:
        names = self._parameters
        n, k, threshold = [
            check.count(x, values[i], 1, MAX_COMPONENTS) for i, x in enumerate(names[:3])
        ]
        lam, mu, theta, alpha, beta = map(check.rate, names[3:], values[3:])
        check.broadcast()
        reachable = as_float(threshold) - 1 + as_float(k) <= n
        if not everywhere(reachable):
            check.require(k <= n, "k must not exceed n", k=k, n=n)
            rule = "threshold must not exceed n - k + 1"
            check.require(reachable, rule, threshold=threshold, n=n, k=k)
        rates = dict(zip(names[3:], (lam, mu, theta, alpha, beta)))
        check.not_both_infinite(rates, "repair_rate", "failure_rate")
        check.not_both_infinite(rates, "facility_failure_rate", "repair_rate")
        check.not_both_infinite(rates, "facility_failure_rate", "facility_repair_rate")
        self._set(check, n, k, threshold, lam, mu, theta, alpha, beta)

    def _levels(self) -> int:
        """The most levels of any point: 0 to n - k + 1 broken components."""
        with np.errstate(invalid="ignore"):
            return int(largest(as_float(self.n) - as_float(self.k), self._invalid)) + 2

    def _cost(self) -> float:
        """Nanoseconds a point, roughly."""
        n, k = self._values[:2]
        return 10.0 + 1.5 * max(
            0, largest(n, self._invalid) - k if type(k) is int else self._levels()
        )

    def steady_state(self) -> VacationSteadyState:
        """The long-run measures, each with a relative error of a few ulps a level."""
        if self._sweep is ONE_POINT and not on_cuda.get():
            values = kernels.vacation_sweep.one_steady_state.compiled(*self._values)
            if values[0] >= 0.0:
                result = _new(VacationSteadyState)
                result._values = values
                return result
        fields = self._evaluate(_steady_states, nanoseconds=self._cost(), fields=10, cuda=True)
        return VacationSteadyState(*map(unwrap, fields))

    def mttf(self) -> Value:
        """The mean time from new until the system first goes down."""
        sweep = kernels.vacation_sweep
        quick = self._sweep is ONE_POINT and not on_cuda.get()
        if quick and (time := sweep.one_mttf.compiled(*self._values)) >= 0.0:
            return time
        solve = with_fallback(sweep.ordinary_mttfs, sweep.wide_mttfs)
        return unwrap(self._evaluate(solve, nanoseconds=self._cost())[0])

    def gradient(self, field: str) -> dict[str, Value]:
        """The exact derivative of a steady-state `field` by each of the five rates.

        By an infinite rate it is 0. Rates that stop the system for good have no derivatives here.
        """
        fields = VacationSteadyState._fields
        index = fields.index(choice("field", field, fields))
        failed = []

        def solve(columns: tuple[Array, ...], out: Array) -> None:
            if not kernels.vacation_gradient.gradients(columns, index, out):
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
        """The paper's P, shape (..., broken, 3), in phases vacation, busy and replacing.

        `broken` runs from 0 to the largest n - k + 1 of the sweep; absent states have 0.
        """
        return self._distribution(at_arrivals=False)

    def arrival_probabilities(self) -> Array:
        """The paper's P⁻: the state that a failing component finds. Shaped as P."""
        return self._distribution(at_arrivals=True)

    def _distribution(self, *, at_arrivals: bool) -> Array:
        def solve(columns: tuple[Array, ...], out: Array) -> None:
            out[...] = 0.0
            kernels.vacation_sweep.distributions(columns, at_arrivals, out[0])

        return self._evaluate(solve, nanoseconds=20 * self._cost(), each=(self._levels(), 3))[0]

    def transient(self, t: ArrayLike, method: str = "auto", tol: float = 1e-9) -> VacationTransient:
        """The measures at times `t`, of shape `self.shape + t.shape`."""
        with time_domain.Timeline(t, method, tol) as timeline:
            fields = self._over_time(timeline, chains.transient, fields=10)
        return VacationTransient(*map(unwrap, fields), timeline.t)

    def reliability(self, t: ArrayLike) -> Value:
        """The chance that the system has not gone down by time `t`."""
        with time_domain.Timeline(t) as timeline:
            return unwrap(self._over_time(timeline, chains.survival, False)[0])

    def unreliability(self, t: ArrayLike) -> Value:
        """1 - `reliability`, with small values accurate."""
        with time_domain.Timeline(t) as timeline:
            return unwrap(self._over_time(timeline, chains.survival, True)[0])

    def waiting_time_cdf(self, x: ArrayLike) -> Value:
        """The long-run chance that a broken component waits at most `x` for its repair to start."""
        with time_domain.Timeline(x, name="x") as timeline:
            return unwrap(self._over_time(timeline, chains.waiting_time_cdf)[0])

    def _over_time(
        self,
        timeline: "time_domain.Timeline",
        answer: Callable[..., Array],
        *options: Any,
        fields: int = 1,
    ) -> Array:
        def solve(columns: tuple[Array, ...], out: Array) -> None:
            by_group(
                columns, out, [columns[0] - columns[1] + 1], partial(answer, timeline, *options)
            )

        cost = timeline.cost(3 * self._levels())
        return self._evaluate(solve, nanoseconds=cost, fields=fields, each=timeline.shape)

    def simulate(self, horizon: ArrayLike, runs: int = 100, seed: Any = None) -> VacationSimulation:
        """Time averages over `runs` independent runs from new to `horizon`, with their errors.

        They include the early time, so they near the steady state only as the horizon grows.
        """
        check = self._checker()
        horizon = check.positive("horizon", horizon)
        check.broadcast()
        with np.errstate(all="ignore"):
            repairs = np.minimum(as_float(self.n) * self.failure_rate, self.repair_rate)
            outages = np.fmin(self.facility_failure_rate, self.facility_repair_rate)
            outages = outages * np.fmin(1, np.divide(repairs, self.repair_rate))
        totals, counts = _simulation.batch_totals(
            _simulation.kernel("queues.vacation"), (*self._values, horizon), check,
            runs=runs, seed=seed, totals=11, events=horizon * (3 * repairs + 2 * outages),
        )  # fmt: skip
        means, errors = _simulation.time_averages(totals[:9], counts, horizon)
        wait, wait_error = _simulation.ratio(totals[9], totals[10])
        standard_error = VacationSteadyState(*map(unwrap, (*errors, wait_error)))
        return VacationSimulation(*map(unwrap, (*means, wait)), standard_error)

    def profit(
        self,
        *,
        revenue: ArrayLike,
        operating_cost: ArrayLike = 0.0,
        repair_rate_cost: ArrayLike = 0.0,
        facility_cost: ArrayLike = 0.0,
    ) -> Value:
        """Profit per component and unit of time, eq. 6.1.

        ((revenue - operating_cost) mean_operating - repair_rate_cost μ - facility_cost β) / n.
        An infinite rate costs nothing at a price of 0, and makes the profit -inf at any other.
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
            fields = np.empty((10, out.shape[1]))
            _steady_states(columns[:8], fields)
            point = [x if len(x) > 1 else x.item() for x in columns]
            out[0] = _profit(point, fields[8], *point[8:])

        arguments = (*self._values, *prices)
        cost = 10 * self._cost()  # small chunks keep `fields` in cache
        return unwrap(
            evaluate(
                solve, arguments, check.shape, nanoseconds=cost, invalid=check.invalid, cuda=True
            )[0]
        )


def _steady_states(columns: tuple[Array, ...], out: Array) -> None:
    sweep = kernels.vacation_sweep
    ordinary = kernel_for(sweep.ordinary_steady_states, "columns", "ordinary_steady_states")
    with_fallback(ordinary, sweep.wide_steady_states)(columns, out)


def _charge(price: Value, rate: Value) -> Value:
    if isinstance(price, float):
        return price * rate if price else 0.0
    return price * np.where(price == 0.0, 0.0, rate)


def _profit(point: Sequence[Value], operating: Value, *prices: Value) -> Value:
    revenue, operating_cost, repair_rate_cost, facility_cost = prices
    charges = _charge(repair_rate_cost, point[4]) + _charge(facility_cost, point[7])
    return ((revenue - operating_cost) * operating - charges) / point[0]
