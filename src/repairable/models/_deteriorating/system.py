"""`DeterioratingSystem`, a unit whose lives and repairs are geometric processes.

This module checks arguments and sweeps the solvers. A limit on failures alone has closed forms
(Zhang, Yam and Zuo, 2002), and an age limit needs the tables of `failure_ages`.
"""

from collections.abc import Callable
from functools import partial
from math import inf, nan
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

import repairable_kernels as kernels
from repairable import _durations
from repairable._core import plain, rounding, simulation, thresholds
from repairable._core.aligning import like
from repairable._core.checks import Checker, choice, shape_of, times
from repairable._core.grid import Array, evaluate, full, unwrap, with_fallback
from repairable._core.model import ONE_POINT, Model
from repairable._core.result import Measure, Value
from repairable._core.target import launches_on_device, on_cuda
from repairable._core.tolerance import Tolerance
from repairable._core.warnings import warn_of_extreme_unit
from repairable.models import _deteriorating
from repairable.models._deteriorating.results import DeterioratingSimulation, Policy, Rates
from repairable_kernels.models import deteriorating

if TYPE_CHECKING:
    from repairable._durations.duration import Duration
    from repairable.models._deteriorating.age_search import Best
    from repairable.models._deteriorating.failure_ages import Prices
    from repairable.models._deteriorating.life import Life
    from repairable_kernels.simulation.draws import Sampler

# The error past which a result from tables, or from a truncated mixture, comes with a warning.
_TOL = 1e-9
_LOWER_AGE = "give a lower age, or fewer failures"
_PRICES = ("reward_rate", "repair_cost_rate", "replacement_cost_rate", "replacement_cost")
_plain = plain.plain_point(
    plain.Range(float, 1e-250, 1e250),
    plain.NON_NEGATIVE,
    plain.POSITIVE,
    plain.POSITIVE,
    plain.NON_NEGATIVE,
    *[plain.FINITE] * 4,
)


