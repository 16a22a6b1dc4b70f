"""A plant's long run from the stationary distribution of its joint chain."""

from functools import partial

import numpy as np

from repairable._chain import solvers
from repairable._chain.graph import Graph
from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.solution import Solution, concatenate, gather
from repairable._core.tolerance import SMALLEST
from repairable.models._system.chains import pruning, rewards, small_chain
from repairable.models._system.chains.joint_chain import JointChain
from repairable.models._system.chains.proof_tests import periodic_solvers
from repairable.models._system.chains.rewards import Further, Rewards
from repairable.models._system.chains.truncation import (
    ChainAnswer,
    solve_truncated,
    solve_whole,
    whole_size,
)
from repairable.models._system.measures import DOWN, FAILURES, MEASURES, TOL, UP
from repairable.models._system.one_crew import embedded
from repairable.models._system.one_crew import long_run as one_crew
from repairable.models._system.plant import Plant
from repairable_kernels.models.system.states import ANY_FAILURE, RETURN

# The bound on `failure_frequency` is looser than the others, by up to about this factor.
_FREQUENCY_SLACK = 10
# The states that are left out are chosen to use the first share of `tol`, and may use the second.
_PRUNED_SHARE, _PRUNED_SHARE_AT_MOST = 0.7, 0.95


def error_units(values: Array) -> Array:
    """Give what `tol` is a share of, in each row of a long run."""
    units = np.maximum(values, SMALLEST)
    units[FAILURES] *= _FREQUENCY_SLACK
    return units


def solve(plant: Plant, tol: float, further: Further = False) -> Solution:
    """Solve the long run on a chain that is large enough for `tol`."""
    of_chain = partial(solve_chain, further=further, tol=tol)

    def allowance(values: Array) -> Array:
        if isinstance(further, Rewards):
            free = np.full(values[:MEASURES].shape, np.inf)
            return np.concatenate([free, further.allowance(values[MEASURES:])])
        return tol * error_units(values)

    if embedded.applies_to(plant):
        return one_crew.steady_state(plant, tol, allowance, further, _can_matter)
    if not len(plant.tested):
        return solve_truncated(plant, of_chain, allowance)
    # A hidden failure waits for a test, which no chain of the worst rates can bound.
    is_large = not plant.durations and whole_size(plant) > thresholds.WHOLE_UP_TO_STATES
    if not is_large or plant.instant.any():
        return solve_whole(plant, of_chain)
    points = (plant.at([i]) for i in range(plant.points))
    return concatenate([_solve_pruned(point, tol, further) for point in points], axis=1)


def _solve_pruned(plant: Plant, tol: float, further: Further) -> Solution:
    """Solve one point with tests on its likely states, keeping more until the error is allowed."""
    can_fail = plant.numbers.failure_rate + plant.numbers.hidden_failure_rate > 0
    memory = pruning.memory_time(plant)
    if memory == np.inf or plant.structure.works(list(~can_fail)).all():
        return solve_whole(plant, partial(solve_chain, further=further, tol=tol))
    search = pruning.LikelyStates(plant, importance := further is True)
    # These turn the rate of leaving the kept states into a bound on each row's error.
    while_lost = (1 + search.failure_rate * memory) / search.return_rate
    effects = np.full((MEASURES, 1), memory + while_lost)
    effects[FAILURES] = 1 + effects[FAILURES] * search.failure_rate
    if importance:
        effects = np.r_[effects, effects[DOWN] * _can_matter(plant)]

    def allowed_flow(values: Array, share: float) -> float:
        with np.errstate(divide="ignore"):
            return share * tol * float(np.min(error_units(values[: len(effects)]) / effects))

    share = _PRUNED_SHARE
    while True:
        chain, cause = search.grown(partial(allowed_flow, share=share))
        rates = chain.rates(plant)
        masks = [*rewards.dense(rewards.blocks_of(further, chain, rates), 1), chain.lost]
        (only,) = periodic_solvers(plant, chain, chain.rewards(rates, masks), in_own_units=True)
        found = only.solver.long_run()[1].mapped(np.transpose)
        flow = search.return_rate * (found.values[-1] + found.error[-1]).item()
        allowed = allowed_flow(found.values[:-1], _PRUNED_SHARE_AT_MOST)
        if cause or flow <= allowed:
            bound = flow * effects
            if isinstance(further, Rewards):
                means = found.values[MEASURES:-1]
                bound = np.r_[bound, further.bound(means, bound[DOWN], bound[FAILURES])]
            return found[:-1].widened(absolute=bound, cause=cause)
        share *= 0.5 * allowed / flow


