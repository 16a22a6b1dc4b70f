"""A plant's state in a discrete-event simulation, and the events that change it.

Exponential failures have no clocks. Their rates are the leaves of a tree of sums, from which the
next one is drawn. Repairs, tests and other lives are in heaps. Each gate counts its working inputs,
so an event visits only the gates that it changes.
"""

import math
from typing import NamedTuple

import numpy as np

from repairable_kernels.runtime.jit import (
    FixedIndices,
    Floats,
    Floats2,
    Indices,
    Ints,
    Out,
    Out2,
    Table,
    Words,
    allocating,
    helper,
    i64,
    inline,
    u64,
)
from repairable_kernels.simulation.draws import (
    WEIBULL,
    Sampler,
    at_hazard,
    draw_tilted,
    exponential,
    uniform,
)
from repairable_kernels.simulation.plant.heaps import (
    Heaps,
    key_of,
    least_item,
    least_key,
    new_heaps,
    push,
    remove,
)

# A point is a row of `COLUMNS` numbers for each component, each gate's threshold, and the crews.
# The first four are the rates of the kinds of failure: of one active unit or by a shock, seen or
# hidden. STANDBY is the speed at which a spare ages, and INTERVAL and OFFSET time the proof tests.
# LIFE, REPAIR and REPLACEMENT each start a (shift, scale, member) for `draw`.
SINGLE, HIDDEN_SINGLE, SHOCK, HIDDEN_SHOCK = range(KINDS := 4)
COUNT, NEEDED, ACTIVE, STANDBY, INTERVAL, OFFSET, REPLACE_AT = range(KINDS, 11)
LIFE, REPAIR, REPLACEMENT, COLUMNS = range(11, 21, 3)
# What `Layout.ageing` says of a component's units: their ages do not matter; a repair makes them
# new; or it leaves them as old as they were.
AGELESS, RENEWED, REPAIRED_MINIMALLY = range(3)
# In `Layout.laws` this kind is a Weibull of shape 1, for which there are quicker ways.
EXPONENTIAL = -1
# The heaps hold units by the end of their repair, by the end of their life, and by their rank in
# the queue; units under repair by their rank, the last first; components by their next test; and
# units by the end of their replacement.
REPAIRS, LIVES, WAITING, _PREEMPTIBLE, TESTS, REPLACEMENTS, _DUE = range(7)
# The rows of `Plant.ages` hold each unit's age when it last began to work; the age at which it will
# wear out, or -1 if that is still to be drawn; and its cumulative hazard at that age.
_AGE, _LIFE, _HAZARD = range(3)
# A unit is in one list: one of three for its component, or one of four for the plant.
_ACTIVE, _SPARE, _HIDDEN = range(3)
_RETURNING, _ARRIVING, _IN_SHOP, _IN_REPLACEMENT = range(_SHARED_LISTS := 4)
# The time is ORIGIN + NOW, split so that short repairs keep their digits in a long run. Lives run
# by EXPOSURE, which stops while nothing can fail. BACKLOG is the work that waits for a crew.
NOW, ORIGIN, EXPOSURE, BACKLOG, BUSY_UNTIL, _TICKET = range(6)
# A rank by priority is the component's number times this, plus a ticket in order of arrival.
_TICKETS = 2.0**34
# Times that agree to this share are one: 3 * 0.1 is 0.3.
SAME_TIME = 1e-12
# How a repair time is drawn from longer ones, as `draw_tilted` takes it.
Tilt = tuple[float, float]
NO_TILT = (0.0, 0.0)


class Layout(NamedTuple):
    """What all points share: the distributions, the gates, and the rules of the plant.

    `laws` has a row (kind, first row of `data`, width) for each component's life, repair and
    replacement. Nodes are the components and then the gates. The gates that node i feeds are in
    `parents`, from `parent_start[i]` on.
    """

    laws: Table
    data: Floats2
    ageing: Ints
    parent_start: FixedIndices
    parents: FixedIndices
    has_wear: bool  # whether any component is not AGELESS
    by_priority: bool
    fail_while_down: bool


class Plant(NamedTuple):
    """The state of a plant at one point."""

    point: Floats
    random: Words
    working: Indices  # each component's units that work, and each gate's inputs
    needed: Indices
    active: Indices  # the most units of each component that run
    rates: Out  # a tree of sums, with its root at 1 and the components in its second half
    following: Indices  # the lists of units are rings, each with a head after the last unit
    previous: Indices
    owner: Indices  # each unit's component
    list_of: Indices
    work: Out  # the repair time that a unit still needs, or the whole life of a spare
    rank: Out  # a unit's place in the queue, or when it became a spare
    ages: Out2
    heaps: Heaps
    clock: Out
    changed: Indices  # scratch, for the nodes whose parents are still to be told
    components: int
    crews: int


