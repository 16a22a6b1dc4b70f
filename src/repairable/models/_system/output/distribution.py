"""Choosing the method for a plant's output, and holding it against `tol`.

Where components interact, the levels that they could give are put in bins. The joint chain or the
sampler then finds each bin's chance, and the first two moments of the level within it.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse, special

from repairable._core.grid import Array, Shape, allocate, members
from repairable._core.limits import TooLarge
from repairable._core.solution import ErrorKind, Solution, gather
from repairable._core.tolerance import SMALLEST, Tolerance
from repairable.models import _system
from repairable.models._system.chains.joint_chain import JointChain
from repairable.models._system.chains.rewards import Block, Rewards
from repairable.models._system.long_run import maintained, of_joint_chain
from repairable.models._system.long_run.insensitivity import require_no_lockstep, with_means_only
from repairable.models._system.maintenance import can_stop, without_idle_maintenance
from repairable.models._system.measures import MEASURES
from repairable.models._system.method import Method, Question, largest_by_point
from repairable.models._system.output import gates, over_tests
from repairable.models._system.output.independent import components_of, delivery, unit_counts
from repairable.models._system.output.levels import (
    TAIL_FLOOR,
    TAIL_POWER,
    Arithmetic,
    Levels,
    OnePointAtATime,
    in_steps,
    step_of,
)
from repairable.models._system.plant import Plant

if TYPE_CHECKING:
    from repairable.models._system.sampling.batches import Effort

# Independent components keep at most the first number of levels off a grid, and others the second.
_MOST_LEVELS, _MOST_BINS = 2**16, 2**12
# A bin holds just one level if the variance within it is below this share of its square.
_PURE = 1e-13
# Bins that are merged, or whose rough chances near underflow, get so many evenly spaced ones too.
_EVEN_BINS, _NEAR_UNDERFLOW = 2**10, 1e-280
_MERGED = "its capacities share no grid, so levels were merged"


class Distribution(NamedTuple):
    """Some points' levels. `errors[:, i]` is that of the chance of being below level i, or any
    demand down to level i - 1. The last is for demands above them all."""

    levels: Array  # (points or 1, levels)
    chances: Array
    errors: Array
    kind: ErrorKind = ErrorKind.BOUND
    cause: str = ""


def _up_to(chances: Array) -> Array:
    return np.concatenate([np.zeros((len(chances), 1)), chances.cumsum(axis=1)], axis=1)


def _with_errors(found: Levels, error: float, arithmetic: Arithmetic, step: float) -> Distribution:
    """Add what merges have cost to the relative `error` of the chances."""
    below = _up_to(found.chances)
    errors = error * below
    if arithmetic.error:
        reached = np.c_[below[:, 1:], below[:, -1]] + TAIL_FLOOR
        moved = np.minimum(arithmetic.error, arithmetic.tail_error * reached**TAIL_POWER)
        errors += moved * (np.r_[found.values, np.inf] > arithmetic.exact_up_to)
    levels, cause = found.values[None] * (step or 1.0), _MERGED if arithmetic.error else ""
    return Distribution(levels, found.chances, errors, cause=cause)


def _of_independent(
    plant: Plant, capacities: Array, tol: float
) -> list[tuple[slice, Distribution]]:
    plant, step = without_idle_maintenance(plant), step_of(capacities, plant.counts)
    steps, one_by_one = in_steps(capacities, step), (slice(i, i + 1) for i in range(plant.points))

    def averaged(point: slice) -> tuple[slice, Distribution]:
        arithmetic = Arithmetic(step > 0, _MOST_LEVELS)
        found = over_tests.levels(plant.at(point), steps, arithmetic)
        return point, _with_errors(*found, arithmetic, step)._replace(kind=ErrorKind.ESTIMATE)

    if over_tests.is_quicker(plant, capacities):
        return list(map(averaged, one_by_one))
    components = components_of(plant, capacities, tol)

    def at(points: slice) -> tuple[slice, Distribution]:
        arithmetic = Arithmetic(step > 0, _MOST_LEVELS)
        found = components.levels(arithmetic, steps, points)
        return points, _with_errors(found, components.error, arithmetic, step)

    try:
        return [at(slice(None))]
    except OnePointAtATime:
        return list(map(at, one_by_one))


class _Bins:
    """Bins for the levels of a plant, from a rough picture in which its units are independent."""

    @np.errstate(all="ignore")
    def __init__(self, plant: Plant, capacities: Array) -> None:
        x, step = plant.numbers, step_of(capacities, plant.counts)
        odds = x.failure_rate / x.repair_rate + x.hidden_failure_rate * x.test_interval / 2
        down = np.clip(np.median(1 - 1 / (1 + np.nan_to_num(odds)), axis=1), 0.02, 0.5)
        parts, steps = [], in_steps(capacities, step)
        may_stop = np.asarray(can_stop(plant).any(axis=1))
        for c, count in enumerate(plant.counts):
            counts = unit_counts(plant, capacities, c)
            below = special.bdtr(counts - 1, count, 1 - down[c])
            chances = np.diff(below, prepend=0.0, append=1.0).clip(1e-3 / count)
            if not may_stop[c]:
                chances = np.r_[np.zeros(len(counts)), 1.0]
            parts.append(delivery(steps[c], counts, chances[:, None]))
        arithmetic = Arithmetic(step > 0, _MOST_BINS)
        found = gates.of_independent(arithmetic, plant.structure, parts)
        found = arithmetic.merged(found, _MOST_BINS)
        values = found.values
        self.were_merged = arithmetic.exact_up_to < np.inf or found.chances.min() < _NEAR_UNDERFLOW
        if self.were_merged:  # a queue can hold the plant where the rough picture never goes
            total = np.where(capacities < np.inf, capacities, 0.0) @ plant.counts / (step or 1.0)
            has_top = found.chances[0, -1] > _NEAR_UNDERFLOW and values[-1] < np.inf
            even = np.linspace(0.0, values[-1] if has_top else total, _EVEN_BINS)
            values = np.union1d(values, even.round() if step else even)
        self.levels, self.capacities = values * (step or 1.0), capacities
        self.bounds = np.minimum(self.levels[:-1] / 2 + self.levels[1:] / 2, np.finfo(float).max)

    def blocks(self, chain: JointChain, _: Array) -> Iterator[Block]:
        """Mark each state's bin, times its level to the powers 0, 1 and 2."""
        with np.errstate(invalid="ignore"):
            gives = [x * chain.units(c)[0] for c, x in enumerate(self.capacities)]
            works = [np.broadcast_to(x, chain.graph.size) for x in chain.works]
            (states,) = np.nonzero(chain.lasting(~chain.lost))
            levels = gates.of_states(chain.structure, works, gives)[states]
        places, shape = np.searchsorted(self.bounds, levels), (len(self.levels), chain.graph.size)
        for power in range(3 if self.were_merged else 1):
            weights = np.where(levels < np.inf, levels, 0.0) ** power
            yield sparse.csr_array((weights, (places, states)), shape)

    @np.errstate(all="ignore")
    def distribution(self, moments: Array, below: Solution) -> Distribution:
        """Make levels of the `moments`, (3, points, bins), with the errors of being `below`."""
        chances, levels, is_pure = moments[0], self.levels[None], np.ones(len(self.levels), bool)
        if self.were_merged:
            _, first, second = moments
            levels = np.where((chances > 0) & (self.levels < np.inf), first / chances, levels)
            is_pure = ~(second - levels * first > _PURE * second)
        mixed, nothing = chances * ~is_pure, np.zeros(len(chances))
        beside = np.maximum(np.c_[nothing, mixed], np.c_[mixed, nothing])
        errors = np.c_[nothing, below.error, nothing] + beside
        cause = below.cause or _MERGED * (not is_pure.all())
        return Distribution(levels, chances, errors, below.kind, cause)


