"""Independent runs of a plant from new, each scored with its likelihood ratio.

A run ends at the last of some given times. Or it is a regenerative cycle, which ends when the plant
is as new again: at any time, or if there are tests, at a multiple of their common period.
"""

import math
from typing import NamedTuple

import numpy as np

from repairable_kernels.numbers.storage import row_at
from repairable_kernels.runtime.jit import (
    Counters,
    Floats,
    Floats2,
    Out,
    Out2,
    Out3,
    OutFlags,
    Words,
    helper,
    inline,
    kernel,
    u64,
)
from repairable_kernels.simulation.draws import exponential, start_run, uniform
from repairable_kernels.simulation.plant.engine import (
    EXPOSURE,
    LIVES,
    NO_TILT,
    NOW,
    ORIGIN,
    REPAIRS,
    REPLACEMENTS,
    SAME_TIME,
    SINGLE,
    TESTS,
    Layout,
    Plant,
    assign_crews,
    count_arrivals,
    fail,
    finish_repair,
    finish_replacement,
    has_returning,
    is_as_new,
    is_due_for_replacement,
    is_up,
    new_plant,
    pick_failure,
    rate_of,
    renew_next,
    replace,
    restart_clock,
    start_anew,
    test,
)
from repairable_kernels.simulation.plant.forcing import (
    Forcing,
    Guide,
    chance_of_forcing,
    gentle_share,
    growth_of,
    new_forcing,
    pick_forced,
    prospects,
    tilt_for,
    update,
)
from repairable_kernels.simulation.plant.heaps import least_item, least_key
from repairable_kernels.simulation.plant.tallies import (
    EVENTS,
    FLOWS,
    OUTPUT,
    REPAIRS_SUM,
    REPLACEMENTS_SUM,
    SUMS,
    Tally,
    add_time,
    room_needed,
    scan_critical,
)

# These are scored for each time. The first four cover the stretch since the time before; of the
# system's failures, some are caused by wear. The others hold just after the time itself, and the
# last is the rate at which exponential failures then take the plant down.
TIME_UP, TIME_DOWN, FAILURES, WEAR_FAILURES, IS_UP, IS_DOWN, FAILURE_RATE = range(SCORES := 7)
# A row of `batches` is the unit of the plan's times, the first run's number, and how many runs.
UNIT, FIRST_RUN, RUNS = range(3)
_REPAIR_ENDS, _REPLACEMENT_ENDS, _LIFE_ENDS, _TEST, _FAILURE, _TIME_REACHED, _NOTHING = range(7)
# The first failure of a cycle is forced at this multiple of the natural rate.
_FIRST_FORCED = 2.0


class Plan(NamedTuple):
    """What a run is. `times` are increasing, and count from its start."""

    times: Floats
    start: float  # by the calendar of the tests
    start_spread: float  # the start is later by a uniform share of this
    is_cycle: bool  # then the one time is the tests' period, or inf
    ends_when_down: bool
    includes_ends: bool  # whether what happens at one of the times is counted in it
    scores_instants: bool
    # Without a watched failure, about one is forced in this time. If there is a `focus`, it is that
    # multiple of the time to the end plus the focus, so forcing gathers near the end.
    forcing_time: float
    focus: float
    most_events: float  # in one batch
    # A run with one time may end before it, at this rate. Its totals are then the discounted ones.
    discount_rate: float
    tally: Tally


@inline
def _next_timed_event(plant: Plant, is_exposed: bool, same_time: float) -> tuple[int, float]:
    """Return the next event that has a clock, and the wait for it.

    Of events at one time, a repair or a replacement ends first, then a life, and a test comes last.
    """
    now, heaps = plant.clock[NOW], plant.heaps
    event, wait = _REPAIR_ENDS, least_key(heaps, REPAIRS) - now
    if heaps.sizes[REPLACEMENTS] and least_key(heaps, REPLACEMENTS) - now < wait:
        event, wait = _REPLACEMENT_ENDS, least_key(heaps, REPLACEMENTS) - now
    life_left = least_key(heaps, LIVES) - plant.clock[EXPOSURE]
    if is_exposed and life_left + same_time < wait:
        event, wait = _LIFE_ENDS, life_left
    if least_key(heaps, TESTS) - now + same_time < wait:
        event, wait = _TEST, least_key(heaps, TESTS) - now
    return event, max(wait, 0.0)


