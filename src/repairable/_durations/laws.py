"""One interface over the kinds of duration. A law is a family of members that start at 0.

`member` arrays hold flat indices into the law's `shape`, and broadcast with `x`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from scipy import special

from repairable._core.grid import Array, Shape
from repairable._durations.phase_type import PhaseType, chance_at, distribution_at, exit_rates


def _limit(values: Array) -> Array:
    """Give the limit of a function from two values that are very far out, or NaN for none."""
    earlier, later = values
    trend = np.where(later > earlier, np.inf, np.where(later < earlier, 0.0, np.nan))
    return np.where((abs(later - earlier) <= 1e-12 * earlier) & (earlier < np.inf), later, trend)


class Law(ABC):
    """A family of distributions on [0, inf), with a member for each set of shape parameters."""

    name = ""
    shape: Shape = ()
    low: Array = np.zeros(1)  # where each member's support starts, before it is moved to 0
    # Whether its survival function and mean are known to be right, far into the tail.
    is_trusted = True
    # Whether it is known to have one mode, so that a tail which has become negligible stays so.
    has_one_mode = False
    # Which functions it has formulas for. SciPy would find the others slowly, and often wrongly.
    has_survival, has_density = True, False
    together = False  # whether its members can only be evaluated all at once

    @property
    def key(self) -> Hashable:
        """A value that two laws share only if they are the same."""
        return self

    def pdf(self, x: Array, member: Array) -> Array:
        raise NotImplementedError

    def log_pdf(self, x: Array, member: Array) -> Array:
        return np.log(self.pdf(x, member))

    @abstractmethod
    def sf(self, x: Array, member: Array) -> Array: ...

    @abstractmethod
    def cdf(self, x: Array, member: Array) -> Array: ...

    def cumulative_hazard(self, x: Array, member: Array) -> Array:
        """Return minus the logarithm of the survival function, with its digits at both ends."""
        ended = self.cdf(x, member)
        return np.where(ended < 0.5, -np.log1p(-ended), -np.log(self.sf(x, member)))

    def final_hazard(self, member: Array) -> Array:
        """Return the limit of the hazard rate, or NaN if the density does not show it."""
        x = self.typical(member) * np.array([[1e20], [1e40]])
        return _limit(-self.log_pdf(x, member) / x)

    def mean(self, member: Array) -> Array:
        """Return each member's mean. Only a trusted law has a formula for it."""
        raise NotImplementedError

    def isf(self, chance: Array, member: Array) -> Array:
        """Invert the survival function, to simulate a law that has no compiled sampler."""
        raise NotImplementedError

    def typical(self, member: Array) -> Array:
        """Return a time in the body of each member's distribution."""
        return self.mean(member)

    def longest(self, member: Array) -> Array:
        """Return the upper end of each member's support."""
        return np.full(member.shape, np.inf)

    def phases(self, member: Array) -> tuple[Array, Array] | None:
        """Return each member's (initial, generator), or None if the law is not phase-type."""
        return None


class Fixed(Law):
    """The law of a fixed time: all its mass is at 0, and the duration's shift is the time."""

    name, has_one_mode = "fixed", True

    def sf(self, x: Array, member: Array) -> Array:
        return 1.0 * (x < 0)

    def cdf(self, x: Array, member: Array) -> Array:
        return 1.0 * (x >= 0)

    def mean(self, member: Array) -> Array:
        return np.zeros(member.shape)

    longest = mean


