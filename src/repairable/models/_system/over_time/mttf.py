"""The mean time until a plant first goes down.

For one joint chain that is a mean time to absorption. For independent parts in series, and for
units that are never repaired, it is the integral of the reliability, up to a time past which the
rest is bounded.
"""

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from repairable._chain import solvers
from repairable._chain.graph import Graph
from repairable._core.grid import Array
from repairable._core.limits import NoExactMethod
from repairable._core.solution import ErrorKind, Solution, concatenate, gather, stack
from repairable._core.tolerance import SMALLEST, Tolerance
from repairable.models import _system
from repairable.models._system.chains import small_chain
from repairable.models._system.chains.joint_chain import JointChain
from repairable.models._system.chains.proof_tests import periodic_solvers, schedules_of
from repairable.models._system.chains.truncation import ChainAnswer, solve_truncated, solve_whole
from repairable.models._system.independent import curves
from repairable.models._system.independent.curves import PlantCurves
from repairable.models._system.independent.quadrature import fastest_rate, integrals, panel_edges
from repairable.models._system.measures import DOWN, MEASURES, UP
from repairable.models._system.method import Method, Question, largest_by_point
from repairable.models._system.one_crew import embedded
from repairable.models._system.one_crew import long_run as one_crew
from repairable.models._system.over_time import never_repaired
from repairable.models._system.over_time.series_parts import (
    in_series,
    is_small,
    series_parts,
    survival,
)
from repairable.models._system.over_time.tails import ProbedTail
from repairable.models._system.plant import Plant
from repairable.models._system.timing import timing_of
from repairable_kernels.models.system.states import RETURN

if TYPE_CHECKING:
    from repairable.models._system.sampling.batches import Effort

# The share of a mean time that its integral may leave out.
_REMAINDER = 1e-10
# A part's own mean time only places the end of the integral, so it may be rough. It is used if it
# is within the second share, and is then raised by the factor to be safe.
_ROUGH_TOL, _USABLE_ERROR, _MARGIN = 1e-2, 0.1, 1.2
# The integral spans about 100 mean times, so the reliability needs this absolute error for `TOL`.
_RELIABILITY_TOL = 2e-9
# An earlier end for the integral is sought among so many times, the first earlier by this factor.
_SHORTENING_TRIALS, _SHORTENED_BY = 48, 1e4
# A chain is not solved where its reliability is proved to be below this.
_NEGLIGIBLE_CHANCE = 1e-30
# The first probe of a tail is at this share of the shortest typical life.
_FIRST_PROBE = 4.0**-8


def solve(method: Method, held: Tolerance, plant: Plant) -> Array:
    """Give the mean time and its error, as two rows."""

    def relative_error(found: Solution) -> Array:
        # Only the structure can show that a mean time is infinite.
        errors = np.where(found.method_error == np.inf, np.inf, found.relative_error(SMALLEST))
        return largest_by_point(errors, found.values.shape)

    def sample(point: Plant, effort: "Effort") -> Solution:
        return _system.sampling.first_failure.solve(
            point, lambda x: relative_error(x[:, None]).item() / held.tol, effort
        )

    exact = partial(_exactly, tol=held.tol)
    question = Question(exact, held.hold_relative, sample, relative_error, relative_error)
    found = method.answer(question, plant, held)
    return np.concatenate([found.values, found.error])


def _exactly(plant: Plant, tol: float) -> Solution:
    parts = series_parts(plant)
    if any(map(_has_general_lives, parts)):
        groups = curves.sharing_panels(plant)
        return concatenate([_with_general_lives([x.at(y) for x in parts]) for y in groups], axis=1)
    has_large_part = any(_is_too_large_to_join(part) for part in parts)
    if any(len(part.tested) for part in parts):
        # The integral must stop at every test, and only a part without tests can bound its tail.
        ends = has_large_part and np.all(_tail_bounds(parts).values[:, 0].min(axis=0) < np.inf)
        return _of_series(parts) if ends else _of_joint_chain(plant, tol)
    return _of_series(parts) if has_large_part or len(parts) > 1 else _of_joint_chain(parts[0], tol)


def _has_general_lives(part: Plant) -> bool:
    return part.is_never_repaired and curves.has_general_components(part)


def _is_too_large_to_join(part: Plant) -> bool:
    """Say whether a part is never repaired, and is quicker by an integral than as one chain."""
    return part.is_never_repaired and len(part.counts) > 1 and not is_small(part)


def _of_joint_chain(plant: Plant, tol: float) -> Solution:
    if embedded.applies_to(plant, ends_when_down=True):
        return one_crew.mean_time(plant, tol)
    if len(plant.tested):
        return solve_whole(plant, _solve_chain, ends_when_down=True)
    return solve_truncated(plant, _solve_chain, lambda time: tol * time, ends_when_down=True)