@inline
def _with_odds(weight: float, odds: float, factor: float) -> tuple[float, float]:
    """Update a run's weight and odds, after a step that is `factor` times likelier to the other."""
    following = min(odds * factor, 1e150)
    return weight * (1.0 + odds) / (1.0 + following), following


@helper
def _run_batch(
    layout: Layout,
    plant: Plant,
    guide: Guide,
    forcing: Forcing,
    plan: Plan,
    batch: Floats,
    seed: Words,
    stop: OutFlags,
    totals: Out2,
    sums: Out,
    levels: Out,
) -> int:
    """Add the scores of a batch of runs, and return its events; or -1 if it was not finished."""
    clock, last, forces = plant.clock, plan.times.size - 1, guide.operands.size > 0
    skips_idling, events = plan.is_cycle and plan.times[0] == np.inf, 0
    counts_events = plan.tally.kind in (FLOWS, EVENTS)
    for run in range(int(batch[FIRST_RUN]), int(batch[FIRST_RUN] + batch[RUNS])):
        start_run(seed, run, plant.random)
        start = plan.start + (plan.start_spread and plan.start_spread * uniform(plant.random))
        start_anew(layout, plant, start)
        i, next_time, end = (
            0,
            start + plan.times[0] * batch[UNIT],
            start + plan.times[last] * batch[UNIT],
        )
        if plan.discount_rate:
            next_time = end = min(end, start + exponential(plant.random) / plan.discount_rate)
        # `weight` is the likelihood ratio against the even mixture of bold and gentle runs, and
        # `odds` are those that the run so far is of the other kind than it is.
        weight, odds, is_gentle, banked = 1.0, 1.0, run % 2 == 1, 0.0
        hazard, tilt = exponential(plant.random), NO_TILT
        event, was_up, c, unit = _NOTHING, True, -1, -1
        if forces:
            forcing.watched[0] = 0
        while True:
            # A failure has changed component c. Each unit that returns changes another.
            while c >= 0 or has_returning(plant):
                c = renew_next(layout, plant) if c < 0 else c
                if forces:
                    update(guide, forcing, plant, c, unit)
                c = unit = -1
            if counts_events and i == last:
                count_arrivals(plant, weight, sums[REPAIRS_SUM:], SUMS)
            weight *= assign_crews(layout, plant, tilt)
            up, is_new, tilt = is_up(plant), is_as_new(plant), NO_TILT
            if was_up and not up:
                totals[i, FAILURES] += weight
                totals[i, WEAR_FAILURES] += weight * (event == _LIFE_ENDS)
                if plan.ends_when_down:
                    break
            if is_new:
                if skips_idling and event == _REPAIR_ENDS:
                    break
                restart_clock(plant)
            events, was_up, is_exposed = events + 1, up, up or layout.fail_while_down
            if stop[0] or events > plan.most_events:
                return -1

            now, same_time = clock[NOW], SAME_TIME * (clock[ORIGIN] + clock[NOW])
            natural, bold, gentle = plant.rates[1] * is_exposed, 0.0, 0.0
            event, wait = _next_timed_event(plant, is_exposed, same_time)
            if forces and is_exposed:
                left, usual = end - clock[ORIGIN] - now, plan.forcing_time
                if plan.focus:
                    usual *= left + plan.focus
                    if plan.focus < 0.5 * left < wait:
                        event, wait = _NOTHING, 0.5 * left
                earns = prospects(forcing, plant, left)
                banked = banked if up else max(banked, weight * earns)
                later = guide.usual_growth * usual * (max(weight, 1.0) if is_new else weight)
                whole = earns + later + banked / weight
                bold = growth_of(forcing) / whole
                bold = bold if 0.0 < bold < np.inf and natural else 0.0
                gentle = bold * gentle_share(forcing, earns / whole) if bold else 0.0
            forced, other = (gentle, bold) if is_gentle else (bold, gentle)
            # The hazard carries over from event to event, so a failure takes just one logarithm.
            if hazard < (natural + forced) * wait:
                event, wait = _FAILURE, hazard / (natural + forced)
            to_next = max(next_time - clock[ORIGIN] - now, 0.0)
            slack = SAME_TIME * next_time if plan.includes_ends else -SAME_TIME * next_time
            if not wait <= to_next + slack and to_next < np.inf:
                event = _TIME_REACHED
            wait = to_next if event == _TIME_REACHED else min(wait, to_next)
            if wait == np.inf:
                return -1
            spent = weight * wait
            if skips_idling and is_new:
                # The idle time that opens a cycle is replaced by its mean.
                forced = other = bold = _FIRST_FORCED * natural * forces
                spent, wait, weight = 1.0 / natural, 0.0, 1.0 + forced / natural
            elif forced * wait:
                grown = weight * math.expm1(forced * wait)
                spent, weight = grown / forced, weight + grown
                if forced != other:
                    weight, odds = _with_odds(weight, odds, math.exp((forced - other) * wait))
            totals[i, TIME_UP if up else TIME_DOWN] += spent
            if sums.size and i == last and not plan.scores_instants:
                add_time(layout, plant, plan.tally, spent, levels, sums)
            hazard = max(hazard - (natural + forced) * wait, 0.0)
            clock[NOW] += wait
            clock[EXPOSURE] += wait * is_exposed

            if event == _REPAIR_ENDS:
                finish_repair(layout, plant)
            elif event == _REPLACEMENT_ENDS:
                finish_replacement(plant)
            elif event in (_FAILURE, _LIFE_ENDS):
                worn_out, kind = -1, SINGLE
                if event == _LIFE_ENDS:
                    worn_out = least_item(plant.heaps, LIVES) + 0
                    c = plant.owner[u64(worn_out)] + 0
                    if is_due_for_replacement(plant, c, worn_out):
                        replace(layout, plant, c, worn_out)
                        if counts_events and i == last:
                            sums[SUMS * c + REPLACEMENTS_SUM] += weight
                        continue
                else:
                    pick = uniform(plant.random) * (natural + forced)
                    if pick < natural or not forced:
                        c, kind = pick_failure(plant, pick)
                    else:
                        c, kind = pick_forced(guide, forcing, plant)
                    hazard = exponential(plant.random)
                    if forced:
                        own = rate_of(plant, c, kind, plant.working[u64(c)])
                        if not own:  # the plant itself could not have had this failure
                            break
                        chance = chance_of_forcing(guide, forcing, plant, c, kind)
                        rate = own + forced * chance
                        weight, odds = _with_odds(
                            weight * own / rate, odds, (own + other * chance) / rate
                        )
                        if layout.by_priority or plant.heaps.sizes[REPAIRS] < plant.crews:
                            tilt = tilt_for(forcing, plant, 1.0 - own / (own + bold * chance))
                unit = fail(layout, plant, c, kind, worn_out)
            elif event == _TEST:
                test(plant)
            elif event == _TIME_REACHED:
                if plan.scores_instants:
                    totals[i, IS_UP if up else IS_DOWN] += weight
                    own_rows = sums[2 * plant.components * i : 2 * plant.components * (i + 1)]
                    if up or own_rows.size:
                        totals[i, FAILURE_RATE] += up * scan_critical(
                            layout, plant, weight, own_rows
                        )
                if plan.is_cycle and not is_new:
                    next_time = end = end + plan.times[0] * batch[UNIT]
                elif i == last:
                    break
                else:
                    i += 1
                    next_time = start + plan.times[i] * batch[UNIT]
    return events