def _of_joint_chain(plant: Plant, capacities: Array, tol: float) -> Distribution:
    bins, plant = _Bins(plant, capacities), without_idle_maintenance(plant)
    (plant, error), size = maintained.with_exponential_units(plant), len(bins.levels)
    require_no_lockstep(plant)
    # Truncation moves any sum of the chances by no more than the share of the time that is lost.
    first_row = np.eye(size * (3 if bins.were_merged else 1), 1)

    def allowance(values: Array) -> Array:
        return np.where(first_row, tol / 2 * values[: size - 1].sum(axis=0), np.inf)

    rewards = Rewards(bins.blocks, allowance, first_row * (size > 1), 0 * first_row)
    found = of_joint_chain.solve(with_means_only(plant), tol, rewards)[MEASURES:].widened(error)
    below = found[:size].mapped(lambda x: x.cumsum(axis=0)[:-1].T)
    return bins.distribution(found.values.reshape(-1, size, plant.points).swapaxes(1, 2), below)


def _summary(found: Distribution, number: int) -> Solution:
    """Give the chance of less than the full output, with the largest error; and the `number`."""
    is_below_top = found.levels < found.levels.max(axis=1, keepdims=True)
    short = (found.chances * is_below_top).sum(axis=1)
    values, errors = np.array([short, np.full(len(short), number)]), np.zeros((2, len(short)))
    errors[0] = (found.errors[:, :-1] if not found.cause else found.errors).max(axis=1)
    return Solution(values, absolute=errors, kind=found.kind, cause=found.cause)


