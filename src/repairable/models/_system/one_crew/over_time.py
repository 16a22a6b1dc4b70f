"""A plant with one crew over time, by inverting its transforms."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from repairable._chain import solvers
from repairable._core.grid import Array
from repairable._core.limits import TooLarge
from repairable._core.solution import Solution, concatenate, stack
from repairable._core.threads import map_in_threads
from repairable._core.tolerance import SMALL_VALUE_TOL, SMALLEST_KEPT
from repairable._laplace import bromwich
from repairable.models._system.chains.joint_chain import JointChain
from repairable.models._system.measures import DOWN, FAILURES, UP
from repairable.models._system.one_crew import embedded, tilting
from repairable.models._system.one_crew.transforms import Transforms
from repairable.models._system.plant import Plant
from repairable.models._system.timing import timing_of

# A series takes at most so many samples, and about so many operations for them all.
_MOST_SAMPLES, _MOST_WORK = 384 * 2**7, 2e11
_FEWEST_SAMPLES = 384 * 2**2
# At a kink, the curve is extrapolated from so many times on either side, this share apart.
_NEIGHBOURS, _SPACING = 8, 0.01
# A curve oscillates for long only if a failure comes within a repair with at least this chance.
_BUSY = 0.3
# The relative error that a small value is held to.
_GOAL = 0.2 * SMALL_VALUE_TOL
# Where the chance of being down rises steeply, values below this are left to a tilted series.
_FLOOR_IF_STEEP = 1e-4
# Under a looser absolute tolerance than the default, as in the integral for a mean time, a
# reliability near 0 is not worth a second series.
_SMALL_RELIABILITY_UP_TO_TOL = 1.5e-9
# The tables, and the aliasing of a gentle curve, leave about this relative error in a value.
_TABLE_ERROR = 3e-11
_CAUSE = "its transform could not be inverted finely enough, as happens very near a kink"


def _to_zero(count: int) -> Array:
    """Give the weights that extrapolate values at 1, 2, ... `count` to 0, by a polynomial."""
    j = np.arange(1, _NEIGHBOURS + 1)
    return special.comb(count, j) * (-1.0) ** (j + 1)


def _from_both_sides(invert: Callable[[Array, float], Solution], times: Array) -> Solution:
    """Extrapolate to times at which a curve has a kink, from the smooth stretches on either side.

    The two sides agree only if the kink is at that very time, so their gap counts as error.
    """
    near = times[:, None, None] * (1 + _SPACING * np.outer([-1, 1], np.arange(1, _NEIGHBOURS + 1)))
    weights = _to_zero(_NEIGHBOURS)
    found = invert(near.ravel(), 1 / abs(weights).sum()).mapped(
        lambda x: x.reshape(-1, *near.shape)
    )
    sides, rougher = found.values @ weights, found.values @ _to_zero(_NEIGHBOURS - 1)
    doubt = (abs(sides - rougher) + found.error @ abs(weights)).mean(axis=-1)
    gap = abs(sides[..., 0] - sides[..., 1]) / 2
    return Solution(sides.mean(axis=-1), absolute=doubt + gap, kind=found.kind)


def _better_of(first: Solution, second: Solution) -> Solution:
    """Take each value from the solution in which its error is the smaller."""
    is_better = second.error < first.error
    values = np.where(is_better, second.values, first.values)
    errors = np.where(is_better, second.error, first.error)
    return Solution(values, absolute=errors, kind=max(first.kind, second.kind))


def _of_point(
    timeline: "solvers.Timeline", point: Plant, chain: JointChain, rates: Array, rewards: Array
) -> Solution:
    """Find the rewards at the positive times, as (fields, times)."""
    times, fields = timeline.times[timeline.times > 0], rewards.shape[1]
    queue, span = embedded.embedded_in(chain), (0.9 * times[0], 1.1 * times[-1])
    transforms = Transforms(point, queue, rates, rewards, span)
    if (most := min(_MOST_WORK / transforms.work, _MOST_SAMPLES)) < _FEWEST_SAMPLES:
        raise TooLarge("its queue has too many states to follow over time")
    repairs = [timing_of(point, c, "_repair").typical[0] for c in range(len(point.counts))]
    period = min((x for x in repairs if x * transforms.leaving.max() > _BUSY), default=np.inf)

    def accurate(share: float, values: Array, errors: Array, floor: float = SMALLEST_KEPT) -> Array:
        allowed = _GOAL * np.maximum(abs(values), floor * rewards.max(axis=0)[:, None])
        allowed[:FAILURES] = np.minimum(allowed[:FAILURES], 0.3 * timeline.tol)
        # The chance of being up follows from the others, unless it is the small one.
        allowed[UP] = np.where(values[UP] < 0.5, 0.3 * timeline.tol, np.inf)
        # Long after a first failure is sure to have come, its rate needs no digits of its own.
        is_over = values[DOWN] > 0.5
        allowed[FAILURES] += is_over * timeline.tol * rewards[:, FAILURES].max()
        allowed[-1] = np.maximum(allowed[-1], allowed[DOWN])  # that of being lost is only a bound
        return np.all(errors <= share * allowed, axis=0)

    def invert(times: Array, share: float) -> Solution:
        found, average = Solution(np.empty((fields, len(times)))), timeline.integrate
        aliasing, is_steep = tilting.aliasing(transforms, times, DOWN)
        for chosen, floor in ((~is_steep, SMALLEST_KEPT), (is_steep, _FLOOR_IF_STEEP)):
            if chosen.any():
                judge = partial(accurate, share, floor=floor)
                found[:, chosen] = bromwich.invert(
                    transforms.sample,
                    fields,
                    times[chosen],
                    judge,
                    period,
                    average=average,
                    most=int(most),
                )
        found = found.widened(absolute=aliasing)
        if is_steep.any():
            goal = share * _GOAL
            tilted = tilting.invert(
                transforms, times[is_steep], DOWN, goal, period, int(most), average
            )
            found[:, is_steep] = _better_of(found[:, is_steep], tilted)
        return found

    found = invert(times, 1.0)
    if len(left := np.flatnonzero(~accurate(1.0, found.values, found.error))):
        sided = _from_both_sides(invert, times[left])
        is_better = sided.error[DOWN] < found.error[DOWN, left]
        found[:, left[is_better]] = sided[:, is_better]
    is_small = (found.error[UP] > _GOAL * found.values[UP]) & (found.values[UP] < 0.5)
    if is_small.any() and chain.ended.any() and timeline.tol <= _SMALL_RELIABILITY_UP_TO_TOL:
        lasting = Transforms(point, queue, rates, rewards[:, UP, None], span, chain.up)
        tilted = tilting.invert(lasting, times[is_small], 0, _GOAL, period, int(most))
        found[UP, is_small] = _better_of(found[UP, is_small], tilted[0])
    cause = "" if accurate(3.0, found.values, found.error).all() else _CAUSE
    found = found.with_values(found.values.clip(0)).widened(
        _TABLE_ERROR + transforms.error, cause=cause
    )
    others = found[DOWN] + found[-1]
    is_likely = others.values < 0.5
    found[UP, is_likely] = Solution(1 - others.values, absolute=others.error, kind=found.kind)[
        is_likely
    ]
    return found * times if timeline.integrate else found


def solve(
    timeline: "solvers.Timeline", plant: Plant, chain: JointChain, rates: Array, rewards: Array
) -> Solution:
    """Find the `rewards`, whose last is the chance of being lost, as (fields, points, times)."""
    start = (
        rewards[:, 0, :, None]
        * np.ones(int(np.sum(timeline.times == 0)))
        * (not timeline.integrate)
    )

    def of_point(i: int) -> Solution:
        if not timeline.last:
            return Solution(start[i])
        later = _of_point(timeline, plant.at([i]), chain, rates[:, i], rewards[i])
        return concatenate([Solution(start[i]), later], axis=1)

    return stack(map_in_threads(of_point, range(plant.points))).mapped(lambda x: x.swapaxes(0, 1))