@allocating
def new_plant(layout: Layout, point: Floats) -> Plant:
    """Make a plant whose units are all about to be put to work, by `renew_next`."""
    components, nodes = len(layout.ageing), layout.parent_start.size - 1
    if point.size != components * COLUMNS + nodes - components + 1:
        raise IndexError("a point needs numbers for each component and gate, and the crews")
    needed, units, leaves = np.empty(nodes, np.uint32), 0, 1
    for i in range(nodes):
        needed[i] = point[
            i * COLUMNS + NEEDED if i < components else components * (COLUMNS - 1) + i
        ]
        units += int(point[i * COLUMNS + COUNT]) if i < components else 0
    while leaves < components:
        leaves *= 2
    links = units + 3 * components + _SHARED_LISTS
    plant = Plant(
        point,
        np.zeros(4, np.uint64),
        np.zeros(nodes, np.uint32),
        needed,
        np.zeros(components, np.uint32),
        np.zeros(2 * leaves),
        np.zeros(links, np.uint32),
        np.zeros(links, np.uint32),
        np.zeros(units, np.uint32),
        np.zeros(units, np.uint32),
        np.zeros(units),
        np.zeros(units),
        np.zeros((3, units)),
        new_heaps(_DUE + 1, units),
        np.zeros(_TICKET + 1),
        np.zeros(nodes + 1, np.uint32),
        components,
        int(min(point[-1], units)),
    )
    for i in range(links):
        plant.following[i] = plant.previous[i] = i
    unit = 0
    for c in range(components):
        plant.active[c] = point[c * COLUMNS + ACTIVE]
        for _ in range(int(point[c * COLUMNS + COUNT])):
            plant.owner[unit] = c
            _move(plant, unit, _shared_list(plant, _RETURNING))
            unit += 1
    return plant


@inline
def number(plant: Plant, c: int, column: int) -> float:
    return plant.point[u64(c * COLUMNS + column)]


@inline
def has_ages(layout: Layout, c: int) -> bool:
    return layout.ageing[u64(c)] != AGELESS


@inline
def is_up(plant: Plant) -> bool:
    top = u64(plant.needed.size - 1)
    return plant.working[top] >= plant.needed[top]


@inline
def is_as_new(plant: Plant) -> bool:
    """Say whether every unit works."""
    return (
        plant.heaps.sizes[REPAIRS] + plant.heaps.sizes[TESTS] + plant.heaps.sizes[REPLACEMENTS] == 0
    )


@inline
def _own_list(plant: Plant, c: int, which: int) -> int:
    return u64(plant.owner.size + _SHARED_LISTS + 3 * c + which)


@inline
def _shared_list(plant: Plant, which: int) -> int:
    return u64(plant.owner.size + which)


@inline
def _move(plant: Plant, unit: int, head: int) -> None:
    """Move a unit to the end of the list that has this head."""
    before, after = plant.previous[unit], plant.following[unit]
    plant.following[before], plant.previous[after] = after, before
    last = plant.previous[head]
    plant.following[last] = plant.previous[head] = unit
    plant.previous[unit], plant.following[unit], plant.list_of[unit] = last, head, head


@inline
def _move_all(plant: Plant, source: int, head: int) -> None:
    while plant.following[source] != source:
        _move(plant, plant.following[source], head)


@inline
def rate_of(plant: Plant, c: int, kind: int, working: int) -> float:
    """Return the rate of one kind of failure of a component that has so many working units."""
    active = min(working, plant.active[u64(c)])
    exposed = active + (working - active) * number(plant, c, STANDBY)
    return number(plant, c, kind) * (exposed if kind < SHOCK else min(working, 1))


@inline
def tell_gates(layout: Layout, plant: Plant, c: int, change: int) -> None:
    """Pass on that component c has come up (a `change` of 1) or gone down (-1)."""
    node, pending = u64(c), 0
    while True:
        for p in range(layout.parent_start[node], layout.parent_start[node + u64(1)]):
            gate = layout.parents[p]
            before = plant.working[gate]
            plant.working[gate], plant.changed[u64(pending)] = before + change, gate
            pending += max(before, before + change) == plant.needed[gate]
        if not pending:
            return
        pending -= 1
        node = u64(plant.changed[u64(pending)])


