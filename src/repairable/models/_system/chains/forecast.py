"""Predicts from a plant's first small truncations how large a chain its tolerance would take.

The forecast leans to hope, so that a chain is only given up if it is clearly out of reach. It is
made again after each chain, and grows sharper.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from repairable._core.grid import Array
from repairable.models._system.chains.exponential import ChainKey, states_by_level

# The forecast covers so many further failed units.
_HORIZON = 150
# Each further level is hoped to take this share of the error, and of the states, that trends say.
_HOPE_FOR_ERROR, _HOPE_FOR_STATES = 0.7, 0.9


class _Solved(NamedTuple):
    most_failed: int
    states: int
    error: Array  # (rows, points, ...)


class Forecast:
    """The chains that have been solved so far, and what they say of larger ones."""

    def __init__(self, key: ChainKey) -> None:
        self.key, self.solved = key, list[_Solved]()

    def add(self, most_failed: int, states: int, error: Array) -> None:
        self.solved.append(_Solved(most_failed, states, error))
        levels = min(max(most_failed + _HORIZON, 2 * most_failed), self.key.most_failed)
        # Levels grow no faster than they would if no state were out of reach.
        self.bounds = states_by_level(
            self.key, levels if most_failed > 20 else min(levels, 160)
        ).cumsum()

    def _bound(self, most_failed: int | Array) -> Array:
        return self.bounds[np.minimum(most_failed, len(self.bounds) - 1)]

    def states(self, most_failed: int) -> float:
        """Predict the number of states from above, for a chain that is about to be built."""
        last = self.solved[-1]
        return float(self._bound(most_failed) / self._bound(last.most_failed) * last.states)

    def most_failed_within(self, states: float) -> int:
        """Find the most failed units that a chain of so many states can have."""
        last = self.solved[-1]
        scaled = states / last.states * self._bound(last.most_failed)
        return int(np.searchsorted(self.bounds, scaled, "right")) - 1

    @np.errstate(all="ignore")
    def needed(self, allowed: Array) -> float:
        """Predict the states with which some point that now misses its `allowed` error meets it."""
        if len(self.solved) < 2:
            return self.states(self.solved[-1].most_failed + 1)
        (earlier, fewer, larger), (now, states, error) = self.solved[-2:]
        key, ahead = self.key, np.arange(1, min(_HORIZON, self.key.most_failed - now) + 1)
        # Failures slow as the units run out, and repairs quicken until all crews are at work.
        easing = (1 - (ahead - 1) / (key.most_failed - now)) * _HOPE_FOR_ERROR
        easing = easing * min(now, key.crews) / np.minimum(now + ahead, key.crews)
        trend = np.minimum(np.nan_to_num((error / larger) ** (1 / (now - earlier)), nan=1.0), 1.0)
        # A value of 0 says only that the chain has no state that is down yet.
        excess = np.where(allowed > 0, error / allowed, 1.0)
        levels = np.where((error > 0) & (allowed == 0), max(self._fewest_to_fail - now, 1), 0)
        for step in easing:
            if not (excess > 1).any():
                break
            levels, excess = levels + (excess > 1), excess * np.where(excess > 1, trend * step, 1.0)
        by_point = levels.swapaxes(0, 1).reshape(levels.shape[1], -1).max(axis=1)
        further = int(by_point.min(where=by_point > 0, initial=_HORIZON)) if by_point.any() else 0
        of_bound = states / fewer / (self._bound(now) / self._bound(earlier))
        slowing = min(float(of_bound) ** (1 / (now - earlier)), 1.0) * _HOPE_FOR_STATES
        return max(self.states(now + further) * slowing ** max(min(further, 10) - 1, 0), states)

    @cached_property
    def _fewest_to_fail(self) -> int:
        """Bound from below the failed units with which the plant is down."""
        structure = self.key.structure
        fewest = [count - needed + 1 for count, needed in zip(self.key.counts, self.key.needed)]
        is_tree = np.bincount(structure.arrays[2]).max() == 1
        for k, inputs in zip(structure.thresholds, structure.gates):
            easiest = sorted(fewest[i] for i in inputs)[: len(inputs) - k + 1]
            fewest.append(sum(easiest) if is_tree else max(easiest))
        return fewest[-1]
