"""Times ours and its peers in turn, and checks that they agree."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

# Ratios differ by up to 1.6 times between machines, with their vector units and their memory. So
# only one this far below its mark, in each of three timings, is a loss. `make compare` is finer.
_OF_ANY_MACHINE, _TIMINGS = 0.5, 3


class Side(NamedTuple):
    name: str
    run: Callable[[], Any]
    # How much of the work `run` does; a slow peer solves the first points only.
    share: float = 1.0
    # Turns what `run` returns into an array to compare; not timed.
    read: Callable[[Any], Any] = np.asarray
    # A time already taken, for a peer that is too slow to run again.
    seconds: float | None = None


class Row(NamedTuple):
    work: str
    ours: Side
    peers: list[Side]  # the target is against the first
    target: float
    rtol: float = 0.0
    atol: float = 0.0
    # Values more accurate than either side, for the first points; else they meet each other.
    exact: Any = None
    # False where the sides do different work, and only their times are compared.
    same_answer: bool = True
    # Where the target is still out of reach, the ratio that must not be lost.
    reached: float | None = None
    # False where the ratio is set by the machine, such as by its memory beside its arithmetic.
    guards: bool = True


def _seconds(run, calls):
    started = time.perf_counter()
    for _ in range(calls):
        run()
    return (time.perf_counter() - started) / calls


def best_times(sides, rounds=3):
    """Each side's best time: ours at its defaults, a peer's with BLAS on one thread and on all.

    The sides take turns, so that a busy machine slows them alike.
    """
    once = [side.seconds or _seconds(side.run, 1) for side in sides]
    best = list(once)
    for turn in range(2 * rounds):
        for i, side in enumerate(sides):
            with threadpool_limits(1 if turn % 2 and i else None):
                if not side.seconds and (once[i] < 2 or turn == 1):
                    time.sleep(0.15)  # OpenBLAS threads spin for a while after their last job
                    calls = math.ceil(0.005 / best[i])
                    repeats = max(1, min(20, int(0.2 / (calls * best[i]))))
                    best[i] = min(best[i], *(_seconds(side.run, calls) for _ in range(repeats)))
    return [seconds / side.share for seconds, side in zip(best, sides)]


def _duration(seconds):
    scale, unit = next(((s, u) for s, u in [(1, "s"), (1e-3, "ms")] if seconds >= s), (1e-6, "µs"))
    return f"{seconds / scale:.3g} {unit}"


def _difference(values, expected, row):
    """The largest error as text, and whether it is within the row's tolerance."""
    values, expected = np.atleast_1d(values, expected)
    count = min(len(values), len(expected))
    error, size = abs(values[:count] - expected[:count]), abs(expected[:count])
    within = bool(np.all(error <= row.atol + row.rtol * size))
    if row.atol:
        return f"{error.max():.0e} abs", within
    return f"{np.max(error / np.maximum(size, 1e-290)):.0e} rel", within


def _ratio(times):
    return times[1] / times[0] if len(times) > 1 else math.inf  # no peer had an answer in time


def _settled_times(sides, mark):
    """Timed again while the ratio falls short; each side keeps its best, so neither is favoured."""
    times = best_times(sides)
    for _ in range(_TIMINGS - 1):
        if _ratio(times) < mark:
            times = list(map(min, times, best_times(sides)))
    return times


def report(row):
    """Print the row. Return whether the sides agree, the target is met, and speed is lost."""
    sides = [row.ours, *row.peers]
    values = [side.read(side.run()) for side in sides]
    mark = (row.reached or row.target) * row.guards
    times = _settled_times(sides, mark)
    met, lost = _ratio(times) >= row.target, _ratio(times) < _OF_ANY_MACHINE * mark
    agreed = True
    print(f"\n{row.work}")
    for i, side in enumerate(sides):
        line = f"  {side.name:<44}{_duration(times[i]):>10}"
        line += f"{times[i] / times[0]:>11,.3f}x" if i else " " * 12
        if row.same_answer and (i or row.exact is not None):
            error, within = _difference(
                values[i], values[0] if row.exact is None else row.exact, row
            )
            line += f"  {'differs by' if row.exact is None else 'error'} {error}"
            if i < 1 + (row.exact is None) and not within:
                agreed, line = False, line + " DISAGREES"
        if i == 1:
            line += f"  target {row.target:.3g}x {'met' if met else 'LOST' if lost else 'missed'}"
        print(line, flush=True)
    return agreed, met, lost
