"""A mean time to failure as the integral of the reliability, up to where the rest is bounded."""

import math

import numpy as np

from repairable._chain import solvers
from repairable._core.grid import Array
from repairable._core.limits import NoExactMethod
from repairable._core.solution import ErrorKind, Solution
from repairable.models._system.chains.proof_tests import schedules_of
from repairable.models._system.independent import curves
from repairable.models._system.independent.curves import PlantCurves
from repairable.models._system.independent.quadrature import fastest_rate, integrals, panel_edges
from repairable.models._system.measures import DOWN, MEASURES, UP
from repairable.models._system.over_time import never_repaired
from repairable.models._system.over_time.series_parts import (
    in_series,
    is_small,
    survival,
)
from repairable.models._system.over_time.tails import ProbedTail, proved, tail_bounds
from repairable.models._system.plant import Plant
from repairable.models._system.timing import timing_of

# The share of a mean time that its integral may leave out.
_REMAINDER = 1e-10
# The integral spans about 100 mean times, so the reliability needs this absolute error for `TOL`.
_RELIABILITY_TOL = 2e-9
# An earlier end for the integral is sought among so many times, the first earlier by this factor.
_SHORTENING_TRIALS, _SHORTENED_BY = 48, 1e4
# A chain is not solved where its reliability is proved to be below this.
_NEGLIGIBLE_CHANCE = 1e-30
# The first probe of a tail is at this share of the shortest typical life.
_FIRST_PROBE = 4.0**-8


def has_general_lives(part: Plant) -> bool:
    return part.is_never_repaired and curves.has_general_components(part)


def is_too_large_to_join(part: Plant) -> bool:
    """Say whether a part is never repaired, and is quicker by an integral than as one chain."""
    return part.is_never_repaired and len(part.counts) > 1 and not is_small(part)


def of_series(parts: list[Plant]) -> Solution:
    tails = tail_bounds(parts)
    is_proved, (means, scales, decays) = proved(tails)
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
    quick = [part for part in parts if is_too_large_to_join(part) and not len(part.tested)]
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

    def curve(times: Array) -> Solution:
        return survival(settings.at(times), parts)[:1] * (times < ends)

    found = integrals(curve, edges, edges[-1:], is_smooth=not any(x.durations for x in parts))
    return found[UP, :, -1]


class _CappedChain:
    """The reliability of a chain, cut off where its own bound proves it negligible.

    A heavy tail beside it takes the integral to times at which a solver's noise would add up.
    """

    def __init__(self, part: Plant) -> None:
        self.part, self.settings = part, solvers.Timeline(0.0, tol=_RELIABILITY_TOL)
        _, (_, scales, decays) = proved(tail_bounds([part]))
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


def with_general_lives(parts: list[Plant]) -> Solution:
    """Integrate the reliability of parts in series, some of which need not decay exponentially."""
    capped: dict[int, _CappedChain] = {}

    def of_chain(one: Plant, times: Array) -> Solution:
        if id(one) not in capped:
            capped[id(one)] = _CappedChain(one)
        return capped[id(one)].at(times)

    general = [
        PlantCurves(x, of_chain, curves.demands(x, None, _RELIABILITY_TOL)[0])
        for x in filter(has_general_lives, parts)
    ]
    chains = [x for x in parts if not has_general_lives(x)]
    if any(len(x.tested) for x in chains):
        raise NoExactMethod("lives that wear out are in series with tested units that are repaired")

    def reliability(times: Array) -> Solution:
        return in_series([*(x.at(times) for x in general), *(of_chain(x, times) for x in chains)])[
            :1
        ]

    lives = [timing_of(x.plant, c, "_life") for x in general for c in range(len(x.plant.counts))]
    shortest = min(min(x.typical.min() for x in lives), 1 / max(*map(fastest_rate, parts), 1e-280))
    # A life of a very small shape has a mean that is far beyond its median.
    longest = max(np.max(1 / np.where(x.rate > 0, x.rate, np.inf)) for x in lives) or shortest
    tail = ProbedTail(lambda t: reliability(t)[UP], max(shortest * _FIRST_PROBE, 1e-300), longest)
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
