"""The time until a small Markov chain is left."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from repairable._chain.source import balance_tolerance
from repairable._checks import Checker
from repairable._grid import Array, broadcast_shape, unwrap
from repairable._results import Value
from repairable.models._base import Model


class PhaseType(Model):
    """A duration that starts in phase i with chance `initial[i]` and moves by `generator`.

    Each row of `generator` sums to minus the rate of ending from that phase. Leading axes sweep.
    """

    __slots__ = ()
    initial: Value
    generator: Value

    def __init__(self, initial: ArrayLike, generator: ArrayLike) -> None:
        entries, tolerance = Checker(), balance_tolerance(initial, generator)
        start = np.asarray(entries.within("initial", initial, 0, 1, "must be in [0, 1]"), float)
        rates = np.asarray(entries.finite("generator", generator), float)
        if start.ndim == 0 or rates.shape[-2:] != start.shape[-1:] * 2:
            raise ValueError(
                f"initial has shape {start.shape} and generator {rates.shape}: "
                "they must be (..., phases) and (..., phases, phases)"
            )
        total, diagonal = start.sum(axis=-1), np.eye(start.shape[-1], dtype=bool)
        entries.require(abs(total - 1) <= tolerance, "must be 1", **{"sum(initial)": total})
        entries.require(
            (rates >= 0) | diagonal, "a rate between phases must be >= 0", generator=rates
        )
        sums, leaving = rates.sum(axis=-1), -rates[..., diagonal]
        entries.require(
            sums <= tolerance * leaving, "must be <= 0", **{"row sums of generator": sums}
        )
        ends = sums < -1e-15 * leaving
        for _ in range(start.shape[-1]):
            ends = ends | ((rates > 0) & ends[..., None, :]).any(axis=-1)
        entries.require(
            ends, "the duration can never end from this phase", **{"row sums of generator": sums}
        )
        check = Checker()
        check.shapes["the sweep"] = broadcast_shape(
            {"initial": start.shape[:-1], "generator": rates.shape[:-2]}
        )
        self._set(check, start, rates)

    def _arguments(self) -> dict[str, Any]:
        return dict(zip(self._parameters, self._values))

    def mean(self) -> Value:
        times = np.linalg.solve(-self.generator, np.ones((*self.generator.shape[:-1], 1)))
        return unwrap(np.asarray((self.initial * times[..., 0]).sum(axis=-1)))

    def sf(self, x: ArrayLike) -> Value:
        """The chance of lasting longer than `x`, which broadcasts with the sweep."""
        return unwrap(np.asarray(chances(self.initial, self.generator, np.asarray(x, float))[0]))

    def cdf(self, x: ArrayLike) -> Value:
        return unwrap(np.asarray(chances(self.initial, self.generator, np.asarray(x, float))[1]))


def exit_rates(generator: Array) -> Array:
    return np.maximum(-generator.sum(axis=-1), 0.0)


def chances(initial: Array, generator: Array, x: Array) -> tuple[Array, Array]:
    """(still running, ended) at `x`, by scaling and squaring a matrix with no negative entry.

    SciPy's `expm` would do, but for its absolute error: both tails matter here when small.
    """
    size = generator.shape[-1]
    fastest = -np.diagonal(generator, axis1=-2, axis2=-1).min(axis=-1)
    jumps = np.zeros((*generator.shape[:-2], size + 1, size + 1))
    jumps[..., :size, :size], jumps[..., :size, size] = generator, exit_rates(generator)
    jumps = np.maximum(jumps / fastest[..., None, None] + np.eye(size + 1), 0.0)
    with np.errstate(over="ignore"):
        mean = np.clip(fastest * x, 0, 1e300)
    squarings = np.maximum(np.frexp(mean)[1] + 1, 0)
    step = jumps * np.ldexp(mean, -squarings)[..., None, None]
    power = np.eye(size + 1)
    for k in range(15 + min(size, 20), 0, -1):
        power = np.eye(size + 1) + step @ power / k
    power /= power.sum(axis=-1, keepdims=True)
    for done in range(np.max(squarings, initial=0)):
        more = (squarings > done) & power[..., :size, :size].any(axis=(-2, -1))
        if not more.any():
            break
        squared = power[more] @ power[more]
        power[more] = squared / squared.sum(axis=-1, keepdims=True)
    p = (initial[..., None] * power[..., :size, :]).sum(axis=-2)
    return p[..., :size].sum(axis=-1), p[..., size]
