"""The stationary distribution of one large QBD, by elimination from both ends at once.

Each half is eliminated towards a middle level, and its weights are substituted back from there.
A half is given by the sizes of its levels, from its own end to the middle one.
"""

import numpy as np

from repairable_kernels.qbd.blocks import Passage, Route, substitute, unscale, workspace_in
from repairable_kernels.qbd.blocks import eliminate as eliminate_route
from repairable_kernels.runtime.jit import Floats, Ints, Out, kernel


@kernel
def eliminate(
    sizes: Ints,
    descends: bool,
    back: Floats,
    local: Floats,
    on: Floats,
    dgemm: int,
    room: Out,
    middle: Out,
) -> int:
    """Leave a half's share of the rates of the `middle` level; return its number of multipliers.

    The blocks `on` lead towards the middle. The result is -1 if a pivot was out of safe range.
    """
    space, nothing = workspace_in(room, sizes, dgemm), Passage(np.empty(0, np.bool_), middle[:0])
    at = eliminate_route(Route(sizes, descends, False), back, local, on, nothing, space)
    for j in range(middle.size):
        middle[j] = space.carried[j]
    return at


@kernel
def substitute_back(
    sizes: Ints, descends: bool, room: Out, at: int, exponents: Out, out: Out
) -> bool:
    """Fill a half's weights from those of the middle level; return whether they stayed in range."""
    route, space = Route(sizes, descends, False), workspace_in(room, sizes, 0)
    return substitute(route, np.empty(0, np.bool_), space, at, exponents, out)


@kernel
def normalise(sizes: Ints, exponents: Out, out: Out) -> None:
    """Multiply each level's weights by its power of two, and make them sum to 1."""
    unscale(sizes, exponents, True, out)
