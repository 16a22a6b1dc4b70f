"""Bounds on how much of a mean time lies past a given time, for the parts of a plant in series."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from repairable._chain import solvers
from repairable._core.grid import Array
from repairable._core.solution import Solution, concatenate, gather, stack
from repairable.models._system.chains.joint_chain import JointChain
from repairable.models._system.chains.truncation import ChainAnswer, solve_whole
from repairable.models._system.one_crew import embedded
from repairable.models._system.over_time.absorption import mean_time_of_chain
from repairable.models._system.plant import Plant

# A part's own mean time only places the end of the integral, so it may be rough. It is used if it
# is within the second share, and is then raised by the factor to be safe.
_ROUGH_TOL, _USABLE_ERROR, _MARGIN = 1e-2, 0.1, 1.2
# A reliability is probed at times that grow by this ratio, so many at once, so many times at most
# past a typical life.
_RATIO, _PROBES_AT_ONCE, _MOST_BATCHES = 4.0, 48, 8
# A tail that falls as t to a power this near -1 has no finite integral.
_LEAST_DECAY = 1e-6
_EARLIEST, _LATEST = 1e-290, 1e300
# The first probe comes before the reliability has fallen to this.
_STILL_LASTING = 0.5


def _tail_bound(part: Plant) -> Solution:
    """Find the part's mean time, and C and τ for which its reliability's integral from any t on is
    at most C exp(-t/τ). They are the three rows."""
    if len(part.tested):
        return Solution(np.full((3, part.points), np.inf))
    if part.is_never_repaired and len(part.counts) > 1:
        return _tail_bound_by_cut_set(part)
    if part.durations and not embedded.applies_to(part, ends_when_down=True):
        return solve_whole(part, _tail_bound_of_phases, ends_when_down=True)
    # With exponential lives a part is never better than new, so its reliability falls by the factor
    # e at least in every e mean times, by Markov's inequality.
    multiples = np.array([[1], [math.e**3 / (math.e - 1)], [math.e]])
    return mean_time_of_chain(part, _ROUGH_TOL) * multiples


def tail_bounds(parts: list[Plant]) -> Solution:
    return stack([_tail_bound(part) for part in parts])


def _tail_bound_by_cut_set(part: Plant) -> Solution:
    """Bound the mean time and the tail of a part that is never repaired.

    It lasts only while some component of any cut set does, so the sum of their bounds is one. The
    cut set is that of the components whose tails decay the fastest.
    """

    def of_alike(chosen: Array, one: Plant) -> tuple[Array, Solution]:
        return chosen, _tail_bound(one).mapped(lambda x: x.reshape(3, len(chosen), part.points))

    each = gather((of_alike(*x) for x in part.each_alone), axis=1)
    decays = list(each.values[2])
    for k, inputs in zip(part.structure.thresholds, part.structure.gates):
        decays.append(np.sort([decays[i] for i in inputs], axis=0)[-k])
    in_cut_set = each.values[2] <= decays[-1]
    means, scales = np.sum(each.values[:2], axis=1, where=in_cut_set)
    error = np.max(np.where(in_cut_set, each.relative_error(), np.zeros((3, 1, 1))), axis=(0, 1))
    return Solution(np.array([means, scales, decays[-1]]), error, cause=each.cause)


def _tail_bound_of_phases(plant: Plant, chain: JointChain) -> ChainAnswer:
    each = [_tail_bound_of_point(chain, rates[:, None]) for rates in chain.rates(plant).T]
    return ChainAnswer(concatenate(each, axis=1))


def _tail_bound_of_point(chain: JointChain, rates: Array) -> Solution:
    """Bound one point's tail by the Collatz-Wielandt inequality.

    Let u be the mean times in the states from new, and v those from the start u. With τ the largest
    v / u, v decays at least at the rate 1 / τ, and u is at most a multiple of v.
    """
    ends, long_run = ~chain.up, solvers.long_run
    ((graph, _),) = chain.graph.by_zero_pattern(rates)
    if long_run.may_never_reach(graph, chain.start, ends):
        return Solution(np.full((3, 1), np.inf))
    times_from = partial(long_run.passage, graph, rates, ends=ends, goal=long_run.Goal())
    first = times_from(chain.start)
    mean = (u := first.values[:, 0] * chain.up).sum()
    second = times_from(u / mean)
    v = second.values[:, 0] * chain.up
    ratios = v[v > 0] / (u[v > 0] / mean)
    tail = np.array([[mean], [mean * v.sum() / ratios.min()], [ratios.max()]])
    error = (first[chain.up] * second[chain.up]).relative
    return Solution(tail, float(np.max(error)), cause=first.cause or second.cause)


def proved(tails: Solution) -> tuple[Array, Array]:
    """Mark the bounds that are proved, and give their rows. Any other bounds nothing."""
    is_proved = np.broadcast_to(tails.relative_error(), tails.values.shape)[:, :1] < _USABLE_ERROR
    return is_proved, np.where(is_proved, _MARGIN * tails.values, np.inf).swapaxes(0, 1)


def _before_the_fall(reliability: Callable[[Array], Solution], time: float) -> float:
    """Move a time back until the plant is likely to last so long at every point.

    The first of many lives with a falling hazard ends far sooner than a typical one.
    """
    while time > _EARLIEST and (reliability(np.array([time])).values < _STILL_LASTING).any():
        time /= _RATIO**8
    return time


class ProbedTail:
    """The tail of a reliability that need not decay exponentially, at each point.

    A reliability only falls, so its value at one probe bounds it until the next. Past the last
    probe, some 1e200 times the first, it is taken to go on as a power law.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, reliability: Callable[[Array], Solution], first: float, typical: float
    ) -> None:
        first, count = _before_the_fall(reliability, first), _PROBES_AT_ONCE * _MOST_BATCHES
        count += max(math.ceil(math.log(typical, _RATIO) - math.log(first, _RATIO)), 0)
        times = np.exp2(math.log2(first) + math.log2(_RATIO) * np.arange(count))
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