def solve_chain(
    plant: Plant, chain: JointChain, further: Further = False, tol: float = TOL
) -> ChainAnswer:
    """Solve the long run on one given chain."""
    if further or chain.lost.any():
        return _by_general_solvers(plant, chain, further, tol)
    return ChainAnswer(
        small_chain.solve(
            plant, chain, lambda x: _by_general_solvers(x, chain, False, tol).solution
        )
    )


def _by_general_solvers(
    plant: Plant, chain: JointChain, further: Further, tol: float
) -> ChainAnswer:
    blocks = rewards.blocks_of(further, chain, rates := chain.rates(plant))
    if chain.tests:
        weights = chain.rewards(rates, rewards.dense(blocks, plant.points))
        each = periodic_solvers(plant, chain, weights, in_own_units=True)
        averages = gather(((x.points, x.solver.long_run()[1]) for x in each), axis=0)
        return ChainAnswer(averages.mapped(np.transpose))
    goal = solvers.long_run.Goal(tol=min(max(tol / 4, 1e-14), 1e-10))
    limit = partial(solvers.long_run.limit, start=chain.start, goal=goal)
    stationary = solvers.long_run.by_structure(chain.graph, rates, limit)
    total, p = solvers.long_run.total, stationary.values
    measures = total(p[chain.up]), total(p[chain.lasting(chain.down)])
    frequency = total(p * chain.failure_rates(rates))
    values = np.array([*measures, frequency, *rewards.means(blocks, p)])
    # Dividing by the chance of not being lost can double the relative errors.
    kept = np.maximum(values[UP] + values[DOWN], 1e-300)
    error = 0.0 if stationary.is_exact else 2 * stationary.worst_relative_error(SMALLEST)
    rounding = 2 * stationary.rounding
    found = Solution(values / kept, error, 0.0, rounding, stationary.kind, stationary.cause)
    if not chain.lost.any():
        return ChainAnswer(found)
    with np.errstate(over="ignore"):
        return ChainAnswer(
            found, _truncation(plant, chain, rates, found, p[chain.lost][0] / kept, further)
        )


def _truncation(
    plant: Plant, chain: JointChain, rates: Array, found: Solution, lost: Array, further: Further
) -> Array:
    """Bound what truncation has done to each row, given the odds of the `lost` state."""
    bound, importance = np.ones(found.values.shape), found.values[MEASURES:]
    # While it is lost, the plant fails no faster than its units; and the way in may be a failure.
    bound[FAILURES] = rates[ANY_FAILURE] + rates[RETURN] + found.values[FAILURES]
    bound *= lost
    if len(importance) and not lost.all():
        on_the_way = partial(_lost_on_the_way, chain)
        bound[MEASURES:] += solvers.long_run.by_structure(chain.graph, rates, on_the_way).values
    if isinstance(further, Rewards):
        bound[MEASURES:] = further.bound(importance, bound[MEASURES:], bound[FAILURES])
    elif not importance.all():
        bound[MEASURES:] = np.where(_can_matter(plant), bound[MEASURES:], 0.0)
    return bound


def _lost_on_the_way(chain: JointChain, graph: Graph, rates: Array) -> Solution:
    """Find the chance of ever being lost, for a plant that in the end is stuck down.

    It is down either way, but which components are to blame depends on the way there.
    """
    if graph.in_closed_class()[chain.lost].any():
        return Solution(np.zeros(rates.shape[1]))
    stopped, goal = graph.stopped_at(chain.lost), solvers.long_run.Goal()
    return solvers.long_run.absorption(stopped, rates, chain.start, goal)[chain.lost.argmax()]


def _can_matter(plant: Plant) -> Array:
    """Mark the rows of importance that the structure allows to be above 0, at each point."""
    ahead = np.cumsum(plant.counts * ~plant.instant)  # the units that can keep a crew from each
    never_waits = (ahead if plant.by_priority else ahead[-1]) < plant.crews
    stays_failed = ~(plant.instant & never_waits)[:, None]
    can_fail = plant.numbers.failure_rate * stays_failed + plant.numbers.hidden_failure_rate > 0
    try:
        critical = plant.structure.chances(1 - 0.5 * can_fail, 0.5 * can_fail).critical
    except ValueError:  # the decision diagram is too large
        critical = np.ones(can_fail.shape)
    return np.stack([critical > 0, (critical > 0) & can_fail], axis=1).reshape(-1, plant.points)