class DeterioratingSystem(Model):
    """One unit whose lives shorten, and whose repairs lengthen, with each failure.

    Every numeric argument broadcasts.

    Parameters
    ----------
    mean_life : array_like, optional
        λ, the mean of the first life.
    lifetime : duration, optional
        The first life's distribution, in place of `mean_life`. Age limits need it.
    mean_repair : array_like, optional
        μ, the mean of the first repair.
    repair_time : duration, optional
        The first repair's distribution, in place of `mean_repair`.
    life_ratio, repair_ratio : array_like
        a and b: each failure divides later lives by a, and later repairs by b.
    replacement_cost : array_like
        c4.
    mode_probabilities : array_like, optional
        p. The last axis of p, a and b then runs over the modes of failure.
    replacement_time : array_like
        ν, the mean time that a replacement takes.
    reward_rate, repair_cost_rate, replacement_cost_rate : array_like
        c1, c2 and c3: per unit of time at work, in repair and in replacement.
    planned_replacement_cost : array_like, optional
        The cost of replacing at an age limit; by default c4.
    on_invalid : {"raise", "nan"}
        With `"nan"`, points that break a rule give NaN instead of an error.

    Raises
    ------
    ValueError
        If an argument is out of range, or the arguments do not broadcast.
    TypeError
        If an argument is not numeric, or not just one of `mean_life` and `lifetime` is given, or
        not just one of `mean_repair` and `repair_time`.

    References
    ----------
    Y. L. Zhang, R. C. M. Yam and M. J. Zuo, "Optimal replacement policy for a multistate
    repairable system", Journal of the Operational Research Society 53 (2002), 336–341.
    """

    __slots__ = ("_lifetime", "_repair_time", "_trend")
    mean_life: Value
    mean_repair: Value
    life_ratio: Value
    repair_ratio: Value
    replacement_time: Value
    reward_rate: Value
    repair_cost_rate: Value
    replacement_cost_rate: Value
    replacement_cost: Value
    mode_probabilities: Value
    lifetime: Any
    planned_replacement_cost: Value
    repair_time: Any

    def __init__(
        self,
        *,
        mean_life: ArrayLike | None = None,
        lifetime: Any = None,
        mean_repair: ArrayLike | None = None,
        repair_time: Any = None,
        life_ratio: ArrayLike,
        repair_ratio: ArrayLike,
        replacement_cost: ArrayLike,
        mode_probabilities: ArrayLike | None = None,
        replacement_time: ArrayLike = 0.0,
        reward_rate: ArrayLike = 0.0,
        repair_cost_rate: ArrayLike = 0.0,
        replacement_cost_rate: ArrayLike = 0.0,
        planned_replacement_cost: ArrayLike | None = None,
        on_invalid: str = "raise",
    ) -> None:
        self._lifetime: Any = None
        self._repair_time: Any = None
        prices = (reward_rate, repair_cost_rate, replacement_cost_rate, replacement_cost)
        point = _plain(mean_life, mean_repair, life_ratio, repair_ratio, replacement_time, *prices)
        if (
            point
            and lifetime is repair_time is mode_probabilities is planned_replacement_cost is None
            and on_invalid == "raise"
        ):
            self._values, self._sweep = (*point, None, None, None, None), ONE_POINT
            # The trend is (1/A, 1/B, A - 1, B - 1); the last two are NaN for a single mode.
            self._trend: tuple[Value, ...] = (*point[2:4], nan, nan)
            return
        check = Checker(on_invalid)
        if (mean_life is None) == (lifetime is None):
            raise TypeError("give either mean_life or lifetime, but not both")
        if lifetime is not None:
            self._lifetime = _durations.Duration("lifetime", lifetime, check)
            mean_life, lifetime = self._lifetime.mean, self._lifetime.given
        if (mean_repair is None) == (repair_time is None):
            raise TypeError("give either mean_repair or repair_time, but not both")
        if repair_time is not None:
            self._repair_time = _durations.Duration("repair_time", repair_time, check)
            mean_repair, repair_time = self._repair_time.mean, self._repair_time.given
        lam = check.positive("mean_life", mean_life, infinite=True)
        warn_of_extreme_unit((lam > 1e290) & (lam < inf))
        mu = check.non_negative("mean_repair", mean_repair, infinite=True)
        if mode_probabilities is None:
            a = check.positive("life_ratio", life_ratio)
            b = check.positive("repair_ratio", repair_ratio)
            p, self._trend = None, (a, b, nan, nan)
        else:
            p, a, b, self._trend = _check_modes(check, mode_probabilities, life_ratio, repair_ratio)
        nu = check.non_negative("replacement_time", replacement_time)
        planned = planned_replacement_cost
        if planned is not None:
            planned = check.finite("planned_replacement_cost", planned)
        checked_prices = map(check.finite, _PRICES, prices)
        self._set(check, lam, mu, a, b, nu, *checked_prices, p, lifetime, planned, repair_time)

    def _arguments(self) -> dict[str, Any]:
        arguments = super()._arguments()
        for mean, duration in (("mean_life", "lifetime"), ("mean_repair", "repair_time")):
            if arguments[duration] is not None:
                arguments[mean] = None
        return arguments

    def _policy_columns(
        self, solve: Callable[..., Any], check: Checker, failures: Value, **options: Any
    ) -> Array:
        """Evaluate `solve`, a kernel of `deteriorating.policy`, at every point of the sweep."""
        a, b, *changes = self._trend
        lam, mu, _, _, nu, c1, c2, c3, c4, *_ = self._values
        point = (lam, mu, a, b, nu, c1, c2, c3, c4, failures, *changes)
        return evaluate(solve, point, check.shape, invalid=check.invalid, **options)

    def _with_age_limit(
        self, solve: Callable[..., Any], check: Checker, *extra: Value, fields: int, points: int
    ) -> Array:
        """Call `solve(life, prices, *extra)` on each group of points that share a life."""
        if self._lifetime is None:
            raise ValueError("an age limit needs a distribution: give lifetime=, not mean_life=")
        modes = self._by_mode(self.life_ratio, self.repair_ratio)

        def unpack(columns: tuple[Array, ...], out: Array) -> None:
            shift, scale, member, mu, b, nu, c1, c2, c3, c4, planned, *rest = full(
                columns, out.shape[1]
            )
            prices = _deteriorating.failure_ages.Prices(mu, -np.log(b), nu, c1, c2, c3, c4, planned)
            by_mode, rest = np.hsplit(np.hstack(rest[: len(modes)]), 3), rest[len(modes) :]
            first = np.hstack([shift, scale, member])
            for life, alike in _deteriorating.life.lives(self._lifetime, first, *by_mode):
                found = solve(life, prices.at(alike), *(x[alike] for x in rest))
                out[:, alike] = np.array(found)[..., 0]

        _, b, _, _ = self._trend
        arguments = (*self._lifetime.columns, self.mean_repair, b, *self._prices(), *modes, *extra)
        # Large chunks, since the points of one share their tables.
        return evaluate(
            unpack,
            arguments,
            check.shape,
            nanoseconds=1e3,
            points=points,
            fields=fields,
            invalid=check.invalid,
        )

    def profit_rate(self, failures: ArrayLike, age: ArrayLike = inf) -> Measure:
        """The long-run profit per unit of time of a replacement policy.

        Parameters
        ----------
        failures : array_like of int
            N: replace at this failure. `inf` is never.
        age : array_like
            T: replace when the total working time reaches this, if that is sooner.

        Returns
        -------
        float or ndarray
            Of the shape to which the model and the arguments broadcast.

        Raises
        ------
        ValueError
            If an age limit has no `lifetime`, or over 4096 failures in reach.

        Warns
        -----
        AccuracyWarning
            If rounding may have cost a rate under an age limit more than 1e-9.

        References
        ----------
        Zhang, Yam and Zuo, eq. 20.
        """
        check = self._checker()
        count = check.count("failures", failures, 1, inf)
        limit = check.positive("age", age, infinite=True)
        grid = (kernels.cuda.columns if launches_on_device() else deteriorating.policy).profit_rates
        rates = self._policy_columns(grid, check, count, nanoseconds=100, cuda=True)[0]
        if not np.any(limit < inf):
            return unwrap(rates)

        def solve(
            life: "Life", prices: "Prices", count: Array, limit: Array, unlimited: Array
        ) -> list[Array]:
            rates, some = unlimited.copy(), np.flatnonzero(limit < inf)
            if len(some):
                few = len(some) <= thresholds.BLOCKS_UP_TO_AGES
                ages, own = _deteriorating.failure_ages.FailureAges(life, few), prices.at(some)
                found = _deteriorating.age_policy.profit_rates(ages, own, count[some], limit[some])
                rates[some] = _deteriorating.age_policy.hold_rates(tolerance, own, found)
            return [rates]

        with Tolerance(_TOL, _LOWER_AGE) as tolerance:
            chunk = thresholds.AGE_LIMITS_AT_ONCE
            rates = self._with_age_limit(solve, check, count, limit, rates, fields=1, points=chunk)
        return unwrap(rates[0])

    def cost_rate(self, failures: ArrayLike, age: ArrayLike = inf) -> Measure:
        """The negative of `profit_rate`.

        Parameters
        ----------
        failures : array_like of int
            N: replace at this failure. `inf` is never.
        age : array_like
            T: replace when the total working time reaches this, if that is sooner.

        Returns
        -------
        float or ndarray
            Of the shape to which the model and the arguments broadcast.

        Raises
        ------
        ValueError
            If an age limit has no `lifetime`, or over 4096 failures in reach.

        Warns
        -----
        AccuracyWarning
            If rounding may have cost a rate under an age limit more than 1e-9.

        References
        ----------
        Zhang and Wu, eq. 24.
        """
        return -self.profit_rate(failures, age)

    def nth_life_cdf(self, n: ArrayLike, t: ArrayLike) -> Measure:
        """The chance that the n-th life is at most `t`.

        Parameters
        ----------
        n : array_like of int
            Counted from 1. It broadcasts with the model.
        t : array_like
            Times >= 0, in any order and shape. `inf` is the limit.

        Returns
        -------
        float or ndarray
            Of the shape to which the model and `n` broadcast, then that of `t`.

        Raises
        ------
        ValueError
            Without `lifetime`, or if the modes make over 5,000,000 terms.

        References
        ----------
        Zhang, Yam and Zuo, eq. 12.
        """
        if self._lifetime is None:
            raise ValueError(
                "nth_life_cdf needs the whole distribution: give lifetime=, not mean_life="
            )
        return self._nth_cdf(self._lifetime, self.life_ratio, n, t)

    def nth_repair_cdf(self, n: ArrayLike, t: ArrayLike) -> Measure:
        """The chance that the n-th repair takes at most `t`.

        Parameters
        ----------
        n : array_like of int
            Counted from 1. It broadcasts with the model.
        t : array_like
            Times >= 0, in any order and shape. `inf` is the limit.

        Returns
        -------
        float or ndarray
            Of the shape to which the model and `n` broadcast, then that of `t`.

        Raises
        ------
        ValueError
            Without `repair_time`, or if the modes make over 5,000,000 terms.

        References
        ----------
        Zhang, Yam and Zuo, eq. 13.
        """
        if self._repair_time is None:
            raise ValueError(
                "nth_repair_cdf needs the whole distribution: give repair_time=, not mean_repair="
            )
        return self._nth_cdf(self._repair_time, self.repair_ratio, n, t)

    def _nth_cdf(self, first: "Duration", ratio: Value, n: ArrayLike, t: ArrayLike) -> Measure:
        """Compute the distribution of the n-th duration of the process that starts with `first`."""
        check, when = self._checker(), times("t", t)
        count = check.count("n", n)

        def solve(columns: tuple[Array, ...], out: Array) -> None:
            table, known = np.hstack(full(columns, out.shape[1])), {}
            for i, row in enumerate(table):
                if (key := row.tobytes()) not in known:
                    shift, scale, member, n, *by_mode = row
                    cdf = partial(first.cdf, shift=shift, scale=scale, member=member)
                    chances, ratios = np.split(np.array(by_mode), 2)
                    found = _deteriorating.nth_duration.nth_cdf(cdf, int(n), chances, ratios, when)
                    known[key] = tolerance.hold_relative(found)
                out[0, i] = known[key]

        arguments = (*first.columns, count, *self._by_mode(ratio))
        with Tolerance(_TOL, "its absolute error is below 1e-33") as tolerance:
            cdfs = evaluate(
                solve,
                arguments,
                check.shape,
                nanoseconds=1e4,
                each=when.shape,
                invalid=check.invalid,
            )
        return unwrap(cdfs[0])

    def _by_mode(self, *ratios: Value) -> list[Value]:
        """List the chance of each mode, and then each of the `ratios` for each mode."""
        if self.mode_probabilities is None:
            return [1.0, *ratios]
        tables = np.broadcast_arrays(self.mode_probabilities, *ratios)
        return [x[..., i] for x in tables for i in range(x.shape[-1])]

    def _prices(self) -> tuple[Value, ...]:
        """Return ν, c1, c2, c3, c4 and the cost of a planned replacement."""
        _, _, _, _, nu, c1, c2, c3, c4, _, _, planned, _ = self._values
        return nu, c1, c2, c3, c4, c4 if planned is None else planned

    def simulate(
        self, failures: ArrayLike, runs: int = 10_000, seed: Any = None, age: ArrayLike = inf
    ) -> DeterioratingSimulation:
        """`profit_rate(failures, age)`, estimated from simulated replacement cycles.

        Lives are exponential unless `lifetime` is given, and repairs unless `repair_time` is.

        Parameters
        ----------
        failures : array_like of int
            N, which must be finite.
        runs : int
            The number of cycles at each point.
        seed : int, SeedSequence or Generator, optional
            The same seed gives the same result on any number of threads.
        age : array_like
            T: replace when the total working time reaches this, if that is sooner.

        Returns
        -------
        DeterioratingSimulation
            Each field has the shape to which the model, `failures` and `age` broadcast.

        Raises
        ------
        ValueError
            If a mean is infinite, or a cycle is too long for a float.
        """
        check = self._checker()
        count, limit = check.count("failures", failures), check.positive("age", age, infinite=True)
        for name in ("mean_life", "mean_repair"):
            check.finite(name, getattr(self, name))
        life, life_columns = _drawn_from(self._lifetime, self.mean_life)
        repair, repair_columns = _drawn_from(self._repair_time, self.mean_repair)
        modes = self._by_mode(self.life_ratio, self.repair_ratio)
        run = partial(kernels.simulation.units.deteriorating, life, repair)
        point = (*life_columns, *repair_columns, *self._prices(), count, limit, *modes)
        totals = simulation.Runs(runs, seed).totals(run, point, check, count=2, events=2.0 * count)
        check.require(
            np.isfinite(totals).all(axis=(0, -1)),
            "so many failures make a cycle too long for a float",
            failures=np.broadcast_to(count, check.shape),
        )
        profit, error = map(unwrap, simulation.ratio(*totals))
        result = DeterioratingSimulation(profit, -profit, Rates(error, error))
        return result._from(self, {"failures": count, "age": limit})

    def stopping_ratio(self, failures: ArrayLike) -> Measure:
        """B(N), extended to a replacement time.

        If a replacement costs anything, N failures are at least as good as N + 1 when B(N) >= 1.

        Parameters
        ----------
        failures : array_like of int
            N.

        Returns
        -------
        float or ndarray
            Of the shape to which the model and the arguments broadcast.

        References
        ----------
        Zhang and Wu, eq. 25 and Lemma 3.
        """
        check = self._checker()
        count = check.count("failures", failures, 1, inf)
        solve = deteriorating.policy.stopping_ratios
        return unwrap(self._policy_columns(solve, check, count, nanoseconds=500)[0])

    def mean_nth_life(self, n: ArrayLike) -> Measure:
        """The mean of the n-th life.

        Parameters
        ----------
        n : array_like of int
            Counted from 1. It broadcasts with the model.

        Returns
        -------
        float or ndarray
            Of the shape to which the model and the arguments broadcast.

        References
        ----------
        Zhang, Yam and Zuo, Theorem 1.
        """
        life, _ = self._nth_means(n)
        return unwrap(life)

    def mean_nth_repair(self, n: ArrayLike) -> Measure:
        """The mean of the n-th repair.

        Parameters
        ----------
        n : array_like of int
            Counted from 1. It broadcasts with the model.

        Returns
        -------
        float or ndarray
            Of the shape to which the model and the arguments broadcast.

        References
        ----------
        Zhang, Yam and Zuo, Theorem 1.
        """
        _, repair = self._nth_means(n)
        return unwrap(repair)

    def _nth_means(self, n: ArrayLike) -> Array:
        check = self._checker()
        return self._policy_columns(
            deteriorating.policy.nth_means, check, check.count("n", n), fields=2, nanoseconds=100
        )

    def optimal_policy(
        self, max_failures: ArrayLike | None = None, ages: ArrayLike | str | None = None
    ) -> Policy:
        """The most profitable number of failures, and age, to replace at.

        If profit rises for ever, `failures` is `inf` and the rate is its limit.

        Parameters
        ----------
        max_failures : array_like of int, optional
            The most failures to consider. It broadcasts with the model.
        ages : "auto" or array_like, optional
            `"auto"` searches all age limits. Listed ages confine the search to the range from the
            least to the greatest. `age` is `inf` only if no limit at all beats having none; if one
            outside the range does, the result is the best inside, `at_bound`.

        Returns
        -------
        Policy
            Each field has the shape to which the model and `max_failures` broadcast.

        Raises
        ------
        ValueError
            If an age limit has no `lifetime`, or over 4096 failures in reach.

        Warns
        -----
        AccuracyWarning
            If rounding may have cost a rate under an age limit more than 1e-9.
        """
        if self._sweep is ONE_POINT and ages is self._values[9] is None and not on_cuda.get():
            most: Any = inf if max_failures is None else max_failures
            if max_failures is None or (type(most) is int and 0 < most < 2**53):
                one: Any = deteriorating.policy.one_optimum.compiled
                best, rate = one(*self._values[:9], most)
                if best == best:
                    return Policy(best, inf, rate, best == most, self, most)
        check = self._checker()
        most = inf if max_failures is None else check.count("max_failures", max_failures, 1, inf)
        on_cpu = with_fallback(deteriorating.policy.counted_optima, deteriorating.policy.optima)
        solve = kernels.cuda.columns.optima if launches_on_device() else on_cpu
        failures, profit = self._policy_columns(
            solve, check, most, fields=2, nanoseconds=25, cuda=True
        )
        at_bound = failures == np.where(most == inf, nan, most)
        age = np.broadcast_to(
            inf if check.invalid is None else np.where(check.invalid, nan, inf), check.shape
        )
        grid = _age_range(ages)
        if ages is not None and (grid is None or grid[0] < inf):

            def search(
                life: "Life", prices: "Prices", most: Array, count: Array, rate: Array
            ) -> "Best":
                age_search = _deteriorating.age_search
                at_most = (count == most) & (most > 1) & (most < inf)
                unlimited = age_search.Best(count, np.full(rate.shape, inf), rate, at_most)
                return age_search.optima(life, prices, most, unlimited, grid, tolerance)

            with Tolerance(_TOL, _LOWER_AGE) as tolerance:
                chunk = thresholds.AGE_SEARCHES_AT_ONCE
                failures, age, profit, edge = self._with_age_limit(
                    search, check, most, failures, profit, fields=4, points=chunk
                )
            at_bound = edge == 1
        policy = Policy(*map(unwrap, (failures, age, profit, at_bound)), self, most)
        return policy._from(self, {"max_failures": most})


