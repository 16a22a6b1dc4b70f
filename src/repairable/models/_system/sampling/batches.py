"""Making runs in batches until their confidence interval is narrow enough, or the work is spent.

Work is counted in events, and a run's random numbers depend only on the seed and its number. So the
result is the same on any number of threads, and the points of a sweep share their random numbers.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from repairable._core.grid import Array
from repairable._core.limits import TooLarge
from repairable._core.solution import ErrorKind, Solution
from repairable._core.threads import checkpoint, for_each
from repairable.models._system.plant import Plant
from repairable.models._system.sampling import tables
from repairable_kernels.runtime.jit import read_only
from repairable_kernels.simulation.plant import runs, tallies
from repairable_kernels.simulation.plant.forcing import Guide
from repairable_kernels.simulation.plant.runs import Plan
from repairable_kernels.simulation.plant.tallies import Tally

_NO_INDICES, _NO_NUMBERS = read_only(np.empty(0, np.uint32)), read_only(np.empty(0))
NO_GUIDE = Guide(
    _NO_INDICES,
    _NO_INDICES,
    _NO_INDICES,
    _NO_INDICES,
    _NO_NUMBERS.reshape(0, 5),
    _NO_NUMBERS,
    0.0,
    0.0,
)
_IMPORTANCE = Tally(tallies.IMPORTANCE, _NO_NUMBERS, _NO_NUMBERS)
_CONFIDENCE = 0.99
# Many batches steady the interval's width, but a few must do where one run is long.
_BATCHES, _FEWEST_BATCHES = 256, 32
# The first round takes about this many events, and a task for a thread the second number.
FIRST_EVENTS, _EVENTS_A_TASK = 4e5, 3e5
# An event under importance sampling costs as much as this many plain ones.
_COST_OF_FORCING = 3.0
# A round multiplies the sample by at most this, and aims this far past what seems enough. Sizes are
# powers of the step, so that neighbouring points of a sweep mostly make the very same runs.
_MOST_GROWTH, _MARGIN, _STEP = 16.0, 1.08, 2**0.25
# With no event in a sample, their mean number is below this, with the confidence above.
EVENTS_UNSEEN = 5.3
# A sum of a few rare terms is skewed. This many times its variance over its mean covers that.
_SKEW_ALLOWANCE = 4.0
# A weighted estimate is trusted once its standard error is below this share of it.
_TRUSTED_SPREAD = 0.12


def plan_of(times: Array, **settings: float | bool) -> Plan:
    """Plan plain runs from time 0, apart from the given `settings`."""
    plain = Plan(
        read_only(np.asarray(times, float)),
        0.0,
        0.0,
        False,
        False,
        True,
        False,
        0.0,
        0.0,
        math.inf,
        0.0,
        _IMPORTANCE,
    )
    return plain._replace(**{name: type(getattr(plain, name))(x) for name, x in settings.items()})


def tally_of(kind: int) -> Tally:
    return _IMPORTANCE._replace(kind=kind)


class Effort(NamedTuple):
    """The seed, and the events that may be spent: `usual`, or `most` if that would meet `tol`."""

    seed: Array
    usual: float
    most: float

    def shared_by(self, count: int) -> "Effort":
        return Effort(self.seed, self.usual / count, self.most / count)


class Means(NamedTuple):
    """The mean scores of a run, with a first axis for several samples."""

    scores: Array  # (samples, times, scores)
    sums: Array  # of the plan's tally


class Experiment(NamedTuple):
    """How to make runs, and what to make of them."""

    plan: Plan
    guide: Guide
    events: float  # about so many in a run
    estimate: Callable[[Means], Array]  # gives (samples, rows, ...)
    # About what one event would add to each estimate in one run; 0 if it cannot happen.
    one_event: Array | float
    # The error that no spread of the runs shows, given the estimates and the number of runs.
    bias: Callable[[Array, float], Array | float] = lambda values, count: 0.0
    sums: int = 0  # how many the plan's tally has
    # The same with runs so many times as long, where that is better than having more of them.
    lengthened: Callable[[float], "Experiment"] | None = None


def changed(experiment: Experiment, change: Callable[[Experiment], Experiment]) -> Experiment:
    """Apply a `change` to an experiment, and to the longer ones that may follow it."""
    longer = experiment.lengthened
    lengthened = longer and (lambda stretch: changed(longer(stretch), change))
    return change(experiment)._replace(lengthened=lengthened)


class Unfinished(TooLarge):
    """A run did not end within the work allowed."""


class _Sample:
    """The totals of equal batches of an experiment's runs."""

    def __init__(self, plant: Plant, experiment: Experiment, seed: Array, batches: int = 0) -> None:
        self.experiment, self.seed = experiment, seed
        self.model = tables.layout_of(plant), tables.points_of(plant), experiment.guide
        are_long = experiment.lengthened or _BATCHES * experiment.events > 4 * FIRST_EVENTS
        self.batches = batches or (_FEWEST_BATCHES if are_long else _BATCHES)
        self.scores = np.zeros((self.batches, len(experiment.plan.times), runs.SCORES))
        self.sums = np.zeros((self.batches, experiment.sums))
        self.is_forced = len(experiment.guide.operands) > 0
        self.cost = _COST_OF_FORCING if self.is_forced else 1.0
        scans = experiment.sums and experiment.plan.tally.kind != tallies.EVENTS
        self.cost *= 1 + min(len(plant.counts), 30) / 4 * scans
        self.each, self.work = 0, 0.0  # the runs in a batch, and all their events

    def extend_to(self, each: int, most_work: float, status: str) -> None:
        """Add runs, so that each batch has `each` of them."""
        more, stop = each - self.each, np.zeros(1, bool)
        first = self.each * self.batches + more * np.arange(self.batches)
        rows = np.c_[np.ones(self.batches), first, np.full(self.batches, more)]
        a_run = self.work / (self.each * self.batches) if self.each else self.experiment.events
        step = int(np.clip(_EVENTS_A_TASK / (a_run * more), 1, max(self.batches // 8, 1)))
        expected, events = a_run * more, np.zeros(self.batches, np.int64)
        plan = self.experiment.plan._replace(most_events=max(most_work / 4, 30 * expected))

        def task(b: int) -> None:
            checkpoint(status)
            own = slice(b, b + step)
            totals = self.scores[own], self.sums[own], events[own]
            runs.run(*self.model, plan, rows[own], self.seed, stop, *totals)
            if events[own].min() < 0:
                stop[0] = True

        try:
            # A run can be far longer than expected, so Ctrl-C must not wait for one.
            for_each(task, range(0, self.batches, step), slow=True)
        finally:
            stop[0] = True  # after Ctrl-C, kernels that are still running
        if events.min() < 0:
            raise Unfinished(
                f"a sampled run did not end within {plan.most_events:.1e} events; "
                'method="sampling" allows more, and a shorter time takes fewer'
            )
        # Starting a run costs about as much as an event.
        self.each, self.work = each, self.work + self.cost * (events.sum() + more * self.batches)

    @np.errstate(all="ignore")
    def solution(self) -> Solution:
        """Estimate from all the runs, with an interval from the jackknife over the batches."""
        experiment, count = self.experiment, self.each * self.batches

        def means(totals: Array) -> Array:
            whole = totals.sum(axis=0, keepdims=True)
            return np.concatenate([whole / count, (whole - totals).clip(0) / (count - self.each)])

        estimates = experiment.estimate(Means(means(self.scores), means(self.sums)))
        values, others = estimates[0], estimates[1:] / estimates[0]
        spread = np.nan_to_num(
            others.std(axis=0) * np.sqrt(self.batches - 1), nan=np.inf, posinf=np.inf
        )
        quantile = special.stdtrit(self.batches - 1, (1 + _CONFIDENCE) / 2)
        error = values * (quantile * spread + _SKEW_ALLOWANCE * spread**2)
        is_constant = (values == 0) | (spread < 1e-12)
        error = np.where(is_constant, EVENTS_UNSEEN * experiment.one_event / count, error)
        if self.is_forced:
            # Where a few weights make up the sum, larger ones may be still unseen. Then nothing is
            # known beyond what plain runs would have shown.
            unseen = np.where(
                experiment.one_event, EVENTS_UNSEEN * experiment.one_event / count, np.inf
            )
            error = np.where((spread > _TRUSTED_SPREAD) & (values != 0), error + unseen, error)
        error = error + experiment.bias(values, count)
        return Solution(values, absolute=error, kind=ErrorKind.CONFIDENCE_INTERVAL)


def _on_grid(size: float) -> float:
    return _STEP ** math.ceil(math.log(size, _STEP) - 1e-9)


def _with_measured_events(plant: Plant, experiment: Experiment, effort: Effort) -> Experiment:
    """Count the events of two runs. A new plant can be far busier than its long run suggests."""
    pilot = _Sample(plant, experiment, effort.seed, batches=1)
    pilot.extend_to(2, effort.usual, "sampling")
    events = pilot.work / (2 * pilot.cost)
    return (
        experiment._replace(events=events) if events > 8 * (experiment.events + 8) else experiment
    )


def sample(
    plant: Plant, experiment: Experiment, excess: Callable[[Solution], float], effort: Effort
) -> Solution:
    """Sample one point until `excess`, its error over what is allowed, is at most 1."""
    if (least := _FEWEST_BATCHES * experiment.events) > max(effort.most, 100 * FIRST_EVENTS):
        raise TooLarge(
            f"sampling this would take at least {least:.1e} events a point, past the limit of "
            f'{effort.most:.0e}; method="sampling" allows 1e12, and a shorter time takes fewer'
        )
    experiment = _with_measured_events(plant, experiment, effort)
    found, spent, stretch = _Sample(plant, experiment, effort.seed), 0.0, 1.0
    first = min(FIRST_EVENTS, effort.usual) / (found.batches * found.cost * (experiment.events + 1))
    each, status = 2 ** max(math.floor(math.log2(first)), 0), "sampling"
    while True:
        each += each % 2 * found.is_forced  # a batch has as many gentle runs as bold ones
        found.extend_to(each, effort.usual, status)
        solution = found.solution()
        if (over := excess(solution)) <= 1:
            return solution
        wanted = _MARGIN * min(over, 1e100) ** 2 if over == over else math.inf
        is_in_sight = spent + wanted * found.work <= effort.most
        if is_in_sight and experiment.lengthened and spent + wanted * found.work > effort.usual:
            # Runs of the length that the spread asks for may miss `tol` by their bias alone.
            bias = experiment.lengthened(stretch * wanted).bias(solution.values, found.batches)
            is_in_sight = excess(Solution(solution.values, absolute=bias, kind=solution.kind)) <= 1
        allowed = effort.most if is_in_sight else effort.usual
        growth = min(wanted, _MOST_GROWTH, (allowed - spent) / found.work)
        if growth < min(wanted, _STEP):
            return solution
        status = f"sampling, {min(1 / wanted, 1.0):.0%} done"
        if experiment.lengthened and growth > 3 and found.each == 1:
            spent, stretch = spent + found.work, stretch * _on_grid(growth)
            found, each = _Sample(plant, experiment.lengthened(stretch), effort.seed), 1
        else:
            each = max(each + 1, math.ceil(_on_grid(each * growth / _STEP ** (growth < wanted))))