class Phased(Law):
    """The law of a `PhaseType`, with a member for each point of its sweep."""

    name = "phase-type"

    def __init__(self, given: PhaseType) -> None:
        self.shape, self.given, size = given.shape, given, given.initial.shape[-1]
        self.initial = np.broadcast_to(given.initial, (*self.shape, size)).reshape(-1, size)
        self.generator = np.broadcast_to(given.generator, (*self.shape, size, size)).reshape(
            -1, size, size
        )

    def sf(self, x: Array, member: Array) -> Array:
        return self._chance(x, member, ended=False)

    def cdf(self, x: Array, member: Array) -> Array:
        return self._chance(x, member, ended=True)

    def pdf(self, x: Array, member: Array) -> Array:
        initial, generator = self.phases(member if len(self.initial) > 1 else np.array(0))
        phases = distribution_at(initial, generator, x + 0.0 * member, True)[..., :-1]
        return np.sum(phases * exit_rates(generator), axis=-1)

    def final_hazard(self, member: Array) -> Array:
        """Return the rate at which the slowest phases that can be reached are left."""
        initial, generator = self.phases(member)
        reached = initial > 0
        for _ in range(initial.shape[1]):
            reached = reached | (reached[:, :, None] & (generator > 0)).any(axis=1)
        fastest = abs(generator).max(axis=(1, 2), keepdims=True) * np.eye(initial.shape[1])
        kept = np.where(reached[:, :, None] & reached[:, None], generator, -fastest)
        return -np.linalg.eigvals(kept).real.max(axis=1)

    def _chance(self, x: Array, member: Array, *, ended: bool) -> Array:
        if len(self.initial) == 1:
            return chance_at(self.initial[0], self.generator[0], x + 0.0 * member, ended)
        return chance_at(*self.phases(member), x, ended)

    def mean(self, member: Array) -> Array:
        return np.ravel(self.given.mean())[member]

    def phases(self, member: Array) -> tuple[Array, Array]:
        return self.initial[member], self.generator[member]


# Compiled survival functions, which skip the checks of `scipy.stats` at every call.
_SURVIVAL: dict[str, Callable[..., Array]] = {
    "expon": lambda x: np.exp(-x),
    "gamma": lambda x, a: special.gammaincc(a, x),
    "erlang": lambda x, a: special.gammaincc(a, x),
    "weibull_min": lambda x, c: np.exp(-(x**c)),
    "lognorm": lambda x, s: special.ndtr(-np.log(x) / s),
    "uniform": lambda x: np.clip(1 - x, 0, 1),
}
_DENSITY: dict[str, Callable[..., Array]] = {
    "expon": lambda x: np.exp(-x),
    "gamma": lambda x, a: np.exp(special.xlogy(a - 1, x) - x - special.gammaln(a)),
    "weibull_min": lambda x, c: c * np.exp(special.xlogy(c - 1, x) - x**c),
    "lognorm": lambda x, s: np.exp(-0.5 * (np.log(x) / s) ** 2) / (x * s * np.sqrt(2 * np.pi)),
    "uniform": lambda x: 1.0 * (x <= 1),
}
_DISTRIBUTION: dict[str, Callable[..., Array]] = {
    "expon": lambda x: -np.expm1(-x),
    "gamma": lambda x, a: special.gammainc(a, x),
    "weibull_min": lambda x, c: -np.expm1(-(x**c)),
    "lognorm": lambda x, s: special.ndtr(np.log(x) / s),
    "uniform": lambda x: np.clip(x, 0, 1),
}
_MEAN: dict[str, Callable[..., Any]] = {
    "expon": lambda: 1.0,
    "gamma": lambda a: a,
    "erlang": lambda a: a,
    "weibull_min": lambda c: special.gamma(1 + 1 / c),
    "lognorm": lambda s: np.exp(s * s / 2),
    "uniform": lambda: 0.5,
}
_CUMULATIVE_HAZARD: dict[str, Callable[..., Array]] = {
    "expon": lambda x: x,
    "weibull_min": lambda x, c: x**c,
    "lognorm": lambda x, s: -special.log_ndtr(-np.log(x) / s),
}
_MEDIAN: dict[str, Callable[..., Any]] = {
    "expon": lambda: np.log(2),
    "gamma": lambda a: special.gammaincinv(a, 0.5),
    "weibull_min": lambda c: np.log(2) ** (1 / c),
    "lognorm": lambda s: 1.0,
}
# Each stage multiplies the states of a chain, so a longer Erlang is not treated as phase-type.
_MOST_ERLANG_STAGES = 200
# SciPy integrates the density for these families' distribution functions.
_BY_QUADRATURE = ("gausshyper", "geninvgauss", "genhyperbolic", "norminvgauss")


