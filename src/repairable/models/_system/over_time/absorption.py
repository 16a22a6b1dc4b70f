"""The mean time until the joint chain of a plant first reaches a state that is down."""

from functools import partial

import numpy as np

from repairable._chain import solvers
from repairable._chain.graph import Graph
from repairable._core.grid import Array
from repairable._core.solution import Solution, gather, stack
from repairable.models._system.chains import small_chain
from repairable.models._system.chains.joint_chain import JointChain
from repairable.models._system.chains.proof_tests import periodic_solvers
from repairable.models._system.chains.truncation import ChainAnswer, solve_truncated, solve_whole
from repairable.models._system.one_crew import embedded
from repairable.models._system.one_crew import long_run as one_crew
from repairable.models._system.plant import Plant
from repairable_kernels.models.system.states import RETURN


def mean_time_of_chain(plant: Plant, tol: float) -> Solution:
    if embedded.applies_to(plant, ends_when_down=True):
        return one_crew.mean_time(plant, tol)
    if len(plant.tested):
        return solve_whole(plant, _solve_chain, ends_when_down=True)
    return solve_truncated(plant, _solve_chain, lambda time: tol * time, ends_when_down=True)


def _solve_chain(plant: Plant, chain: JointChain) -> ChainAnswer:
    ends = ~chain.up
    if chain.tests:
        uptime = 1.0 * chain.up[None, :, None]
        each = periodic_solvers(plant, chain, uptime, in_own_units=True, absorbing=(ends,))
        times = ((x.points, x.solver.total_before(ends) * x.time_units) for x in each)
        return ChainAnswer(gather(times)[None, :])
    if not chain.lost.any():
        return ChainAnswer(small_chain.solve(plant, chain, partial(_until_down, chain)))
    rates = chain.rates(plant)
    found = solvers.long_run.by_structure(chain.graph, rates, partial(_until_down_or_lost, chain))
    # Once it is lost, the plant is down or new again within a bounded time.
    time, down, lost = found.values
    with np.errstate(all="ignore"):
        more = np.where(lost > 0, lost * (time + 1 / rates[RETURN]) / down, 0.0)
    return ChainAnswer(found[:1], more[None])


def _until_down(chain: JointChain, plant: Plant) -> Solution:
    long_run = solvers.long_run
    time_to = partial(
        long_run.mean_time_to, start=chain.start, target=~chain.up, goal=long_run.Goal()
    )
    return long_run.by_structure(chain.graph, chain.rates(plant), time_to)[None, :]


def _until_down_or_lost(chain: JointChain, graph: Graph, rates: Array) -> Solution:
    """Find the mean time until the plant is down or lost, and then the chance of each."""
    long_run = solvers.long_run
    if long_run.may_never_reach(graph, chain.start, ~chain.up):
        return Solution(np.repeat([[np.inf], [1.0], [0.0]], rates.shape[1], axis=1))
    times = long_run.passage(graph, rates, chain.start, ~chain.up, long_run.Goal())
    with np.errstate(over="ignore"):
        return stack([long_run.sum_solution(times[x]) for x in (chain.up, chain.down, chain.lost)])
