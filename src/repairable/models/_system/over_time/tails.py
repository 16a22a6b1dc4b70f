"""Bounds on how much of a mean time lies past a given time, for the parts of a plant in series."""

import math
from collections.abc import Callable

import numpy as np

from repairable._core.grid import Array
from repairable._core.solution import Solution

# A reliability is probed at times that grow by this ratio, so many at once, so many times at most.
_RATIO, _PROBES_AT_ONCE, _MOST_BATCHES = 4.0, 48, 8
# A tail that falls as t to a power this near -1 has no finite integral.
_LEAST_DECAY = 1e-6
_LATEST = 1e300


class ProbedTail:
    """The tail of a reliability that need not decay exponentially, at each point.

    A reliability only falls, so its value at one probe bounds it until the next. Past the last
    probe, some 1e200 times the first, it is taken to go on as a power law.
    """

    @np.errstate(all="ignore")
    def __init__(self, reliability: Callable[[Array], Solution], first: float) -> None:
        times = first * _RATIO ** np.arange(_PROBES_AT_ONCE * _MOST_BATCHES)
        times, batches = times[times < _LATEST], []
        for i in range(0, len(times), _PROBES_AT_ONCE):
            found = reliability(times[i : i + _PROBES_AT_ONCE])
            batches.append(np.minimum(found.values + found.method_error, 1.0))
            if not batches[-1][:, -1].any():
                break
        lasting = np.concatenate(batches, axis=1)
        self.times = times[: lasting.shape[1]]
        terms = lasting * self.times * (_RATIO - 1)
        self._rests = terms[:, ::-1].cumsum(axis=1)[:, ::-1]
        decay = np.log(terms[:, -2] / terms[:, -1]) / math.log(_RATIO)
        # The integral past the last probe, over the reliability there.
        self.beyond = np.where(decay > _LEAST_DECAY, self.times[-1] / decay, np.inf)
        self.beyond[terms[:, -1] == 0] = 0.0
        self._last_term = lasting[:, -1] * self.beyond
        self.mean = first + self._rests[:, 0] + self._last_term  # an upper bound

    def end(self, allowed: Array) -> Array:
        """Find the first probe past which the integral is within `allowed`; or else give inf."""
        is_enough = self._rests + self._last_term[:, None] <= allowed[:, None]
        return np.where(is_enough, self.times, np.inf).min(axis=1)
