"""Ordering a decision diagram's variables by their influence on the top gate."""

import numpy as np

from repairable_kernels.runtime.jit import Ints, kernel


@kernel
def by_dynamic_weights(leaves: int, starts: Ints, inputs: Ints) -> Ints:
    """Order the leaves by dynamic weight assignment (Minato, Ishiura and Yajima, 1990).

    The top gate has the weight 1, and each gate shares its weight among its inputs. The heaviest
    leaf comes next, and is cut from the graph.
    Nodes are the leaves and then the gates, whose inputs are `inputs[starts[g] : starts[g + 1]]`.
    """
    gates = starts.size - 1
    if gates < 1 or starts[gates] > inputs.size:
        raise IndexError("an order of variables needs room for the gates' inputs")
    order, weight = np.zeros(leaves, np.int64), np.zeros(leaves + gates)
    # The inputs that each gate has left. A leaf has one until it is cut.
    left = np.zeros(leaves + gates, np.int64)
    for x in range(leaves):
        left[x] = 1
    for place in range(leaves):
        for g in range(gates):
            left[leaves + g] = 0
            for e in range(starts[g], starts[g + 1]):
                left[leaves + g] += left[inputs[e]] > 0
        for x in range(leaves + gates):
            weight[x] = x == leaves + gates - 1
        for g in range(gates - 1, -1, -1):
            share = weight[leaves + g] / max(left[leaves + g], 1)
            for e in range(starts[g], starts[g + 1]):
                weight[inputs[e]] += share if left[inputs[e]] else 0.0
        heaviest = -1
        for x in range(leaves):
            if left[x] and (heaviest < 0 or weight[x] > weight[heaviest]):
                heaviest = x
        order[place], left[heaviest] = heaviest, 0
    return order
