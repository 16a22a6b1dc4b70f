"""Reading a user's duration into the form that the models hold.

At each point of a sweep, a duration is shift + scale * X, where X is a member of a `Law`.
"""

import math
import reprlib
from functools import cache, cached_property
from typing import Any

import numpy as np

import repairable_kernels as kernels
from repairable._core import thresholds
from repairable._core.checks import Checker, real, shape_of, unit_of
from repairable._core.grid import Array, unwrap
from repairable._durations import laws
from repairable._durations.measured import Measured
from repairable._durations.phase_type import PhaseType
from repairable._durations.tabulate import tabulate

# A distribution with no more than this below zero is taken as it stands.
_NEGLIGIBLE_MASS = 1e-9


class Duration:
    """A checked duration, from a SciPy distribution, a `PhaseType` or a fixed time.

    `shift`, `scale` and `member` broadcast to `shape`, and `sound` marks the valid points. A
    duration that never ends has an infinite shift.
    """

    law: laws.Law
    shape: tuple[int, ...]
    sound: Any

    def __init__(self, name: str, given: Any, check: Checker) -> None:
        self.name = name
        if (mean := _plain_exponential_mean(given)) is not None:
            self.given, self.law, self.shape, self.sound = given, exponential_law(), (), np.True_
            self.shift, self.scale, self.member = np.array(0.0), np.array(mean), np.array(0)
            self.__dict__.update(mean=mean, rate=np.float64(1 / mean))
            return
        law, shift, scale = _standardise(name, given, check)
        self.law = law if law.is_trusted else Measured(law)
        self.shape = np.broadcast_shapes(shape_of(shift), shape_of(scale), self.law.shape)
        check.shapes[name] = self.shape
        check.broadcast()
        self.given = shift if isinstance(self.law, laws.Fixed) else given
        shift, scale = np.asarray(shift, float), np.asarray(scale, float)
        sound = (scale > 0) & ~np.isnan(shift)
        if not sound.all():
            rule = "the distribution's parameters are not valid"
            check.require(scale > 0, rule, **{f"the scale of {name}": scale})
            rule += "; look at its shapes and its loc"
            check.require(~np.isnan(shift), rule, **{f"the least value of {name}": shift})
        if np.any(shift < 0):
            advice = _truncation_advice(given)
            rule = f"the distribution has mass below zero, which a duration cannot. {advice}"
            check.require(~(shift < 0), rule, **{f"the least value of {name}": shift})
        self.sound = sound & (shift >= 0)
        never = scale == np.inf
        self.shift = np.where(never, np.inf, shift) if never.any() else shift
        self.scale = np.where(never, 1.0, scale)
        self.member = np.arange(math.prod(self.law.shape)).reshape(self.law.shape)

    @property
    def columns(self) -> tuple[Array, Array, Array]:
        """The arrays (shift, scale, member), which a solver takes a chunk at a time."""
        return self.shift, self.scale, self.member

    @cached_property
    def mean(self) -> Any:
        with np.errstate(all="ignore"):
            return unwrap(np.asarray(self.shift + self.scale * self.law.mean(self.member)))

    @property
    def typical(self) -> Array:
        """A time in the body of the distribution, which is finite even if the mean is not."""
        with np.errstate(all="ignore"):
            return self.shift + self.scale * self.law.typical(self.member)

    @property
    def longest(self) -> Array:
        """The upper end of the support."""
        return self.shift + self.scale * self.law.longest(self.member)

    @cached_property
    def rate(self) -> Array | None:
        """The rate at each point, if the duration is exponential or infinite at all of them."""
        never = self.shift == np.inf
        exponential: Any = self.law.name == "expon"
        if not exponential and not isinstance(self.law, laws.Fixed):
            exponential = _is_exponential(self.law, self.member)
        if np.all(never | ~self.sound | (exponential & (self.shift == 0))):
            with np.errstate(all="ignore"):
                return np.divide(1.0, self.mean)
        return None

    @cached_property
    def _whole_family(self) -> "kernels.piecewise.tables.Family":
        return self._family(self.member.ravel())

    def _family(self, members: Array) -> "kernels.piecewise.tables.Family":
        """Tabulate the survival functions of the given members of the law."""
        if isinstance(self.law, Measured):
            return self.law.family(members)
        return tabulate(self.law, members)

    def tables(self, shift: Array, scale: Array, member: Array) -> Any:
        """Return the kernels' `Durations`, the survival tables for a chunk of `columns`."""
        few = self.member.size <= thresholds.KEEP_TABLES_UP_TO or self.law.together
        if few and self.sound.all():
            family = self._whole_family
        else:
            members, member = np.unique(member.astype(np.intp), return_inverse=True)
            family = self._family(members)
        frozen = kernels.runtime.jit.read_only
        family = type(family)(*map(frozen, family))
        return kernels.piecewise.tables.Durations(
            family, frozen(shift), frozen(scale), frozen(member.astype(float))
        )

    def cdf(self, x: Array, shift: Array, scale: Array, member: Array) -> Array:
        """Evaluate the distribution function at `x`, for the given values of `columns`."""
        with np.errstate(all="ignore"):
            standard = np.where(shift < np.inf, (x - shift) / scale, -1.0)
            return np.where(
                standard < 0, 0.0, self.law.cdf(np.maximum(standard, 0), member.astype(np.intp))
            )

    def phases(self, shift: Array, scale: Array, member: Array) -> tuple[Array, Array] | None:
        """Return (initial, generator) at a chunk's points, or None if it is not phase-type."""
        members = member.astype(np.intp)
        if shift.any():
            return None
        found = self.law.phases(members)
        if found is None and self.rate is not None:
            found = np.ones((1, 1)), -1 / self.law.mean(members).reshape(-1, 1, 1)
        if found is None:
            return None
        initial, generator = found
        return initial, generator / scale[:, None, None]


