"""Checks the rates of a QBD, laid out as in `blocks`, in one pass."""

import numpy as np

from repairable_kernels.numbers.lanes import (
    WIDTH,
    any_lane,
    lane_numbers,
    lane_sum,
    load,
    minimum,
    select,
    splat,
)
from repairable_kernels.numbers.storage import gather, row_at
from repairable_kernels.runtime.jit import Floats, Floats2, Ints, Numbers, inline, kernel


@inline
def _tally(rates: Floats, start: int, stop: int, so_far: Numbers) -> Numbers:
    """Add `rates[start:stop]` to lanes of sums and lanes of least values."""
    totals, least = so_far
    while stop - start > WIDTH:
        part = load(rates, start)
        totals, least, start = totals + part, minimum(part, least), start + WIDTH
    if start < stop:
        part = select(lane_numbers() < stop - start, gather(rates, start), 0.0)
        totals, least = totals + part, minimum(part, least)
    return totals, least


@kernel
def is_sound(sizes: Ints, down: Floats2, local: Floats2, up: Floats2, tolerance: float) -> bool:
    """Return whether all rates are finite and >= 0, and each diagonal balances or is all zero."""
    for point in range(max(len(down), len(local), len(up))):
        down_row, up_row = row_at(down, point), row_at(up, point)
        local_row = row_at(local, point)
        below = down_at = local_at = up_at = 0
        has_diagonal, unbalanced, least = False, False, splat(0.0)
        for level in range(sizes.size):
            here = sizes[level]
            above = sizes[level + 1] if level + 1 < sizes.size else 0
            for i in range(here):
                sums = _tally(down_row, down_at, down_at + below, (splat(0.0), least))
                sums = _tally(up_row, up_at, up_at + above, sums)
                sums = _tally(local_row, local_at, local_at + i, sums)
                totals, least = _tally(local_row, local_at + i + 1, local_at + here, sums)
                total, diagonal = lane_sum(totals), local_row[local_at + i]
                if not total < np.inf:
                    return False
                has_diagonal |= diagonal != 0.0
                unbalanced |= not abs(diagonal + total) <= tolerance * total
                down_at, local_at, up_at = down_at + below, local_at + here, up_at + above
            below = here
        if any_lane(least < 0.0) or (has_diagonal and unbalanced):
            return False
    return True
