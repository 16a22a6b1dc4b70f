"""The derivatives of a plant's long-run measures by each component's three rates.

They come from the sensitivity of the joint chain, from the chain rule over independent components,
or with tests from the complex-step method. Each is (rates, components, points).
"""

from typing import cast

import numpy as np

from repairable._chain import solvers
from repairable._core.grid import Array
from repairable._core.solution import Solution
from repairable._core.tolerance import Tolerance
from repairable.models._system.chains.exponential import (
    FIRST_COMPONENT_RATE,
    ExponentialChain,
    exponential_chain,
    key_of,
)
from repairable.models._system.chains.joint_chain import JointChain
from repairable.models._system.chains.truncation import ChainAnswer, solve_truncated, whole_size
from repairable.models._system.independent.components import combine
from repairable.models._system.long_run.of_independent import steady_state_by_component
from repairable.models._system.long_run.of_joint_chain import error_units, solve_chain
from repairable.models._system.measures import DOWN, FAILURES, MEASURES, UP
from repairable.models._system.plant import Plant

RATES = ("failure_rate", "repair_rate", "hidden_failure_rate")
# Which of `RATES` each kind of move is a multiple of: two seen failures, two hidden, and repair.
_RATE_OF_MOVE = np.array([0, 0, 2, 2, 1])
# A rate of 0 is taken as this share of the slowest, which gives the derivative from above.
_BARELY = 1e-50
# An imaginary part this small leaves the real part alone, and so is exactly a derivative.
_COMPLEX_STEP = 2.0**-100
# Complex rates pass only through the dense matrices of a cycle.
_MOST_STATES_WITH_TESTS = 500
# The bound on a chain's size can be this many times too high.
_SIZE_OVERSTATED = 20
# The relative error that truncation may leave in the importance of each component.
_TRUNCATED_TOL = 1e-4


def _given_rates(plant: Plant) -> Array:
    return np.array([getattr(plant.numbers, name) for name in RATES])


def _of_chain(tolerance: Tolerance, measure: int, plant: Plant, chain: ExponentialChain) -> Array:
    """Differentiate the unavailability or the failure frequency of one chain."""
    graph, rates, goal = chain.graph, chain.rates(plant), solvers.long_run.Goal()
    is_frequency = measure == FAILURES
    reward = (
        chain.failure_rates(rates) if is_frequency else 1.0 * chain.lasting(chain.down)[:, None]
    )
    found = solvers.sensitivity.in_long_run.of_mean(graph, rates, reward, chain.start, goal)
    by_rate = tolerance.hold_relative(found)
    if is_frequency:  # the reward is itself made of rates
        stationary = solvers.long_run.limits(graph, rates, chain.start)
        by_rate[: chain.failing.shape[1]] += chain.failing.T @ stationary
    # Each of the chain's rates is a multiple of a component's, so their elasticities add up.
    elasticities = np.zeros((len(RATES), len(plant.counts), plant.points))
    of_components = (by_rate * rates)[FIRST_COMPONENT_RATE:]
    np.add.at(elasticities, (_RATE_OF_MOVE[chain.move], chain.component), of_components)
    given = _given_rates(plant)
    return elasticities / np.where(given > 0, given, 1.0)


def _by_complex_step(measure: int, plant: Plant) -> Array:
    size = whole_size(plant)
    may_fit = size <= _SIZE_OVERSTATED * _MOST_STATES_WITH_TESTS
    chain = exponential_chain(key_of(plant)) if may_fit else None
    if chain is None or chain.graph.size > _MOST_STATES_WITH_TESTS:
        raise ValueError(
            f"a gradient with tests is limited to {_MOST_STATES_WITH_TESTS} states, and this "
            f"system has up to {size:.2g}"
        )
    out = np.zeros((len(RATES), len(plant.counts), plant.points))
    for i, given in enumerate(_given_rates(plant)):
        for c in np.flatnonzero(given.any(axis=1) & (given[:, 0] < np.inf)):
            stepped = _given_rates(plant).astype(complex)
            stepped[i, c] *= 1 + _COMPLEX_STEP * 1j
            found = solve_chain(plant.with_numbers(**dict(zip(RATES, stepped))), chain).solution
            out[i, c] = found.values[measure].imag / _COMPLEX_STEP / given[c]
    return out


def _of_independent(tolerance: Tolerance, measure: int, plant: Plant) -> Array:
    each, size = tolerance.hold_relative(steady_state_by_component(plant)), len(plant.counts)
    own = np.zeros((MEASURES, len(RATES), size, plant.points))
    for components, one in plant.each_alone:
        for row in {DOWN, measure}:
            found = _of_chain(tolerance, row, one, exponential_chain(key_of(one)))
            own[row][:, components] = found.reshape(len(RATES), len(components), -1)
    critical = plant.structure.chances(each[UP], each[DOWN]).critical
    if measure == DOWN:
        return critical * own[DOWN]
    # The frequency is linear in each component's chance of being down, so its two ends give that.
    by_chance = np.empty(critical.shape)
    for c in range(size):
        ends = np.repeat(each[..., None], 2, axis=-1)
        ends[UP, c], ends[DOWN, c], ends[FAILURES, c] = [0, 1], [1, 0], 0.0
        failed, working = combine(plant, Solution(ends)).values[FAILURES].T
        by_chance[c] = failed - working
    return critical * own[FAILURES] + by_chance * own[DOWN]


def _of_truncated(tolerance: Tolerance, measure: int, plant: Plant) -> Array:
    """Differentiate the joint chain. If it is truncated, the derivatives by a component are about
    as good as that component's importance, so the chain grows until that is right."""
    used: list[ExponentialChain] = []

    def solve(part: Plant, chain: JointChain) -> ChainAnswer:
        used.append(cast(ExponentialChain, chain))
        return solve_chain(part, chain, further=bool(chain.lost.any()))

    def units(values: Array) -> Array:
        found = error_units(values)
        found[MEASURES:] *= _TRUNCATED_TOL / tolerance.tol
        return found

    found = solve_truncated(plant, solve, lambda values: tolerance.tol * units(values))
    tolerance.hold_relative(found, units(found.values))
    return _of_chain(tolerance, measure, plant, used[-1])


def _with_zero_rates_started(plant: Plant) -> Plant:
    given = _given_rates(plant)
    slowest = np.min(given, axis=(0, 1), where=given > 0, initial=np.inf)
    seen, _, hidden = np.where(given > 0, given, _BARELY * np.where(slowest < np.inf, slowest, 1.0))
    hidden = np.where(plant.numbers.test_interval < np.inf, hidden, 0.0)
    return plant.with_numbers(failure_rate=seen, hidden_failure_rate=hidden)


def solve(tolerance: Tolerance, measure: int, plant: Plant) -> Array:
    """Differentiate the unavailability or the failure frequency, given exponential times."""
    plant = _with_zero_rates_started(plant)
    if len(plant.tested):
        found = _by_complex_step(measure, plant)
    elif plant.are_independent:
        found = _of_independent(tolerance, measure, plant)
    else:
        found = _of_truncated(tolerance, measure, plant)
    return found