@np.errstate(all="ignore")
def _is_exponential(law: laws.Law, member: Array) -> Array:
    """Find which members are exponential, from the values of their survival functions.

    That also recognises a gamma or a Weibull of shape 1, and a single phase.
    """
    along_first_axis = (-1, *(1,) * member.ndim)
    measured = isinstance(law, Measured)
    mean = law.typical(member) / np.log(2) if measured else law.mean(member)
    x = np.reshape([0.01, 0.3, 1, 4, 15], along_first_axis)
    fits = np.all(abs(law.sf(x * mean, member) * np.exp(x) - 1) < 1e-12 * np.exp(x / 2), axis=0)
    if not fits.any():
        return fits
    # A mode too rare to show there still moves the mean if it is long, or the start if it is short.
    if measured:
        return fits & (abs(law.mean(member) / mean - 1) < 1e-9)
    x = np.reshape(10.0 ** -np.arange(4, 100, 4), along_first_axis)
    return fits & np.all(law.cdf(x * mean, member) <= (1 + 1e-9) * x, axis=0)


@cache
def exponential_law() -> laws.Frozen:
    from scipy import stats

    return laws.Frozen(stats.expon, [])


def _plain_exponential_mean(given: Any) -> float | None:
    """Return the mean of `stats.expon(scale=number)`, or None for any other duration.

    This is the usual case, and SciPy need not be asked anything about it.
    """
    family = getattr(given, "dist", None)
    if family is None or type(family) is not type(exponential_law().family) or given.args:
        return None
    mean = given.kwds.get("scale", 1.0)
    plain = "loc" not in given.kwds and isinstance(mean, float | int) and 1e-300 < mean < 1e300
    return float(mean) if plain else None


def _parameter(name: str, value: Any) -> Array:
    """Convert a distribution's parameter to floats, refusing one that carries a unit."""
    if unit := unit_of(value):
        raise TypeError(
            f"{name} carries the unit {unit}, which SciPy drops: give it as a bare number"
        )
    return np.asarray(value if np.asarray(value).dtype == bool else real(name, value), float)


def _is_barely_negative(given: Any, least: Any) -> Any:
    """Find where the support starts below 0, at `least`, with negligible mass there."""
    with np.errstate(all="ignore"):
        return np.any(least < 0) and (least < 0) & (given.cdf(0.0) <= _NEGLIGIBLE_MASS)


def _truncation_advice(given: Any) -> str:
    """Tell the user how to truncate this distribution at 0."""
    family = getattr(given, "dist", None)
    if family is None:
        return "Cut that off with stats.truncate(distribution, lb=0)"
    if family.name == "norm":
        return "Cut that off with stats.truncnorm(-loc / scale, np.inf, loc, scale)"
    shapes = ", ".join(f"{x}={x}" for x in (family.shapes or "").replace(",", " ").split())
    fitting = "If it came from .fit, fit it again with floc=0. " if family.a >= 0 else ""
    return (
        f"{fitting}To cut that off, use "
        f"stats.truncate(stats.make_distribution(stats.{family.name})({shapes}) * scale + loc, "
        "lb=0)"
    )


def _standardise(name: str, given: Any, check: Checker) -> tuple[laws.Law, Any, Any]:
    """Split a user's duration into a law that starts at 0, a shift and a scale."""
    if isinstance(given, PhaseType):
        return laws.Phased(given), 0.0, 1.0
    family = getattr(given, "dist", None)
    if hasattr(family, "pmf") or any(
        kind.__name__ == "DiscreteDistribution" for kind in type(given).__mro__
    ):
        raise TypeError(
            f"{name} is a discrete distribution: a duration must be continuous or fixed"
        )
    if hasattr(given, "freeze"):  # not yet frozen, which is in order if it has no parameters
        if given.shapes:
            raise TypeError(
                f"{name} needs its parameters, as in stats.{given.name}({given.shapes})"
            )
        return _standardise(name, given(), check)
    if family is not None:
        names = family.shapes.replace(",", " ").split() if family.shapes else []
        values = {
            "loc": 0.0,
            "scale": 1.0,
            **dict(zip([*names, "loc", "scale"], given.args)),
            **given.kwds,
        }
        values = {key: _parameter(f"the {key} of {name}", x) for key, x in values.items()}
        shapes, loc, scale = [values[x] for x in names], values["loc"], values["scale"]
        law = laws.Frozen(family, shapes)
        low = law.low.reshape(law.shape)
        with np.errstate(invalid="ignore"):
            least = np.where(low == 0, loc, loc + scale * low)
        # A truncation at 0 is rounded on its way through the standard variable.
        least = np.where(abs(least) < 1e-15 * abs(loc), 0.0, least)
        if np.any(cut := _is_barely_negative(given, least)):
            law = laws.Frozen(family, shapes, np.where(cut, -loc / scale, -np.inf))
        return law, np.where(cut, 0.0, least), scale
    if hasattr(given, "ccdf"):
        laws.mend_unpickled(given)
        least, _ = given.support()
        variable = laws.RandomVariable(
            given, np.where(_is_barely_negative(given, least), 0.0, -np.inf)
        )
        return variable, variable.low.reshape(variable.shape), 1.0
    try:
        return laws.Fixed(), check.non_negative(name, given, infinite=True), 1.0
    except TypeError:
        raise TypeError(
            f"{name} = {reprlib.repr(given)}: must be a scipy.stats distribution, a PhaseType, "
            "or a number for a fixed time, which carries no unit"
        ) from None
