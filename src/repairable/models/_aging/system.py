"""The k-out-of-n:F system with an ageing repair facility, of Zhang and Wu (2009).

This module checks arguments and spreads each question over the sweep. The modules beside it do the
solving, one for each kind of question.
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
from repairable._core import checks, plain, simulation
from repairable._core.checks import Checker, as_float, largest
from repairable._core.grid import (
    Array,
    allocate,
    broadcast_shape,
    evaluate,
    full,
    unwrap,
    with_fallback,
)
from repairable._core.model import ONE_POINT
from repairable._core.result import Measure, Value
from repairable._core.warnings import warn_of_extreme_unit
from repairable.models import _aging
from repairable.models._aging.results import (
    AgingFacilitySimulation,
    AgingFacilitySteadyState,
    AgingFacilityTransform,
    AgingFacilityTransient,
)
from repairable.models._deteriorating.system import DeterioratingSystem
from repairable.models._markov import columns_for_chain, finite_rates
from repairable.models._markov_model import MarkovModel

_MEASURES = len(AgingFacilitySteadyState._fields)
# The long run adds the chances that the facility is busy and that it is failed.
_LONG_RUN_ROWS = _MEASURES + 2
# For sizing chunks only: the cycles to expect, at least and at most, and the repair ratio above
# which repairs lengthen so slowly that the cycles keep growing with time.
_FEW_CYCLES, _MANY_CYCLES, _STEADY_REPAIR_RATIO = 50.0, 1e5, 0.98
_COUNT = plain.Range(int, 1, 10**15)
_plain = plain.plain_point(
    _COUNT,
    _COUNT,
    *[plain.Range(float, 1e-250, 1e170)] * 4,
    plain.Range(float, 1.0, 1e300),
    plain.Range(float, 1e-300, 1.0),
    _COUNT,
)


class AgingFacilitySystem(
    MarkovModel[AgingFacilityTransient, AgingFacilityTransform, AgingFacilitySimulation]
):
    """`n` components that are down as a system once `fails_at` have failed, and one facility.

    The facility repairs components in order. It fails only while it works, and then the whole
    system stops until it is repaired. In its l-th cycle it fails at α a ** (l - 1), and is
    repaired at β b ** (l - 1). The system starts new. Every numeric argument broadcasts.

    Parameters
    ----------
    n, fails_at : array_like of int
        The components, and k, the number of failed ones that stops the system.
    failure_rate, repair_rate : array_like
        λ, of each working component, and μ.
    facility_failure_rate, facility_repair_rate : array_like
        α and β, in the first cycle.
    life_ratio, repair_ratio : array_like
        a >= 1, and b in (0, 1].
    replace_after : array_like of int, optional
        N: the facility is replaced at its N-th failure, at once. `inf` is never.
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
    For `mttf`, `reliability` and `unreliability`, the system goes down when it first stops for
    either reason.

    `transient` solves the paper's equations 1 to 13. It keeps as many cycles as `tol` needs, and
    its `error` includes what that leaves out. In `cumulative`, `facility_failure_frequency` is the
    expected number of the facility's failures, the paper's M_f.

    `chain` gives the chain of equations 1 to 6. A state has `cycle`, from 1, `broken` and
    `facility_works`. A facility that neither ages nor is replaced has one cycle. `chain` refuses
    an infinite rate. A facility that ages and is never replaced has no finite chain, so `chain`
    refuses it, and so does `cumulative` at time `inf`.

    References
    ----------
    Y. L. Zhang and S. Wu, "Reliability analysis for a k/n(F) system with repairable
    repair-equipment", Applied Mathematical Modelling 33 (2009), 3052–3067.
    """

    __slots__ = ()
    _steady_state_type = AgingFacilitySteadyState
    _transient_type = AgingFacilityTransient
    _transform_type = AgingFacilityTransform
    _simulation_type = AgingFacilitySimulation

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
        given = (failure_rate, repair_rate, facility_failure_rate, facility_repair_rate)
        point: Any = _plain(
            n,
            fails_at,
            *given,
            life_ratio,
            repair_ratio,
            1 if replace_after is None else replace_after,
        )
        if point and point[1] <= point[0] and on_invalid == "raise":
            self._values = (*point[:-1], None) if replace_after is None else point
            self._sweep = ONE_POINT
            return
        check = Checker(on_invalid)
        size, k = check.count("n", n), check.count("fails_at", fails_at)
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
        lam, mu, *_ = rates.values()
        fastest = np.maximum(lam, mu)
        warn_of_extreme_unit((np.minimum(lam, mu) > 1e170) | ((fastest < 1e-250) & (fastest > 0)))
        self._set(check, size, k, *rates.values(), a, b, last)

    def _sweep_points(
        self,
        solve: Callable[..., None],
        *extra: ArrayLike,
        check: Checker | None = None,
        quick: Callable[..., bool] | None = None,
        **options: Any,
    ) -> Array:
        """Run `solve(out, points, replace_after, *extra)` on each chunk's (points, 1) columns.

        If a `quick` kernel is given, `solve` gets only the points that it leaves as NaN.
        """

        def unpack(columns: tuple[Array, ...], out: Array) -> None:
            n, k, lam, mu, alpha, beta, a, b, *rest = full(columns, out.shape[1])
            # Instant repairs leave the facility no time to fail, and do not lengthen. A facility
            # that fails at once is like one that has worn out.
            alpha = np.where(mu == inf, 0.0, alpha)
            a, b = np.where(alpha == inf, np.maximum(a, 2.0), a), np.where(beta == inf, 1.0, b)
            lam, mu, alpha, beta = finite_rates((lam, mu, alpha, beta))
            solve(out, _aging.chains.Points(n, k, lam, mu, alpha, beta, a, b), *rest)

        *point, last = self._values
        last = inf if last is None else last
        shape, invalid = (
            (self.shape, self._invalid) if check is None else (check.shape, check.invalid)
        )
        options.setdefault("nanoseconds", 1e3 * (1 + largest(self.fails_at, self._invalid)))
        both = unpack if quick is None else with_fallback(quick, unpack)
        return evaluate(both, (*point, last, *extra), shape, invalid=invalid, **options)

    def _cost(self, timeline: "solvers.Timeline") -> float:
        """Estimate the nanoseconds that one point takes over time, from a guess at its cycles."""
        cycles = _FEW_CYCLES
        if largest(self.repair_ratio) > _STEADY_REPAIR_RATIO:
            repairs = timeline.last * min(1e9, largest(self.facility_repair_rate, self._invalid))
            cycles = max(_FEW_CYCLES, min(_MANY_CYCLES, repairs))
        return timeline.cost(cycles * largest(self.fails_at, self._invalid)) / 2

    def steady_state(self, fields: Iterable[str] | None = None) -> AgingFacilitySteadyState:
        """The limits as time grows. An ageing facility that is never replaced stops the system.

        Parameters
        ----------
        fields : list of str, optional
            The only fields to keep, which saves a large sweep time and memory.

        Returns
        -------
        AgingFacilitySteadyState
            Each field has the model's shape.

        Raises
        ------
        ValueError
            If the chain is past the limits of `set_limits`, or wearing out takes over 1e9 cycles.
        """
        wanted = AgingFacilitySteadyState._numbers_of(fields)
        rows = self._long_run(wanted)
        if not self.shape:
            return AgingFacilitySteadyState._of_some(wanted, rows.tolist())
        return AgingFacilitySteadyState._of_some(wanted, map(unwrap, rows))._from(self)

    def gradient(self, field: str) -> dict[str, Measure]:
        """The exact derivative of a steady-state field by each of the four rates and two ratios.

        Parameters
        ----------
        field : str
            A field of `steady_state()`.

        Returns
        -------
        dict
            From each parameter's name to a float, or an array of the sweep's shape. Without
            `replace_after`, ratios of 1 have NaN: the least ageing stops the system in the end.

        Raises
        ------
        ValueError
            If a rate is 0 or `inf`; or for the `failure_frequency` of a facility that wears out and
            has `repair_ratio=1`.
        """
        names, check = AgingFacilitySteadyState._fields, self._checker()
        index, by = names.index(checks.choice("field", field, names)), self._parameters[2:8]
        for name in by[:4]:
            rate = getattr(self, name)
            check.require(
                (rate > 0) & (rate < inf),
                "a gradient needs rates above 0 and below inf",
                **{name: rate},
            )
        solve = partial(_aging.gradient.gradient, index)
        slopes = self._sweep_points(solve, check=check, fields=len(by), nanoseconds=1e4)
        return dict(zip(by, map(unwrap, slopes)))

    def _long_run(self, wanted: Sequence[int] = range(_LONG_RUN_ROWS)) -> Array:
        """Solve for the `wanted` rows of `steady_state.LongRun`."""
        k = largest(self.fails_at, self._invalid)
        last = self.replace_after
        cycles = 1.0 if last is None else min(largest(last, self._invalid), 1e3)
        cost = 20 + (k + 1) ** 2 * cycles
        return self._sweep_points(
            _aging.steady_state.by_general_solver,
            self.facility_repair_rate,
            quick=_aging.steady_state.by_kernel,
            fields=_LONG_RUN_ROWS,
            keep=wanted,
            nanoseconds=cost,
        )

    def facility_policy(
        self,
        *,
        reward_rate: ArrayLike = 0.0,
        repair_cost_rate: ArrayLike = 0.0,
        replacement_cost: ArrayLike,
    ) -> DeterioratingSystem:
        """The facility on its own, with a clock that stops while it is idle.

        Parameters
        ----------
        reward_rate : array_like
            Earned per unit of time while the facility works.
        repair_cost_rate : array_like
            Paid per unit of time while it is repaired.
        replacement_cost : array_like
            Paid at each replacement.

        Returns
        -------
        DeterioratingSystem
            Of the shape to which the model and the prices broadcast.

        Raises
        ------
        ValueError
            If a price is not finite.

        References
        ----------
        Zhang and Wu, eq. 24.
        """
        with np.errstate(divide="ignore"):
            life, repair = (
                np.divide(1.0, x, dtype=float)
                for x in (self.facility_failure_rate, self.facility_repair_rate)
            )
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
    ) -> Measure:
        """The facility's long-run cost per unit of calendar time, idle time included.

        It is replaced as `replace_after` says.

        Parameters
        ----------
        reward_rate : array_like
            Earned per unit of time while the facility works.
        repair_cost_rate : array_like
            Paid per unit of time while it is repaired.
        replacement_cost : array_like
            Paid at each replacement.

        Returns
        -------
        float or ndarray
            Of the shape to which the model and the prices broadcast.

        Raises
        ------
        ValueError
            If a price is not finite.
        """
        check = self._checker()
        reward = check.finite("reward_rate", reward_rate)
        repair = check.finite("repair_cost_rate", repair_cost_rate)
        replacement = check.finite("replacement_cost", replacement_cost)
        check.broadcast()
        *_, failures, busy, failed = self._long_run()
        replacements = 0.0 if self.replace_after is None else failures / self.replace_after
        cost = np.asarray(repair * failed - reward * busy + replacement * replacements)
        return unwrap(cost if check.invalid is None else np.where(check.invalid, np.nan, cost))

    def state_probabilities(self, t: ArrayLike) -> Array:
        """The distribution at times `t`, the paper's p(t).

        Parameters
        ----------
        t : array_like
            Times >= 0, in any order and shape. `inf` is the limit.

        Returns
        -------
        ndarray
            Of shape `self.shape + t.shape + (cycles, broken, 2)`. The last axis is the facility
            working, then failed. Cycles are kept until less than 1e-12 can lie beyond them, and
            the last one holds that rest.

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
        Zhang and Wu, eqs. 1 to 6.
        """
        with solvers.Timeline(t) as timeline:
            cost = self._cost(timeline)
            count = partial(_aging.distribution.count_cycles, timeline)
            cycles = int(np.nanmax(self._sweep_points(count, nanoseconds=cost), initial=1))
            levels = int(largest(self.fails_at, self._invalid)) + 1
            solve = partial(_aging.distribution.tabulate, timeline)
            each = (*timeline.shape, cycles, levels, 2)
            return self._sweep_points(solve, each=each, nanoseconds=10 * cost)[0]

    def facility_mttf(self) -> Measure:
        """The mean time from new to the facility's first failure, idle time included.

        Returns
        -------
        float or ndarray
            Of the model's shape.

        References
        ----------
        Zhang and Wu, section 4.5.
        """
        return self._mean_first_passage(facility=True)

    def facility_reliability(self, t: ArrayLike) -> Measure:
        """The chance that the facility has not failed by time `t`.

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
            If a time is negative or NaN, or the chain is past the limits of `set_limits`.

        Warns
        -----
        AccuracyWarning
            If the result misses its tolerance.

        References
        ----------
        Zhang and Wu, section 4.5.
        """
        with solvers.Timeline(t) as timeline:
            return unwrap(self._first_passage(timeline, facility=True, failed=False))

    def busy_period_cdf(self, x: ArrayLike, cycle: ArrayLike = 1) -> Measure:
        """The chance that a busy period ends within `x`.

        Without replacement, a > 1 makes this distribution stop short of 1.

        Parameters
        ----------
        x : array_like
            Lengths of time >= 0.
        cycle : array_like of int
            The facility's cycle when the busy period starts, from 1. It broadcasts with the model.

        Returns
        -------
        float or ndarray
            Of the shape to which the model and `cycle` broadcast, then that of `x`.

        Raises
        ------
        ValueError
            If the facility is replaced before it reaches `cycle`.

        Warns
        -----
        AccuracyWarning
            If the result misses its tolerance.

        References
        ----------
        Zhang and Wu, section 4.3.
        """
        finite, at_limit = solvers.finite_times(x, "x")
        with solvers.Timeline(finite) as timeline:
            chances = self._busy_period(
                cycle, timeline, each=timeline.shape, nanoseconds=self._cost(timeline)
            )
        if not at_limit.any():
            return chances
        with solvers.Timeline(np.full((1,) * finite.ndim, inf)) as end:
            limits = self._busy_period(cycle, end, each=end.shape)
        return unwrap(np.asarray(np.where(at_limit, limits, chances)))

    def mean_busy_period(self, cycle: ArrayLike = 1) -> Measure:
        """The mean length of a busy period, which may be `inf`.

        Parameters
        ----------
        cycle : array_like of int
            The facility's cycle when the busy period starts, from 1. It broadcasts with the model.

        Returns
        -------
        float or ndarray
            Of the shape to which the model and `cycle` broadcast.

        Raises
        ------
        ValueError
            If the facility is replaced before it reaches `cycle`.

        References
        ----------
        Zhang and Wu, section 4.3.
        """
        return self._busy_period(cycle, None, nanoseconds=1e5)

    def _busy_period(
        self, cycle: ArrayLike, timeline: "solvers.Timeline | None", **options: Any
    ) -> Measure:
        """Solve for a busy period's distribution, or for its mean if there is no timeline."""
        check, last = self._checker(), self.replace_after
        first = check.count("cycle", cycle)
        check.broadcast()
        if last is not None:
            rule = "the facility is replaced before it reaches that cycle"
            check.require(first <= last, rule, cycle=first, replace_after=last)
        solve = partial(_aging.waits.busy_period, timeline)
        return unwrap(self._sweep_points(solve, first, check=check, **options)[0])

    def waiting_time_cdf(self, x: ArrayLike, at: ArrayLike) -> Measure:
        """The chance that a component that fails at time `at` waits at most `x` for its repair.

        Parameters
        ----------
        x : array_like
            Lengths of time >= 0.
        at : array_like
            The times at which the component fails.

        Returns
        -------
        float or ndarray
            Of the model's shape, then that of `x` and `at` broadcast together.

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
        Zhang and Wu, section 4.2.
        """
        lengths, starts = checks.times("x", x), checks.times("at", at)
        result = allocate(self.shape + broadcast_shape({"x": lengths.shape, "at": starts.shape}))
        lengths, starts = np.broadcast_arrays(lengths, starts)
        for start in np.unique(starts).tolist():
            for part in ((starts == start) & (lengths < inf), (starts == start) & (lengths == inf)):
                if part.any():
                    with solvers.Timeline(lengths[part]) as timeline:
                        result[..., part] = self._wait(start, timeline)
        return unwrap(result)

    def mean_waiting_time(self, at: ArrayLike) -> Measure:
        """The mean wait of a component that fails at time `at`, which may be `inf`.

        Parameters
        ----------
        at : array_like
            The times at which the component fails.

        Returns
        -------
        float or ndarray
            Of shape `self.shape + at.shape`.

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
        Zhang and Wu, section 4.2.
        """
        starts = checks.times("at", at)
        result = allocate(self.shape + starts.shape)
        for index in np.ndindex(starts.shape):
            result[(..., *index)] = self._wait(float(starts[index]), None)
        return unwrap(result)

    def _wait(self, start: float, timeline: "solvers.Timeline | None") -> Array:
        """Solve for the wait of a failure at time `start`: its distribution, or else its mean."""
        with solvers.Timeline(start) as at:
            solve = partial(_aging.waits.wait, at, timeline)
            each = timeline.shape if timeline else ()
            return self._sweep_points(solve, each=each, nanoseconds=20 * self._cost(at))[0]

    def mttf(self) -> Measure:
        return self._mean_first_passage(facility=False)

    def _mean_first_passage(self, *, facility: bool) -> Measure:
        times = self._sweep_points(partial(_aging.first_passage.mean, facility))[0]
        # Instant repairs leave no time for a second failure, of a component or of the facility.
        never = (self.repair_rate == inf) & (facility | (self.fails_at > 1))
        return unwrap(np.where(never & ~np.isnan(times), inf, times))

    def _first_passage(
        self, timeline: "solvers.Timeline", *, facility: bool, failed: bool
    ) -> Array:
        solve = partial(_aging.first_passage.chance, timeline, facility, failed)
        cost = timeline.cost(2 * largest(self.fails_at, self._invalid))
        return self._sweep_points(solve, each=timeline.shape, nanoseconds=cost)[0]

    def _solve_first_failure(self, timeline: "solvers.Timeline", failed: bool) -> Array:
        return self._first_passage(timeline, facility=False, failed=failed)

    def _build_chain(self) -> Chain:
        *point, last = columns_for_chain(self, *self._parameters[2:6])
        return _aging.chains.labelled_chain(self.shape, _aging.chains.Points(*point), last)

    def _solve_transient(self, timeline: "solvers.Timeline") -> Array:
        return self._sweep_points(
            partial(_aging.over_time.transient, timeline),
            fields=_MEASURES + 1,
            each=timeline.shape,
            cuda=not timeline.integrate,
            nanoseconds=self._cost(timeline),
        )

    def _limit_solver(self, integrate: bool) -> Callable[[], Array] | None:
        return None if integrate else partial(self._long_run, range(_MEASURES))

    def _solve_transform(self, s: Array) -> Array:
        cost = 100 * (s.size + 8) * (1 + largest(self.fails_at, self._invalid))
        solve = partial(_aging.over_time.transform, s)
        return self._sweep_points(solve, fields=2 * _MEASURES, each=s.shape, nanoseconds=cost)

    def _run_simulation(
        self, runs: simulation.Runs, horizon: Measure, check: Checker
    ) -> tuple[Array, Array]:
        n, k, lam, mu, alpha, beta, a, b, last = self._values
        last = inf if last is None else last
        with np.errstate(all="ignore"):
            # Late cycles are as short as their repairs, unless a replacement ends them.
            wears_out = (a > 1) & (alpha > 0)
            outages = np.fmin(beta, np.where(wears_out, alpha * as_float(last), alpha))
            slowing = np.log1p(beta * horizon * (1 / np.asarray(b) - 1)) / -np.log(b) / horizon
            outages = np.where(last == inf, np.fmin(outages, slowing), outages)
            repairs = np.minimum(as_float(n) * lam, mu)
            events = 2 * horizon * (repairs + np.where(last == 1, alpha, outages))
        point = (n, k, lam, mu, alpha, beta, a, b, last, horizon)
        totals = runs.totals(
            kernels.simulation.queues.aging, point, check, count=_MEASURES, events=events
        )
        return runs.time_averages(totals, horizon)
