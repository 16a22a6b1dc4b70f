"""The flows on which a plant's costs are paid, and how to read them from its chain."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from repairable._core.grid import Array
from repairable._core.solution import Solution, stack
from repairable._core.threads import checkpoint
from repairable.models._system.chains.joint_chain import JointChain
from repairable.models._system.chains.rewards import Block, Rewards, earned_by_transitions
from repairable.models._system.chains.truncation import Allowance
from repairable.models._system.maintenance import can_fail, without_idle_maintenance
from repairable.models._system.plant import Plant

# The time down, and the numbers of repairs, replacements and tests; and, for a chain over time, the
# units that wait for a test.
TIME_DOWN, REPAIRS, REPLACEMENTS, TESTS, HIDDEN = range(5)


class Flow(NamedTuple):
    """Something that a component does, for each unit of time."""

    kind: int
    component: int


DOWNTIME = Flow(TIME_DOWN, -1)  # of the plant as a whole


def with_relevant_maintenance(plant: Plant, flows: Sequence[Flow]) -> Plant:
    """Drop the replacements that change only costs, unless one of the flows counts them."""
    is_counted = any(x.kind == REPLACEMENTS and x.component in plant.maintenance for x in flows)
    return plant if is_counted else without_idle_maintenance(plant)


def _blocks(
    flows: Sequence[Flow], counts_hidden: bool, chain: JointChain, rates: Array
) -> Iterator[Block]:
    (source, target, _), nowhere = chain.graph.listed, np.zeros(chain.graph.size, bool)
    for flow in flows:
        if flow.kind == TIME_DOWN:
            down = chain.down if flow == DOWNTIME else ~chain.works[flow.component] & ~chain.lost
            yield chain.lasting(down)
        elif flow.kind == REPLACEMENTS:
            yield nowhere
        elif flow.kind == HIDDEN:
            yield 1.0 * chain.units(flow.component)[1][:, None]
        else:
            working, hidden = chain.units(flow.component)
            sound = working if counts_hidden else working + hidden
            lost = np.maximum(sound[source] - sound[target], 0) * ~chain.lost[source]
            yield earned_by_transitions(chain, lost, rates)


def rewards_of(
    plant: Plant, flows: Sequence[Flow], allowance: Allowance, counts_hidden: bool
) -> Rewards:
    """Make rewards of some flows. In the long run, a hidden failure is as good as a repair."""
    kinds, c = np.transpose(flows)
    fails = np.asarray(can_fail(plant).any(axis=1))
    happens = np.where(c < 0, not plant.structure.works(list(~fails)), fails[c])
    a_time = happens * ((kinds == TIME_DOWN) + (kinds == HIDDEN) * plant.counts[c])
    a_failure = happens * (kinds == REPAIRS) * np.where(plant.has_shocks, plant.counts, 1)[c]
    return Rewards(
        partial(_blocks, flows, counts_hidden), allowance, a_time[:, None], a_failure[:, None]
    )


def of_each_alone(
    plant: Plant,
    flows: Sequence[Flow],
    of_one: Callable[[Plant, list[Flow]], Solution],
    downtime: Callable[[Plant], Solution],
) -> Solution:
    """Find the flows of independent components, solving `of_one` only for those that have any."""
    if plant.units == 1:
        return of_one(plant, [Flow(x.kind, 0) for x in flows])
    found, wanted = {DOWNTIME: downtime(plant)} if DOWNTIME in flows else {}, set(flows)
    for chosen, one in plant.each_alone:
        checkpoint()
        kinds = [k for k in range(TESTS) if any(Flow(k, c) in wanted for c in chosen)]
        if not kinds:
            continue
        rows = of_one(one, [Flow(k, 0) for k in kinds])
        for i, kind in enumerate(kinds):
            for j, c in enumerate(chosen):
                found[Flow(kind, c)] = rows[i, j * plant.points : (j + 1) * plant.points]
    return stack([found[x] for x in flows])
