"""The k-out-of-n:F system with an ageing repair facility, of Zhang and Wu (2009)."""

from collections.abc import Callable
from functools import partial
from math import inf
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from repairable import _checks, _simulation
from repairable._checks import Checker, as_float, largest
from repairable._grid import Array, allocate, broadcast_shape, evaluate, full, unwrap
from repairable._late import late
from repairable._results import Curves, Result, Value
from repairable.models._base import Model
from repairable.models._deteriorating import DeterioratingSystem
from repairable.models._markov import finite_rates, starting_in

if TYPE_CHECKING:
    from repairable._chain import time_domain
    from repairable.models import _aging_chains as chains
    from repairable.models import _aging_waits as waits
else:
    time_domain = late("repairable._chain.time_domain")
    chains = late("repairable.models._aging_chains")
    waits = late("repairable.models._aging_waits")


class AgingFacilitySteadyState(Result):
    """Long-run measures of an `AgingFacilitySystem`."""

    __slots__ = ()
    availability: Value
    unavailability: Value
    failure_frequency: Value
    prob_idle: Value
    facility_availability: Value
    facility_failure_frequency: Value


class AgingFacilityTransient(AgingFacilitySteadyState, Curves):
    """The same measures over time. `error` estimates the error of a probability."""

    __slots__ = ()
    error: Value
    _t: Array


class AgingFacilitySimulation(AgingFacilitySteadyState):
    """Simulated time averages; `standard_error` has the same fields."""

    __slots__ = ()
    standard_error: AgingFacilitySteadyState


