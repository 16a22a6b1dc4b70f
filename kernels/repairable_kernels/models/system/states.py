"""Builds the joint chain of components that share repair crews, by breadth-first search.

A state packs, for each component, its numbers of failed and of hidden failed units; then a mark;
then the queue for repairs, whose places hold a component's number plus 1. The places that crews are
serving are sorted, since their order means nothing.
"""

from typing import NamedTuple

import numpy as np

from repairable_kernels.explore.store import (
    BATCH_TOO_SMALL,
    EDGES,
    EXPANDED,
    FINISHED,
    PAUSED,
    STATES,
    Store,
    absorb,
    has_room,
)
from repairable_kernels.runtime.jit import (
    Counters,
    Ints,
    Table,
    Words,
    helper,
    i64,
    inline,
    kernel,
    u64,
)

# These columns of `places` say where each number of a state is packed.
WORD, SHIFT, MASK = range(3)
# These are the columns of `components`. Each of the last six holds the first label of one kind of
# transition, or -1 if the component has none. Single failures have a label for each number of
# working units, and repairs have one for each number of crews at work.
COUNT, NEEDED, SINGLE, SHOCK, HIDDEN_SINGLE, HIDDEN_SHOCK, REPAIR, TEST = range(8)
# One marked state stands for all states with too many failed units, and one for all that are down.
LOST, DOWN = 1, 2
# These label the rate that bounds all failures, and the rate at which LOST returns to the start.
ANY_FAILURE, RETURN = 0, 1


class Plant(NamedTuple):
    """A plant's components, gates and rules, and the packing of its states.

    Gate g works while `thresholds[g]` of `inputs[input_start[g]:input_start[g + 1]]` do. Inputs
    number the components first, and then earlier gates. The last gate is the system.
    """

    components: Table
    places: Table
    thresholds: Ints
    input_start: Ints
    inputs: Ints
    crews: int
    most_failed: int
    units: int
    fail_while_down: bool
    ends_when_down: bool


@inline
def _read(plant: Plant, words: Words, at: int, place: int) -> int:
    """Return the number at `place` in the packed state that starts at `words[at]`."""
    word = words[u64(at + plant.places[place, WORD])]
    return i64(word >> u64(plant.places[place, SHIFT]) & u64(plant.places[place, MASK]))


@inline
def _add(plant: Plant, words: Words, at: int, place: int, change: int) -> None:
    """Add `change` to the number at `place` in the packed state that starts at `words[at]`."""
    # A negative change wraps around, which NumPy refuses of a Python integer when the JIT is off.
    shifted = u64(i64(change)) << u64(plant.places[place, SHIFT])
    words[u64(at + plant.places[place, WORD])] += shifted


@helper
def _is_up(plant: Plant, working: Counters, nodes: Counters) -> bool:
    """Return whether the system is up, given each component's number of `working` units."""
    count = len(plant.components)
    for c in range(count):
        nodes[c] = working[c] >= plant.components[c, NEEDED]
    for g in range(plant.thresholds.size):
        total = 0
        for p in range(plant.input_start[g], plant.input_start[g + 1]):
            total += nodes[plant.inputs[p]]
        nodes[count + g] = total >= plant.thresholds[g]
    return nodes[-1] != 0


@inline
def _new_successor(store: Store, state: int, count: int, label: int) -> int:
    """Add a copy of `state` to the batch, or an empty state for -1, and return where it starts."""
    at = count * store.width
    for w in range(store.width):
        store.batch[u64(at + w)] = (
            store.states[u64(state * store.width + w)] if state >= 0 else u64(0)
        )
    store.label[store.counts[EDGES] + count] = label
    return at


@helper
def _enqueue(plant: Plant, words: Words, at: int, length: int, c: int, units: int) -> None:
    """Add `units` of component c to a state's repair queue, which holds `length` so far."""
    queue = 2 * len(plant.components) + 1
    for end in range(length, length + units if len(plant.places) > queue else length):
        place = end
        while (
            place > 0 and end < plant.crews and _read(plant, words, at, queue + place - 1) > c + 1
        ):
            later = _read(plant, words, at, queue + place - 1)
            _add(plant, words, at, queue + place, later)
            _add(plant, words, at, queue + place - 1, -later)
            place -= 1
        _add(plant, words, at, queue + place, c + 1)


@helper
def _dequeue(plant: Plant, words: Words, at: int, length: int, c: int, line: Counters) -> None:
    """Remove component c's first unit from a state's repair queue. `line` is scratch space."""
    queue, kept, found = 2 * len(plant.components) + 1, 0, False
    for place in range(length if len(plant.places) > queue else 0):
        waiting = _read(plant, words, at, queue + place)
        _add(plant, words, at, queue + place, -waiting)
        if waiting == c + 1 and not found:
            found = True
        else:
            line[kept], kept = waiting - 1, kept + 1
    for place in range(kept):
        _enqueue(plant, words, at, place, line[place], 1)