def _relative_error(found: Solution) -> Array:
    return largest_by_point(found[:1].relative_error(SMALLEST), (1, found.values.shape[1]))


class Outputs:
    """The distributions of a sweep, whose points have different numbers of levels.

    A plant is `asked` the number of each point, and then the capacities. Its answer only says
    which of the distributions that were tried is the one to keep.
    """

    def __init__(self, method: Method, held: Tolerance) -> None:
        self.method, self.held = method, held
        self._kept: list[tuple[Array, Distribution]] = []

    def _exactly(self, tried: list[tuple[Array, Distribution]], plant: Plant) -> Solution:
        parts, groups = [], [np.zeros(1, int)]
        if plant.points > 1:
            groups = members(np.unique(plant.asked[1:], axis=1, return_inverse=True)[1])
        for points in groups:
            for own, found in _exact_parts(plant.at(points), self.held.tol):
                parts.append((points[own], _summary(found, len(tried))))
                tried.append((plant.asked[0, points[own]], found))
        return gather(parts)

    def _sampled(
        self, tried: list[tuple[Array, Distribution]], point: Plant, effort: "Effort"
    ) -> Solution:
        def excess(below: Solution) -> float:
            return float(below.error.max() / max(below.values[-1], SMALLEST) / self.held.tol)

        bins = _Bins(point, capacities := point.asked[1:, 0])
        if len(bins.levels) == 1 or not can_stop(point).any():
            found = Distribution(bins.levels[None, -1:], np.ones((1, 1)), np.zeros((1, 2)))
        else:
            below, moments = _system.sampling.output.solve(
                point, capacities, bins.bounds, excess, effort
            )
            found = bins.distribution(moments[:, None], below[None, :])
        tried.append((point.asked[0], found))
        return _summary(found, len(tried) - 1)[:, 0]

    def solve(self, plant: Plant) -> Array:
        tried: list[tuple[Array, Distribution]] = []
        exact, sample = partial(self._exactly, tried), partial(self._sampled, tried)
        hold = self.held.hold_relative
        question = Question(exact, hold, sample, _relative_error, _relative_error)
        chosen = self.method.answer(question, plant, self.held).values[1]
        for i, (numbers, found) in enumerate(tried):
            if (is_kept := np.isin(numbers, plant.asked[0, chosen == i])).any():
                levels = np.broadcast_to(found.levels, found.chances.shape)
                arrays = (x[is_kept] for x in (levels, found.chances, found.errors))
                kept = Distribution._make([*arrays, *found[3:]])
                self._kept.append((numbers[is_kept].astype(np.intp), kept))
        return chosen[None]

    def in_sweep(self, shape: Shape) -> tuple[Array, Array, Array]:
        """Give the levels, their chances and the errors. A point's last level fills its row."""
        most = max((x.chances.shape[1] for _, x in self._kept), default=1)
        out = allocate((3, math.prod(shape), most + 1))
        out[...] = np.nan
        for numbers, (levels, chances, errors, *_) in self._kept:
            size = chances.shape[1]
            for row, own, rest in zip(
                out, (levels, chances, errors), (levels[:, -1:], 0, errors[:, -1:])
            ):
                row[numbers, :size], row[numbers, size:] = own[:, :size], rest
        levels, chances, errors = out.reshape(3, *shape, most + 1)
        return levels[..., :-1], chances[..., :-1], errors


def _exact_parts(plant: Plant, tol: float) -> list[tuple[slice, Distribution]]:
    """Solve points that have the same capacities."""
    capacities, plant = plant.asked[1:, 0], plant.independent_if_possible()
    if plant.are_independent:
        try:
            return _of_independent(plant, capacities, tol)
        except TooLarge:
            if plant.maintenance:
                raise
    return [(slice(None), _of_joint_chain(plant, capacities, tol))]
