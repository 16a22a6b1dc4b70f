"""Inverts the transform of a curve that rises or falls by many orders of magnitude.

A Fourier series has errors in proportion to the curve's values at earlier and later times. The
curve times exp(-ct), whose transform is F(s + c), is level near t if c is the saddle point of
exp(ct) F(c). So that product keeps its digits, however small the curve is at t.
"""

import math
from functools import partial

import numpy as np

from repairable._core.grid import Array
from repairable._core.solution import ErrorKind, Solution
from repairable._core.tolerance import SMALLEST
from repairable._laplace import bromwich
from repairable.models._system.one_crew.transforms import Transforms
from repairable_kernels.laplace.filtered_fourier import DAMPING

# A series for times up to T adds this share of the curve's value 4T later. By Chernoff's bound
# that value is at most about exp(5) F(1/T) / T.
_ALIASED = math.exp(-4 * DAMPING)
_ALIASED_OF_TRANSFORM = _ALIASED * math.exp(5.0)
# A curve is steep if its transform falls as that of a higher power of the time than this.
_STEEP_POWER = 6
# The exponent ct stays between these, so that no factor overflows within an octave.
_LEAST_EXPONENT, _MOST_EXPONENT = -690.0, 450.0
_GOLDEN = (math.sqrt(5) - 1) / 2


def _spans(times: Array) -> Array:
    """Give the end of each time's octave, which one series serves."""
    return np.exp2(np.ceil(np.log2(np.clip(times, 1e-290, 1e290))))


def aliasing(transforms: Transforms, times: Array, field: int) -> tuple[Array, Array]:
    """Estimate what later values add to a plain series, and mark where the `field` is steep."""
    errors, is_steep = np.empty((transforms.fields, len(times))), np.zeros(len(times), bool)
    if transforms.queue.pairs.depth < _STEEP_POWER:
        # No curve then rises so fast as to add more than about 1e-11 of its own value.
        return np.zeros(errors.shape), is_steep
    for span in np.unique(spans := _spans(times)):
        here, later = spans == span, transforms.on_axis(1 / span)
        errors[:, here] = _ALIASED_OF_TRANSFORM * later[:, None] / times[here].clip(span / 2)
        # A chance that is mostly near 1 cannot be steep.
        if later[field] < 0.5 * span:
            sooner = transforms.on_axis(DAMPING / span)
            is_steep[here] = later[field] > DAMPING ** (_STEEP_POWER + 1.5) * sooner[field]
    return errors, is_steep


def _saddle(transforms: Transforms, field: int, time: float) -> float:
    """Find c, to within about 1 / `time`, by golden section: the logarithm is convex."""

    def height(x: float) -> float:
        value = transforms.on_axis(x / time)[field]
        return x + math.log(value) if 0 < value < np.inf else np.inf

    is_falling = transforms.leftmost < 0
    low = max(transforms.leftmost * time, _LEAST_EXPONENT)
    high = 1.0 if is_falling else _MOST_EXPONENT
    left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
    at_left, at_right = height(left), height(right)
    while high - low > 1:
        # A falling curve's transform diverges on the left, and a rising one's underflows on the
        # right.
        if at_left > at_right or (at_left == at_right and is_falling):
            low, left, at_left = left, right, at_right
            at_right = height(right := low + _GOLDEN * (high - low))
        else:
            high, right, at_right = right, left, at_left
            at_left = height(left := high - _GOLDEN * (high - low))
    return high / time


@np.errstate(over="ignore", invalid="ignore")
def invert(
    transforms: Transforms,
    times: Array,
    field: int,
    goal: float,
    period: float,
    most: int,
    average: bool = False,
) -> Solution:
    """Do as `bromwich.invert`, so that one `field` has the relative error `goal`."""
    values, errors = np.empty((2, transforms.fields, len(times)))

    def accurate(floor: float, values: Array, errors: Array) -> Array:
        return errors[field] <= goal * np.maximum(abs(values[field]), floor)

    for span in np.unique(spans := _spans(times)):
        own = times[here := spans == span].clip(span / 2, span)
        middle = math.sqrt(own.min()) * math.sqrt(own.max())
        tilt = _saddle(transforms, field, middle)

        def sample(real: float, imaginary: Array, tilt: float = tilt, span: float = span) -> Array:
            found = transforms.sample(real + tilt, imaginary)
            return found / (span * (real + tilt + 1j * imaginary)) if average else found

        judge = partial(accurate, SMALLEST / math.exp(tilt * middle))
        found = bromwich.invert(sample, transforms.fields, own, judge, period, most=most)
        aliased = _ALIASED_OF_TRANSFORM * transforms.on_axis(tilt + 1 / span)[:, None] / own
        factor = np.exp(tilt * own) * (span / own if average else 1.0)
        values[:, here], errors[:, here] = found.values * factor, (found.error + aliased) * factor
    return Solution(values, absolute=np.nan_to_num(errors, nan=np.inf), kind=ErrorKind.ESTIMATE)
