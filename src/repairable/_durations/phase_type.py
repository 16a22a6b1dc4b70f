"""Phase-type distributions: the time to absorption of a small Markov chain."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from repairable._core import rounding
from repairable._core.aligning import like
from repairable._core.blas import one_blas_thread
from repairable._core.checks import Checker, balance_tolerance
from repairable._core.grid import Array, broadcast_shape, unwrap
from repairable._core.model import Model
from repairable._core.result import Value


class PhaseType(Model):
    """The time until a small Markov chain is left, as a duration.

    Parameters
    ----------
    initial : array_like
        The chance of starting in each phase, of shape (..., phases).
    generator : array_like
        The rates among phases, (..., phases, phases). Each row sums to minus the rate of
        ending from that phase. Leading axes sweep.

    Raises
    ------
    ValueError
        If these are no distribution and no generator, or the duration may never end.
    """

    __slots__ = ()
    initial: Value
    generator: Value

    def __init__(self, initial: ArrayLike, generator: ArrayLike) -> None:
        generator = like(getattr(generator, "T", None), generator)
        initial = like(getattr(generator, "T", None), initial)
        entries, tolerance = Checker(), balance_tolerance(initial, generator)
        start = np.asarray(entries.within("initial", initial, 0, 1, "must be in [0, 1]"), float)
        rates = np.asarray(entries.finite("generator", generator), float)
        if start.ndim == 0 or rates.shape[-2:] != start.shape[-1:] * 2:
            raise ValueError(
                f"initial has shape {start.shape} and generator {rates.shape}: "
                "they must be (..., phases) and (..., phases, phases)"
            )
        total, diagonal = start.sum(axis=-1), np.eye(start.shape[-1], dtype=bool)
        entries.require(
            rounding.sums_to_one(start, tolerance), "must be 1", **{"sum(initial)": total}
        )
        start = np.where(abs(total - 1)[..., None] > tolerance, start / total[..., None], start)
        rates = _without_rounding(rates, tolerance)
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

    @one_blas_thread()
    def mean(self) -> Value:
        """The mean duration.

        Returns
        -------
        float or ndarray
            Of the sweep's shape.
        """
        times = np.linalg.solve(-self.generator, np.ones((*self.generator.shape[:-1], 1)))
        return unwrap(np.asarray((self.initial * times[..., 0]).sum(axis=-1)))

    def sf(self, x: ArrayLike) -> Value:
        """The chance of lasting longer than `x`, with small values accurate.

        Parameters
        ----------
        x : array_like
            Lengths of time.

        Returns
        -------
        float or ndarray
            Of the shape to which the sweep and `x` broadcast.
        """
        return unwrap(
            np.asarray(chance_at(self.initial, self.generator, np.asarray(x, float), False))
        )

    def cdf(self, x: ArrayLike) -> Value:
        """The chance of lasting at most `x`, with small values accurate.

        Parameters
        ----------
        x : array_like
            Lengths of time.

        Returns
        -------
        float or ndarray
            Of the shape to which the sweep and `x` broadcast.
        """
        return unwrap(
            np.asarray(chance_at(self.initial, self.generator, np.asarray(x, float), True))
        )


def _without_rounding(rates: Array, tolerance: float) -> Array:
    """Remove from a generator the faults that rounding explains.

    Tiny negative rates become 0, and a diagonal that falls just short of its row is made to balance
    it.
    """
    size = rates.shape[-1]
    on_diagonal, largest = np.eye(size, dtype=bool), abs(rates).max(axis=(-2, -1), keepdims=True)
    moves = np.where(on_diagonal | ((rates < 0) & (rates >= -rounding.noise(largest))), 0.0, rates)
    diagonal, leaving = rates[..., on_diagonal], moves.sum(axis=-1)
    near = rounding.balances(
        diagonal, np.arange(size).repeat(size), moves.reshape(*moves.shape[:-2], -1), tolerance
    )
    moves[..., on_diagonal] = np.where(
        near & (diagonal + leaving > tolerance * leaving), -leaving, diagonal
    )
    moves.flags.writeable = False
    return moves


def exit_rates(generator: Array) -> Array:
    """Return the rate of absorption from each phase."""
    return np.maximum(-generator.sum(axis=-1), 0.0)


@one_blas_thread()
def chance_at(initial: Array, generator: Array, x: Array, ended: bool) -> Array:
    """Return the chance of absorption by time `x` if `ended`, or else the chance of none."""
    p = distribution_at(initial, generator, x, ended)
    return p[..., -1] if ended else p[..., :-1].sum(axis=-1)


def distribution_at(initial: Array, generator: Array, x: Array, keeps_early: bool) -> Array:
    """Return the chance of each phase at time `x`, and then that of absorption.

    It uses uniformisation with scaling and squaring, on a matrix that has no negative entry.
    SciPy's `expm` has only a small absolute error, and both tails matter here when they are small.
    """
    size = generator.shape[-1]
    fastest = -np.diagonal(generator, axis1=-2, axis2=-1).min(axis=-1)
    jumps = np.zeros((*generator.shape[:-2], size + 1, size + 1))
    jumps[..., :size, :size], jumps[..., :size, size] = generator, exit_rates(generator)
    jumps = np.maximum(jumps / fastest[..., None, None] + np.eye(size + 1), 0.0)
    with np.errstate(over="ignore"):
        steps = np.clip(fastest * x, 0, 1e300)
    whole = np.floor(steps)
    # An early end may need a jump through every phase within one step. The chance of more than
    # 170 jumps underflows.
    terms = 20 + min(size, 150 if keeps_early else 20)

    def after(rows: Array, time: float | Array) -> Array:
        """Advance the distributions in `rows` by `time`, which is at most one mean step."""
        moved = rows
        for k in range(terms, 0, -1):
            moved = rows + moved @ jumps * (time / k)
        return moved / moved.sum(axis=-1, keepdims=True)

    start = np.concatenate([initial, 0 * initial[..., :1]], axis=-1)[..., None, :]
    p, power = after(start, (steps - whole)[..., None, None]), after(np.eye(size + 1), 1.0)
    while whole.any():
        last = not power[..., :size, :size].any()
        p = np.where(((whole % 2 == 1) | (last & (whole > 0)))[..., None, None], p @ power, p)
        whole, power = np.floor(whole / 2) * (not last), power @ power
        power /= power.sum(axis=-1, keepdims=True)
    return p[..., 0, :]
