"""A plant's measures at given times from new, and their integrals up to those times."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from repairable._chain import periodic, solvers
from repairable._core.grid import Array
from repairable._core.solution import Solution, concatenate, gather
from repairable._core.tolerance import SMALL_VALUE_TOL, SMALLEST, SMALLEST_KEPT, Tolerance
from repairable.models import _system
from repairable.models._system.chains.joint_chain import JointChain
from repairable.models._system.chains.proof_tests import periodic_solvers, schedules_of
from repairable.models._system.chains.rewards import (
    Further,
    Rewards,
    blocks_of,
    dense,
    earned_by_transitions,
)
from repairable.models._system.chains.truncation import (
    ChainAnswer,
    solve_queue,
    solve_truncated,
    solve_whole,
)
from repairable.models._system.independent import curves
from repairable.models._system.independent.curves import PlantCurves
from repairable.models._system.independent.general_durations import Demand
from repairable.models._system.independent.quadrature import integrals, panel_edges
from repairable.models._system.long_run import lockstep, steady_state
from repairable.models._system.maintenance import keeps_time, without_idle_maintenance
from repairable.models._system.measures import DOWN, FAILURES, MEASURES, TOL, UP, with_error_row
from repairable.models._system.method import SAMPLING_TOL, Method, Question, largest_by_point
from repairable.models._system.one_crew import embedded
from repairable.models._system.one_crew import over_time as one_crew
from repairable.models._system.plant import Plant
from repairable_kernels.models.system.states import ANY_FAILURE

if TYPE_CHECKING:
    from repairable.models._system.sampling.batches import Effort

# While a chain is solved, the chance of being lost follows the other rows.
_LOST = -1
# A state costs about this many times as much as in the long run.
_COST_A_STATE, _COST_BY_INVERSION = 25.0, 50.0
# The default `tol` of 1e-9 goes with a relative error of 1e-6, and a looser one with so much more.
RELATIVE_OVER_ABSOLUTE = 1e3


def solve(method: Method, timeline: "solvers.Timeline", plant: Plant) -> Array:
    """Give the three measures and the error, at the timeline's times in their given shape."""
    if timeline.has_limit:
        require_limit(timeline, plant)

    def sample(point: Plant, effort: "Effort") -> Solution:
        def excess(found: Solution, times: Array) -> float:
            return _accepting_tol(timeline.at(times), found[:, None]).item() / timeline.tol

        sampler = _system.sampling.over_time
        kind = sampler.Question.TOTALS if timeline.integrate else sampler.Question.AT_TIMES
        return sampler.solve(point, kind, timeline.times, excess, effort)

    exact, hold = partial(exactly, timeline, False), partial(hold_chances, timeline)
    question = Question(exact, hold, sample, partial(_accepting_tol, timeline), relative_error)
    found = method.answer(question, plant, timeline)
    values = with_error_row(found)
    if not timeline.integrate:
        values[:2] = np.minimum(values[:2], 1.0)
    if not timeline.has_limit:
        return timeline.as_given(values)
    with Tolerance(max(TOL, _relative_tol(timeline.tol))) as held:
        return with_limit(timeline, values, steady_state.solve(method, held, plant))


def timeline_for(t: ArrayLike, relative: float) -> "solvers.Timeline":
    """Make a timeline whose absolute tolerance goes with a `relative` one in small values."""
    return solvers.Timeline(t, tol=max(relative / RELATIVE_OVER_ABSOLUTE, 1e-13))


def exactly(timeline: "solvers.Timeline", importance: bool, plant: Plant) -> Solution:
    plant = without_idle_maintenance(plant).independent_if_possible()
    if plant.is_never_repaired and not importance:  # what fails once it is down does not matter
        plant = plant.with_a_crew_each()
    if plant.are_independent and (len(plant.counts) > 1 or curves.has_general_components(plant)):
        return _of_independent(timeline, plant, importance)
    return of_joint_chain(timeline, plant, further=importance)


def _relative_tol(tol: float) -> float:
    """Give the relative error that small values keep in a truncated or sampled answer."""
    return max(SMALL_VALUE_TOL, min(RELATIVE_OVER_ABSOLUTE * tol, SAMPLING_TOL), tol)


