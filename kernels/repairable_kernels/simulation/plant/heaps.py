"""Binary heaps from which any item can be removed, several in one set of arrays."""

from typing import NamedTuple

import numpy as np

from repairable_kernels.runtime.jit import Indices, Out, allocating, inline, u64


class Heaps(NamedTuple):
    """Heap h has `room` places from h * `room` on. An empty heap's least key is infinite."""

    keys: Out
    items: Indices
    places: Indices  # where each item is in its heap
    sizes: Indices
    room: int


@allocating
def new_heaps(count: int, items: int) -> Heaps:
    """Make `count` empty heaps, each for items numbered below `items`."""
    room, places = items + 1, count * (items + 1)
    return Heaps(
        np.full(places, np.inf),
        np.zeros(places, np.uint32),
        np.zeros(places, np.uint32),
        np.zeros(count, np.uint32),
        room,
    )


@inline
def least_key(heaps: Heaps, h: int) -> float:
    return heaps.keys[u64(h * heaps.room)]


@inline
def least_item(heaps: Heaps, h: int) -> int:
    return heaps.items[u64(h * heaps.room)]


@inline
def key_of(heaps: Heaps, h: int, item: int) -> float:
    first = h * heaps.room
    return heaps.keys[u64(first + heaps.places[u64(first + item)])]


@inline
def _put(heaps: Heaps, first: int, place: int, item: int, key: float) -> None:
    heaps.keys[u64(first + place)], heaps.items[u64(first + place)] = key, item
    heaps.places[u64(first + item)] = place


@inline
def _sift_up(heaps: Heaps, first: int, place: int, item: int, key: float) -> None:
    while place:
        parent = (place - 1) >> 1
        above = heaps.keys[u64(first + parent)]
        if not key < above:
            break
        _put(heaps, first, place, heaps.items[u64(first + parent)], above)
        place = parent
    _put(heaps, first, place, item, key)


@inline
def push(heaps: Heaps, h: int, item: int, key: float) -> None:
    size = heaps.sizes[h] + 0
    heaps.sizes[h] = size + 1
    _sift_up(heaps, h * heaps.room, size, item, key)


@inline
def remove(heaps: Heaps, h: int, item: int) -> None:
    """Move the item's hole down to a leaf without a branch, and fill it with the last item."""
    first, size = h * heaps.room, heaps.sizes[h] - 1
    place, heaps.sizes[h] = heaps.places[u64(first + item)] + 0, size
    last, key = heaps.items[u64(first + size)], heaps.keys[u64(first + size)]
    heaps.keys[u64(first + size)] = np.inf
    if place == size:
        return
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += heaps.keys[u64(first + child + 1)] < heaps.keys[u64(first + child)]
        _put(heaps, first, place, heaps.items[u64(first + child)], heaps.keys[u64(first + child)])
        place = child
    _sift_up(heaps, first, place, last, key)
