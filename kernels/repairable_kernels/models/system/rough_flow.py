"""A rough solution of a chain over one interval, which only has to tell likely states from others.

The interval is replaced by an Erlang time. In each of its stages, weight is pushed along the
transitions until little is left to move, so the work depends neither on how stiff the chain is nor
on the states that have no weight.
"""

import numpy as np

from repairable_kernels.runtime.jit import Floats, Ints, Out, kernel

# With this many stages, a queue that 40 mean repair times should clear is left with 5e-12.
_STAGES = 32
# A state is pushed again if this share of what it has passed on has come back, for so many sweeps.
_LEFT_OVER, _MOST_SWEEPS = 1e-3, 40


@kernel
def advance(
    start: Ints,
    target: Ints,
    rate: Floats,
    length: float,
    floor: float,
    weight: Out,
    visits: Out,
    time: Out,
) -> None:
    """Move `weight` on by `length`, and add to each kept state's `time`.

    The kept states come first, and have the transitions from `start[i]` to `start[i + 1]`. Weight
    that enters any other is added to its `visits` and goes on from state 0. Weight below `floor`
    stays where it is.
    """
    kept, stage_rate = start.size - 1, _STAGES / length
    if min(weight.size, time.size) < kept or (target.size and visits.size <= target.max()):
        raise IndexError("there is no room for the weight of every state")
    stay, passed = np.empty(kept), np.zeros(kept)
    for i in range(kept):
        stay[i] = 1 / (stage_rate + rate[start[i] : start[i + 1]].sum())
    for _ in range(_STAGES):
        for sweep in range(_MOST_SWEEPS):
            has_moved = False
            for step in range(kept):
                # Failures mostly lead to later states, and repairs to earlier ones.
                i = kept - 1 - step if sweep % 2 else step
                moving = weight[i]
                if moving <= floor or moving <= _LEFT_OVER * passed[i]:
                    continue
                weight[i], has_moved = 0.0, True
                passed[i] += moving
                for p in range(start[i], start[i + 1]):
                    flow = moving * stay[i] * rate[p]
                    if target[p] < kept:
                        weight[target[p]] += flow
                    else:
                        visits[target[p]] += flow
                        weight[0] += flow
            if not has_moved:
                break
        for i in range(kept):
            time[i] += passed[i] * stay[i]
            weight[i] += passed[i] * stay[i] * stage_rate
            passed[i] = 0.0
