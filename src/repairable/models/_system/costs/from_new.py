"""A plant's flows from new, averaged up to a horizon with a discount, exactly.

Without a horizon, independent units need only renewal reward, and one crew its embedded chain.
Otherwise the rate of each flow is integrated over time, and what happens at fixed times is added:
replacements, and the repairs that tests find.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from repairable._chain import solvers
from repairable._chain.periodic.schedule import SAME_TIME, Schedule
from repairable._core.grid import Array, members
from repairable._core.limits import NoExactMethod
from repairable._core.solution import ErrorKind, Solution, concatenate, gather, stack
from repairable._core.tolerance import SMALLEST
from repairable.models._system.chains.proof_tests import schedules_of
from repairable.models._system.costs import long_run
from repairable.models._system.costs.flows import (
    DOWNTIME,
    HIDDEN,
    REPAIRS,
    REPLACEMENTS,
    Flow,
    of_each_alone,
    rewards_of,
    with_relevant_maintenance,
)
from repairable.models._system.independent import curves, general_durations
from repairable.models._system.independent.curves import PlantCurves
from repairable.models._system.independent.general_durations import Demand
from repairable.models._system.independent.quadrature import integrals, panel_edges
from repairable.models._system.independent.renewal_reward import (
    UNDERFLOW,
    cycle_of,
    discount_at,
    discounted_length,
    has_independent_units,
)
from repairable.models._system.maintenance import without_idle_maintenance
from repairable.models._system.measures import DOWN, FAILURES, MEASURES
from repairable.models._system.one_crew import discounted, embedded
from repairable.models._system.over_time import transient
from repairable.models._system.plant import Plant

# The rows of `Plant.asked`, after the first.
HORIZON, DISCOUNT_RATE = 1, 2
# An integral ends once the discount has gained this exponent since everything could start.
_LAST_EXPONENT = 80.0
# With more tests than the first number, those after so many common periods are taken to repeat.
_FEW_TESTS, _PERIODS = 64, (8, 64, 512, 4096)
# A plant that has not settled by then is followed to the end, if it has at most so many tests.
_MOST_TESTS = 100_000
# Later panels are probed at these shares of their width, which meet no test, up to so many periods.
_PROBES, _MOST_PERIODS = (np.arange(4) + 0.5**0.5) / 4, 1e7 * math.pi
# The units that a test will find are counted this share of an interval before it.
_JUST_BEFORE = 1e-10
# A unit's early values keep their digits from this share of the horizon on.
_EARLY = 1e-2
_UNSETTLED = "the plant does not settle into the period of its tests"


class _Curves(NamedTuple):
    """Some flows over time. Each solution is (flows, points, times)."""

    rates: Callable[[Array], Solution]
    # Gives the times after a start and up to an end at which the flows jump, and by how much.
    jumps: Callable[[float, float], tuple[Array, Solution]] | None
    edges: Array = np.empty(0)  # which an integral needs, beside those of the tests
    is_smooth: bool = True
    totals: Callable[[Array], Solution] | None = None  # the rates' integrals, where they are cheap


# (a plant whose points share their tests, its flows, the last time, the settings) -> their curves
_CurvesOf = Callable[[Plant, Sequence[Flow], float, "solvers.Timeline"], _Curves]


def _of_chain(
    plant: Plant, flows: Sequence[Flow], _: float, settings: "solvers.Timeline"
) -> _Curves:
    plant = with_relevant_maintenance(plant, flows)

    def allowance(values: Array) -> Array:
        relative = transient.RELATIVE_OVER_ABSOLUTE * settings.tol / 10
        return relative * values.mean(axis=-1, keepdims=True)

    def means(chosen: Sequence[Flow], times: Array, integrate: bool = False) -> Solution:
        rewards, timeline = rewards_of(plant, chosen, allowance, False), settings.at(times)
        timeline.integrate = integrate
        return transient.of_joint_chain(timeline, plant, further=rewards)[MEASURES:]

    def found_by_tests(start: float, end: float) -> tuple[Array, Solution]:
        ((schedule, _, _),) = schedules_of(plant)
        tests = list(schedule.between(start, end))
        times = np.array([time for time, _ in tests])
        due = [{Flow(REPAIRS, c) for c in plant.tested[actions]} for _, actions in tests]
        is_due = np.array([[flow in x for x in due] for flow in flows])
        if not is_due.any():
            return np.empty(0), Solution(np.empty((len(flows), plant.points, 0)))
        before = times - np.maximum(
            _JUST_BEFORE * np.minimum(times, schedule.periods.min()), 8 * SAME_TIME * times
        )
        waiting = means([Flow(HIDDEN, max(x.component, 0)) for x in flows], before)
        return times, (waiting * is_due[:, None]).widened(10 * _JUST_BEFORE)

    jumps = found_by_tests if len(plant.tested) else None
    return _Curves(partial(means, flows), jumps, totals=partial(means, flows, integrate=True))


def _solved_alone(plant: Plant, end: float, settings: "solvers.Timeline") -> PlantCurves:
    demand: Demand = curves.demands(plant, end * np.array([_EARLY, 1.0]), settings.tol)[0]
    return PlantCurves(plant, partial(transient.of_own_chain, settings), demand)


def _downtime(plant: Plant, _: Sequence[Flow], end: float, settings: "solvers.Timeline") -> _Curves:
    solved = _solved_alone(without_idle_maintenance(plant), end, settings)
    return _Curves(
        lambda t: solved.at(t)[DOWN : DOWN + 1], None, solved.edges(end), solved.is_smooth
    )


def _of_units(
    one: Plant, flows: Sequence[Flow], end: float, settings: "solvers.Timeline"
) -> _Curves:
    if len(one.tested) or not one.units_age_alike[0]:
        raise NoExactMethod(
            "the repairs of units that wear out are counted only without tests or cold spares"
        )
    solved = _solved_alone(one, end, settings)
    ((_, component),), kinds = solved.general, np.array([x.kind for x in flows])
    rows = np.array([DOWN, FAILURES, MEASURES])[kinds]

    def jumps(start: float, end: float) -> tuple[Array, Solution]:
        atoms = component.atoms()
        atoms = atoms.where((atoms.time > start) & (atoms.time <= end * (1 + SAME_TIME)))
        times, places = np.unique(atoms.time, return_inverse=True)
        sizes = np.zeros((REPLACEMENTS + 1, one.points, len(times)))
        sizes[REPAIRS + atoms.is_replacement, atoms.point, places] = component.count * atoms.chance
        return times, Solution(sizes[kinds])

    return _Curves(
        lambda t: component.unit_at(t)[rows] * component.count, jumps, solved.edges(end), False
    )


def _totals(
    found: _Curves, plant: Plant, schedule: Schedule, start: float, end: float, rate: Array
) -> Solution:
    """Sum the flows after `start` and up to `end`, discounted at each point's `rate`."""

    def present(flows: Solution, times: Array) -> Solution:
        return flows * discount_at(times, rate[:, None])

    def integral(curve: Callable[[Array], Solution]) -> Solution:
        # The discount needs panels of its own, where it falls faster than anything else changes.
        doublings = np.arange(math.ceil(math.log2(1 + (end - start) * rate.max())))
        own = np.r_[found.edges, start + (end - start) * 0.5**doublings]
        own = own[(own > start) & (own < end * (1 - 1e-9))]
        edges = np.union1d(panel_edges(plant, schedule, start, end), own)
        sums = integrals(lambda t: present(curve(t), t), edges, edges[-1:], found.is_smooth)
        return sums[..., 0]

    if found.totals and not start:  # integrating by parts leaves a smoother curve, or none
        total = present(found.totals(last := np.array([end])), last)[..., 0]
        total = total + integral(found.totals) * rate if rate.any() else total
    else:
        total = integral(found.rates)
    if found.jumps is None:
        return total
    times, sizes = found.jumps(start, end)
    return total + present(sizes, times).mapped(lambda x: x.sum(axis=-1))


