"""A plant's flows in the long run, exactly."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from repairable._core.solution import Solution, stack
from repairable.models._system.chains.truncation import Allowance
from repairable.models._system.costs.flows import (
    REPAIRS,
    REPLACEMENTS,
    TIME_DOWN,
    Flow,
    of_each_alone,
    rewards_of,
    with_relevant_maintenance,
)
from repairable.models._system.independent.renewal_reward import Cycle
from repairable.models._system.long_run import maintained, of_joint_chain, steady_state
from repairable.models._system.long_run.insensitivity import require_no_lockstep, with_means_only
from repairable.models._system.measures import DOWN, FAILURES, MEASURES, UP
from repairable.models._system.plant import Plant


def from_cycle(cycle: Cycle, kind: int) -> Solution:
    """Give one unit's flow of a kind."""
    totals = {TIME_DOWN: cycle.down, REPAIRS: cycle.failures, REPLACEMENTS: cycle.replacements}
    return cycle.per_time(totals[kind])


def _of_chain(tol: float, allowance: Allowance, flows: Sequence[Flow], plant: Plant) -> Solution:
    """Give the three measures, and then the flows."""
    require_no_lockstep(plant)
    plant = with_means_only(plant)
    return of_joint_chain.solve(plant, tol, rewards_of(plant, flows, allowance, True))


def _of_one(tol: float, one: Plant, flows: Sequence[Flow]) -> Solution:
    """Find the flows of a plant of one component, which has a crew for every unit."""
    one, x, count = with_relevant_maintenance(one, flows), one.numbers, int(one.counts[0])
    cycle = maintained.cycles(one)[0] if one.maintenance else None

    def flow(kind: int) -> Solution:
        if cycle and (kind != TIME_DOWN or count == 1):
            return from_cycle(cycle, kind) * count
        if kind == TIME_DOWN:
            return steady_state.exactly(one, False, tol)[DOWN]
        if kind == REPLACEMENTS or one.is_never_repaired:
            return Solution(np.zeros(one.points))
        if one.units_age_alike[0] and not one.has_shocks[0]:
            ones = np.ones(x.count.shape)
            unit = one.with_numbers(count=ones, needed=ones, active=ones).with_a_crew_each()
            return steady_state.exactly(unit, False, tol)[FAILURES] * count
        return _of_chain(tol, lambda values: tol * values, [Flow(kind, 0)], one)[MEASURES]

    return stack([flow(x.kind) for x in flows])


def solve(plant: Plant, flows: Sequence[Flow], tol: float, allowance: Allowance) -> Solution:
    """Give the flows as (flows, points). A truncated chain grows until their errors are allowed."""
    if (plant := plant.independent_if_possible()).are_independent:
        return of_each_alone(
            plant,
            flows,
            partial(_of_one, tol),
            lambda x: steady_state.exactly(x, False, tol)[DOWN],
        )
    plant = with_relevant_maintenance(plant, flows)
    of_chain = partial(_of_chain, tol, allowance, flows)
    if not plant.maintenance:
        return of_chain(plant)[MEASURES:]
    # Any stop of a unit then stops all, so each works for as long as the plant does.
    found, cycles = maintained.long_run(plant, of_chain), maintained.cycles(plant)
    for i, (kind, c) in enumerate(flows):
        if c in cycles and kind != TIME_DOWN:
            while_working = from_cycle(cycles[c]._replace(down=0 * cycles[c].working), kind)
            found[MEASURES + i] = found[UP] * while_working * plant.counts[c]
    return found[MEASURES:]
