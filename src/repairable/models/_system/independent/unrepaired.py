"""Units that are never repaired, over time, from the distribution of their lives.

With cold spares, each of the k places where a unit works sees a renewal process, and the component
works while these together have used no more than its spares. The time of a place's j-th failure is
the sum of j lives, whose density comes from convolution.
"""

from functools import cached_property

import numpy as np

from repairable._core.grid import Array
from repairable._core.limits import NoExactMethod, TooLarge
from repairable._core.solution import EPSILON, ErrorKind, Solution, concatenate, stack
from repairable._core.threads import checkpoint
from repairable._durations.densities import Densities, Fineness, floor_below, of_sum, table_of
from repairable.models._system.timing import Timing
from repairable_kernels.piecewise.volterra import SAME_TIME

# Each further life costs a convolution, of some milliseconds.
_MOST_LIVES = 1000
# A formula is off by a rounding for each unit of its exponent, which underflows past this one.
_ROUNDING = 745 * EPSILON
# Where no times are named, tails keep their digits so far, which serves the heaviest of them.
_WHOLE_TAIL = 1e-30
# A table that ends this far past the typical life is checked for the mean, to this relative error.
_FAR, _MEAN_TOL = 1e30, 1e-7


@np.errstate(all="ignore")
def _require_whole_mean(life: Timing, tables: Densities, members: Array) -> None:
    """Refuse a life whose mean lies where its density underflows."""
    is_far = (tables.end > _FAR * tables.typical)[members] & (life.scale > 0)
    if is_far.any():
        rate = 1 / (life.shift + life.scale * tables.mean[members])
        if np.any(is_far & ~(abs(rate - life.rate) <= _MEAN_TOL * life.rate)):
            raise NoExactMethod("a lifetime's mean lies further out than its tail can be followed")