def _drawn_from(duration: "Duration | None", mean: Value) -> tuple["Sampler", tuple[Value, ...]]:
    """Return a duration's sampler and its columns (shift, scale, member).

    It is exponential if only the mean is known.
    """
    if duration is None:
        return _durations.sampling.EXPONENTIAL, (0.0, mean, 0.0)
    return _durations.sampling.sampler(duration), duration.columns


def _age_range(ages: ArrayLike | str | None) -> Array | None:
    """Check the argument `ages`, and return them in order, or None if none are listed."""
    if ages is None or isinstance(ages, str):
        choice("ages", ages or "auto", ("auto",))
        return None
    grid = np.unique(times("ages", ages))
    if not grid.any():
        raise ValueError("ages must list at least one age above 0")
    return grid


def _check_modes(check: Checker, probabilities: Any, *ratios: Any) -> tuple[Any, ...]:
    """Check the failure modes, and return p, a, b and the trend (1/A, 1/B, A - 1, B - 1).

    A and B are the means of 1/a and 1/b over the modes.
    """
    modes = Checker("raise" if check.raises else "nan")
    p = modes.within("mode_probabilities", probabilities, 0, 1, "must be in [0, 1]")
    a, b = map(
        modes.positive, ("life_ratio", "repair_ratio"), (like(probabilities, x) for x in ratios)
    )
    shape = modes.shape
    if not shape_of(p) or shape[-1] != p.shape[-1]:
        raise ValueError(
            f"mode_probabilities has shape {shape_of(p)}: its last axis must list the failure "
            "modes, as must the ratios'"
        )
    total = p.sum(axis=-1, dtype=float)
    check.shapes["the modes' sweep"] = shape[:-1]
    check.mark(
        None if modes.invalid is None else np.broadcast_to(modes.invalid, shape).any(axis=-1)
    )
    # Single precision cannot sum to 1 more closely than this.
    check.require(rounding.sums_to_one(p, 1e-7), "must be 1", **{"sum(mode_probabilities)": total})
    with np.errstate(all="ignore"):
        weights = p / total[..., None]
        factors = [1 / (weights / x).sum(axis=-1) for x in (a, b)]
        changes = [(weights * (1 - np.asarray(x, float)) / x).sum(axis=-1) for x in (a, b)]
    return p, a, b, (*factors, *changes)