class Frozen(Law):
    """A classic `scipy.stats` distribution, without its loc and scale, and cut below at `cut`."""

    def __init__(self, family: Any, parameters: list[Any], cut: Any = -np.inf) -> None:
        from scipy import stats

        self.family = family
        name = family.name
        is_standard = type(getattr(stats, name, None)) is type(family) and np.all(cut == -np.inf)
        self.name = name if is_standard else ""
        self.shape = np.broadcast(*parameters, cut).shape
        zeros = np.zeros(self.shape)
        self.parameters = [(np.asarray(x, float) + zeros).ravel() for x in parameters]
        self.low, self.high = (x + zeros.ravel() for x in family.support(*self.parameters))
        self.low = np.maximum(self.low, (cut + zeros).ravel())
        self.is_trusted = self.has_one_mode = self.name in _SURVIVAL

        def defines(*hooks: str) -> bool:
            return any(
                getattr(type(family), x) is not getattr(stats.rv_continuous, x) for x in hooks
            )

        self.has_density = defines("_pdf", "_logpdf")
        self.has_survival = defines("_cdf", "_sf") and self.name not in _BY_QUADRATURE
        self._has_cdf = defines("_cdf", "_pdf")
        self._pdf = family.pdf if defines("_pdf") else lambda *x: np.exp(family.logpdf(*x))
        self._pdf = _DENSITY.get(self.name, self._pdf)

    def pdf(self, x: Array, member: Array) -> Array:
        arguments = (x + self.low[member], *self._parameters_of(member))
        try:
            return self._pdf(*arguments)
        except (TypeError, ValueError):  # written for one number at a time, as SciPy allows
            inside = (x > 0) & (x < self.longest(member))
            return np.where(inside, np.vectorize(self.family._pdf, [float])(*arguments), 0.0)

    def cumulative_hazard(self, x: Array, member: Array) -> Array:
        if self.name in _CUMULATIVE_HAZARD:
            return _CUMULATIVE_HAZARD[self.name](x, *self._parameters_of(member))
        return super().cumulative_hazard(x, member)

    def final_hazard(self, member: Array) -> Array:
        x = self.typical(member) * np.array([[1e20], [1e40]])
        if self.name == "weibull_min":  # its density's logarithm may overflow
            return np.inf ** (self.parameters[0][member] - 1)
        return _limit(-self.family.logpdf(x, *self._parameters_of(member)) / x)

    @property
    def key(self) -> Hashable:
        return (self.name, *(x.tobytes() for x in self.parameters)) if self.is_trusted else self

    def _parameters_of(self, member: Array) -> list[Array]:
        """Return the shape parameters of the given members."""
        return [x[member] for x in self.parameters]

    def sf(self, x: Array, member: Array) -> Array:
        return _SURVIVAL.get(self.name, self.family.sf)(
            x + self.low[member], *self._parameters_of(member)
        )

    def cdf(self, x: Array, member: Array) -> Array:
        if not self._has_cdf:  # SciPy would recurse without end
            return 1 - self.sf(x, member)
        return _DISTRIBUTION.get(self.name, self.family.cdf)(
            x + self.low[member], *self._parameters_of(member)
        )

    def mean(self, member: Array) -> Array:
        with np.errstate(all="ignore"):
            valid = self.low[member] == self.low[member]
            return np.where(valid, _MEAN[self.name](*self._parameters_of(member)), np.nan)

    def isf(self, chance: Array, member: Array) -> Array:
        return self.family.isf(chance, *self._parameters_of(member)) - self.low[member]

    def typical(self, member: Array) -> Array:
        """Return the median, by bisection in log time if SciPy has no distribution function."""
        if not self._has_cdf:
            low, high = np.full(member.shape, -300.0), np.full(member.shape, 300.0)
            for _ in range(64):
                longer = self.sf(np.exp(middle := (low + high) / 2), member) > 0.5
                low, high = np.where(longer, middle, low), np.where(longer, high, middle)
            return np.exp(high)
        if self.name in _MEDIAN:
            with np.errstate(all="ignore"):
                return _MEDIAN[self.name](*self._parameters_of(member)) + 0 * self.low[member]
        return self.family.median(*self._parameters_of(member)) - self.low[member]

    def longest(self, member: Array) -> Array:
        return self.high[member] - self.low[member]

    def phases(self, member: Array) -> tuple[Array, Array] | None:
        if self.name not in ("expon", "gamma", "erlang"):
            return None
        stages = self.parameters[0][member] if self.parameters else np.ones(1)
        if (stages % 1).any() or stages.max() > _MOST_ERLANG_STAGES:
            return None
        size = int(stages.max())
        return np.eye(size)[size - stages.astype(int)], (np.eye(size, k=1) - np.eye(size))[None]