def _allowance(timeline: "solvers.Timeline", down: Array, ends_when_down: bool) -> Array:
    if ends_when_down:  # its `tol` is relative
        return RELATIVE_OVER_ABSOLUTE * timeline.tol * down
    absolute = timeline.tol * (timeline.times if timeline.integrate else 1.0)
    return np.minimum(absolute, _relative_tol(timeline.tol) * down)


def relative_error(found: Solution) -> Array:
    """Give the largest relative error of the chance of being down, at each point."""
    down = found[DOWN : DOWN + 1]
    return largest_by_point(down.relative_error(SMALLEST), down.values.shape)


@np.errstate(all="ignore")
def _accepting_tol(timeline: "solvers.Timeline", found: Solution) -> Array:
    down, relative = found[DOWN : DOWN + 1], relative_error(found)
    unit = np.where(timeline.times > 0, timeline.times, 1.0) if timeline.integrate else 1.0
    for_small = np.where(relative > SAMPLING_TOL, relative, relative / RELATIVE_OVER_ABSOLUTE)
    absolute = largest_by_point(down.method_error / unit, down.values.shape)
    return np.maximum(absolute, np.where(relative > SMALL_VALUE_TOL, for_small, 0.0))


def require_limit(timeline: "solvers.Timeline", plant: Plant) -> None:
    if timeline.integrate:
        raise ValueError("t = inf: a total needs a finite time")
    is_regular = any(keeps_time(plant, c) for c, x in plant.maintenance.items() if x.takes_time)
    if len(plant.tested) or len(lockstep.clockwork(plant)) or is_regular:
        raise ValueError(
            "t = inf: with tests or fixed times there is no limit; steady_state gives the averages"
        )


def with_limit(timeline: "solvers.Timeline", values: Array, limit: Array) -> Array:
    """Join the values at finite times and those at t = inf, in the shape of the user's times."""
    return timeline.as_given(np.concatenate([values, limit[..., None]], axis=-1))


def hold_chances(timeline: "solvers.Timeline", found: Solution) -> None:
    """Hold the chances of being up and down against `tol`. The second keeps its small values."""
    keeps_small = timeline.keeps_small(np.array([False, True])[:, None, None])
    timeline.hold_absolute(found[:2], timeline.times if timeline.integrate else 1.0, keeps_small)


def of_joint_chain(
    timeline: "solvers.Timeline",
    plant: Plant,
    ends_when_down: bool = False,
    further: Further = False,
) -> Solution:
    """Solve at the finite times, on a chain that is large enough for the unavailability."""

    def allowance(values: Array) -> Array:
        allowed = np.full(values.shape, np.inf)
        if isinstance(further, Rewards):
            allowed[MEASURES:] = further.allowance(values[MEASURES:])
            return allowed
        allowed[DOWN] = _allowance(timeline, values[DOWN], ends_when_down)
        allowed[MEASURES:] = _relative_tol(timeline.tol) * np.where(
            values[MEASURES:] > 0, values[MEASURES:], values[DOWN]
        )
        return allowed

    of_chain = partial(_solve_chain, timeline, ends_when_down=ends_when_down, further=further)
    if embedded.applies_to(plant, ends_when_down):
        key = embedded.key_with_one_crew(plant, ends_when_down)
        of_queue = partial(of_chain, by_inversion=True)
        return solve_queue(plant, key, of_queue, allowance, _COST_BY_INVERSION)
    return solve_truncated(plant, of_chain, allowance, ends_when_down, _COST_A_STATE)


