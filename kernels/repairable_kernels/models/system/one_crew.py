"""The chain embedded at the starts of repairs, for a plant with one crew and exponential lives.

During a repair the queue only grows, as a Markov chain of failures. A *pair* is a state in which a
repair starts, and one that this chain can reach from it. Uniformisation gives each pair's chance of
ending the repair, and its mean time, as sums of terms that are not negative.
"""

from typing import NamedTuple

import numpy as np

from repairable_kernels.numbers.complex import Complex
from repairable_kernels.numbers.lanes import WIDTH, fma, splat
from repairable_kernels.numbers.storage import aligned, gather, get, put, scatter
from repairable_kernels.piecewise.members import Tables, table_of
from repairable_kernels.piecewise.poisson import add_mixed_poisson, add_poisson
from repairable_kernels.runtime.jit import (
    Floats,
    Floats2,
    Floats3,
    Ints,
    Number,
    Numbers,
    Out,
    Out2,
    Out3,
    helper,
    kernel,
    u64,
)
from repairable_kernels.sparse.elimination import SymbolicFactors, factorise, new_factors

# A repair time is SHIFT + SCALE times a MEMBER of the tables. Past the table, it has the chance
# BEYOND, which adds BEYOND_MEAN to its mean.
SHIFT, SCALE, MEMBER, BEYOND, BEYOND_MEAN = range(REPAIR_FIELDS := 5)
# The sums stop once every pair is proved to have this relative error.
GOAL = 1e-13
# Terms are taken this many past the most failures, and then so many times more if that is too few.
_SPARE_TERMS, _GROWTH = 12, 4
_UNDERFLOW = 1e-290


class Failures(NamedTuple):
    """The failures from each state, as compressed rows, and the component that is under repair."""

    start: Ints
    target: Ints
    rate: Ints
    in_repair: Ints  # -1 where the crew is idle, and in the marked states


class Pairs(NamedTuple):
    """The states that each can reach during its repair, itself first, as compressed rows."""

    start: Ints
    state: Ints
    depth: int  # the most failures during one repair


@kernel
def list_pairs(failures: Failures, most: int) -> Numbers:
    """Give the arrays of `Pairs`. If there would be over `most` pairs, they are cut short."""
    size, count = len(failures.in_repair), 0
    start, state = np.zeros(size + 1, np.int64), np.empty(most, np.int64)
    seen_from = np.full(size, -1, np.int64)
    for i in range(size):
        if count == most:
            return start[: i + 1].copy(), state[:count].copy()
        state[count], seen_from[i] = i, i
        done, count = count, count + 1
        while done < count and failures.in_repair[i] >= 0:
            here = state[done]
            for j in failures.target[failures.start[here] : failures.start[here + 1]]:
                if seen_from[j] == i:
                    continue
                if count == most:
                    return start[: i + 1].copy(), state[:count].copy()
                state[count], seen_from[j] = j, i
                count += 1
            done += 1
        start[i + 1] = count
    return start, state[:count].copy()


@helper
def _count_events(tables: Tables, repair: Floats, speed: float, depth: int, out: Out2) -> None:
    """Fill `out` for the steps of uniformisation, at this `speed`, that a repair sees.

    Its rows get the chance of k steps; the chance of more; and the mean time after k + 1.
    """
    chances, last = out[0], out.shape[1] - 1
    for k in range(last + 1):
        chances[k] = 0.0
    shift, scale = speed * repair[SHIFT], speed * repair[SCALE]
    if scale > 0.0:
        density = table_of(tables, int(repair[MEMBER]))
        chances[last] = repair[BEYOND]
        excess = scale * repair[BEYOND_MEAN]
        excess += add_mixed_poisson(density, shift, scale, depth + 1, chances)
    else:
        excess = add_poisson(shift, 1.0, chances)
    more = chances[last]
    for k in range(last - 1, -1, -1):
        out[1, k], out[2, k] = more, excess / speed
        excess, more = excess + more, more + chances[k]


@helper
def _error_of_rest(
    states: Ints, leaving: Out, rest: Numbers, chances: Out, times: Out, now: Out
) -> float:
    """Bound the relative error of giving the `rest` of a repair to the distribution `now`."""
    (more, time, time_moving), moving, worst = rest, 0.0, 0.0
    for j in states:
        moving += now[j] * (leaving[j] > 0.0)
    if moving * more < _UNDERFLOW:
        return 0.0
    for p, j in enumerate(states):
        if times[p] + now[j] > 0.0:  # or else a rate of 0 keeps it out of reach
            left = time_moving if leaving[j] > 0.0 else time
            worst = max(worst, more / max(chances[p] + more * now[j], _UNDERFLOW))
            worst = max(
                worst,
                min(left / max(times[p] + left * now[j], _UNDERFLOW), 1e300)
                if left < np.inf
                else 1.0,
            )
    return moving * worst


