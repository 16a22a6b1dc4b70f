"""The deteriorating system with several failure modes, of Zhang, Yam and Zuo (2002)."""

from collections.abc import Callable
from math import inf, nan
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import repairable_kernels as kernels
from repairable._checks import Checker, shape_of
from repairable._grid import Array, evaluate, unwrap, with_fallback
from repairable._results import Result, Value
from repairable.models._base import Model


class Policy(Result):
    """Replace at failure number `failures` or at working `age`, whichever is first; inf is never.

    `at_bound` says that the optimum lies at the edge of the range searched.
    """

    __slots__ = ()
    failures: Value
    age: Value
    profit_rate: Value
    at_bound: Value

    @property
    def cost_rate(self) -> Value:
        return -self.profit_rate

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), "cost_rate": self.cost_rate}


class DeterioratingSystem(Model):
    """One unit whose lives shorten, and whose repairs lengthen, with each failure.

    The first life and repair have means `mean_life` (λ) and `mean_repair` (μ). Each failure
    divides later lives by `life_ratio` (a) and later repairs by `repair_ratio` (b). With
    `mode_probabilities` (p), the last axis of p, a and b runs over the modes of failure.

    Work earns `reward_rate` (c1) and repair costs `repair_cost_rate` (c2). A replacement takes
    `replacement_time` (ν) at `replacement_cost_rate` (c3), and costs `replacement_cost` (c4).

    Every argument broadcasts. With `on_invalid="nan"`, points that break a rule give NaN.
    """

    __slots__ = ("_trend",)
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

    def __init__(
        self,
        *,
        mean_life: ArrayLike,
        mean_repair: ArrayLike,
        life_ratio: ArrayLike,
        repair_ratio: ArrayLike,
        replacement_cost: ArrayLike,
        mode_probabilities: ArrayLike | None = None,
        replacement_time: ArrayLike = 0.0,
        reward_rate: ArrayLike = 0.0,
        repair_cost_rate: ArrayLike = 0.0,
        replacement_cost_rate: ArrayLike = 0.0,
        on_invalid: str = "raise",
    ) -> None:
        check = Checker(on_invalid)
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
        self._set(check, lam, mu, a, b, nu, *map(check.finite, self._parameters[5:9], prices), p)

    def _policy_columns(
        self, solve: Callable[..., Any], check: Checker, failures: Value, **options: Any
    ) -> Array:
        """Sweep a kernel of `repairable_kernels.policy`."""
        a, b, *changes = self._trend
        point = (*self._values[:2], a, b, *self._values[4:9], failures, *changes)
        return evaluate(solve, point, check.shape, invalid=check.invalid, **options)

    def profit_rate(self, failures: ArrayLike) -> Value:
        """The long-run profit per unit time of replacing at failure number `failures`, eq. 20.

        `failures` broadcasts with the model; `inf` gives the limit of never replacing.
        """
        check = self._checker()
        count = check.count("failures", failures, 1, inf)
        return unwrap(
            self._policy_columns(kernels.policy.profit_rates, check, count, nanoseconds=100)[0]
        )

    def cost_rate(self, failures: ArrayLike) -> Value:
        """The negative of `profit_rate`: eq. 24 of Zhang and Wu."""
        return -self.profit_rate(failures)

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

    def optimal_policy(self, max_failures: ArrayLike | None = None) -> Policy:
        """The most profitable number of failures to replace at, over all up to `max_failures`.

        If profit rises for ever, `failures` is `inf` and the rate is its limit.
        """
        check = self._checker()
        most = inf if max_failures is None else check.count("max_failures", max_failures, 1, inf)
        solve = with_fallback(kernels.policy.counted_optima, kernels.policy.optima)
        failures, profit = self._policy_columns(solve, check, most, fields=2, nanoseconds=25)
        at_bound = failures == np.where(most == inf, nan, most)
        age = np.broadcast_to(
            inf if check.invalid is None else np.where(check.invalid, nan, inf), check.shape
        )
        return Policy(*map(unwrap, (failures, age, profit, at_bound)))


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
