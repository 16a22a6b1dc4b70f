"""Running an event simulation over a sweep, and estimating from its runs."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import numpy as np

from repairable._checks import Checker, largest, scalar
from repairable._grid import Array, evaluate, full

# Runs are added up in at most this many batches, whose spread gives the standard error.
_BATCHES = 256
_MOST_EVENTS = 1e12
_NANOSECONDS_AN_EVENT = 40.0


def kernel(name: str) -> Callable[..., None]:
    module, _, function = name.partition(".")
    return getattr(import_module(f"repairable_kernels.simulation.{module}"), function)


def _seed_words(seed: Any) -> Array:
    if isinstance(seed, np.random.Generator):
        return seed.integers(2**64, size=4, dtype=np.uint64)
    if not isinstance(seed, np.random.SeedSequence):
        if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 2**53):
            seed = scalar("seed", Checker().count("seed", seed, 0))
        seed = np.random.SeedSequence(seed)
    return seed.generate_state(4, np.uint64)


def batch_totals(
    simulate: Callable[..., None], arguments: Sequence[Any], check: Checker,
    *, runs: Any, seed: Any, totals: int, events: Any,
) -> tuple[Array, Array]:  # fmt: skip
    """What `simulate` adds up, as (totals, *shape, batches), and the runs in each batch.

    `events` is roughly how many events one run has at each point.
    """
    runs, words = scalar("runs", Checker().count("runs", runs)), _seed_words(seed)
    events = 1 + largest(np.nan_to_num(events, nan=np.inf, posinf=np.inf), check.invalid)
    if events * runs > _MOST_EVENTS:
        raise ValueError(
            f"the simulation would take about {events * runs:.1e} events a point, past the limit "
            f"of {_MOST_EVENTS:.0e}; use fewer or shorter runs"
        )
    first = np.linspace(0, runs, min(runs, _BATCHES) + 1).round()
    counts, stop = np.diff(first), np.zeros(1, bool)

    def solve(columns: tuple[Array, ...], out: Array) -> None:
        sums = np.zeros(out.shape[::-1])
        simulate(np.hstack(full(columns, out.shape[1])), words, stop, sums)
        out[...] = sums.T

    per_batch = [np.asarray(x)[..., None] for x in arguments]
    invalid = None if check.invalid is None else np.asarray(check.invalid)[..., None]
    try:
        return evaluate(
            solve, [*per_batch, first[:-1], counts], (*check.shape, len(counts)),
            nanoseconds=_NANOSECONDS_AN_EVENT * events * counts.max(),
            fields=totals, invalid=invalid,
        ), counts  # fmt: skip
    finally:
        stop[0] = True  # after Ctrl-C, kernels that are still running


def ratio(amount: Array, basis: Array) -> tuple[Array, Array]:
    """The estimate of mean amount / mean basis from batches on the last axis, and its error."""
    batches = amount.shape[-1]
    with np.errstate(all="ignore"):
        estimate = amount.sum(axis=-1) / basis.sum(axis=-1)
        residuals = (amount - estimate[..., None] * basis) / basis.mean(axis=-1, keepdims=True)
        error = np.sqrt((residuals**2).sum(axis=-1) / (batches * (batches - 1.0)))
    return np.asarray(estimate), np.asarray(error if batches > 1 else estimate * 0 + np.inf)


def time_averages(totals: Array, counts: Array, horizon: Any) -> tuple[Array, Array]:
    return ratio(totals, np.asarray(horizon)[..., None] * counts)