def _latest_start(plant: Plant) -> Array:
    """Give a time by which all that waits for an age or a test can have happened."""
    x = plant.numbers
    delays = [own.age for own in plant.maintenance.values()]
    delays += [own[0] * plant.counts[c] for (c, _), own in plant.durations.items()]
    delays += [x.test_offset[c] + x.test_interval[c] for c in plant.tested]
    times = np.reshape(delays, (-1, plant.points))
    return np.max(times, axis=0, where=times < np.inf, initial=0.0)


def _last_time(plant: Plant) -> float:
    """Give the horizon, or the time past which the discount leaves nothing."""
    horizon, rate = plant.asked[HORIZON, 0], plant.asked[DISCOUNT_RATE]
    with np.errstate(all="ignore"):
        ends = np.minimum(_latest_start(plant) + _LAST_EXPONENT / rate, UNDERFLOW / rate)
    return min(horizon, ends.max(), 1e300)


def _later_change(found: _Curves, start: float, period: float, end: float, rate: Array) -> Array:
    """Estimate the discounted total by which later periods differ from the one at `start`.

    One period can agree with the long run although a life that has yet to end sets others apart.
    So each panel of the curves is compared with the same phase of that period.
    """
    edges = found.edges[found.edges > start]
    edges = np.r_[start, edges[edges < min(end, _MOST_PERIODS * period)], end]
    lengths = np.diff(edges)[:, None] / len(_PROBES)
    times = np.minimum(edges[:-1, None] + len(_PROBES) * lengths * _PROBES, _MOST_PERIODS * period)
    distinct, places = np.unique([times, start + (times - start) % period], return_inverse=True)
    rates = found.rates(distinct)
    (late, early), errors = (
        np.moveaxis(x[..., places.reshape(2, -1)], -2, 0) for x in (rates.values, rates.error)
    )
    change = np.maximum(abs(late - early) - errors.sum(axis=0), 0.0)
    weights = np.repeat(lengths, len(_PROBES)) * discount_at(times.ravel(), rate[:, None])
    return np.sum(change * weights, axis=-1)


