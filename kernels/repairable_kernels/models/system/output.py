"""The distribution of a sum of independent outputs, whose levels are whole numbers."""

import numpy as np

from repairable_kernels.runtime.jit import Floats2, Ints, Out2, kernel, u64


@kernel
def add_up(start: Ints, levels: Ints, chances: Floats2, out: Out2) -> None:
    """Fill `out`, (points, sums), with the chance of each sum of the parts' levels.

    Part i has the `levels` start[i]:start[i + 1], which rise from 0. The first part costs the least
    for each level, so it should have the most.
    """
    size = 1
    for part in range(len(start) - 1):
        size += levels[start[part + 1] - 1]
    if out.shape != (len(chances), size) or chances.shape[1] != len(levels):
        raise IndexError("the chances need a column for each level, and the sums one for each sum")
    before, after = np.empty(size), np.empty(size)
    for point in range(len(out)):
        before[0], reached = 1.0, 1
        for part in range(len(start) - 1):
            following = reached + levels[start[part + 1] - 1]
            for j in range(following):
                after[j] = 0.0
            for i in range(start[part], start[part + 1]):
                level, chance = u64(levels[i]), chances[point, i]
                for j in range(u64(reached)):
                    after[level + j] += chance * before[j]
            before, after, reached = after, before, following
        for j in range(size):
            out[point, j] = before[j]
