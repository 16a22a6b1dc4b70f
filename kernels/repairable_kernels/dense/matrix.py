"""Checks and builds small dense matrices of rates. The solvers never read their diagonal."""

import numpy as np

from repairable_kernels.runtime.jit import Floats2, Ints, Out2, kernel


@kernel
def is_generator(matrix: Floats2, tolerance: float) -> bool:
    """Return whether all rates are finite and >= 0, and the diagonal balances or is all zero."""
    bad = has_diagonal = unbalanced = False
    for i in range(len(matrix)):
        row, total, negative = matrix[i], 0.0, 0
        for j in range(row.size):
            total += max(row[j], 0.0)
            negative += not row[j] >= 0.0
        diagonal = row[i]
        bad |= negative > (diagonal < 0.0) or diagonal > 0.0 or not total < np.inf
        has_diagonal |= diagonal != 0.0
        unbalanced |= not abs(diagonal + total) <= tolerance * total
    return not (bad or (has_diagonal and unbalanced))


@kernel
def fill(source: Ints, target: Ints, rate: Ints, rates: Floats2, matrix: Out2) -> None:
    """Add each transition's rate at the first point to its entry of `matrix`."""
    for e in range(source.size):
        matrix[source[e], target[e]] += rates[rate[e], 0]


@kernel
def fill_from_blocks(sizes: Ints, down: Floats2, local: Floats2, up: Floats2, matrix: Out2) -> None:
    """Copy the first point's blocks of a QBD, laid out as in `qbd.blocks`, into `matrix`."""
    first = local_at = link_at = 0
    for level in range(sizes.size):
        here = sizes[level]
        above, following = sizes[level + 1] if level + 1 < sizes.size else 0, first + here
        for i in range(here):
            for j in range(here):
                matrix[first + i, first + j] = local[0, local_at + i * here + j]
            for j in range(above):
                matrix[first + i, following + j] = up[0, link_at + i * above + j]
                matrix[following + j, first + i] = down[0, link_at + j * here + i]
        first, local_at, link_at = following, local_at + here * here, link_at + here * above
