"""The deteriorating system with several failure modes, of Zhang, Yam and Zuo (2002)."""

from collections.abc import Callable
from functools import partial
from math import inf, nan
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

import repairable_kernels as kernels
from repairable import _plot, _simulation
from repairable._checks import Checker, shape_of, times
from repairable._grid import Array, evaluate, full, unwrap, with_fallback
from repairable._late import late
from repairable._results import Result, Value
from repairable._target import kernel_for
from repairable.models._base import Model

if TYPE_CHECKING:
    from repairable._durations import duration, sampling
    from repairable.models import _age_policy as age_policy
    from repairable.models import _nth_life as nth_life
else:
    duration = late("repairable._durations.duration")
    sampling = late("repairable._durations.sampling")
    age_policy = late("repairable.models._age_policy")
    nth_life = late("repairable.models._nth_life")


class Policy(Result):
    """Replace at failure number `failures` or at working `age`, whichever is first; inf is never.

    `at_bound` says that the optimum lies at the edge of the range searched.
    """

    __slots__ = ()
    failures: Value
    age: Value
    profit_rate: Value
    at_bound: Value
    _model: "DeterioratingSystem"
    _most: Value

    @property
    def cost_rate(self) -> Value:
        return -self.profit_rate

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), "cost_rate": self.cost_rate}

    def plot(self, ax: Any = None) -> Any:
        """Draw the rate against N, at the best age, with the optimum marked; return the axes."""
        failures, age, rate = map(np.asarray, (self.failures, self.age, self.profit_rate))
        return _plot.policy(self._model, failures, age, rate, self._most, ax)


class Rates(Result):
    __slots__ = ()
    profit_rate: Value
    cost_rate: Value


class DeterioratingSimulation(Rates):
    """Simulated long-run rates; `standard_error` has the same fields."""

    __slots__ = ()
    standard_error: Rates