def _solve_chain(plant: Plant, chain: JointChain) -> ChainAnswer:
    ends = ~chain.up
    if chain.tests:
        uptime = 1.0 * chain.up[None, :, None]
        each = periodic_solvers(plant, chain, uptime, in_own_units=True, absorbing=(ends,))
        times = ((x.points, x.solver.total_before(ends) * x.time_units) for x in each)
        return ChainAnswer(gather(times)[None, :])
    if not chain.lost.any():
        return ChainAnswer(small_chain.solve(plant, chain, partial(_until_down, chain)))
    rates = chain.rates(plant)
    found = solvers.long_run.by_structure(chain.graph, rates, partial(_until_down_or_lost, chain))
    # Once it is lost, the plant is down or new again within a bounded time.
    time, down, lost = found.values
    with np.errstate(all="ignore"):
        more = np.where(lost > 0, lost * (time + 1 / rates[RETURN]) / down, 0.0)
    return ChainAnswer(found[:1], more[None])


def _until_down(chain: JointChain, plant: Plant) -> Solution:
    long_run = solvers.long_run
    time_to = partial(
        long_run.mean_time_to, start=chain.start, target=~chain.up, goal=long_run.Goal()
    )
    return long_run.by_structure(chain.graph, chain.rates(plant), time_to)[None, :]


def _until_down_or_lost(chain: JointChain, graph: Graph, rates: Array) -> Solution:
    """Find the mean time until the plant is down or lost, and then the chance of each."""
    long_run = solvers.long_run
    if long_run.may_never_reach(graph, chain.start, ~chain.up):
        return Solution(np.repeat([[np.inf], [1.0], [0.0]], rates.shape[1], axis=1))
    times = long_run.passage(graph, rates, chain.start, ~chain.up, long_run.Goal())
    with np.errstate(over="ignore"):
        return stack([long_run.sum_solution(times[x]) for x in (chain.up, chain.down, chain.lost)])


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
    return _of_joint_chain(part, _ROUGH_TOL) * multiples


def _tail_bounds(parts: list[Plant]) -> Solution:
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


def _proved(tails: Solution) -> tuple[Array, Array]:
    """Mark the bounds that are proved, and give their rows. Any other bounds nothing."""
    is_proved = np.broadcast_to(tails.relative_error(), tails.values.shape)[:, :1] < _USABLE_ERROR
    return is_proved, np.where(is_proved, _MARGIN * tails.values, np.inf).swapaxes(0, 1)


def _of_series(parts: list[Plant]) -> Solution:
    tails = _tail_bounds(parts)
    is_proved, (means, scales, decays) = _proved(tails)
    # Where no part has a finite mean, the plant has none either.
    doubt = np.where(is_proved.all(axis=(0, 1)), 0.0, np.inf)
    found = Solution(tails.values[:, 0].min(axis=0), doubt)
    if not len(finite := np.flatnonzero(means.min(axis=0) < np.inf)):
        return found[None, :]
    parts, scales, decays = [x.at(finite) for x in parts], scales[:, finite], decays[:, finite]
    guess = means[:, finite].min(axis=0) / len(parts)
    # Rare long lives can make the parts' means far exceed the answer, which a second pass knows.
    for _ in range(2):
        last = (decays * np.log(scales / (_REMAINDER * guess))).min(axis=0)
        last, skipped = _shortened(parts, last, _REMAINDER * guess)
        total = _integral_up_to(parts, last).widened(absolute=_REMAINDER * guess + skipped)
        if np.all(guess <= 100 * total.values):
            break
        guess = np.minimum(guess, total.values)
    found[finite] = total
    return found[None, :]


def _shortened(parts: list[Plant], last: Array, allowed: Array) -> tuple[Array, Array]:
    """Move each point's `last` time forward, and bound the integral that this leaves out.

    A cut set bounds the tail loosely. But reliability only falls, so its value at any time, times
    the time that is left, bounds the rest as well.
    """
    quick = [part for part in parts if _is_too_large_to_join(part) and not len(part.tested)]
    if not quick:
        return last, np.zeros(len(last))
    times = np.geomspace(last.min() / _SHORTENED_BY, last.max(), _SHORTENING_TRIALS)
    lasting = survival(solvers.Timeline(times, tol=_RELIABILITY_TOL), quick)[UP]
    rest = (lasting.values + lasting.error) * last[:, None]
    earliest = np.where(rest <= allowed[:, None], times, np.inf).min(axis=1)
    return np.minimum(earliest, last), np.where(earliest < last, allowed, 0.0)