class AgingFacilitySystem(Model):
    """`n` components that are down as a system once `fails_at` have failed, and one facility.

    Components fail at `failure_rate` (λ) and are repaired in order at `repair_rate` (μ). The
    facility fails only while it works, and then the whole system stops until it is repaired. In
    its l-th cycle it fails at `facility_failure_rate` * `life_ratio` ** (l - 1), and is repaired
    at `facility_repair_rate` * `repair_ratio` ** (l - 1). With `replace_after` = N it is instead
    replaced at its N-th failure, at once. The system starts new.

    Every argument broadcasts. With `on_invalid="nan"`, points that break a rule give NaN.
    """

    __slots__ = ()
    n: Value
    fails_at: Value
    failure_rate: Value
    repair_rate: Value
    facility_failure_rate: Value
    facility_repair_rate: Value
    life_ratio: Value
    repair_ratio: Value
    replace_after: Value

    def __init__(
        self,
        *,
        n: ArrayLike,
        fails_at: ArrayLike,
        failure_rate: ArrayLike,
        repair_rate: ArrayLike,
        facility_failure_rate: ArrayLike,
        facility_repair_rate: ArrayLike,
        life_ratio: ArrayLike = 1.0,
        repair_ratio: ArrayLike = 1.0,
        replace_after: ArrayLike | None = None,
        on_invalid: str = "raise",
    ) -> None:
        check = Checker(on_invalid)
        size, k = check.count("n", n), check.count("fails_at", fails_at)
        given = (failure_rate, repair_rate, facility_failure_rate, facility_repair_rate)
        rates = {name: check.rate(name, x) for name, x in zip(self._parameters[2:], given)}
        a = check.within("life_ratio", life_ratio, 1, 1e300, "must be >= 1: the facility ages")
        b = check.within(
            "repair_ratio", repair_ratio, 1e-300, 1, "must be in (0, 1]: the facility ages"
        )
        last = (
            None if replace_after is None else check.count("replace_after", replace_after, 1, inf)
        )
        check.broadcast()
        check.require(k <= size, "fails_at must not exceed n", fails_at=k, n=size)
        check.not_both_infinite(rates, "repair_rate", "failure_rate")
        for other in ("failure_rate", "repair_rate", "facility_repair_rate"):
            check.not_both_infinite(rates, "facility_failure_rate", other)
        self._set(check, size, k, *rates.values(), a, b, last)

    def _sweep_points(
        self, solve: Callable[..., None], *extra: Any, check: Checker | None = None, **options: Any
    ) -> Array:
        """Run `solve(out, points, replace_after, *extra)` on each chunk's (points, 1) columns."""

        def unpack(columns: tuple[Array, ...], out: Array) -> None:
            n, k, lam, mu, alpha, beta, a, b, *rest = full(columns, out.shape[1])
            # Instant repairs leave the facility no time to fail, and do not lengthen. A facility
            # that fails at once is like one that has worn out.
            alpha = np.where(mu == inf, 0.0, alpha)
            a, b = np.where(alpha == inf, np.maximum(a, 2.0), a), np.where(beta == inf, 1.0, b)
            lam, mu, alpha, beta = finite_rates((lam, mu, alpha, beta))
            solve(out, chains.Points(n, k, lam, mu, alpha, beta, a, b), *rest)

        last = inf if self.replace_after is None else self.replace_after
        shape, invalid = (
            (self.shape, self._invalid) if check is None else (check.shape, check.invalid)
        )
        options.setdefault("nanoseconds", 1e3 * (1 + largest(self.fails_at, self._invalid)))
        return evaluate(
            unpack, (*self._values[:8], last, *extra), shape, invalid=invalid, **options
        )

    def _cost(self, timeline: "time_domain.Timeline") -> float:
        """With b = 1 the cycles grow with time, and cannot be counted this cheaply."""
        cycles = 50.0
        if largest(self.repair_ratio) > 0.98:
            cycles = max(
                50.0,
                min(
                    1e5, timeline.last * min(1e9, largest(self.facility_repair_rate, self._invalid))
                ),
            )
        return timeline.cost(cycles * largest(self.fails_at, self._invalid)) / 2

    def steady_state(self) -> AgingFacilitySteadyState:
        """The limits as time grows. An ageing facility that is never replaced stops the system."""
        return AgingFacilitySteadyState(*map(unwrap, self._long_run()[:6]))

    def _long_run(self) -> Array:
        values = self._sweep_points(chains.steady_state, fields=8, nanoseconds=1e5)
        worn_out = (values[7] == 1) & (self.facility_repair_rate == inf)
        values[2:6:3] = np.where(worn_out & (values[2:6:3] > 0), inf, values[2:6:3])
        return values

    def facility_policy(
        self,
        *,
        reward_rate: ArrayLike = 0.0,
        repair_cost_rate: ArrayLike = 0.0,
        replacement_cost: ArrayLike,
    ) -> DeterioratingSystem:
        """The facility on its own, as in eq. 24, whose clock stops while the facility is idle."""
        with np.errstate(divide="ignore"):
            life, repair = (np.divide(1.0, x, dtype=float) for x in self._values[4:6])
        if self._invalid is not None or np.shape(life) != self.shape:
            life = np.broadcast_to(
                life if self._invalid is None else np.where(self._invalid, np.nan, life), self.shape
            )
        return DeterioratingSystem(
            mean_life=life,
            mean_repair=repair,
            life_ratio=self.life_ratio,
            repair_ratio=self.repair_ratio,
            reward_rate=reward_rate,
            repair_cost_rate=repair_cost_rate,
            replacement_cost=replacement_cost,
            on_invalid=self.on_invalid,
        )

    def calendar_cost_rate(
        self,
        *,
        reward_rate: ArrayLike = 0.0,
        repair_cost_rate: ArrayLike = 0.0,
        replacement_cost: ArrayLike,
    ) -> Value:
        """The facility's long-run cost per unit of calendar time, idle time included.

        It earns while busy, costs while under repair, and is replaced as `replace_after` says.
        """
        check = self._checker()
        reward = check.finite("reward_rate", reward_rate)
        repair = check.finite("repair_cost_rate", repair_cost_rate)
        replacement = check.finite("replacement_cost", replacement_cost)
        check.broadcast()
        failures, busy, failed = self._long_run()[5:]
        replacements = 0.0 if self.replace_after is None else failures / self.replace_after
        cost = np.asarray(repair * failed - reward * busy + replacement * replacements)
        return unwrap(cost if check.invalid is None else np.where(check.invalid, np.nan, cost))

    def transient(
        self, t: ArrayLike, method: str = "auto", tol: float = 1e-9
    ) -> AgingFacilityTransient:
        """The measures at times `t`, of shape `self.shape + t.shape`.

        As many cycles are kept as `tol` needs, and `error` includes what that leaves out.
        """
        with time_domain.Timeline(t, method, tol) as timeline:
            solve = partial(chains.transient, timeline)
            fields = self._sweep_points(
                solve, fields=7, each=timeline.shape, cuda=True, nanoseconds=self._cost(timeline)
            )
        return AgingFacilityTransient(*map(unwrap, fields), timeline.t)

    def state_probabilities(self, t: ArrayLike) -> Array:
        """The paper's p(t), of shape `self.shape + t.shape + (cycles, broken, 2)`.

        The last axis is the facility working, then failed. Cycles are kept until less than 1e-12
        can lie beyond them, and the last one holds that rest.
        """
        with time_domain.Timeline(t) as timeline:

            def count(out: Array, points: "chains.Points", last: Array) -> None:
                out[0] = points.cycles_needed(last, timeline.last, 1e-12, lump=False)[0][:, 0]

            cycles = int(
                np.nanmax(self._sweep_points(count, nanoseconds=self._cost(timeline)), initial=1)
            )
            each = (*timeline.shape, cycles, int(largest(self.fails_at, self._invalid)) + 1, 2)

            def spread(chain: "chains.Cycles", points: "chains.Points") -> Array:
                p = np.moveaxis(chains.distribution(timeline, chain, points), 0, -1)
                table = np.zeros((len(p), *each))
                table[..., : chain.count, : chain.k + 1, 0] = p[..., chain.working]
                table[..., : chain.repairs, 1 : chain.k + 1, 1] = p[..., chain.failed]
                return table

            def solve(out: Array, points: "chains.Points", last: Array) -> None:
                chains.by_chain(
                    out,
                    points,
                    points.cycles_needed(last, timeline.last, 1e-12, lump=False)[:2],
                    spread,
                )

            return self._sweep_points(solve, each=each, nanoseconds=10 * self._cost(timeline))[0]

    def simulate(
        self, horizon: ArrayLike, runs: int = 100, seed: Any = None
    ) -> AgingFacilitySimulation:
        """Time averages over `runs` independent runs from new to `horizon`, with their errors.

        They include the early time, so they near the steady state only as the horizon grows.
        """
        check = self._checker()
        horizon = check.positive("horizon", horizon)
        check.broadcast()
        n, _, lam, mu, alpha, beta, a, b, last = self._values
        last = inf if last is None else last
        with np.errstate(all="ignore"):
            # Late cycles are as short as their repairs, unless a replacement ends them.
            outages = np.where(
                (a > 1) & (alpha > 0), np.fmin(beta, alpha * as_float(last)), np.fmin(alpha, beta)
            )
            slowing = np.log1p(beta * horizon * (1 / np.asarray(b) - 1)) / -np.log(b) / horizon
            outages = np.where(last == inf, np.fmin(outages, slowing), outages)
            events = (
                2
                * horizon
                * (np.minimum(as_float(n) * lam, mu) + np.where(last == 1, alpha, outages))
            )
        totals, counts = _simulation.batch_totals(
            _simulation.kernel("queues.aging"), (*self._values[:8], last, horizon), check,
            runs=runs, seed=seed, totals=6, events=events,
        )  # fmt: skip
        means, errors = _simulation.time_averages(totals, counts, horizon)
        return AgingFacilitySimulation(
            *map(unwrap, means), AgingFacilitySteadyState(*map(unwrap, errors))
        )

    def mttf(self) -> Value:
        """The mean time from new until the system first stops, for either reason."""
        return self._mean_first_passage(facility=False)

    def reliability(self, t: ArrayLike) -> Value:
        """The chance that the system has not stopped by time `t`."""
        return self._first_passage(t, facility=False, happened=False)

    def unreliability(self, t: ArrayLike) -> Value:
        """1 - `reliability`, with small values accurate."""
        return self._first_passage(t, facility=False, happened=True)

    def facility_mttf(self) -> Value:
        """The mean time from new to the facility's first failure, idle time included."""
        return self._mean_first_passage(facility=True)

    def facility_reliability(self, t: ArrayLike) -> Value:
        """The chance that the facility has not failed by time `t`."""
        return self._first_passage(t, facility=True, happened=False)

    def _in_first_cycle(
        self, facility: bool, answer: Callable[..., Array], **options: Any
    ) -> Array:
        """Sweep `answer(chain, rates, ends)`, where `ends` marks the failure in question."""

        def one_group(chain: "chains.Cycles", points: "chains.Points") -> Array:
            ends = np.arange(chain.size) > chain.k if facility else ~chain.up
            return answer(chain, chain.rates(points), ends)

        def solve(out: Array, points: "chains.Points", last: Array) -> None:
            # A facility that is replaced at its first failure never stops the system.
            chains.by_chain(out, points, (np.ones(1), (last == 1) & (not facility)), one_group)

        return self._sweep_points(solve, **options)[0]

    def _mean_first_passage(self, *, facility: bool) -> Value:
        def mean(chain: "chains.Cycles", rates: Array, ends: Array) -> Array:
            return chains.mean_time_to(chain, rates, starting_in(0, chain.size)[0], ends)

        times = self._in_first_cycle(facility, mean)
        never = (self.repair_rate == inf) & (facility | (self.fails_at > 1))
        return unwrap(np.where(never & ~np.isnan(times), inf, times))

    def _first_passage(self, t: ArrayLike, *, facility: bool, happened: bool) -> Value:
        with time_domain.Timeline(t) as timeline:

            def chance(chain: "chains.Cycles", rates: Array, ends: Array) -> Array:
                start = starting_in(0, chain.size)
                return timeline.probability(
                    chain.graph.stopped_at(ends), rates, start, ends == happened
                )

            cost = timeline.cost(2 * largest(self.fails_at, self._invalid))
            return unwrap(
                self._in_first_cycle(facility, chance, each=timeline.shape, nanoseconds=cost)
            )

    def busy_period_cdf(self, x: ArrayLike, cycle: ArrayLike = 1) -> Value:
        """The chance that a busy period that starts in `cycle` ends within `x`.

        `cycle` broadcasts with the model. Without replacement, a > 1 makes this defective.
        """
        with time_domain.Timeline(x, name="x") as timeline:
            return self._busy_period(
                cycle, timeline, each=timeline.shape, nanoseconds=self._cost(timeline)
            )

    def mean_busy_period(self, cycle: ArrayLike = 1) -> Value:
        """The mean length of a busy period that starts in `cycle`, which may be `inf`."""
        return self._busy_period(cycle, None, nanoseconds=1e5)

    def _busy_period(
        self, cycle: Any, timeline: "time_domain.Timeline | None", **options: Any
    ) -> Value:
        check, last = self._checker(), self.replace_after
        cycle = check.count("cycle", cycle)
        check.broadcast()
        if last is not None:
            rule = "the facility is replaced before it reaches that cycle"
            check.require(cycle <= last, rule, cycle=cycle, replace_after=last)
        solve = partial(waits.busy_period, timeline)
        return unwrap(self._sweep_points(solve, cycle, check=check, **options)[0])

    def waiting_time_cdf(self, x: ArrayLike, at: ArrayLike) -> Value:
        """The chance that a component that fails at time `at` waits at most `x` for its repair.

        The shape is the model's, then that of `x` and `at` broadcast together.
        """
        lengths, starts = _checks.times("x", x), _checks.times("at", at)
        result = allocate(self.shape + broadcast_shape({"x": lengths.shape, "at": starts.shape}))
        lengths, starts = np.broadcast_arrays(lengths, starts)
        for start in np.unique(starts).tolist():
            with time_domain.Timeline(lengths[starts == start]) as timeline:
                result[..., starts == start] = self._wait(start, timeline)
        return unwrap(result)

    def mean_waiting_time(self, at: ArrayLike) -> Value:
        """The mean wait of a component that fails at time `at`, which may be `inf`."""
        starts = _checks.times("at", at)
        result = allocate(self.shape + starts.shape)
        for index in np.ndindex(starts.shape):
            result[(..., *index)] = self._wait(float(starts[index]), None)
        return unwrap(result)

    def _wait(self, start: float, timeline: "time_domain.Timeline | None") -> Array:
        with time_domain.Timeline(start) as at:
            solve, each = partial(waits.wait, at, timeline), timeline.shape if timeline else ()
            return self._sweep_points(solve, each=each, nanoseconds=20 * self._cost(at))[0]