@inline
def _set_working(layout: Layout, plant: Plant, c: int, working: int) -> None:
    needed = plant.needed[u64(c)]
    change = int(working >= needed) - int(plant.working[u64(c)] >= needed)
    plant.working[u64(c)], node = working, u64(plant.rates.size // 2 + c)
    total = rate_of(plant, c, SINGLE, working) + rate_of(plant, c, HIDDEN_SINGLE, working)
    total += rate_of(plant, c, SHOCK, working) + rate_of(plant, c, HIDDEN_SHOCK, working)
    if total != plant.rates[node]:
        plant.rates[node] = total
        while node > 1:
            total += plant.rates[node ^ u64(1)]
            node >>= u64(1)
            plant.rates[node] = total
    if change:
        tell_gates(layout, plant, c, change)


@inline
def pick_failure(plant: Plant, pick: float) -> tuple[int, int]:
    """Return the component and the kind of failure in whose rate `pick` falls."""
    node, leaves = u64(1), u64(plant.rates.size // 2)
    while node < leaves:
        node += node
        left = plant.rates[node]
        # Rounding must not lead into a branch that has no rate.
        goes_right = (pick >= left) & (plant.rates[node + u64(1)] > 0.0)
        pick, node = pick - left * goes_right, node + u64(goes_right)
    c, kind = i64(node - leaves), SINGLE
    for other in range(KINDS):
        rate = rate_of(plant, c, other, plant.working[u64(c)])
        if rate > 0.0:
            kind, pick = other, pick - rate
            if pick < 0.0:
                break
    return c, kind


@helper
def _draw(
    laws: Table, data: Floats2, point: Floats, random: Words, c: int, which: int, tilt: Tilt
) -> tuple[float, float]:
    kind, first, width = laws[3 * c + (which - LIFE) // 3]
    shift, scale, member = point[c * COLUMNS + which : c * COLUMNS + which + 3]
    kind = WEIBULL if kind == EXPONENTIAL else kind
    x, ratio = draw_tilted(random, Sampler(kind, data[first:, :width]), member, tilt)
    return shift + scale * x, ratio


@inline
def draw_repair(layout: Layout, plant: Plant, c: int, tilt: Tilt) -> tuple[float, float]:
    """Draw a repair time, perhaps from longer ones, and give its likelihood ratio."""
    if layout.laws[u64(3 * c + 1), 0] == EXPONENTIAL and not tilt[0]:
        time = number(plant, c, REPAIR + 1) * exponential(plant.random)
        return number(plant, c, REPAIR) + time, 1.0
    return _draw(layout.laws, layout.data, plant.point, plant.random, c, REPAIR, tilt)


@helper
def _next_life(laws: Table, data: Floats2, point: Floats, c: int, hazard: float) -> float:
    """Give the age at which a life of component c has this cumulative hazard."""
    kind, first, width = laws[3 * c]
    shift, scale, member = point[c * COLUMNS + LIFE : c * COLUMNS + LIFE + 3]
    return shift + scale * at_hazard(Sampler(kind, data[first:, :width]), member, hazard)


@inline
def _age_to_go(layout: Layout, plant: Plant, c: int, unit: int) -> float:
    """Give how much longer a returning unit can work before it wears out or is replaced."""
    ages = plant.ages
    if ages[_LIFE, unit] < 0.0:
        if layout.laws[u64(3 * c), 0] == EXPONENTIAL:
            ages[_LIFE, unit] = np.inf
        elif layout.ageing[u64(c)] == RENEWED:
            ages[_LIFE, unit], _ = _draw(
                layout.laws, layout.data, plant.point, plant.random, c, LIFE, NO_TILT
            )
        else:  # failures are then a Poisson process in the cumulative hazard
            ages[_HAZARD, unit] += exponential(plant.random)
            ages[_LIFE, unit] = _next_life(
                layout.laws, layout.data, plant.point, c, ages[_HAZARD, unit]
            )
    return max(min(ages[_LIFE, unit], number(plant, c, REPLACE_AT)) - ages[_AGE, unit], 0.0)


@inline
def _make_new(plant: Plant, unit: int) -> None:
    plant.ages[_AGE, unit], plant.ages[_LIFE, unit], plant.ages[_HAZARD, unit] = 0.0, -1.0, 0.0


@inline
def _keep_age(plant: Plant, c: int, unit: int, is_worn_out: bool) -> None:
    """Note the age of a unit that is failing, for its minimal repair."""
    now, end = plant.clock[EXPOSURE], min(plant.ages[_LIFE, unit], number(plant, c, REPLACE_AT))
    left = key_of(plant.heaps, LIVES, unit) - now
    if plant.list_of[unit] == _own_list(plant, c, _SPARE):
        left = plant.work[unit] - (now - plant.rank[unit]) * number(plant, c, STANDBY)
    plant.ages[_AGE, unit] = end - left if end < np.inf else 0.0
    if is_worn_out:
        plant.ages[_AGE, unit], plant.ages[_LIFE, unit] = end, -1.0


@inline
def has_returning(plant: Plant) -> bool:
    return plant.following[_shared_list(plant, _RETURNING)] != _shared_list(plant, _RETURNING)


@inline
def renew_next(layout: Layout, plant: Plant) -> int:
    """Put the first of the returning units to work, and return its component."""
    unit = plant.following[_shared_list(plant, _RETURNING)]
    c = i64(plant.owner[unit])
    working, place = plant.working[u64(c)] + 0, _ACTIVE
    if has_ages(layout, c):
        life = _age_to_go(layout, plant, c, unit)
        if working >= plant.active[u64(c)] and number(plant, c, STANDBY) != 1.0:
            plant.work[unit], plant.rank[unit], place = life, plant.clock[EXPOSURE], _SPARE
            life = life / number(plant, c, STANDBY) if number(plant, c, STANDBY) else np.inf
        push(plant.heaps, LIVES, unit, plant.clock[EXPOSURE] + life)
    _move(plant, unit, _own_list(plant, c, place))
    _set_working(layout, plant, c, working + 1)
    return c


@inline
def _unit_at_risk(plant: Plant, c: int) -> int:
    """Choose the unit that has an exponential failure, among units whose ages tell them apart."""
    working, standby = plant.working[u64(c)], number(plant, c, STANDBY)
    active = working if standby == 1.0 else min(working, plant.active[u64(c)])
    pick = uniform(plant.random) * (active + (working - active) * standby)
    is_active = pick < active or working == active or standby == 0.0
    steps = (
        min(pick, active - 1) if is_active else min((pick - active) / standby, working - active - 1)
    )
    unit = plant.following[_own_list(plant, c, _ACTIVE if is_active else _SPARE)]
    for _ in range(int(steps)):
        unit = plant.following[unit]
    return unit


@inline
def _stop_ageing(plant: Plant, c: int, unit: int) -> None:
    """Take out a unit's life. If it was active, the spare that has waited longest takes over."""
    spares, active = _own_list(plant, c, _SPARE), _own_list(plant, c, _ACTIVE)
    spare, now = plant.following[spares], plant.clock[EXPOSURE]
    is_replaced = plant.list_of[unit] == active and spare != spares
    for i in range(1 + is_replaced):
        remove(plant.heaps, LIVES, spare if i else unit)
    if is_replaced:
        left = plant.work[spare] - (now - plant.rank[spare]) * number(plant, c, STANDBY)
        push(plant.heaps, LIVES, spare, now + max(left, 0.0))
        _move(plant, spare, active)


@inline
def fail(layout: Layout, plant: Plant, c: int, kind: int, worn_out: int) -> int:
    """Fail one unit of component c, or by a shock all, and return the first.

    `worn_out` is the unit whose life has ended, or -1.
    """
    working, is_hidden = plant.working[u64(c)] + 0, kind in (HIDDEN_SINGLE, HIDDEN_SHOCK)
    count, hidden, first = working if kind >= SHOCK else 1, _own_list(plant, c, _HIDDEN), -1
    if is_hidden and plant.following[hidden] == hidden:
        _schedule_test(plant, c)
    for _ in range(count):
        unit = plant.following[_own_list(plant, c, _ACTIVE)] if worn_out < 0 else worn_out
        if has_ages(layout, c):
            unit = _unit_at_risk(plant, c) if kind < SHOCK and worn_out < 0 else unit
            if layout.ageing[u64(c)] == REPAIRED_MINIMALLY:
                _keep_age(plant, c, u64(unit), worn_out >= 0)
            else:
                _make_new(plant, u64(unit))
            _stop_ageing(plant, c, u64(unit))
        _move(plant, u64(unit), hidden if is_hidden else _shared_list(plant, _ARRIVING))
        first = unit if first < 0 else first
    _set_working(layout, plant, c, working - count)
    return first


@inline
def is_due_for_replacement(plant: Plant, c: int, unit: int) -> bool:
    """Say whether a unit whose clock has run out has reached its age limit, and not worn out."""
    return plant.ages[_LIFE, u64(unit)] >= number(plant, c, REPLACE_AT)


@helper
def replace(layout: Layout, plant: Plant, c: int, unit: int) -> None:
    """Start a unit's replacement. One that takes no time is over before any outage shows."""
    _stop_ageing(plant, c, u64(unit))
    _make_new(plant, u64(unit))
    time, _ = _draw(layout.laws, layout.data, plant.point, plant.random, c, REPLACEMENT, NO_TILT)
    _move(plant, u64(unit), _shared_list(plant, _IN_REPLACEMENT if time else _RETURNING))
    if time:
        push(plant.heaps, REPLACEMENTS, unit, plant.clock[NOW] + time)
        plant.clock[BUSY_UNTIL] = max(plant.clock[BUSY_UNTIL], plant.clock[NOW] + time)
    _set_working(layout, plant, c, plant.working[u64(c)] - 1)


@helper
def finish_replacement(plant: Plant) -> None:
    unit = least_item(plant.heaps, REPLACEMENTS)
    remove(plant.heaps, REPLACEMENTS, unit)
    _move(plant, unit, _shared_list(plant, _RETURNING))


@helper
def count_arrivals(plant: Plant, weight: float, totals: Out, step: int) -> None:
    """Add `weight` for each unit that is about to join the queue, at `step` times its component."""
    arriving = _shared_list(plant, _ARRIVING)
    unit = plant.following[arriving]
    while unit != arriving:
        totals[step * plant.owner[unit]] += weight
        unit = plant.following[unit]


@inline
def _schedule_test(plant: Plant, c: int) -> None:
    """Note component c's next test. Tests that would find nothing are no events."""
    interval, offset = number(plant, c, INTERVAL), number(plant, c, OFFSET)
    origin, now = plant.clock[ORIGIN], plant.clock[NOW]
    tests_so_far = max(np.floor((origin + now - offset) / interval) + 1.0, 0.0)
    due = min(max((offset - origin) + tests_so_far * interval, now), now + interval + offset)
    push(plant.heaps, TESTS, c, due)
    plant.clock[BUSY_UNTIL] = max(plant.clock[BUSY_UNTIL], due)


@inline
def test(plant: Plant) -> None:
    """Send for repair what the tests that are now due find, in the order of the components."""
    heaps, now = plant.heaps, plant.clock[NOW]
    latest = max(now, least_key(heaps, TESTS)) + SAME_TIME * (plant.clock[ORIGIN] + now)
    while heaps.sizes[_DUE] or least_key(heaps, TESTS) <= latest:
        heap = TESTS if least_key(heaps, TESTS) <= latest else _DUE
        c = least_item(heaps, heap)
        remove(heaps, heap, c)
        if heap == TESTS:
            push(heaps, _DUE, c, c + 0.0)
        else:
            _move_all(plant, _own_list(plant, c, _HIDDEN), _shared_list(plant, _ARRIVING))


@inline
def finish_repair(layout: Layout, plant: Plant) -> None:
    unit = least_item(plant.heaps, REPAIRS)
    for heap in range(REPAIRS, _PREEMPTIBLE + layout.by_priority, _PREEMPTIBLE):
        remove(plant.heaps, heap, unit)
    _move(plant, unit, _shared_list(plant, _RETURNING))


@inline
def _wait_for_crew(plant: Plant, unit: int) -> None:
    push(plant.heaps, WAITING, unit, plant.rank[unit])
    plant.clock[BACKLOG] += plant.work[unit]


@inline
def _start_repair(layout: Layout, plant: Plant, unit: int) -> None:
    end = plant.clock[NOW] + plant.work[unit]
    push(plant.heaps, REPAIRS, unit, end)
    if layout.by_priority:
        push(plant.heaps, _PREEMPTIBLE, unit, -plant.rank[unit])
    plant.clock[BUSY_UNTIL] = max(plant.clock[BUSY_UNTIL], end)


@inline
def assign_crews(layout: Layout, plant: Plant, tilt: Tilt) -> float:
    """Queue the units that have just failed or been found, and give work to the crews.

    The first repair time is tilted, and its likelihood ratio is returned. Under priority a unit
    interrupts a repair of lower rank, which later goes on where it stopped.
    """
    heaps, clock, arriving, ratio = plant.heaps, plant.clock, _shared_list(plant, _ARRIVING), 1.0
    while plant.following[arriving] != arriving:
        unit = plant.following[arriving]
        _move(plant, unit, _shared_list(plant, _IN_SHOP))
        plant.work[unit], own_ratio = draw_repair(layout, plant, i64(plant.owner[unit]), tilt)
        ratio, tilt, clock[_TICKET] = ratio * own_ratio, NO_TILT, clock[_TICKET] + 1.0
        plant.rank[unit] = clock[_TICKET] + _TICKETS * plant.owner[unit] * layout.by_priority
        if heaps.sizes[WAITING] or heaps.sizes[REPAIRS] == plant.crews:
            _wait_for_crew(plant, unit)
        else:
            _start_repair(layout, plant, unit)
    while heaps.sizes[WAITING]:
        if heaps.sizes[REPAIRS] == plant.crews:
            if not least_key(heaps, WAITING) < -least_key(heaps, _PREEMPTIBLE):
                return ratio
            unit = least_item(heaps, _PREEMPTIBLE)
            plant.work[unit] = max(key_of(heaps, REPAIRS, unit) - clock[NOW], 0.0)
            for heap in (REPAIRS, _PREEMPTIBLE):
                remove(heaps, heap, unit)
            _wait_for_crew(plant, unit)
        unit = least_item(heaps, WAITING)
        remove(heaps, WAITING, unit)
        _start_repair(layout, plant, unit)
        clock[BACKLOG] -= plant.work[unit]
    clock[BACKLOG] = 0.0
    return ratio


@inline
def restart_clock(plant: Plant) -> None:
    """Move the time so far into the origin. Every unit must be working."""
    clock = plant.clock
    clock[ORIGIN] += clock[NOW]
    clock[NOW] = clock[BUSY_UNTIL] = clock[_TICKET] = 0.0


@inline
def queueing_time(plant: Plant) -> float:
    """Estimate how long the crews need for the units that wait."""
    backlog = plant.clock[BACKLOG]
    return np.inf if math.isnan(backlog) else max(backlog, 0.0) / plant.crews


@inline
def time_to_return(plant: Plant, unit: int) -> float:
    """Estimate how much longer a unit stays failed or undetected. It is -1 if the unit works."""
    heaps, c, place = plant.heaps, plant.owner[u64(unit)], plant.list_of[u64(unit)]
    if place == _own_list(plant, c, _HIDDEN):
        return key_of(heaps, TESTS, c) - plant.clock[NOW]
    if place != _shared_list(plant, _IN_SHOP):
        return -1.0
    at = heaps.places[u64(REPAIRS * heaps.room + unit)]
    if at < heaps.sizes[REPAIRS] and heaps.items[u64(REPAIRS * heaps.room + at)] == unit:
        return max(key_of(heaps, REPAIRS, unit) - plant.clock[NOW], 0.0)
    return (
        max(least_key(heaps, REPAIRS) - plant.clock[NOW], 0.0) + queueing_time(plant) * plant.crews
    )


@helper
def start_anew(layout: Layout, plant: Plant, origin: float) -> None:
    """Send back each unit that is not as new, for `renew_next`, and set the time to `origin`."""
    heaps, returning = plant.heaps, _shared_list(plant, _RETURNING)
    _move_all(plant, _shared_list(plant, _IN_SHOP), returning)
    _move_all(plant, _shared_list(plant, _ARRIVING), returning)
    for place in range(heaps.sizes[TESTS]):
        _move_all(
            plant, _own_list(plant, heaps.items[TESTS * heaps.room + place], _HIDDEN), returning
        )
    # Units that wear out draw their lives in their own order, whatever the last run left.
    for unit in range(plant.owner.size if layout.has_wear else 0):
        c = i64(plant.owner[unit])
        if has_ages(layout, c):
            _move(plant, u64(unit), returning)
            _make_new(plant, u64(unit))
            _set_working(layout, plant, c, 0)
    for heap in range(heaps.sizes.size):
        for place in range(heaps.sizes[heap]):
            heaps.keys[heap * heaps.room + place] = np.inf
        heaps.sizes[heap] = 0
    for i in range(plant.clock.size):
        plant.clock[i] = origin if i == ORIGIN else 0.0