def _solve_chain(
    timeline: "solvers.Timeline",
    plant: Plant,
    chain: JointChain,
    ends_when_down: bool = False,
    further: Further = False,
    by_inversion: bool = False,
) -> ChainAnswer:
    rates = embedded.failure_rates(plant, chain) if by_inversion else chain.rates(plant)
    absorbing = chain.lost, chain.down & ends_when_down
    blocks = [*dense(blocks_of(further, chain, rates), plant.points)]
    if counts_lost_flow := isinstance(further, Rewards) and chain.lost.any():
        blocks.append(earned_by_transitions(chain, chain.lost[chain.graph.target], rates).T)
    rewards = chain.rewards(rates, [*blocks, chain.lost], ends_when_down)
    finite = timeline.at(timeline.times)
    if by_inversion:
        found = one_crew.solve(finite, plant, chain, rates, rewards)
    elif chain.tests:
        each = periodic_solvers(plant, chain, rewards, in_own_units=False, absorbing=absorbing)
        found = gather(((x.points, x.solver.over_time(finite)) for x in each), axis=0)
        found = found.mapped(lambda x: np.moveaxis(x, -1, 0))
    else:
        fields = periodic.base_solver.fields_of(rewards)
        # Small values cost time, so only the unavailability and a reliability keep theirs.
        fields.relative[[UP, FAILURES, _LOST]] = ends_when_down, False, False
        graph = chain.graph.stopped_at(absorbing[0] | absorbing[1])
        found = finite.solution(graph, rates.T, chain.start[None], fields)
    found = found.with_values(found.values.clip(0))
    if not chain.lost.any():
        return ChainAnswer(found[:_LOST])
    bound = found.values[_LOST:].repeat(len(found.values) - 1, axis=0)
    bound[FAILURES] *= rates[ANY_FAILURE, :, None]
    if counts_lost_flow and isinstance(further, Rewards):
        means, failures_lost = found.values[MEASURES:-2], bound[FAILURES] + found.values[-2]
        bound[MEASURES:-1] = further.bound(means, bound[DOWN], failures_lost)
        return ChainAnswer(found[:-2], bound[:-1])
    return ChainAnswer(found[:_LOST], bound)


def of_own_chain(settings: "solvers.Timeline", one: Plant, times: Array) -> Solution:
    timeline = settings.at(times)
    timeline.integrate = False
    return solve_whole(one, partial(_solve_chain, timeline))


def _of_independent(timeline: "solvers.Timeline", plant: Plant, importance: bool) -> Solution:
    """Combine the components' curves, solving them more finely if the plant needs that."""
    if not timeline.times.size or (timeline.integrate and not timeline.last):
        rows = MEASURES + 2 * len(plant.counts) * importance
        return Solution(np.zeros((rows, plant.points, len(timeline.times))))
    tries = curves.demands(plant, timeline.times, timeline.tol)
    for demand in tries:
        if timeline.integrate:
            groups = (plant.at(x) for x in curves.sharing_panels(plant))
            found = concatenate([_totals(timeline, x, demand) for x in groups], axis=1)
        else:
            solved = PlantCurves(plant, partial(of_own_chain, timeline), demand)
            found = solved.at(timeline.times, importance)
        if len(tries) == 1 or _is_accurate(timeline, found):
            return found
    return found.widened(cause=curves.TOO_ROUGH)


def _is_accurate(timeline: "solvers.Timeline", found: Solution) -> bool:
    unit, down = timeline.times if timeline.integrate else 1.0, found[DOWN]
    relative = _relative_tol(timeline.tol) * np.maximum(down.values, SMALLEST_KEPT * unit)
    return bool(np.all(down.method_error <= np.minimum(timeline.tol * unit, relative)))


def _totals(timeline: "solvers.Timeline", plant: Plant, demand: Demand) -> Solution:
    """Integrate the plant's curves, since the components' integrals do not combine."""
    parts, times = [], timeline.times
    for schedule, points, _ in schedules_of(plant):
        solved = PlantCurves(part := plant.at(points), partial(of_own_chain, timeline), demand)
        at_times = solved.at(times) if plant.is_never_repaired else None
        edges = panel_edges(part, schedule, 0.0, timeline.last), solved.edges(timeline.last), times
        totals = integrals(solved.at, np.unique(np.concatenate(edges)), times, solved.is_smooth)
        if at_times is not None:  # it fails just once, which no integral of a density need count
            totals[FAILURES] = at_times[DOWN]
        else:
            totals.values[FAILURES] += solved.failures_at_fixed_times(times)
        parts.append((points, totals))
    return gather(parts, axis=1)
