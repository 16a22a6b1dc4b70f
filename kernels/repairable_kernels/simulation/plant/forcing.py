"""Importance sampling, which adds failures where they bring the plant nearer to going down.

Failures come at their own rates, and on top of those at a forced rate. A run's weight is its
likelihood ratio, so any forced rate gives the right mean; a good one gives a small variance.

The guide is the sum over the cut sets of the chance that the rest of each fails soon. It is kept in
an arithmetic circuit, beside its `growth`, which is what one more failure would add to it. The
forced rate is that growth, over all that the run can still be expected to earn. So it gives the
failures that are missing in the time that a critical unit stays down, and otherwise one in a run.

Four things keep a large weight from hiding its variance. No failure is ever made rarer. Forcing
slackens as the weight grows. A share of the forced failures ignores the guide, since a unit that is
in no likely cut set can still matter by holding a crew. And every other run is gentle: it forces
one failure at a time, so that repairs may end between them. The two kinds of run are weighted by
the balance heuristic of multiple importance sampling (Veach and Guibas, SIGGRAPH 1995).
"""

from typing import NamedTuple

import numpy as np

from repairable_kernels.runtime.jit import (
    FixedIndices,
    Floats,
    Floats2,
    Indices,
    Out,
    allocating,
    inline,
    u64,
)
from repairable_kernels.simulation.draws import uniform
from repairable_kernels.simulation.plant.engine import (
    BUSY_UNTIL,
    KINDS,
    NOW,
    SHOCK,
    Plant,
    Tilt,
    queueing_time,
    time_to_return,
)

# A failure that multiplies the guide by this is watched, for as long as its unit stays down.
_WATCH_FROM_GAIN, _MOST_WATCHED = 1.5, 16
# What follows the watched failures is worth about this multiple of the guide that they leave.
_LATER_WORTH = 2.0
# A gentle run forces at most this many failures in the time that a critical unit stays down.
_GENTLE_FAILURES = 1.2
# The chance of tilting a repair time is this for each failure that is missing, up to the second.
# Its density is multiplied by at least the given power of it.
_TILT_A_FAILURE, _MOST_TILT, _LEAST_MOMENT = 0.15, 0.7, 2.0


class Guide(NamedTuple):
    """What forcing knows of a plant. It forces nothing if the circuit is empty.

    The circuit's nodes are the components, and then sums and products of two earlier nodes, of
    which the last is the guide. Component c reaches those in `cone`, from `cone_start[c]` on.
    """

    operands: FixedIndices  # the two of each node, then whether it is a product
    cone_start: FixedIndices
    cone: FixedIndices
    level_start: FixedIndices
    # For each component and number of working units: its chance of going down soon, and its growth
    # by each kind of failure.
    levels: Floats2
    unguided: Floats  # the cumulative chances of each component's kinds, for failures off the guide
    unguided_share: float
    usual_growth: float  # the mean of the growth, in the long run


class Forcing(NamedTuple):
    """The circuit's values in the plant's present state, and the failures that are watched."""

    chance: Out
    growth: Out
    slope: Out  # scratch, for the derivatives by one component
    watched: Indices  # their number, and then their units
    gains: Out


@allocating
def new_forcing(guide: Guide) -> Forcing:
    nodes, watched = guide.operands.size // 3, _MOST_WATCHED + 1
    return Forcing(
        np.zeros(nodes),
        np.zeros(nodes),
        np.zeros(nodes),
        np.zeros(watched, np.uint32),
        np.zeros(watched),
    )


@inline
def _level(guide: Guide, plant: Plant, c: int) -> int:
    return u64(guide.level_start[u64(c)] + plant.working[u64(c)])


@inline
def _operands(guide: Guide, node: int) -> tuple[int, int, int]:
    at = u64(3) * u64(node)
    return guide.operands[at], guide.operands[at + u64(1)], guide.operands[at + u64(2)]


@inline
def update(guide: Guide, forcing: Forcing, plant: Plant, c: int, failed_unit: int) -> None:
    """Bring the circuit up to date with component c. `failed_unit` is -1 after a repair."""
    chance, growth, row = forcing.chance, forcing.growth, _level(guide, plant, c)
    top, total = u64(chance.size - 1), 0.0
    before = chance[top]
    for kind in range(KINDS):
        total += guide.levels[row, 1 + kind]
    chance[u64(c)], growth[u64(c)] = guide.levels[row, 0], total
    for p in range(guide.cone_start[u64(c)], guide.cone_start[u64(c + 1)]):
        node = guide.cone[p]
        a, b, is_product = _operands(guide, node)
        if is_product:
            growth[node] = growth[a] * chance[b] + chance[a] * growth[b]
            chance[node] = chance[a] * chance[b]
        else:
            chance[node], growth[node] = chance[a] + chance[b], growth[a] + growth[b]
    count = forcing.watched[0]
    if failed_unit >= 0 and chance[top] > _WATCH_FROM_GAIN * before and count < _MOST_WATCHED:
        forcing.watched[0], forcing.watched[count + 1] = count + 1, failed_unit
        forcing.gains[count + 1] = min(chance[top] / before, 1e150)