class DeterioratingSystem(Model):
    """One unit whose lives shorten, and whose repairs lengthen, with each failure.

    The first life and repair have means `mean_life` (λ) and `mean_repair` (μ). Each failure
    divides later lives by `life_ratio` (a) and later repairs by `repair_ratio` (b). With
    `mode_probabilities` (p), the last axis of p, a and b runs over the modes of failure.

    Work earns `reward_rate` (c1) and repair costs `repair_cost_rate` (c2). A replacement takes
    `replacement_time` (ν) at `replacement_cost_rate` (c3), and costs `replacement_cost` (c4).

    Age limits need the first life's distribution, `lifetime`, in place of `mean_life`. Replacing
    at one costs `planned_replacement_cost`, by default the same as after a failure.

    Every argument broadcasts. With `on_invalid="nan"`, points that break a rule give NaN.
    """

    __slots__ = ("_lifetime", "_trend")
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

    def __init__(
        self,
        *,
        mean_life: ArrayLike | None = None,
        lifetime: Any = None,
        mean_repair: ArrayLike,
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
        check = Checker(on_invalid)
        if (mean_life is None) == (lifetime is None):
            raise TypeError("give either mean_life or lifetime, but not both")
        self._lifetime: Any = None
        if lifetime is not None:
            self._lifetime = duration.Duration("lifetime", lifetime, check)
            mean_life, lifetime = self._lifetime.mean, self._lifetime.given
        lam = check.positive("mean_life", mean_life, infinite=True)
        mu = check.non_negative("mean_repair", mean_repair, infinite=True)
        if mode_probabilities is None:
            a, b = (
                check.positive("life_ratio", life_ratio),
                check.positive("repair_ratio", repair_ratio),
            )
            p, self._trend = None, (a, b, nan, nan)
        else:
            p, a, b, self._trend = _check_modes(check, mode_probabilities, life_ratio, repair_ratio)
        nu = check.non_negative("replacement_time", replacement_time)
        prices = (reward_rate, repair_cost_rate, replacement_cost_rate, replacement_cost)
        planned = planned_replacement_cost
        if planned is not None:
            planned = check.finite("planned_replacement_cost", planned)
        self._set(
            check,
            lam,
            mu,
            a,
            b,
            nu,
            *map(check.finite, self._parameters[5:9], prices),
            p,
            lifetime,
            planned,
        )

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | ({} if self.lifetime is None else {"mean_life": None})

    def _policy_columns(
        self, solve: Callable[..., Any], check: Checker, failures: Value, **options: Any
    ) -> Array:
        """Sweep a kernel of `repairable_kernels.policy`."""
        a, b, *changes = self._trend
        point = (*self._values[:2], a, b, *self._values[4:9], failures, *changes)
        return evaluate(solve, point, check.shape, invalid=check.invalid, **options)

    def _with_age_limit(
        self, solve: Callable[..., None], check: Checker, *extra: Value, fields: int
    ) -> Array:
        """Run `solve(out, life, prices, *extra)` on chunks, as `age_policy` takes them."""
        if self._lifetime is None:
            raise ValueError("an age limit needs a distribution: give lifetime=, not mean_life=")
        if np.shape(self.mode_probabilities)[-1:] not in ((), (1,)):
            raise ValueError(
                "an age limit needs one mode of failure: omit mode_probabilities, or simulate"
            )

        def unpack(columns: tuple[Array, ...], out: Array) -> None:
            table = np.hstack(full(columns, out.shape[1]))
            table[:, 5] = -np.log(table[:, 5])
            solve(out, table[:, :4], table[:, 4:12].copy(), *table[:, 12:].T.copy())

        a, b = self._trend[:2]
        arguments = (
            *self._lifetime.columns,
            a,
            self.mean_repair,
            b,
            *self._prices(),
            *extra,
        )
        # Large chunks, since the points of one share their tables.
        return evaluate(
            unpack,
            arguments,
            check.shape,
            nanoseconds=1e3,
            points=2**15,
            fields=fields,
            invalid=check.invalid,
        )

    def profit_rate(self, failures: ArrayLike, age: ArrayLike = inf) -> Value:
        """The long-run profit per unit time of replacing at failure number `failures`, eq. 20,
        or when the total working time reaches `age`, if that is sooner.

        Both broadcast with the model; `inf` is never.
        """
        check = self._checker()
        count, limit = (
            check.count("failures", failures, 1, inf),
            check.positive("age", age, infinite=True),
        )
        grid = kernel_for(kernels.policy.profit_rates, "columns", "profit_rates")
        rates = self._policy_columns(grid, check, count, nanoseconds=100, cuda=True)[0]
        if not np.any(limit < inf):
            return unwrap(rates)

        def solve(
            out: Array, life: Array, prices: Array, count: Array, limit: Array, rates: Array
        ) -> None:
            out[0], some = rates, limit < inf
            if some.any():
                out[0, some] = age_policy.profit_rates(
                    self._lifetime, life[some], prices[some], count[some], limit[some]
                )

        return unwrap(self._with_age_limit(solve, check, count, limit, rates, fields=1)[0])

    def cost_rate(self, failures: ArrayLike, age: ArrayLike = inf) -> Value:
        """The negative of `profit_rate`: eq. 24 of Zhang and Wu."""
        return -self.profit_rate(failures, age)

    def nth_life_cdf(self, n: ArrayLike, t: ArrayLike) -> Value:
        """The chance that the n-th life is at most `t`, eq. 12. `n` broadcasts with the model."""
        if (lifetime := self._lifetime) is None:
            raise ValueError(
                "nth_life_cdf needs the whole distribution: give lifetime=, not mean_life="
            )
        check, when = self._checker(), times("t", t)
        count = check.count("n", n)

        def solve(columns: tuple[Array, ...], out: Array) -> None:
            table, known = np.hstack(full(columns, out.shape[1])), {}
            for i, row in enumerate(table):
                if (key := row.tobytes()) not in known:
                    first_life = partial(lifetime.cdf, shift=row[0], scale=row[1], member=row[2])
                    chances, ratios = np.split(row[4:], 2)
                    known[key] = nth_life.nth_life_cdf(
                        first_life, int(row[3]), chances, ratios, when
                    )
                out[0, i] = known[key]

        arguments = (*lifetime.columns, count, *self._by_mode(self.life_ratio))
        return unwrap(
            evaluate(
                solve,
                arguments,
                check.shape,
                nanoseconds=1e4,
                each=when.shape,
                invalid=check.invalid,
            )[0]
        )

    def _by_mode(self, *ratios: Value) -> list[Value]:
        """The chance of each mode, then each of the `ratios` for each mode."""
        if self.mode_probabilities is None:
            return [1.0, *ratios]
        tables = np.broadcast_arrays(self.mode_probabilities, *ratios)
        return [x[..., i] for x in tables for i in range(x.shape[-1])]

    def _prices(self) -> tuple[Value, ...]:
        """(ν, c1, c2, c3, c4, the cost of a planned replacement)."""
        planned = self.planned_replacement_cost
        return *self._values[4:9], self.replacement_cost if planned is None else planned

    def simulate(
        self, failures: ArrayLike, runs: int = 10_000, seed: Any = None, age: ArrayLike = inf
    ) -> DeterioratingSimulation:
        """`profit_rate(failures, age)` estimated from `runs` replacement cycles.

        Repairs are exponential, as are lives unless `lifetime` is given.
        """
        check = self._checker()
        count, limit = check.count("failures", failures), check.positive("age", age, infinite=True)
        for name in ("mean_life", "mean_repair"):
            check.finite(name, getattr(self, name))
        life, columns = sampling.EXPONENTIAL, (0.0, self.mean_life, 0.0)
        if self._lifetime is not None:
            life, columns = sampling.sampler(self._lifetime), self._lifetime.columns
        modes = self._by_mode(self.life_ratio, self.repair_ratio)
        totals, _ = _simulation.batch_totals(
            partial(_simulation.kernel("units.deteriorating"), life),
            (*columns, self.mean_repair, *self._prices(), count, limit, *modes), check,
            runs=runs, seed=seed, totals=2, events=2.0 * count,
        )  # fmt: skip
        check.require(
            np.isfinite(totals).all(axis=(0, -1)),
            "so many failures make a cycle too long for a float",
            failures=np.broadcast_to(count, check.shape),
        )
        profit, error = map(unwrap, _simulation.ratio(*totals))
        return DeterioratingSimulation(profit, -profit, Rates(error, error))

    def stopping_ratio(self, failures: ArrayLike) -> Value:
        """B(N) of Zhang and Wu, extended to a replacement time.

        If a replacement costs anything, N failures are at least as good as N + 1 when B(N) >= 1.
        """
        check = self._checker()
        count = check.count("failures", failures, 1, inf)
        return unwrap(
            self._policy_columns(kernels.policy.stopping_ratios, check, count, nanoseconds=500)[0]
        )

    def mean_nth_life(self, n: ArrayLike) -> Value:
        """The mean of the n-th life, Theorem 1."""
        return unwrap(self._nth_means(n)[0])

    def mean_nth_repair(self, n: ArrayLike) -> Value:
        """The mean of the n-th repair, Theorem 1."""
        return unwrap(self._nth_means(n)[1])

    def _nth_means(self, n: ArrayLike) -> Array:
        check = self._checker()
        return self._policy_columns(
            kernels.policy.nth_means, check, check.count("n", n), fields=2, nanoseconds=100
        )

    def optimal_policy(
        self, max_failures: ArrayLike | None = None, ages: ArrayLike | None = None
    ) -> Policy:
        """The most profitable number of failures to replace at, over all up to `max_failures`.

        If profit rises for ever, `failures` is `inf` and the rate is its limit. With `ages`, every
        pair of a number and one of these age limits is tried, and the best age is refined between
        its neighbours; `age` is `inf` if no limit is best.
        """
        check = self._checker()
        most = inf if max_failures is None else check.count("max_failures", max_failures, 1, inf)
        solve = with_fallback(kernels.policy.counted_optima, kernels.policy.optima)
        solve = kernel_for(solve, "columns", "optima")
        failures, profit = self._policy_columns(
            solve, check, most, fields=2, nanoseconds=25, cuda=True
        )
        at_bound = failures == np.where(most == inf, nan, most)
        age = np.broadcast_to(
            inf if check.invalid is None else np.where(check.invalid, nan, inf), check.shape
        )
        if ages is not None and len(grid := _finite_ages(ages)):

            def search(
                out: Array, life: Array, prices: Array, most: Array, mean: Array, *unlimited: Array
            ) -> None:
                out[...] = age_policy.optima(
                    self._lifetime, life, prices, most, grid, mean, np.array(unlimited)
                )

            failures, age, profit, edge = self._with_age_limit(
                search, check, most, self.mean_life, failures, profit, fields=4
            )
            at_bound = edge == 1
        return Policy(*map(unwrap, (failures, age, profit, at_bound)), self, most)


def _finite_ages(ages: Any) -> Array:
    grid = np.unique(np.asarray(Checker().non_negative("ages", ages, infinite=True), float))
    if not grid.any():
        raise ValueError("ages must list at least one age above 0")
    return grid[(grid > 0) & (grid < inf)]


def _check_modes(check: Checker, probabilities: Any, *ratios: Any) -> tuple[Any, ...]:
    """(p, a, b, (1/A, 1/B, A - 1, B - 1)), with A and B the means of 1/a and 1/b over the modes."""
    modes = Checker("raise" if check.raises else "nan")
    p = modes.within("mode_probabilities", probabilities, 0, 1, "must be in [0, 1]")
    a, b = map(modes.positive, ("life_ratio", "repair_ratio"), ratios)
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
    check.require(abs(total - 1) <= 1e-7, "must be 1", **{"sum(mode_probabilities)": total})
    with np.errstate(all="ignore"):
        weights = p / total[..., None]
        factors = [1 / (weights / x).sum(axis=-1) for x in (a, b)]
        changes = [(weights * (1 - np.asarray(x, float)) / x).sum(axis=-1) for x in (a, b)]
    return p, a, b, (*factors, *changes)
