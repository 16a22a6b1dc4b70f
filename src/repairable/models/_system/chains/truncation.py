"""Solving a plant's joint chain, truncated where the whole would be too large.

Truncation keeps the states with at most K failed units, and lumps all others into one lost state.
In the long run that state returns to the start no sooner than the plant could, so its probability
bounds the error. Over time it is never left. K rises until the error is small enough,
unless the first chains show that no affordable one will do.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.limits import NoExactMethod, TooLarge, limit
from repairable._core.solution import Error, Solution, concatenate, gather
from repairable.models._system.chains.exponential import (
    ChainKey,
    exponential_chain,
    key_of,
    states_by_level,
)
from repairable.models._system.chains.forecast import Forecast
from repairable.models._system.chains.joint_chain import JointChain
from repairable.models._system.chains.phase_type import (
    PhaseTypeChain,
    phases_factor,
    sharing_phases,
)
from repairable.models._system.plant import Plant

_SAMPLE_INSTEAD = (
    ", and no other exact method fits this plant and question; method='sampling' takes any plant"
)
# A truncated chain stops growing here, where a solve takes about a minute and 8 GiB.
_MOST_STATES, _BYTES_A_STATE = 12_000_000, 800
# Counting a queue's orders takes factorials, which overflow past 170.
_COUNTABLE_UNITS, _COUNTABLE_COMPONENTS = 160, 4
# Two components of more units have too many states to solve, and counting them would take minutes.
_LARGE_COUNT = 5000
# With tests, a point holds a matrix of a row for each state, or at most about this many rows.
_MATRIX_ROWS = 1000
# Smaller chains take at least eight points at a time, to fill the kernels' lanes.
_LANES, _LANES_UP_TO_STATES = 8, 200_000
# K may rise by more than 1 at a time while the chain grows by no more than this factor.
_CHEAP_GROWTH = 1.5
# A state costs so many times the usual if the chain has tests, or phases.
_COST_WITH_TESTS, _COST_OF_PHASES = 20.0, 30.0
# A whole chain may have this many times fewer states than its bound.
_SIZE_OVERSTATED = 4.0
# A truncated chain with a larger relative error than this is of less use than sampling.
_USEFUL_ERROR = 1e-2


class ChainAnswer(NamedTuple):
    """What one chain gives, and a bound on what its truncation may have changed."""

    solution: Solution
    truncation: Error = 0.0

    def with_whole_error(self, cause: str = "") -> Solution:
        return self.solution.widened(absolute=self.truncation, cause=cause)


ChainSolver = Callable[[Plant, JointChain], ChainAnswer]
# From an answer's values to the absolute error that each may have.
Allowance = Callable[[Array], Array]


def whole_size(plant: Plant) -> float:
    """Bound the number of states in the plant's whole chain, without generating it."""
    return most_states(key_of(plant))


@lru_cache(256)
def most_states(key: ChainKey) -> float:
    """Bound the number of states in a whole chain."""
    if key.most_failed > _COUNTABLE_UNITS and len(key.counts) > _COUNTABLE_COMPONENTS:
        return np.inf
    can_fail = np.frombuffer(key.moves, bool).reshape(4, -1).any(axis=0)
    if np.count_nonzero(np.array(key.counts)[can_fail] > _LARGE_COUNT) > 1:
        return np.inf
    return float(states_by_level(key, key.most_failed).sum())


