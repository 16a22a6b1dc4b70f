"""Input checks. An error names the argument, the value, its first index and the rule."""

import math
import numbers
import reprlib
from collections.abc import Mapping, Sequence
from datetime import timedelta
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np

from repairable._core import thresholds
from repairable._core.grid import Array, Shape, broadcast_shape
from repairable._core.threads import for_each
from repairable._core.warnings import warn


def unit_of(value: Any) -> str:
    """Return the unit of a quantity from pint, astropy or the like, or "" if it has none."""
    if type(value) is np.ndarray or hasattr(type(value), "iloc") or hasattr(type(value), "dims"):
        return ""
    unit = str(getattr(value, "units", None) or getattr(value, "unit", None) or "")
    return "" if unit == "dimensionless" else unit


def real(name: str, value: Any) -> Any:
    """Convert `value` to a Python number or a read-only array of reals, or raise an error."""
    if type(value) is float:
        return value
    if isinstance(value, float):
        return float(value)
    if type(value) is int and abs(value) < 2**53:
        return value
    is_plain = type(value) is np.ndarray and value.dtype.kind in "iuf"
    array = value if is_plain else _as_real_array(name, value)
    if array.ndim == 0:
        return int(array) if array.dtype.kind in "iu" else float(array)
    viewed = array.nbytes > thresholds.COPY_ARGUMENT_UP_TO_BYTES and array.flags.aligned
    array = array.view() if viewed else array.astype(float)
    array.setflags(write=False)
    return array


def _as_real_array(name: str, value: Any) -> Array:
    """Convert a quantity, a masked array, a list or the like to an array of integers or floats."""
    if unit := unit_of(value):
        warn(
            f"{name} is read as a bare number, without its unit {unit}; convert all times to one "
            "unit",
            UserWarning,
        )
        value = getattr(value, "magnitude", value)
    if type(value) is not np.ndarray and isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} = {reprlib.repr(value)}: must be a rectangular array") from None
    if array.dtype == object and all(isinstance(x, numbers.Real | Decimal) for x in array.flat):
        try:
            array = array.astype(float)
        except OverflowError:
            raise ValueError(f"{name}: a value is too large for a float") from None
    if array.dtype.kind not in "iuf":
        timed = array.dtype.kind == "m" or any(isinstance(x, timedelta) for x in array.flat[:1])
        advice = "; divide a length of time by your unit of time" if timed else ""
        raise TypeError(
            f"{name} = {reprlib.repr(value)}: must be a real number or array of them{advice}"
        )
    return array


def shape_of(value: Any) -> Shape:
    return getattr(value, "shape", ())


def as_float(value: Any) -> Any:
    """Convert a checked value to doubles, for arithmetic in which narrow integers would wrap."""
    return value.astype(float, copy=False) if isinstance(value, np.ndarray) else float(value)


def largest(value: Any, invalid: Any = None) -> float:
    """Return the largest value at a valid point, or 0 if there is none."""
    if invalid is not None:
        value = np.where(invalid, 0, value)
    if isinstance(value, np.ndarray):
        is_small = 0 < value.size <= thresholds.FEW_VALUES
        return float(value.item(value.argmax()) if is_small else value.max(initial=0))
    return float(value)


def everywhere(holds: Any) -> bool:
    """Do what `np.all` does, at a fraction of its overhead."""
    return holds if type(holds) is bool else np.count_nonzero(holds) == holds.size


def subscript(index: Sequence[int]) -> str:
    return f"[{', '.join(map(str, index))}]" if len(index) else ""