@helper
def _expand(
    plant: Plant,
    store: Store,
    state: int,
    count: int,
    room: tuple[Counters, Counters, Counters, Counters],
) -> int:
    """Add the successors of `state` to a batch that holds `count`, and return the new count."""
    working, served, nodes, line = room
    parts, batch, here = plant.components, store.batch, state * store.width
    mark, has_queue = 2 * len(parts), len(plant.places) > 2 * len(parts) + 1
    if _read(plant, store.states, here, mark):
        if _read(plant, store.states, here, mark) == DOWN:
            return count
        _new_successor(store, -1, count, RETURN)
        return count + 1
    queued = level = 0
    for c in range(len(parts)):
        failed, hidden = (
            _read(plant, store.states, here, 2 * c),
            _read(plant, store.states, here, 2 * c + 1),
        )
        working[c], served[c] = (
            parts[c, COUNT] - failed - hidden,
            0 if has_queue else max(0, min(failed, plant.crews - queued)),
        )
        queued, level = queued + failed, level + failed + hidden
    for place in range(min(queued, plant.crews) if has_queue else 0):
        served[_read(plant, store.states, here, mark + 1 + place) - 1] += 1
    fails = plant.fail_while_down or _is_up(plant, working, nodes)
    if fails and level == plant.most_failed < plant.units:
        # Too high a rate into LOST is safe, so one transition can stand for all the failures.
        _add(plant, batch, _new_successor(store, -1, count, ANY_FAILURE), mark, LOST)
        count, fails = count + 1, False
    for c in range(len(parts)):
        before = working[c]
        for kind in range(SINGLE, HIDDEN_SHOCK + 1 if fails and before else SINGLE):
            if parts[c, kind] < 0:
                continue
            is_shock, is_hidden = kind in (SHOCK, HIDDEN_SHOCK), kind >= HIDDEN_SINGLE
            units, label = (
                (before, parts[c, kind]) if is_shock else (1, parts[c, kind] + before - 1)
            )
            working[c] = before - units
            ends = (
                plant.ends_when_down
                and working[c] < parts[c, NEEDED]
                and not _is_up(plant, working, nodes)
            )
            working[c] = before
            if ends or level + units > plant.most_failed:
                _add(
                    plant,
                    batch,
                    _new_successor(store, -1, count, label),
                    mark,
                    DOWN if ends else LOST,
                )
            else:
                at = _new_successor(store, state, count, label)
                _add(plant, batch, at, 2 * c + is_hidden, units)
                _enqueue(plant, batch, at, queued, c, 0 if is_hidden else units)
            count += 1
        if served[c]:
            at = _new_successor(store, state, count, parts[c, REPAIR] + served[c] - 1)
            _add(plant, batch, at, 2 * c, -1)
            _dequeue(plant, batch, at, queued, c, line)
            count += 1
        hidden = _read(plant, store.states, here, 2 * c + 1)
        if hidden and parts[c, TEST] >= 0:
            at = _new_successor(store, state, count, parts[c, TEST])
            _add(plant, batch, at, 2 * c + 1, -hidden)
            _add(plant, batch, at, 2 * c, hidden)
            _enqueue(plant, batch, at, queued, c, hidden)
            count += 1
    return count


@kernel
def explore(plant: Plant, store: Store, most_states: int) -> int:
    """Expand states until none is left, `most_states` more are done, or the store needs room."""
    size, counts = len(plant.components), store.counts
    working, served = np.empty(size, np.int64), np.empty(size, np.int64)
    room = (
        working,
        served,
        np.empty(size + plant.thresholds.size, np.int64),
        np.empty(len(plant.places), np.int64),
    )
    last, spare = counts[EXPANDED] + most_states, store.batch.size // store.width - 6 * size - 1
    if spare < 0:
        return BATCH_TOO_SMALL
    while counts[EXPANDED] < counts[STATES]:
        if counts[EXPANDED] >= last or not has_room(store):
            return PAUSED
        state, count = counts[EXPANDED], 0
        while state < counts[STATES] and count <= spare:
            count = _expand(plant, store, state, count, room)
            state += 1
            store.start[state] = counts[EDGES] + count
        absorb(store, state - counts[EXPANDED], count)
    return FINISHED


@kernel
def list_successors(plant: Plant, store: Store) -> int:
    """Put the successors of all the store's states in its batch, unnumbered, and count them."""
    size, states = len(plant.components), store.counts[STATES]
    most = states * (6 * size + 1)
    if (
        store.batch.size < most * store.width
        or store.label.size < store.counts[EDGES] + most
        or store.start.size <= states
    ):
        raise IndexError("the batch has no room for these states' successors")
    room = (
        np.empty(size, np.int64),
        np.empty(size, np.int64),
        np.empty(size + plant.thresholds.size, np.int64),
        np.empty(len(plant.places), np.int64),
    )
    count = 0
    for state in range(states):
        count = _expand(plant, store, state, count, room)
        store.start[state + 1] = count
    return count