@kernel
def run(
    layout: Layout,
    points: Floats2,
    guide: Guide,
    plan: Plan,
    batches: Floats2,
    seed: Words,
    stop: OutFlags,
    totals: Out3,
    sums: Out2,
    events: Counters,
) -> None:
    """Make the runs of each batch, at its own row of `points` or at the only one.

    `totals` is (batches, times, SCORES). `sums` has no columns, or those of the plan's tally over
    the last stretch. If the plan scores instants, it has them for each of its times. A batch's
    `events` are -1 if `stop[0]` or the plan's limit ended it, or if it would never end.
    """
    count = len(batches)
    if totals.shape != (count, plan.times.size, SCORES) or min(len(sums), events.size) < count:
        raise IndexError("the totals need room for every batch, time and score")
    plant, forcing = new_plant(layout, points[0]), new_forcing(guide)
    levels = np.empty(plant.needed.size if plan.tally.kind == OUTPUT else 0)
    if sums.shape[1] < room_needed(plant, plan.tally) or len(plan.tally.capacities) < len(levels):
        raise IndexError(
            "a tally needs room for its sums, and that of output a capacity for each node"
        )
    for b in range(count):
        if b and len(points) > 1:
            plant = new_plant(layout, row_at(points, b))
        events[b] = _run_batch(
            layout, plant, guide, forcing, plan, batches[b], seed, stop, totals[b], sums[b], levels
        )