def _describe(name: str, value: Any, position: Sequence[Any]) -> str:
    """Write `name[index] = value` for the element that broadcasts to `position` in the sweep."""
    shape = shape_of(value)
    index = tuple(0 if n == 1 else int(i) for n, i in zip(shape, position[-len(shape) :]))
    number = np.asarray(value)[index].item()
    whole = isinstance(number, float) and number.is_integer() and abs(number) < 1e15
    return f"{name}{subscript(index)} = {int(number) if whole else number}"


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    """Return `value`, which must be one of the `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} = {value!r}: must be one of {', '.join(map(repr, options))}")
    return value


def scalar(name: str, value: Any) -> Any:
    """Return a checked `value`, which must not be an array."""
    if shape_of(value):
        raise TypeError(f"{name} has shape {value.shape}: must be a single number")
    return value


class Checker:
    """The checks of one call's arguments, which also collect their shapes.

    A bad value raises an error or, with `on_invalid="nan"`, marks its point in the mask `invalid`.
    Each check returns its value as a Python number or a read-only array.
    """

    def __init__(self, on_invalid: str = "raise") -> None:
        self.raises = choice("on_invalid", on_invalid, ("raise", "nan")) == "raise"
        self.invalid: Any = None
        self.shapes: dict[str, Shape] = {}
        self.finite_arrays: set[str] = set()

    @property
    def shape(self) -> Shape:
        return broadcast_shape(self.shapes)

    def broadcast(self) -> None:
        """Raise if the arguments so far do not broadcast, before a rule combines them."""
        broadcast_shape(self.shapes)

    def require(self, holds: Any, rule: str, **involved: Any) -> None:
        """Enforce a `rule` that `holds` at some points. An error quotes the `involved` values."""
        if everywhere(holds):
            return
        if self.raises:
            position = np.unravel_index(np.argmin(holds), np.shape(holds))
            values = ", ".join(_describe(name, x, position) for name, x in involved.items())
            raise ValueError(f"{values}: {rule}")
        self.mark(np.logical_not(holds))

    def mark(self, invalid: Any) -> None:
        """Add a mask of invalid points, or None, to those found so far."""
        if invalid is not None:
            self.broadcast()
            self.invalid = invalid if self.invalid is None else self.invalid | invalid

    def within(self, name: str, value: Any, low: float, high: float, rule: str) -> Any:
        """Check that a number or array lies in [low, high]."""
        if type(value) in (float, int) and low <= value <= high and -1e15 < value < 1e15:
            return value
        value = real(name, value)
        if not isinstance(value, np.ndarray):
            self.require(low <= value <= high, rule, **{name: value})
            return value
        self.shapes[name] = value.shape
        if (most := _largest_if_within(value, low, high)) < math.inf:
            self.finite_arrays.add(name)
        elif most != most:
            exact = as_float(value)
            self.require((exact >= low) & (exact <= high), rule, **{name: value})
        return value

    def rate(self, name: str, value: Any) -> Any:
        if type(value) is float and value >= 0.0:
            return value
        return self.non_negative(name, value, infinite=True)

    def non_negative(self, name: str, value: Any, *, infinite: bool = False) -> Any:
        if infinite:
            return _as_real(self.within(name, value, 0, math.inf, "must be >= 0"))
        return _as_real(self.within(name, value, 0, _HUGE, "must be finite and >= 0"))

    def positive(self, name: str, value: Any, *, infinite: bool = False) -> Any:
        if infinite:
            return _as_real(self.within(name, value, _TINY, math.inf, "must be > 0"))
        return _as_real(self.within(name, value, _TINY, _HUGE, "must be finite and > 0"))

    def finite(self, name: str, value: Any) -> Any:
        return _as_real(self.within(name, value, -_HUGE, _HUGE, "must be finite"))

    def not_both_infinite(self, rates: Mapping[str, Any], first: str, second: str) -> None:
        """Check two competing rates: if both are infinite, nothing says which one wins."""
        for name in (first, second):
            if name in self.finite_arrays or _is_finite_number(rates[name]):
                return
        self.require(
            np.minimum(rates[first], rates[second]) != math.inf,
            "these rates compete, so at most one may be infinite",
            **{first: rates[first], second: rates[second]},
        )

    def count(self, name: str, value: Any, low: int = 1, high: float = 2**53) -> Any:
        """Check for whole numbers in [low, high], where `inf` counts as whole."""
        if type(value) is int and low <= value <= high <= 2**53:
            return value
        rule = _whole_number_rule(low, high)
        whole = isinstance(value, np.ndarray) and value.dtype.kind in "iu"
        value = self.within(name, value, low, high, rule)
        if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
            return int(value)
        if isinstance(value, float) or (shape_of(value) and not whole):
            self.require(np.floor(value) == value, rule, **{name: value})
        return value


_HUGE = float(np.finfo(float).max)
_TINY = math.ulp(0.0)


@lru_cache(64)
def _whole_number_rule(low: int, high: float) -> str:
    span = f">= {low}" if high >= 2**53 else f"from {low} to {high:,}"
    return f"must be a whole number {'within ±2**53' if low == -(2**53) else span}"


def _largest_if_within(array: Array, low: float, high: float) -> float:
    """Return the largest value if all lie in [low, high], and NaN otherwise.

    It makes no temporary arrays, and uses all threads if there is much to read.
    """
    if array.size <= thresholds.VALUES_CHECKED_AT_ONCE:
        return _largest_of_batch(array, low, high) if array.size else low
    found: list[float] = []
    step = max(1, thresholds.VALUES_CHECKED_AT_ONCE * len(array) // array.size)
    for_each(
        lambda i: found.append(_largest_of_batch(array[i : i + step], low, high)),
        range(0, len(array), step),
    )
    return float(np.max(found))


def _largest_of_batch(batch: Array, low: float, high: float) -> float:
    if batch.size <= thresholds.FEW_VALUES:
        # `argmin` has a third of the overhead of a reduction.
        least, most = batch.item(batch.argmin()), batch.item(batch.argmax())
    elif low == 0 and batch.dtype == float:  # as bits, a sign or a NaN is largest: one pass
        least = most = float(batch.view(np.uint64).max().view(float))
        least = -1.0 if math.copysign(1, most) < 0 else most
    else:
        least, most = float(batch.min()), float(batch.max())
    return most if low <= least and most <= high else math.nan


def _is_finite_number(value: Any) -> bool:
    return type(value) is float and value < math.inf


def _as_real(value: Any) -> Any:
    return float(value) if type(value) is int else value


def times(name: str, value: Any) -> Array:
    """Check times >= 0, where `inf` asks for the limit, and return an array of doubles."""
    return np.asarray(Checker().non_negative(name, value, infinite=True), dtype=float)


def laplace_variable(name: str, value: Any) -> Array:
    """Check values of a Laplace transform's variable, and return a complex array."""
    given = np.asarray(value)
    if given.dtype.kind not in "iufc":
        raise TypeError(f"{name} must be real or complex numbers, not {value!r:.60}")
    s = given.astype(complex)
    if (bad := ~(np.isfinite(s) & (s.real >= 1e-300))).any():
        raise ValueError(
            f"{name} = {given[bad][0]}: must be finite, with a real part above 0, by 1e-300 or more"
        )
    return s


def tolerance(value: Any) -> float:
    """Check the argument `tol`, which is one positive number."""
    return scalar("tol", Checker().positive("tol", value))


def balance_tolerance(*given: Any) -> float:
    """Return how closely a diagonal must balance its row, given the precision that it came in."""
    dtypes = {getattr(x, "dtype", None) for x in given}
    return 1e-5 if {np.dtype(np.float32), np.dtype(np.float16)} & dtypes else 1e-9
