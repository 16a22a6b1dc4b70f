"""Running a discrete-event simulation over a sweep, with standard errors by batch means."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from repairable._core.checks import Checker, largest, scalar
from repairable._core.grid import Array, evaluate, full

# Enough batches for a steady standard error and to share among threads, yet few to store.
_BATCHES = 256
# More events at one point would take over ten hours of CPU time, at the cost below.
_MOST_EVENTS = 1e12
# A rough cost, which only sizes the chunks.
_NANOSECONDS_AN_EVENT = 40.0


def seed_words(seed: Any) -> Array:
    """Turn a user's `seed` into the four 64-bit words that seed the kernels."""
    if isinstance(seed, np.random.Generator):
        return seed.integers(2**64, size=4, dtype=np.uint64)
    if not isinstance(seed, np.random.SeedSequence):
        if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 2**53):
            seed = scalar("seed", Checker().count("seed", seed, 0))
        seed = np.random.SeedSequence(seed)
    return seed.generate_state(4, np.uint64)


class Runs:
    """`runs` seeded runs, added up in batches whose spread gives the standard error."""

    def __init__(self, runs: Any, seed: Any, one_by_one: bool = False) -> None:
        self.runs, self.words = scalar("runs", Checker().count("runs", runs)), seed_words(seed)
        edges = np.linspace(0, self.runs, min(self.runs, _BATCHES) + 1).round()
        self._batches = edges[:-1].astype(np.intp)
        edges = np.arange(self.runs + 1.0) if one_by_one else edges
        self.first, self.counts = edges[:-1], np.diff(edges)

    def totals(
        self,
        simulate: Callable[..., None],
        arguments: Sequence[Any],
        check: Checker,
        *,
        count: int,
        events: Any,
    ) -> Array:
        """Return the `count` totals that `simulate` adds up, as (count, *shape, batches).

        `events` is roughly how many events one run has at each point.
        """
        events = 1 + largest(np.nan_to_num(events, nan=np.inf, posinf=np.inf), check.invalid)
        if events * self.runs > _MOST_EVENTS:
            raise ValueError(
                f"the simulation would take about {events * self.runs:.1e} events a point, past "
                f"the limit of {_MOST_EVENTS:.0e}; use fewer or shorter runs"
            )
        stop = np.zeros(1, bool)

        def solve(columns: tuple[Array, ...], out: Array) -> None:
            sums = np.zeros(out.shape[::-1])
            simulate(np.hstack(full(columns, out.shape[1])), self.words, stop, sums)
            out[...] = sums.T

        per_batch = [*(np.asarray(x)[..., None] for x in arguments), self.first, self.counts]
        shape = (*check.shape, len(self.counts))
        invalid = None if check.invalid is None else np.asarray(check.invalid)[..., None]
        cost = _NANOSECONDS_AN_EVENT * events * self.counts.max()
        try:
            return evaluate(
                solve, per_batch, shape, nanoseconds=cost, fields=count, invalid=invalid
            )
        finally:
            stop[0] = True  # after Ctrl-C, kernels that are still running

    def time_averages(self, totals: Array, horizon: Any) -> tuple[Array, Array]:
        """Return each total's average over time and its standard error, for runs of this length."""
        counts = self.counts
        if len(counts) > len(self._batches):  # the error is the same whether or not runs are kept
            totals, counts = (np.add.reduceat(x, self._batches, axis=-1) for x in (totals, counts))
        return ratio(totals, np.asarray(horizon)[..., None] * counts)


def ratio(amount: Array, basis: Array) -> tuple[Array, Array]:
    """Return the ratio estimate of mean amount / mean basis, and its standard error.

    The batches lie along the last axis, and the error comes from the delta method.
    """
    batches = amount.shape[-1]
    with np.errstate(all="ignore"):
        estimate = amount.sum(axis=-1) / basis.sum(axis=-1)
        residuals = (amount - estimate[..., None] * basis) / basis.mean(axis=-1, keepdims=True)
        error = np.sqrt((residuals**2).sum(axis=-1) / (batches * (batches - 1.0)))
    return np.asarray(estimate), np.asarray(error if batches > 1 else estimate * 0 + np.inf)
