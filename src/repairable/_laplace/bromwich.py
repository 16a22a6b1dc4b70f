"""Laplace inversion by a filtered Fourier series along the Bromwich line.

It serves the models' own transforms, which exist only right of the imaginary axis and are costly to
evaluate.
"""

from collections.abc import Callable

import numpy as np

import repairable_kernels as kernels
from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.solution import ErrorKind, Solution

# It takes a real part and imaginary parts, and returns the transform as (fields, nodes).
Sampler = Callable[[float, Array], Array]
# It takes values and errors, each (fields, times), and says which times are accurate enough.
Judge = Callable[[Array, Array], Array]

# A series doubles its samples from the first count, up to the second in a quick try and otherwise
# to the third. Each sample costs an evaluation of the transform.
_FIRST_SAMPLES, _QUICK_SAMPLES, _MOST_SAMPLES = 384, 384 * 2**2, 384 * 2**10
# The fractions of an octave's span at which it is tested. Irrational ones avoid kinks at round
# times.
_PROBES = np.array([0.6180339887, 0.8660254038])


def invert(
    sample: Sampler,
    fields: int,
    times: Array,
    accurate: Judge,
    period: float,
    *,
    average: bool = False,
    quick: bool = False,
    most: int = _MOST_SAMPLES,
) -> Solution:
    """Invert a transform at positive `times`, with a series for each octave, as (fields, times).

    A series cannot see an oscillation above its frequencies. So if one of about this `period` may
    persist, every octave from there on is visited, and starts with the samples the last needed.
    With `average`, the values are averages from time 0. A series takes at `most` so many samples,
    and a `quick` try gives up early.
    """
    values, errors = np.empty((2, fields, len(times)))
    times = np.clip(times, 1e-290, 1e290)
    octave = np.ceil(np.log2(times)).astype(int)
    watched = range(int(np.log2(period)) + 3, octave.max()) if period < np.inf else range(0)
    count, unseen = _FIRST_SAMPLES, np.zeros((fields, 1))
    most = _QUICK_SAMPLES if quick else _FIRST_SAMPLES * 2 ** int(np.log2(most / _FIRST_SAMPLES))
    for power in sorted({*octave.tolist(), *watched}):
        here, span = octave == power, 2.0**power
        series = _Series(sample, fields, span, most, average)
        values[:, here], found = series.at(times[here] / span, count, accurate)
        errors[:, here] = np.maximum(found, unseen)
        if power in watched:
            probed, found = series.at(_PROBES, count, accurate, either=True)
            if quick and not accurate(probed, found).any():
                values[:, octave > power], errors[:, octave > power] = 0.0, np.inf
                break
            count = series.used
            if count == most:
                unseen = np.maximum(unseen, found.min(axis=1, keepdims=True))
    return Solution(values, absolute=errors, kind=ErrorKind.ESTIMATE)


class _Series:
    """The Fourier series for times up to `span`, which keeps the samples that it has taken."""

    def __init__(self, sample: Sampler, fields: int, span: float, most: int, average: bool) -> None:
        self.most, self.average = most, average
        self.sample, self.span, self.samples, self.used = sample, span, np.empty((fields, 2, 0)), 0

    def _first_samples(self, count: int) -> Array:
        """Return the first `count` samples, as (fields, 2, count), taking any that are missing."""
        step = thresholds.FREQUENCIES_AT_ONCE
        for start in range(self.samples.shape[2], count, step):
            frequencies = np.arange(start, min(start + step, count)) * (np.pi / 2 / self.span)
            damping = kernels.laplace.filtered_fourier.DAMPING
            new = self.sample(damping / self.span, frequencies) / self.span
            if self.average:
                new /= damping + 1j * frequencies * self.span
            self.samples = np.concatenate([self.samples, np.stack([new.real, new.imag], 1)], axis=2)
        return np.ascontiguousarray(self.samples[..., :count])

    def at(
        self, fractions: Array, count: int, accurate: Judge, either: bool = False
    ) -> tuple[Array, Array]:
        """Return the values and errors at `fractions` of the span.

        The samples double from `count` until every time is accurate or, with `either`, any one is.
        """
        values, errors = np.full((2, len(self.samples), len(fractions)), np.inf)
        left = np.arange(len(fractions))
        while len(left) and count <= self.most:
            value, error = np.empty((2, len(self.samples), len(left)))
            kernels.laplace.filtered_fourier.invert(
                self._first_samples(count), fractions[left], value, error
            )
            if self.most == _QUICK_SAMPLES:  # so few samples can understate the error at a kink
                error *= 2
            if self.average:
                value, error = value / fractions[left], error / fractions[left]
            # Once rounding is all that is left, more samples do not help.
            stalled = error > 0.9 * errors[:, left]
            at_rounding = error <= 1e-10 * abs(self.samples[:, :1, 0])
            done = accurate(value, error) | np.all(stalled & at_rounding, axis=0)
            values[:, left], errors[:, left], self.used = value, error, count
            left, count = left[:0] if either and done.any() else left[~done], 2 * count
        return values, errors
