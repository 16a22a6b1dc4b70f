"""Solving a plant's joint chain, truncated where the whole would be too large.

Truncation keeps the states with at most K failed units, and lumps all others into one lost state.
In the long run that state returns to the start no sooner than the plant could, so its probability
bounds the error. Over time it is never left. K rises until the error is small enough.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.limits import limit
from repairable._core.solution import Error, Solution, concatenate
from repairable.models._system.chains.exponential import (
    ChainKey,
    exponential_chain,
    key_of,
    states_by_level,
)
from repairable.models._system.chains.joint_chain import JointChain
from repairable.models._system.chains.phase_type import PhaseTypeChain
from repairable.models._system.plant import Plant

# A truncated chain stops growing here, where a solve takes about a minute and 8 GiB.
_MOST_STATES, _BYTES_A_STATE = 12_000_000, 800
# Counting a queue's orders takes factorials, which overflow past 170.
_COUNTABLE_UNITS, _COUNTABLE_COMPONENTS = 160, 4
# With tests, a point holds a matrix of a row for each state, or at most about this many rows.
_MATRIX_ROWS = 1000
# Smaller chains take at least eight points at a time, to fill the kernels' lanes.
_LANES, _LANES_UP_TO_STATES = 8, 200_000
# K may rise by more than 1 at a time while the chain grows by no more than this factor.
_CHEAP_GROWTH = 1.5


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
    return float(states_by_level(key, key.most_failed).sum())


def _solve_in_batches(solve: ChainSolver, plant: Plant, chain: JointChain) -> ChainAnswer:
    """Solve as many points at a time as memory allows."""
    size = chain.graph.size
    doubles_a_point = size * min(size, _MATRIX_ROWS) if chain.tests else 4 * size
    fewest = _LANES if size < _LANES_UP_TO_STATES and not chain.tests else 1
    step = max(thresholds.PLANT_DOUBLES_AT_ONCE // doubles_a_point, fewest)
    if plant.points <= step:
        return solve(plant, chain)
    parts = [solve(plant.at(slice(i, i + step)), chain) for i in range(0, plant.points, step)]
    solution = concatenate([x.solution for x in parts], axis=1)
    if not chain.lost.any():
        return ChainAnswer(solution)
    return ChainAnswer(solution, np.concatenate([x.truncation for x in parts], axis=1))


def solve_whole(plant: Plant, solve: ChainSolver, ends_when_down: bool = False) -> Solution:
    """Solve the chain with all its states. With phase-type durations, each point has its own."""
    if not plant.durations:
        chain = exponential_chain(key_of(plant, ends_when_down))
        return _solve_in_batches(solve, plant, chain).with_whole_error()
    points = (plant.at([i]) for i in range(plant.points))
    answers = (solve(point, PhaseTypeChain(point, ends_when_down)) for point in points)
    return concatenate([x.with_whole_error() for x in answers], axis=1)


def _predicted_sizes(key: ChainKey, most_failed: int, size: int) -> Array:
    """Predict the number of states at each K, up to twice the one that gave a chain this `size`.

    Levels grow no faster than they would if no state were out of reach.
    """
    bounds = states_by_level(key, min(2 * most_failed, key.most_failed)).cumsum()
    bound_now = bounds[min(most_failed, len(bounds) - 1)]
    return np.pad(bounds, (0, 2 * most_failed), "edge") * size / bound_now


def solve_truncated(
    plant: Plant, solve: ChainSolver, allowance: Allowance, ends_when_down: bool = False
) -> Solution:
    """Solve the joint chain, keeping more failed units each time until the error is allowed."""
    key = key_of(plant, ends_when_down)
    if plant.durations or most_states(key) <= thresholds.WHOLE_UP_TO_STATES:
        return solve_whole(plant, solve, ends_when_down)
    bytes_a_state = _BYTES_A_STATE + 2 * len(plant.counts)
    room = min(_MOST_STATES, limit("states"), limit("memory") / bytes_a_state)
    most_failed = 1
    while True:
        chain = exponential_chain(key._replace(most_failed=most_failed))
        found = _solve_in_batches(solve, plant, chain)
        if not chain.lost.any():
            return found.with_whole_error()
        # A larger chain does nothing for an error that is the solver's.
        allowed = allowance(found.solution.values)
        left_for_truncation = np.maximum(allowed - found.solution.method_error, 0.1 * allowed)
        if np.all(found.truncation <= left_for_truncation):
            return found.with_whole_error()
        sizes = _predicted_sizes(key, most_failed, chain.graph.size)
        if not sizes[most_failed + 1] <= room:
            return found.with_whole_error(
                f"the chain was cut off at {most_failed} failed units, past which it would have "
                f"{sizes[most_failed + 1]:.2g} states, and there is room for {room:.2g}"
            )
        cheap = int(np.searchsorted(sizes, min(_CHEAP_GROWTH * chain.graph.size, room), "right"))
        most_failed = min(max(most_failed + 1, min(cheap - 1, 2 * most_failed)), plant.units)