def _integral_up_to(parts: list[Plant], last: Array) -> Solution:
    """Integrate the reliability at each point up to its `last` time, or a little further."""
    first = min(1 / max(map(fastest_rate, parts)), 1e-3 * last.min())
    doublings = math.ceil(math.log2(last.max()) - math.log2(first))
    edges = np.r_[0.0, np.ldexp(last.max(), -np.arange(doublings, -1, -1))]
    for part in parts:
        for schedule, _, _ in schedules_of(part) if len(part.tested) else ():
            edges = np.union1d(edges, panel_edges(part, schedule, 0.0, edges[-1]))
    # Later times would add only the solver's noise, times a length that other points chose.
    ends = edges[np.searchsorted(edges, last), None]
    settings = solvers.Timeline(0.0, tol=_RELIABILITY_TOL)
    found = integrals(lambda t: survival(settings.at(t), parts)[:1] * (t < ends), edges, edges[-1:])
    return found[UP, :, -1]


class _CappedChain:
    """The reliability of a chain, cut off where its own bound proves it negligible.

    A heavy tail beside it takes the integral to times at which a solver's noise would add up.
    """

    def __init__(self, part: Plant) -> None:
        self.part, self.settings = part, solvers.Timeline(0.0, tol=_RELIABILITY_TOL)
        _, (_, scales, decays) = _proved(_tail_bounds([part]))
        self.scales, self.decays = scales.T, decays.T

    @np.errstate(all="ignore")
    def at(self, times: Array) -> Solution:
        # It only falls, so it is at most its mean over the last τ.
        cap = np.nan_to_num(self.scales / self.decays * np.exp(1 - times / self.decays), nan=1.0)
        is_solved = (cap > _NEGLIGIBLE_CHANCE).any(axis=0)
        found = Solution(np.zeros((MEASURES, *cap.shape)))
        if is_solved.any():
            own = never_repaired.own_curves if self._is_one_group else _until_down_at
            found[..., is_solved] = own(self.settings, self.part, times[is_solved])
        lasting = np.minimum(found.values[UP], cap)
        error = np.where(is_solved, np.minimum(found.error[UP], cap), cap)
        return Solution(np.array([lasting, 1 - lasting, 0 * lasting]), absolute=error)

    @property
    def _is_one_group(self) -> bool:
        return self.part.is_never_repaired and len(self.part.counts) == 1


def _until_down_at(settings: "solvers.Timeline", part: Plant, times: Array) -> Solution:
    return survival(settings.at(times), [part])[[UP, DOWN, DOWN]]


def _with_general_lives(parts: list[Plant]) -> Solution:
    """Integrate the reliability of parts in series, some of which need not decay exponentially."""
    capped: dict[int, _CappedChain] = {}

    def of_chain(one: Plant, times: Array) -> Solution:
        if id(one) not in capped:
            capped[id(one)] = _CappedChain(one)
        return capped[id(one)].at(times)

    general = [
        PlantCurves(x, of_chain, curves.demands(x, None, _RELIABILITY_TOL)[0])
        for x in filter(_has_general_lives, parts)
    ]
    chains = [x for x in parts if not _has_general_lives(x)]
    if any(len(x.tested) for x in chains):
        raise NoExactMethod("lives that wear out are in series with tested units that are repaired")

    def reliability(times: Array) -> Solution:
        return in_series([*(x.at(times) for x in general), *(of_chain(x, times) for x in chains)])[
            :1
        ]

    lives = (timing_of(x.plant, c, "_life") for x in general for c in range(len(x.plant.counts)))
    shortest = min(min(x.typical.min() for x in lives), 1 / max(*map(fastest_rate, parts), 1e-280))
    tail = ProbedTail(lambda t: reliability(t)[UP], shortest * _FIRST_PROBE)
    found = Solution(np.full(parts[0].points, np.inf))
    if not (is_finite := tail.mean < np.inf).any():
        return found[None, :]
    # The probes overstate the mean at most fourfold, but for what lies before the first.
    allowed = _REMAINDER * tail.mean / 4
    own_ends = tail.end(allowed)
    ends = np.where(is_finite, np.minimum(own_ends, tail.times[-1]), 0.0)[:, None]
    known = (x.edges(ends.max()) for x in general)
    edges = np.unique(np.concatenate([[0.0], tail.times[tail.times <= ends.max()], *known]))
    total = integrals(lambda t: reliability(t) * (t < ends), edges, edges[-1:], is_smooth=False)
    beyond = np.where(is_finite & (own_ends == np.inf), tail.beyond, 0.0)
    rest = reliability(tail.times[-1:])[UP, :, 0] * beyond if beyond.any() else Solution(beyond)
    total = (total[UP, :, 0] + rest).widened(absolute=allowed, kind=ErrorKind.ESTIMATE)
    found[is_finite] = total[is_finite]
    return found[None, :]
