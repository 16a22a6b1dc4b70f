"""The rows in which every solver of a plant gives its answer.

An answer is (rows, points), or (rows, points, times). The three measures come first. If importance
is asked for, two rows follow for each component: the chance that it is critical, which means that
the plant would work with it and not without, and the chance that it is critical and failed.
"""

import numpy as np

from repairable._core.grid import Array
from repairable._core.solution import Solution

# The availability, the unavailability and the failure frequency.
UP, DOWN, FAILURES = range(MEASURES := 3)
# The relative error allowed in a long run or a mean time, unless the user gives another.
TOL = 1e-6
# Levels of output within this share of each other are one: 0.1 + 0.2 is 0.3.
SAME_LEVEL = 1e-12


def with_error_row(found: Solution) -> Array:
    """Put the error of the unavailability after the three measures, where results have it."""
    values = found.values
    out = np.empty((len(values) + 1, *values.shape[1:]))
    out[:MEASURES], out[MEASURES + 1 :] = values[:MEASURES], values[MEASURES:]
    out[MEASURES] = 0.0 if found.is_exact else found[DOWN].error
    return out
