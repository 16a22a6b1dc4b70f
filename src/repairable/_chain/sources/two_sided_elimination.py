"""The stationary distribution of one large quasi-birth-death chain (QBD), on two threads.

Each thread eliminates the levels from one end towards a middle level. That level is solved alone,
and each thread then substitutes back to its own end.
"""

import numpy as np

from repairable._chain.sources.blocks import elimination_nanoseconds
from repairable._core.grid import Array, allocate
from repairable._core.threads import for_each
from repairable_kernels.qbd import blocks, halves
from repairable_kernels.runtime.blas import dgemm_address


class _Half:
    """The levels from one end of a chain to its `middle` level."""

    room: Array

    def __init__(self, chain: blocks.Blocks, middle: int, descends: bool) -> None:
        self.levels = slice(middle, None) if descends else slice(middle + 1)
        sizes, self.descends = chain.sizes[self.levels], descends
        self.sizes = sizes[::-1].copy() if descends else sizes
        down, local, up = chain.down[0], chain.local[0], chain.up[0]
        self.blocks = (up, local, down) if descends else (down, local, up)
        eliminated, following = self.sizes[:-1], self.sizes[1:]
        multipliers = int(eliminated @ (eliminated + following))
        self.room_needed = blocks.room_needed(chain.widest, multipliers)
        self.middle_rates, self.multipliers = np.empty(self.sizes[-1] ** 2), -1

    def eliminate(self) -> None:
        self.multipliers = halves.eliminate(
            self.sizes, self.descends, *self.blocks, dgemm_address(), self.room, self.middle_rates
        )

    def substitute(self, exponents: Array, out: Array) -> None:
        states = int(self.sizes.sum())
        weights = out[-states:] if self.descends else out[:states]
        if not halves.substitute_back(
            self.sizes, self.descends, self.room, self.multipliers, exponents[self.levels], weights
        ):
            self.multipliers = -1


def stationary(chain: blocks.Blocks, out: Array) -> bool:
    """Solve one point of three levels or more into `out`, and return whether that succeeded."""
    sizes = chain.sizes
    # The middle level divides the estimated time of elimination equally between the threads.
    work = elimination_nanoseconds(sizes).cumsum()
    middle = min(max(int(work.searchsorted(work[-1] / 2)), 1), len(sizes) - 2)
    lower, upper = both = _Half(chain, middle, False), _Half(chain, middle, True)
    # One allocation is likelier than two to get huge pages.
    room = allocate((lower.room_needed + upper.room_needed,))
    lower.room, upper.room = room[: lower.room_needed], room[lower.room_needed :]
    for_each(_Half.eliminate, both)
    if min(lower.multipliers, upper.multipliers) < 0:
        return False
    first, width, none = int(sizes[:middle].sum()), int(sizes[middle]), np.empty((1, 0))
    rates = lower.middle_rates + upper.middle_rates
    censored = blocks.Blocks(sizes[middle, None], none, rates[None], none, width)
    if not blocks.solve(censored, out[None, first : first + width]):
        return False
    exponents = np.zeros(len(sizes))
    for_each(lambda half: half.substitute(exponents, out), both)
    if min(lower.multipliers, upper.multipliers) < 0:
        return False
    halves.normalise(sizes, exponents, out)
    return True