def _by_repeating_a_period(
    curves_of: _CurvesOf, plant: Plant, flows: Sequence[Flow], schedule: Schedule, tol: float
) -> Solution | None:
    """Let one period of the tests stand for all later ones, unless following them is better."""
    horizon, rate, end = plant.asked[HORIZON, 0], plant.asked[DISCOUNT_RATE], _last_time(plant)
    settings, period = transient.timeline_for(0.0, tol), schedule.common_period
    if not period:
        return None
    solve_long_run = cache(lambda: long_run.solve(plant, flows, tol / 10, lambda x: tol / 10 * x))
    for periods in _PERIODS:
        start = schedule.settled + periods * period
        # The periods that repeat must end at the horizon.
        start += (horizon - start) % period if horizon < np.inf else 0.0
        if 2 * start >= end:
            break
        found = curves_of(plant, flows, start + period, settings)
        totals = partial(_totals, found, plant, schedule)
        settled = solve_long_run()
        gap = abs(totals(start, start + period, 0 * rate).values / period - settled.values)
        rest = discounted_length(np.array(horizon - start), rate)
        repeats = rest / discounted_length(np.array(period), rate)
        total = totals(0.0, start, rate) + totals(start, start + period, rate) * repeats
        doubt = (gap + settled.error) * rest * discount_at(np.array(start), rate)
        allowed, is_last = tol / 4 * np.maximum(total.values, SMALLEST), periods == _PERIODS[-1]
        if not found.is_smooth and (is_last or np.all(doubt <= allowed)):
            later = curves_of(plant, flows, end, settings)
            doubt = doubt + _later_change(later, start, period, end, rate)
        if np.all(doubt <= allowed):
            return total.widened(absolute=doubt, kind=ErrorKind.ESTIMATE)
        if is_last and schedule.count(0.0, end) > _MOST_TESTS:
            return total.widened(absolute=doubt, kind=ErrorKind.ESTIMATE, cause=_UNSETTLED)
    return None


def _on_one_schedule(
    curves_of: _CurvesOf, plant: Plant, flows: Sequence[Flow], schedule: Schedule, tol: float
) -> Solution:
    rate, end = plant.asked[DISCOUNT_RATE], _last_time(plant)
    if schedule.count(0.0, end) > _FEW_TESTS:
        total = _by_repeating_a_period(curves_of, plant, flows, schedule, tol)
        if total is not None:
            return total
    found = curves_of(plant, flows, end, transient.timeline_for(0.0, tol))
    total = _totals(found, plant, schedule, 0.0, end, rate)
    if end == plant.asked[HORIZON, 0]:
        return total
    last = found.rates(np.array([end])).values[..., 0] + total.values / end
    rest = end * (last * discount_at(np.array(end), rate))
    return total.widened(absolute=rest, kind=ErrorKind.ESTIMATE)


def _integrated(curves_of: _CurvesOf, tol: float, plant: Plant, flows: Sequence[Flow]) -> Solution:
    """Average the flows, solving together the points that can share the panels of an integral."""

    def of_one_horizon(part: Plant) -> Solution:
        each = (
            (x.points, _on_one_schedule(curves_of, part.at(x.points), flows, x.schedule, tol))
            for x in schedules_of(part)
        )
        return gather(each)

    def of_few(part: Plant) -> Solution:
        groups = members(np.unique(part.asked[HORIZON], return_inverse=True)[1])
        return gather((x, of_one_horizon(part.at(x))) for x in groups)

    totals = concatenate([of_few(plant.at(x)) for x in curves.sharing_panels(plant)], axis=1)
    return totals * (1 / discounted_length(plant.asked[HORIZON], plant.asked[DISCOUNT_RATE]))


def _of_joint(tol: float, plant: Plant, flows: Sequence[Flow]) -> Solution:
    """Find the flows from the plant's joint chain."""
    relevant = with_relevant_maintenance(plant, flows)
    if plant.asked[HORIZON].min() < np.inf or not embedded.applies_to(relevant):
        return _integrated(_of_chain, tol, plant, flows)
    earned = rewards_of(relevant, flows, lambda x: tol * x, False)
    return discounted.means(relevant, DISCOUNT_RATE, earned, tol)


def _of_one(tol: float, one: Plant, flows: Sequence[Flow]) -> Solution:
    """Find the flows of a plant of one component. It is down only if it is a single unit."""
    if np.all(one.asked[HORIZON] == np.inf) and has_independent_units(one, 0):
        cycle = cycle_of(one, 0, one.asked[DISCOUNT_RATE])
        return stack([long_run.from_cycle(cycle, x.kind) for x in flows]) * one.units
    if general_durations.applies_to(one):
        return _integrated(_of_units, tol, one, flows)
    return _of_joint(tol, one, flows)


def solve(plant: Plant, flows: Sequence[Flow], tol: float) -> Solution:
    """Give the flows as (flows, points). Of the times down, it takes only the plant's."""
    if (plant := plant.independent_if_possible()).are_independent:
        return of_each_alone(
            plant,
            flows,
            partial(_of_one, tol),
            lambda x: _integrated(_downtime, tol, x, [DOWNTIME])[0],
        )
    return _of_joint(tol, plant, flows)