@inline
def prospects(forcing: Forcing, plant: Plant, time_left: float) -> float:
    """Estimate what the units that are now down will earn: the guide, times how long it lasts."""
    busy = max(plant.clock[BUSY_UNTIL] - plant.clock[NOW], 0.0) + queueing_time(plant)
    # As each watched unit returns, the guide falls back by that unit's gain.
    lasts, earlier, kept = min(busy, time_left), 0.0, 0
    for i in range(1, forcing.watched[0] + 1):
        left = time_to_return(plant, forcing.watched[i])
        if left >= 0.0:
            kept += 1
            forcing.watched[kept], forcing.gains[kept] = forcing.watched[i], forcing.gains[i]
            earlier, lasts = (earlier + lasts) / forcing.gains[kept], min(lasts, left)
    forcing.watched[0] = kept
    return forcing.chance[u64(forcing.chance.size - 1)] * (lasts + _LATER_WORTH * earlier)


@inline
def growth_of(forcing: Forcing) -> float:
    return forcing.growth[u64(forcing.growth.size - 1)]


@inline
def _failures_missing(forcing: Forcing) -> float:
    """Estimate how many more failures would take the plant down."""
    missing = growth_of(forcing) / forcing.chance[u64(forcing.chance.size - 1)]
    return missing if 1.0 < missing < np.inf else 1.0


@inline
def gentle_share(forcing: Forcing, share_of_prospects: float) -> float:
    """Return the share of the forced rate that a gentle run keeps."""
    return min(_GENTLE_FAILURES / (_failures_missing(forcing) * share_of_prospects), 1.0)


@inline
def tilt_for(forcing: Forcing, plant: Plant, forced_share: float) -> Tilt:
    """Choose the tilt of the repair after a failure, of whose rate so large a share is forced."""
    missing = _failures_missing(forcing)
    chance = min(_TILT_A_FAILURE * missing, _MOST_TILT) * forced_share
    return chance, max(missing / min(plant.crews, missing), _LEAST_MOMENT)


@inline
def _unguided_share(guide: Guide, forcing: Forcing) -> float:
    """Return the share of the forced failures that ignore the guide. It is spread over a climb."""
    share = guide.unguided_share * min(2.0 / _failures_missing(forcing), 1.0)
    return share if 0.0 < growth_of(forcing) < np.inf else 1.0


@inline
def pick_forced(guide: Guide, forcing: Forcing, plant: Plant) -> tuple[int, int]:
    """Choose the component and the kind of a forced failure. Its rate may be 0 just now."""
    chance, growth, pick = forcing.chance, forcing.growth, uniform(plant.random)
    if uniform(plant.random) < _unguided_share(guide, forcing):
        low, high = 0, guide.unguided.size - 2
        while low < high:
            middle = (low + high) >> 1
            low, high = (low, middle) if pick < guide.unguided[middle + 1] else (middle + 1, high)
        return low // KINDS, low % KINDS
    node, pick = chance.size - 1, pick * growth_of(forcing)
    while node >= plant.components:
        a, b, is_product = _operands(guide, node)
        of_a, of_b = (chance[b], chance[a]) if is_product else (1.0, 1.0)
        if pick < growth[a] * of_a or not growth[b] * of_b > 0.0:
            node, pick = a + 0, pick / of_a
        else:
            node, pick = b + 0, (pick - growth[a] * of_a) / of_b
    row, kind = _level(guide, plant, node), SHOCK
    for other in range(KINDS):
        if guide.levels[row, 1 + other] > 0.0:
            kind, pick = other, pick - guide.levels[row, 1 + other]
            if pick < 0.0:
                break
    return node, kind


@inline
def chance_of_forcing(guide: Guide, forcing: Forcing, plant: Plant, c: int, kind: int) -> float:
    """Return the chance that `pick_forced` chooses this failure."""
    chance, slope = forcing.chance, forcing.slope
    first, end = guide.cone_start[u64(c)], guide.cone_start[u64(c + 1)]
    slope[u64(c)] = 1.0
    for p in range(first, end):
        a, b, is_product = _operands(guide, guide.cone[p])
        product = slope[a] * chance[b] + chance[a] * slope[b]
        slope[guide.cone[p]] = product if is_product else slope[a] + slope[b]
    growth = slope[u64(slope.size - 1)] * guide.levels[_level(guide, plant, c), 1 + kind]
    slope[u64(c)] = 0.0
    for p in range(first, end):
        slope[guide.cone[p]] = 0.0
    share, place = _unguided_share(guide, forcing), u64(c * KINDS + kind)
    picked = share * (guide.unguided[place + u64(1)] - guide.unguided[place])
    if share < 1.0:
        picked += (1.0 - share) * growth / growth_of(forcing)
    return picked