def _solve_in_batches(solve: ChainSolver, plant: Plant, chain: JointChain) -> ChainAnswer:
    """Solve as many points at a time as memory allows."""
    size = chain.graph.size
    doubles_a_point = size * min(size, _MATRIX_ROWS) if chain.tests else 4 * size
    fewest = _LANES if size < _LANES_UP_TO_STATES and not chain.tests else 1
    step = max(thresholds.PLANT_DOUBLES_AT_ONCE // doubles_a_point, fewest)
    return in_batches_of(step, solve, plant, chain)


def in_batches_of(step: int, solve: ChainSolver, plant: Plant, chain: JointChain) -> ChainAnswer:
    if plant.points <= step:
        return solve(plant, chain)
    parts = [solve(plant.at(slice(i, i + step)), chain) for i in range(0, plant.points, step)]
    solution = concatenate([x.solution for x in parts], axis=1)
    if not chain.lost.any():
        return ChainAnswer(solution)
    return ChainAnswer(solution, np.concatenate([x.truncation for x in parts], axis=1))


def require_no_maintenance(plant: Plant, advice: str = _SAMPLE_INSTEAD) -> None:
    """Refuse a plant whose units' ages would have to be part of a chain's state."""
    for c in plant.maintenance:
        raise NoExactMethod(
            f"component {plant.components[c].name!r} has a replace_at or minimal repairs, which no "
            f"Markov chain can follow{advice}"
        )


def _require_worth_solving(plant: Plant) -> None:
    """Leave a chain to the sampler, before it is generated, if it would be far too large."""
    states, cost = whole_size(plant), _COST_WITH_TESTS if len(plant.tested) else 1.0
    most = _MOST_STATES
    if plant.durations:
        states, cost, most = states * phases_factor(plant), _COST_OF_PHASES, limit("rule_states")
    worth = max(plant.states_worth_solving / cost, thresholds.WHOLE_UP_TO_STATES)
    if states > min(worth, _SIZE_OVERSTATED * most):
        raise TooLarge(f"its chain would have up to {states:.2g} states")


def solve_whole(plant: Plant, solve: ChainSolver, ends_when_down: bool = False) -> Solution:
    """Solve the chain with all its states."""
    require_no_maintenance(plant)
    if plant.states_worth_solving < np.inf:
        _require_worth_solving(plant)
    if not plant.durations:
        chain = exponential_chain(key_of(plant, ends_when_down))
        return _solve_in_batches(solve, plant, chain).with_whole_error()
    groups = ((points, plant.at(points)) for points in sharing_phases(plant))
    answers = (
        (points, _solve_in_batches(solve, x, PhaseTypeChain(x, ends_when_down)))
        for points, x in groups
    )
    return gather(((points, x.with_whole_error()) for points, x in answers), axis=1)


def _why_cut_off(most_failed: int, needed: float, room: float) -> str:
    states = f"about {needed:.2g}" if needed < 1e12 else "over 1e12"
    reason = f"there is room for {room:.2g}" if needed > room else "sampling is quicker"
    cut = f"the chain was cut off at {most_failed} failed units"
    return f"{cut} (it needs {states} states, and {reason})"


def solve_truncated(
    plant: Plant,
    solve: ChainSolver,
    allowance: Allowance,
    ends_when_down: bool = False,
    cost: float = 1.0,
) -> Solution:
    """Solve the joint chain, keeping more failed units each time until the error is allowed.

    `cost` is the work for each state, as a multiple of that in a long run.
    """
    key = key_of(plant, ends_when_down)
    if plant.has_ages or most_states(key) <= thresholds.WHOLE_UP_TO_STATES:
        return solve_whole(plant, solve, ends_when_down)
    return _solve_growing(plant, key, solve, allowance, cost)


def solve_queue(
    plant: Plant, key: ChainKey, solve: ChainSolver, allowance: Allowance, cost: float
) -> Solution:
    """Do as `solve_truncated`, for a solver that takes only the states and failures of a chain."""
    require_no_maintenance(plant)
    if most_states(key) * cost > thresholds.WHOLE_UP_TO_STATES:
        return _solve_growing(plant, key, solve, allowance, cost)
    return _solve_in_batches(solve, plant, exponential_chain(key)).with_whole_error()


def _solve_growing(
    plant: Plant, key: ChainKey, solve: ChainSolver, allowance: Allowance, cost: float
) -> Solution:
    bytes_a_state = _BYTES_A_STATE + 2 * len(plant.counts)
    room = min(_MOST_STATES, limit("states"), limit("memory") / bytes_a_state)
    quick = min(thresholds.QUICK_TRUNCATION_STATES / cost, plant.states_worth_solving / cost, room)
    worth, forecast, most_failed = min(plant.states_worth_solving / cost, room), Forecast(key), 1
    while True:
        chain = exponential_chain(key._replace(most_failed=most_failed))
        try:
            found = _solve_in_batches(solve, plant, chain)
        except TooLarge as error:
            if not forecast.solved:
                raise
            return found.with_whole_error(f"the chain was cut off, since with more states {error}")
        if not chain.lost.any():
            return found.with_whole_error()
        # A larger chain does nothing for an error that is the solver's.
        allowed = allowance(found.solution.values)
        left_for_truncation = np.maximum(allowed - found.solution.method_error, 0.1 * allowed)
        if np.all(found.truncation <= left_for_truncation):
            return found.with_whole_error()
        forecast.add(most_failed, chain.graph.size, np.asarray(found.truncation))
        following = forecast.states(most_failed + 1)
        # Without sampling, any gain is worth a quick chain.
        useful = _USEFUL_ERROR * found.solution.values + np.where(allowed < np.inf, 0.0, np.inf)
        is_of_use = plant.states_worth_solving == np.inf or forecast.needed(useful) <= quick
        is_quick = following <= (quick if is_of_use else quick / 10)
        if (
            not is_quick
            and not max(following, needed := forecast.needed(left_for_truncation)) <= worth
        ):
            return found.with_whole_error(_why_cut_off(most_failed, max(needed, following), room))
        cheap = forecast.most_failed_within(min(_CHEAP_GROWTH * chain.graph.size, room))
        most_failed = min(max(most_failed + 1, min(cheap, 2 * most_failed)), plant.units)
