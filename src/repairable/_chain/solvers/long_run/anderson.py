"""Anderson's acceleration of a fixed-point iteration, in each lane separately.

The next iterate is the combination of the last few whose changes cancel best, in the sense of least
squares.
"""

import numpy as np

import repairable_kernels as kernels
from repairable._chain.solvers.breadth_first import in_parts, vector
from repairable._core import thresholds
from repairable._core.grid import Array

# A chain so large that memory counts keeps fewer iterates.
_DEPTH, _SHALLOW_DEPTH = 5, 3


class AndersonMixer:
    """Keeps the last few iterates and mixes them. One iteration after another reuses its memory."""

    def __init__(self, size: int, lanes: int) -> None:
        self.size, self.lanes = size, lanes
        self.depth = _DEPTH if size < thresholds.SHALLOW_MIXING_FROM_STATES else _SHALLOW_DEPTH
        self.before = vector(size, lanes)
        kept = vector(2 * self.depth * size, lanes)
        self.results, self.changes = kept.reshape(2, self.depth, size * lanes)

    def restart(self, x: Array, scale: Array | None = None) -> None:
        """Begin an iteration from x. Changes are relative to `scale`, or else to a positive x."""
        self.before[:], self.positive, self.steps = x[: self.size], scale is None, 0
        self.history = kernels.iterative.anderson.History(
            self.before.ravel(),
            self.results,
            self.changes,
            (self.before if scale is None else scale).ravel(),
        )
        self.products = np.zeros((self.lanes, self.depth, self.depth))
        self.usable = np.zeros((self.lanes, self.depth), bool)

    def advance(self, x: Array) -> Array:
        """Improve x, the result of a step, in place. Return that step's largest relative change."""
        anderson, slot, lanes = kernels.iterative.anderson, self.steps % self.depth, self.lanes
        self.steps += 1
        rows, flat = 1 + min(self.steps, self.depth), x.ravel()

        def record(first: int, end: int) -> Array:
            out = np.empty((rows, lanes))
            anderson.record(first * lanes, end * lanes, self.history, flat, slot, out)
            return out

        parts, found = np.array(in_parts(record, self.size, lanes)), np.empty((rows, lanes))
        anderson.find_shares(parts, slot, self.positive, self.products, self.usable, found)

        def mix(first: int, end: int) -> None:
            anderson.mix(first * lanes, end * lanes, self.history, flat, found[1:], self.positive)

        in_parts(mix, self.size, lanes)
        return found[0]
