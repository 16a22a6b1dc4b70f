"""Rewards from new, discounted without a horizon, from the embedded chain.

A discount at the rate δ is the chance that an exponential time of that rate has not yet ended. So
it joins the chain as one more failure, which starts the plant anew. δ times what such a cycle earns
is the discounted mean.
"""

from functools import partial

import numpy as np

from repairable._core.solution import Solution
from repairable.models._system.chains import rewards
from repairable.models._system.chains.joint_chain import JointChain
from repairable.models._system.chains.rewards import Rewards
from repairable.models._system.chains.truncation import ChainAnswer, solve_queue
from repairable.models._system.one_crew import embedded
from repairable.models._system.one_crew.long_run import COST_A_STATE, cycle_of, in_batches
from repairable.models._system.plant import Plant
from repairable_kernels.models.system.states import ANY_FAILURE


def _of_chain(
    tol: float, row: int, earned: Rewards, plant: Plant, chain: JointChain
) -> ChainAnswer:
    rates, discount = embedded.failure_rates(plant, chain), plant.asked[row]
    queue = embedded.embedded_in(chain, restarts=True)
    cycle, visits = cycle_of(plant, queue, np.vstack([rates, discount]), tol)
    cycles = visits[queue.marked].sum(axis=0)
    # The restart is the last state. What is left of a repair in a marked state is no time at all.
    shares = np.where(chain.lost[:, None], 0.0, cycle.values[:-1]) * discount / cycles
    means = np.array([*rewards.means(earned.blocks(chain, rates), shares)])
    if not chain.lost.any():
        return ChainAnswer(cycle.with_values(means))
    lost = visits[:-1][chain.lost][0] / cycles
    bound = earned.bound(means, lost, lost * (rates[ANY_FAILURE] + discount))
    return ChainAnswer(cycle.with_values(means), bound)


def means(plant: Plant, row: int, earned: Rewards, tol: float) -> Solution:
    """Give the discounted means as (rewards, points). This `row` of `plant.asked` has the rates."""
    solve = partial(in_batches, partial(_of_chain, tol, row, earned), restarts=True)
    key = embedded.key_with_one_crew(plant)
    return solve_queue(plant, key, solve, earned.allowance, COST_A_STATE)