def mend_unpickled(variable: Any) -> None:
    """Restore the class of each unpickled `Normal` within `variable`, in place.

    SciPy unpickles any `Normal` as a `StandardNormal`, which ignores its mu and sigma.
    """
    from scipy import stats

    if type(variable).__name__ == "StandardNormal" and "mu" in variable._original_parameters:
        variable.__class__ = stats.Normal
        variable.reset_cache()
    for part in getattr(variable, "components", None) or [getattr(variable, "_dist", None)]:
        if part is not None:
            mend_unpickled(part)


def _has_formula(variable: Any, function: str) -> bool:
    """Whether SciPy has a formula for the method `function`, and so need not integrate."""
    if parts := getattr(variable, "components", None):
        return all(_has_formula(part, function) for part in parts)
    low, high = variable.support()
    with np.errstate(all="ignore"):
        inside = np.where(high - low < np.inf, (low + high) / 2, np.clip(0.0, low + 1, high - 1))
        try:
            getattr(variable, function)(inside, method="formula")
        except (NotImplementedError, TypeError):
            return False
    return True


class RandomVariable(Law):
    """One of SciPy's newer distribution objects, whose members can only be evaluated together."""

    is_trusted, together = False, True

    def __init__(self, given: Any, cut: Any = -np.inf) -> None:
        self.given, self.shape = given, np.shape(given.pdf(1.0))
        low, high = given.support()
        self.low, self.high = (
            np.broadcast_to(x, self.shape).ravel() for x in (np.maximum(low, cut), high)
        )
        self.has_survival = _has_formula(given, "cdf") or _has_formula(given, "ccdf")
        self.has_density = (
            not self.has_survival or _has_formula(given, "pdf") or _has_formula(given, "logpdf")
        )

    def pdf(self, x: Array, member: Array) -> Array:
        return self.evaluate(self.given.pdf, x + self.low[member], member)

    def log_pdf(self, x: Array, member: Array) -> Array:
        return self.evaluate(self.given.logpdf, x + self.low[member], member)

    def evaluate(self, function: Callable[[Array], Array], x: Array, member: Array) -> Array:
        """Evaluate `function` at each pair of `x` and `member`.

        SciPy evaluates all members at once, so the values of `x` are laid out in a column for each.
        """
        x, member = np.broadcast_arrays(x, member)
        if not self.shape or not x.size:
            return function(x) if x.size else x
        flat = member.ravel()
        order, rank = np.argsort(flat, kind="stable"), np.empty(flat.size, np.intp)
        rank[order] = np.arange(flat.size) - np.searchsorted(flat[order], flat[order])
        table = np.full((rank.max() + 1, len(self.low)), 0.5)
        table[rank, flat] = x.ravel()
        values = function(table.reshape(-1, *self.shape)).reshape(table.shape)
        return values[rank, flat].reshape(x.shape)

    def sf(self, x: Array, member: Array) -> Array:
        return self.evaluate(self.given.ccdf, x + self.low[member], member)

    def cdf(self, x: Array, member: Array) -> Array:
        return self.evaluate(self.given.cdf, x + self.low[member], member)

    def typical(self, member: Array) -> Array:
        return np.ravel(self.given.median())[member] - self.low[member]

    def longest(self, member: Array) -> Array:
        return self.high[member] - self.low[member]