class Lives:
    """The sums of 1, 2, ... `count` lives, at all of a plant's points.

    Both tails keep their digits at the `wanted` times, or with None the late tail does throughout.
    """

    def __init__(self, life: Timing, count: int, wanted: Array | None, tol: float) -> None:
        if count > _MOST_LIVES:
            raise TooLarge(f"over {_MOST_LIVES} cold spares would each need a convolution")
        self.life, self.count, self.wanted, self.tol = life, count, wanted, tol
        self._sums: dict[int, Densities] = {}

    @np.errstate(all="ignore")
    def _fineness(self, j: int) -> Fineness:
        """Choose the floors for a sum of j lives, from the chance that each is as extreme."""
        if (wanted := self.wanted) is None:
            return Fineness(self.tol, 1.0, _WHOLE_TAIL)
        life, shift = self.life, j * self.life.shift
        first = np.r_[wanted, np.inf][np.searchsorted(wanted, shift, "right")]
        is_used = (first < np.inf) & (life.scale > 0)
        early, late = (
            np.where(is_used, (x - shift) / life.scale / j, 1.0) for x in (first, wanted[-1])
        )
        chances = life.law.cdf(early, life.member), life.law.sf(late, life.member)
        head, tail = (np.min(x, where=is_used, initial=1.0) ** j for x in chances)
        return Fineness(self.tol, floor_below(head), floor_below(tail))

    @cached_property
    def _one_life(self) -> tuple[Densities, Array, Fineness]:
        _, heads, tails = zip(*map(self._fineness, range(1, self.count + 1)))
        fineness = Fineness(self.tol, min(heads), min(tails))
        tables, members = self.life.densities(fineness)
        if self.wanted is None:
            _require_whole_mean(self.life, tables, members)
        return tables, members, fineness

    def _sum_of(self, j: int) -> Densities:
        """Tabulate a sum of j lives from its two halves, so that one sum needs few others."""
        if j not in self._sums:
            checkpoint()
            one, _, fineness = self._one_life
            halves = map(self._sum_of, (j // 2, j - j // 2))
            self._sums[j] = one if j == 1 else of_sum(next(halves), next(halves), fineness)
        return self._sums[j]

    @np.errstate(all="ignore")
    def at(self, j: int, times: Array) -> Solution:
        """Give the chances that j lives last past the times and do not, and their sum's density."""
        law, shift, scale, member, _ = self.life
        shift, scale, member = j * shift[:, None], scale[:, None], member[:, None]
        is_over = 1.0 * ((times * (1 + SAME_TIME) >= shift) & (scale == 0))
        is_random, x = (scale > 0) & (times >= shift), np.maximum((times - shift) / scale, 0.0)
        found = Solution(np.array([1 - is_over, is_over, 0 * is_over]), rounding=_ROUNDING)
        if not is_random.any():
            return found
        if j == 1 and law.has_one_mode:  # such a law has formulas that keep both tails
            rows = law.sf(x, member), law.cdf(x, member), law.pdf(x, member)
            values = np.nan_to_num(np.array(rows), posinf=np.inf)
        else:
            tables, (_, members, fineness) = self._sum_of(j), self._one_life
            values = tables.at(np.where(is_random, x, 0.0), members[:, None])
            lateness = np.maximum(x / tables.typical[members, None], 1.0)
            floor = np.where(values[1] < values[0], fineness.head, fineness.tail / lateness)
            smaller, doubt = values[:2].min(axis=0), tables.error[members, None]
            # Far out, what is left may be no more than is shown, which keeps a mean time finite.
            error = j * fineness.allowed(smaller, floor) + doubt / lateness**2
            is_capped = (lateness > 1) & (self.wanted is None)
            error = np.where(is_capped, np.minimum(error, smaller), error) * (x > 0)
            errors = np.array([error, error, 1e3 * j * self.tol * values[2] / scale])
            found = found.widened(0.0, np.where(is_random, errors, 0.0), kind=ErrorKind.ESTIMATE)
        values[2] /= scale
        return found.with_values(np.where(is_random, values, found.values))

    def edges(self) -> list[Array]:
        """List the edges of panels on which the distributions are smooth.

        They are those of the sums that have been read, or of all if none has.
        """
        (_, members, _), life = self._one_life, self.life
        return [
            j * life.shift[i] + life.scale[i] * table_of(self._sum_of(j).density, members[i]).edges
            for i in np.flatnonzero(life.scale)
            for j in list(self._sums) or range(1, self.count + 1)
        ]

    def kinks(self, end: float) -> Array:
        """List the times at which the distributions jump, or turn most sharply."""
        times = np.outer(np.arange(1, self.count + 1), [self.life.shift, self.life.longest])
        return times[times < end]

    def atoms(self) -> tuple[Array, Array]:
        """List the points at which the last life ends at a fixed time, and those times."""
        (fixed,) = np.nonzero((self.life.scale == 0) & (self.life.shift < np.inf))
        return fixed, self.count * self.life.shift[fixed]


def _sum_of_counts(first: Solution, second: Solution) -> Solution:
    """Convolve two distributions of a count, whose last rows are the chances of all larger ones."""
    size = len(first.values)
    found = first * second[0]
    for j in range(1, size):

        def moved(x: Array, j: int = j) -> Array:
            out = np.zeros(x.shape)
            out[j:-1], out[-1] = x[: size - 1 - j], x[size - 1 - j :].sum(axis=0)
            return out

        found = found + first.mapped(moved) * second[j]
    return found


def _over_places(one: Solution, places: int) -> Solution:
    """Give the distribution of the sum of so many independent counts, by repeated doubling."""
    if places == 1:
        return one
    half = _over_places(one, places // 2)
    twice = _sum_of_counts(half, half)
    return _sum_of_counts(twice, one) if places % 2 else twice


def with_cold_spares(lives: Lives, needed: int, spares: int, times: Array) -> Solution:
    """Give the measures of a component whose spares do not age, as (measures, points, times)."""
    if needed == 1 or not lives.life.scale.any():
        return lives.at(lives.count, times)
    each = stack([lives.at(j, times) for j in range(1, spares + 2)])
    lasting, ended, density = each[:, 0], each[:, 1], each[:, 2]
    # The chance of just j failures is a difference of neighbours, in whichever tail is smaller.
    late, early = np.diff(lasting.values, axis=0), -np.diff(ended.values, axis=0)
    is_late = lasting.values[1:] < ended.values[:-1]
    between = np.where(is_late, late, early).clip(0)
    errors = np.where(is_late, *(x.error[:-1] + x.error[1:] for x in (lasting, ended)))
    middle = Solution(between, absolute=errors, kind=each.kind)
    failures = concatenate([lasting[:1], middle, ended[-1:]])
    others = _over_places(failures, needed - 1)
    total = _sum_of_counts(others, failures)
    # A density may be unbounded at the very start, when no spare has been used yet.
    is_idle = (density.values == np.inf) & (others.values[-2::-1] == 0)
    density = Solution(
        np.where(is_idle, 0.0, density.values),
        absolute=np.where(is_idle, 0.0, density.error),
        kind=each.kind,
    )
    rate = (density * others[-2::-1]).mapped(lambda x: needed * x.sum(axis=0))
    return stack([total[:-1].mapped(lambda x: x.sum(axis=0)), total[-1], rate])
