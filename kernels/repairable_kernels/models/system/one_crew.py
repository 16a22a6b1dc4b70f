"""The chain embedded at the starts of repairs, for a plant with one crew and exponential lives.

During a repair the queue only grows, as a Markov chain of failures. A *pair* is a state in which a
repair starts, and one that this chain can reach from it. Uniformisation gives each pair's chance of
ending the repair, and its mean time, as sums of terms that are not negative.
"""

from typing import NamedTuple

import numpy as np

from repairable_kernels.numbers.complex import Complex
from repairable_kernels.numbers.lanes import (
    WIDTH,
    all_lanes,
    fma,
    maximum,
    minimum,
    select,
    splat,
)
from repairable_kernels.numbers.storage import aligned, doubles_in, gather, get, put, scatter
from repairable_kernels.piecewise.members import Tables, table_of
from repairable_kernels.piecewise.poisson import add_mixed_poisson, add_poisson
from repairable_kernels.runtime.jit import (
    Floats2,
    Floats3,
    Ints,
    Number,
    Numbers,
    Out,
    Out2,
    Out3,
    allocating,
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


class Queue(NamedTuple):
    """The structure of the embedded chain, which all points share."""

    failures: Failures
    pairs: Pairs
    order: Ints  # the states that start a repair, by the component under repair


class Repairs(NamedTuple):
    """The repair times, and how many steps of uniformisation one may take."""

    tables: Tables
    fields: Floats3  # (points, components, fields)
    most_terms: int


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


class _Steps(NamedTuple):
    """The uniformised chain of failures, at one point or in lanes."""

    jumps: Out  # each rate over the speed
    leaving: Out  # each state's total of those
    speed: Out


@helper
def _uniformise(failures: Failures, rates: Floats2, at: int, steps: _Steps, zero: Number) -> None:
    (jumps, leaving, _), speed, width = steps, zero, doubles_in(zero)
    for r in range(len(rates)):
        for i in range(width):
            jumps[r * width + i] = rates[r, min(at + i, rates.shape[1] - 1)]
    for j in range(len(failures.in_repair)):
        total = zero
        for q in range(failures.start[j], failures.start[j + 1]):
            total += get(jumps, failures.rate[q], speed)
        put(leaving, j, total)
        speed = maximum(speed, total)
    speed = select(speed > 0.0, speed, 1.0)
    put(steps.speed, 0, speed)
    for j in range(len(failures.in_repair)):
        put(leaving, j, get(leaving, j, speed) / speed)
    for r in range(len(rates)):
        put(jumps, r, get(jumps, r, speed) / speed)


@helper
def _count_events(
    tables: Tables, repairs: Floats3, c: int, speed: Number, depth: int, out: Out2
) -> None:
    """Fill `out` for the steps of uniformisation that a repair of component c sees.

    Its rows get the chance of k steps; the chance of more; and the mean time after k + 1.
    Lanes past the last of the `repairs` repeat it.
    """
    width, excess = doubles_in(speed), 0.0
    last = out.shape[1] // width - 1
    # Until the last loop fills them, rows 1 and 2 are scratch space for one lane at a time.
    chances, speeds = out[1, : last + 1], out[2, width:]
    put(speeds, 0, speed)
    for i in range(width):
        if i < len(repairs):
            for k in range(last + 1):
                chances[k] = 0.0
            repair = repairs[i, c]
            shift, scale = speeds[i] * repair[SHIFT], speeds[i] * repair[SCALE]
            if scale > 0.0:
                density = table_of(tables, int(repair[MEMBER]))
                chances[last] = repair[BEYOND]
                excess = scale * repair[BEYOND_MEAN]
                excess += add_mixed_poisson(density, shift, scale, depth + 1, chances)
            else:
                excess = add_poisson(shift, 1.0, chances)
        for k in range(last + 1):
            out[0, k * width + i] = chances[k]
        out[2, i] = excess
    more, after = get(out[0], last, speed), get(out[2], 0, speed)
    for k in range(last - 1, -1, -1):
        put(out[1], k, more)
        put(out[2], k, after / speed)
        after, more = after + more, more + get(out[0], k, speed)


@helper
def _error_of_rest(states: Ints, leaving: Out, rest: Numbers, sums: Out2, now: Out) -> Number:
    """Bound the relative error of giving the `rest` of a repair to the distribution `now`."""
    more, time, time_moving = rest
    moving = worst = 0.0 * more
    for p, j in enumerate(states):
        here, moves = get(now, j, more), get(leaving, j, more) > 0.0
        chance, spent = get(sums[0], p, more), get(sums[1], p, more)
        moving, left = moving + select(moves, here, 0.0), select(moves, time_moving, time)
        of_time = minimum(left / maximum(spent + left * here, _UNDERFLOW), 1e300)
        of_chance = more / maximum(chance + more * here, _UNDERFLOW)
        own = maximum(of_chance, select(left < np.inf, of_time, 1.0))
        # A rate of 0 can keep a state out of reach.
        worst = maximum(worst, select(spent + here > 0.0, own, 0.0))
    return select(moving * more < _UNDERFLOW, 0.0, moving * worst)


@helper
def _one_repair(
    failures: Failures,
    states: Ints,
    steps: _Steps,
    depth: int,
    events: Out2,
    room: Out2,
    zero: Number,
) -> Number:
    """Sum the chances and the times of the pairs of one start, and return their relative error.

    They come out in the first two rows of `room`, and the other two are scratch space.
    """
    chances, times, now, following = room[0], room[1], room[2], room[3]
    leaving, slowest, last = steps.leaving, zero + 1.0, events.shape[1] // doubles_in(zero) - 2
    for p, j in enumerate(states):
        put(now, j, zero + 1.0 * (p == 0))
        put(chances, p, zero)
        put(times, p, zero)
        own = get(leaving, j, zero)
        slowest = select(own > 0.0, minimum(slowest, own), slowest)
    error, step = zero + np.inf, 1.0 / get(steps.speed, 0, zero)
    # No failure is awaited for longer than the slowest takes.
    longest_wait = step * float(len(states)) / slowest
    rarest = get(events[1], min(len(states) - 1, depth) - 1, zero) if len(states) > 1 else zero + 1
    for k in range(last + 1):
        ends, more = get(events[0], k, zero), get(events[1], k, zero)
        stays = more * step
        for p in range(len(states)):
            j = u64(states[p])
            here = get(now, j, zero)
            put(chances, p, fma(ends, here, get(chances, p, zero)))
            put(times, p, fma(stays, here, get(times, p, zero)))
            put(following, j, here * (1.0 - get(leaving, j, zero)))
        for p in range(len(states)):
            j = u64(states[p])
            here = get(now, j, zero)
            for q in range(u64(failures.start[j]), u64(failures.start[j + u64(1)])):
                jump, target = get(steps.jumps, failures.rate[q], zero), failures.target[q]
                put(following, target, fma(here, jump, get(following, target, zero)))
        now, following, time = following, now, get(events[2], k, zero)
        time_moving = minimum(more * longest_wait, time)
        # Unless hardly any repair lasts longer, the bound is looked at only now and then.
        is_due = k % 16 == 15 or all_lanes(more <= GOAL * rarest)
        if k == last or (k >= min(depth, len(states)) and is_due):
            error = _error_of_rest(states, leaving, (more, time, time_moving), room, now)
        if k == last or all_lanes(error <= GOAL):
            for p, j in enumerate(states):
                here = get(now, j, zero)
                left = select(get(leaving, j, zero) > 0.0, time_moving, time)
                put(chances, p, fma(more, here, get(chances, p, zero)))
                put(times, p, get(times, p, zero) + select(here > 0.0, left * here, 0.0))
            break
    return error


@allocating
def _at_points(
    queue: Queue, repairs: Repairs, rates: Floats2, span: Numbers, out: Numbers, zero: Number
) -> None:
    """Do the work of `during_repairs`, for as many points at a time as `zero` has lanes."""
    (failures, pairs, order), (sums, errors), width = queue, out, doubles_in(zero)
    size, depth = len(failures.in_repair), pairs.depth
    steps = _Steps(aligned(width * len(rates)), aligned(width * size), aligned(width))
    room = aligned(4 * width * size).reshape(4, -1)
    usual = aligned(3 * width * (depth + _SPARE_TERMS)).reshape(3, -1)
    for at in range(span[0], span[1], width):
        _uniformise(failures, rates, at, steps, zero)
        speed, own = get(steps.speed, 0, zero), repairs.fields[at : at + width]
        worst, counted, events = zero, -1, usual
        for i in order:
            c, first, end = failures.in_repair[i], pairs.start[i], pairs.start[i + 1]
            if c != counted:
                counted, events = c, usual
                _count_events(repairs.tables, own, c, speed, depth, events)
            states = pairs.state[first:end]
            while True:
                error = _one_repair(failures, states, steps, depth, events, room, zero)
                is_longest = _GROWTH * events.shape[1] > width * repairs.most_terms
                if all_lanes(error <= GOAL) or is_longest:
                    break
                events = aligned(_GROWTH * events.size).reshape(3, -1)
                _count_events(repairs.tables, own, c, speed, depth, events)
            worst = maximum(worst, error)
            for p in range(len(states)):
                for j in range(len(own)):
                    sums[0, first + p, at + j] = room[0, p * width + j]
                    sums[1, first + p, at + j] = room[1, p * width + j]
        put(room[0], 0, worst)
        for j in range(len(own)):
            errors[at + j] = room[0, j]


@kernel
def during_repairs(
    queue: Queue, repairs: Repairs, rates: Floats2, first: int, end: int, out: Out3, errors: Out
) -> None:
    """Fill the pairs' chances and mean times, and their relative errors, at the points first:end.

    `rates` is (rates, points), and `out` is (2, pairs, points).
    """
    points, span = len(errors), (max(first, 0), min(end, len(errors)))
    if out.shape != (2, len(queue.pairs.state), points):
        raise IndexError("the results need a row for each pair and a column for each point")
    if not len(repairs.fields) == rates.shape[1] == points:
        raise IndexError("each point needs its repairs and its rates")
    if points == 1:
        _at_points(queue, repairs, rates, span, (out, errors), 0.0)
    else:
        _at_points(queue, repairs, rates, span, (out, errors), splat(0.0))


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
