"""Further rows of a joint chain's answer: the means of rewards that its states earn."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from repairable._chain import solvers
from repairable._core.grid import Array
from repairable._core.limits import TooLarge
from repairable.models._system.chains.joint_chain import JointChain

# A mask of states; one reward, as (states, points or 1); or a sparse matrix, as (rewards, states).
Block: TypeAlias = Array | sparse.csr_array
# Solvers over time take all rewards as one dense array, of at most so many numbers.
_MOST_DENSE = 2e8


class Rewards(NamedTuple):
    """Some rewards, and what truncation may do to their means. The arrays are (rewards, 1)."""

    blocks: Callable[[JointChain, Array], Iterable[Block]]  # given the chain's rates
    allowance: Callable[[Array], Array]  # from the means to the errors that they may have
    most_a_time: Array  # the most that a state earns, where that is not a rate of failures
    most_a_failure: Array  # the most that one failure earns

    def bound(self, means: Array, time_lost: Array, failures_lost: Array) -> Array:
        """Bound the errors, given the share of the time and the rate of failures that are lost."""
        shape = (-1, *(1,) * (means.ndim - 1))
        a_time, a_failure = (x.reshape(shape) for x in (self.most_a_time, self.most_a_failure))
        return np.maximum(a_time, means) * time_lost + a_failure * failures_lost


# What follows the three measures: nothing, the rows of importance, or those of some rewards.
Further = bool | Rewards


def blocks_of(further: Further, chain: JointChain, rates: Array) -> Iterable[Block]:
    if isinstance(further, Rewards):
        return further.blocks(chain, rates)
    return chain.importance_masks() if further else ()


def means(blocks: Iterable[Block], p: Array) -> Iterator[Array]:
    """Weigh each reward by `p`, which is (states, points)."""
    for block in blocks:
        if sparse.issparse(block):
            yield from block @ p
        else:
            yield solvers.long_run.total(p[block] if block.ndim == 1 else p * block)


def dense(blocks: Iterable[Block], points: int) -> Iterator[Array]:
    """Give each reward as (states,) or (points, states)."""
    for block in blocks:
        if not isinstance(block, sparse.csr_array):
            yield block.T
        elif points * np.prod(block.shape, dtype=float) > _MOST_DENSE:
            raise TooLarge("its chain has too many states for so many levels of output")
        else:
            yield from block.toarray()


def earned_by_transitions(chain: JointChain, amounts: Array, rates: Array) -> Array:
    """Turn what each transition earns into a reward, as (states, points)."""
    (source, _, rate), used = chain.graph.listed, np.flatnonzero(amounts)
    shape = chain.graph.size, len(rates)
    return sparse.csr_array((1.0 * amounts[used], (source[used], rate[used])), shape) @ rates