@helper
def _one_repair(
    failures: Failures,
    states: Ints,
    steps: tuple[Out, Out, float, int],
    events: Out2,
    room: Out2,
    chances: Out,
    times: Out,
) -> float:
    """Fill the `chances` and `times` of the pairs of one start, and return their relative error.

    `steps` has each rate and each state's total over the speed, that speed, and the pairs' depth.
    """
    (jumps, leaving, speed, depth), now, following, slowest = steps, room[0], room[1], 1.0
    for p, j in enumerate(states):
        now[j], chances[p], times[p] = 1.0 * (p == 0), 0.0, 0.0
        slowest = min(slowest, leaving[j]) if leaving[j] > 0.0 else slowest
    k, error, step = 0, np.inf, 1.0 / speed
    # No failure is awaited for longer than the slowest takes.
    longest_wait = len(states) * step / slowest
    rarest = events[1, min(len(states) - 1, depth) - 1] if len(states) > 1 else 1.0
    while True:
        ends, stays = events[0, k], events[1, k] * step
        for p in range(len(states)):
            j = u64(states[p])
            chances[p], times[p] = chances[p] + ends * now[j], times[p] + stays * now[j]
            following[j] = now[j] * (1.0 - leaving[j])
        for p in range(len(states)):
            j = u64(states[p])
            for q in range(u64(failures.start[j]), u64(failures.start[j + u64(1)])):
                following[u64(failures.target[q])] += now[j] * jumps[u64(failures.rate[q])]
        now, following, is_last = following, now, k == events.shape[1] - 2
        time_moving = min(events[2, k], events[1, k] * longest_wait)
        # Unless hardly any repair lasts longer, the bound is looked at only now and then.
        if is_last or (
            k >= min(depth, len(states)) and (events[1, k] < GOAL * rarest or k % 16 == 15)
        ):
            rest = events[1, k], events[2, k], time_moving
            error = _error_of_rest(states, leaving, rest, chances, times, now)
        if is_last or error <= GOAL:
            for p, j in enumerate(states):
                if now[j] > 0.0:
                    chances[p] += events[1, k] * now[j]
                    times[p] += (time_moving if leaving[j] > 0.0 else events[2, k]) * now[j]
            return error
        k += 1


@kernel
def during_repairs(
    failures: Failures,
    pairs: Pairs,
    tables: Tables,
    repairs: Floats3,
    rates: Floats2,
    order: Ints,
    most_terms: int,
    chances: Out2,
    times: Out2,
    errors: Out,
) -> None:
    """Fill each pair's chance and mean time, as (points, pairs), and each point's relative error.

    `repairs` is (points, components, fields), and `rates` is (points, rates). `order` lists the
    states that start a repair, by the component under repair.
    """
    size, points = len(failures.in_repair), len(errors)
    if not chances.shape == times.shape == (points, len(pairs.state)) or len(rates) != points:
        raise IndexError(
            "the chances and times need a row for each point and a column for each pair"
        )
    room, leaving, jumps = np.empty((2, size)), np.empty(size), np.empty(rates.shape[1])
    fewest = pairs.depth + _SPARE_TERMS
    usual = np.empty((3, fewest))
    for point in range(points):
        speed = 0.0
        for j in range(size):
            leaving[j] = 0.0
            for q in range(failures.start[j], failures.start[j + 1]):
                leaving[j] += rates[point, failures.rate[q]]
            speed = max(speed, leaving[j])
        speed = speed or 1.0
        for j in range(size):
            leaving[j] /= speed
        for r in range(len(jumps)):
            jumps[r] = rates[point, r] / speed
        errors[point], counted, events = 0.0, -1, usual
        for i in order:
            c, first, end = failures.in_repair[i], pairs.start[i], pairs.start[i + 1]
            if c != counted:
                counted, events = c, usual
                _count_events(tables, repairs[point, c], speed, pairs.depth, events)
            own = chances[point, first:end], times[point, first:end]
            steps = jumps, leaving, speed, pairs.depth
            while True:
                error = _one_repair(failures, pairs.state[first:end], steps, events, room, *own)
                if error <= GOAL or _GROWTH * events.shape[1] > most_terms:
                    break
                events = np.empty((3, _GROWTH * events.shape[1]))
                _count_events(tables, repairs[point, c], speed, pairs.depth, events)
            errors[point] = max(errors[point], error)


@kernel
def resolvents(symbolic: SymbolicFactors, first: int, rates: Floats3, out: Out3) -> None:
    """Solve x (I - Q) = the unit vector at `first`, for a chain of one class with complex rates.

    `rates` and `out` hold real and imaginary parts, as (rates or states, 2, nodes).
    """
    size = symbolic.upper_start.size
    if out.shape != (size, 2, rates.shape[2]) or not 0 <= first < size:
        raise IndexError("the solutions need a row for each state, and a column for each node")
    zero: Number = Complex(splat(0.0), splat(0.0))
    factors, columns = new_factors(symbolic, zero), symbolic.columns
    in_lanes, x = aligned(2 * WIDTH * len(rates)), aligned(2 * WIDTH * size)
    for at in range(0, rates.shape[2], WIDTH):
        for r in range(len(rates)):
            put(in_lanes, r, Complex(gather(rates[r, 0], at), gather(rates[r, 1], at)))
        factorise(symbolic, in_lanes, zero, zero + 1.0, factors)
        for k in range(size):
            put(x, k, zero + 1.0 * (k == first))
        for k in range(size):
            arriving = get(x, k, zero)
            for p in range(symbolic.upper_start[k], symbolic.row_start[k + 1]):
                j = columns[p]
                put(x, j, fma(arriving, get(factors.entries, p, zero), get(x, j, zero)))
        for i in range(size - 1, -1, -1):
            time = get(x, i, zero) * get(factors.sojourn, i, zero)
            scatter(out[i, 0], at, time.real)
            scatter(out[i, 1], at, time.imag)
            for p in range(symbolic.row_start[i], symbolic.upper_start[i]):
                j = columns[p]
                put(x, j, fma(time, get(factors.entries, p, zero), get(x, j, zero)))
