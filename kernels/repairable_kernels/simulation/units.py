"""The two systems with general durations, each of which is (shift, scale, member) in `points`."""

import numpy as np

from repairable_kernels.jit import (
    Floats,
    Floats2,
    Number,
    Out,
    Out2,
    OutFlags,
    Words,
    helper,
    inline,
    kernel,
)
from repairable_kernels.simulation.draws import Sampler, draw, exponential, start_run, uniform


@inline
def _duration(state: Words, samplers: Number, point: Floats, which: int) -> float:
    return draw(
        state, samplers[which], point[3 * which], point[3 * which + 1], point[3 * which + 2]
    )


@helper
def _three_unit_run(
    samplers: Number, point: Floats, state: Words, stop: OutFlags, clocks: Out, totals: Out
) -> None:
    """`clocks` holds what is left of each unit's life, or of its repair once that has begun.

    Adds the time up and down, the failures, the renewals, and the time in each of the states.
    """
    left = point[18]
    for unit in range(3):
        clocks[unit] = _duration(state, samplers, point, unit)
    repairing, waiting, third_down = -1, False, False
    while left > 0.0 and not stop[0]:
        up, event, wait = not (waiting or third_down), -1, np.inf
        running = (up or repairing == 0, up or repairing == 1, up or third_down)
        for unit in range(3):
            # A repair that ends as a life does comes first.
            in_repair = unit == repairing or (unit == 2 and third_down)
            if running[unit] and (clocks[unit] < wait or (clocks[unit] == wait and in_repair)):
                event, wait = unit, clocks[unit]
        spent, left = min(wait, left), left - wait
        totals[0 if up else 1] += spent
        label = (
            6 + repairing
            if waiting
            else int(third_down)
            if repairing < 0
            else 3 - repairing + 2 * third_down
        )
        totals[4 + label] += spent
        if left <= 0.0:
            break
        for unit in range(3):
            clocks[unit] -= wait if running[unit] else 0.0
        if event == 2:
            third_down = not third_down
            clocks[2] = _duration(state, samplers, point, 5 if third_down else 2)
        elif event == repairing:
            clocks[event] = _duration(state, samplers, point, event)
            repairing = 1 - event if waiting else -1
            if waiting:
                clocks[repairing], waiting = _duration(state, samplers, point, 3 + repairing), False
        elif repairing < 0:
            repairing, clocks[event] = event, _duration(state, samplers, point, 3 + event)
        else:
            waiting = True
        totals[2] += up and (waiting or third_down)
        totals[3] += repairing < 0 and not third_down


@kernel
def three_unit(
    life1: Sampler, life2: Sampler, life3: Sampler, repair1: Sampler, repair2: Sampler,
    repair3: Sampler, points: Floats2, seed: Words, stop: OutFlags, totals: Out2,
) -> None:  # fmt: skip
    samplers = (life1, life2, life3, repair1, repair2, repair3)
    state, clocks = np.empty(4, np.uint64), np.empty(3)
    for i, point in enumerate(points):
        for run in range(int(point[-2]), int(point[-2] + point[-1])):
            start_run(seed, run, state)
            _three_unit_run(samplers, point, state, stop, clocks, totals[i])


@helper
def _replacement_cycle(
    life: Sampler, point: Floats, state: Words, stop: OutFlags, totals: Out
) -> None:
    """Adds the cycle's profit and its length. The modes' chances and ratios follow the prices."""
    mean_repair, replacing, c1, c2, c3, c4, planned, last_failure, age_limit = point[3:12]
    modes = (point.size - 14) // 3
    age = repairs = 0.0
    life_scale, repair_scale, failures = 1.0, mean_repair, 0
    while not stop[0]:
        age += life_scale * draw(state, life, point[0], point[1], point[2])
        failures += 1
        if age > age_limit or failures == last_failure:
            break
        repairs += repair_scale * exponential(state)
        mode, pick = 12, uniform(state)
        while mode < 11 + modes and pick > point[mode]:
            mode, pick = mode + 1, pick - point[mode]
        life_scale, repair_scale = (
            life_scale / point[mode + modes],
            repair_scale / point[mode + 2 * modes],
        )
    age, cost = (age_limit, planned) if age > age_limit else (age, c4)
    totals[0] += c1 * age - c2 * repairs - c3 * replacing - cost
    totals[1] += age + repairs + replacing


@kernel
def deteriorating(
    life: Sampler, points: Floats2, seed: Words, stop: OutFlags, totals: Out2
) -> None:
    state = np.empty(4, np.uint64)
    for i, point in enumerate(points):
        for run in range(int(point[-2]), int(point[-2] + point[-1])):
            start_run(seed, run, state)
            _replacement_cycle(life, point, state, stop, totals[i])
